"""The queue of one adapter, which can make only one connection at a time."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Callable

Rank = Callable[[], tuple[float, ...]]


class Turns:
    """The lowest rank goes next. Ranks are read when a turn ends, since they change meanwhile."""

    def __init__(self) -> None:
        self._waiting: dict[asyncio.Event, Rank] = {}  # in order of arrival, the holder included
        self._holder: asyncio.Event | None = None

    def __len__(self) -> int:
        return len(self._waiting)

    @contextlib.asynccontextmanager
    async def turn(self, rank: Rank) -> AsyncIterator[None]:
        called = asyncio.Event()
        self._waiting[called] = rank
        try:
            self._call_next()
            await called.wait()
            yield
        finally:
            del self._waiting[called]
            self._call_next()

    def _call_next(self) -> None:
        if self._waiting and self._holder not in self._waiting:
            self._holder = min(self._waiting, key=lambda waiter: self._waiting[waiter]())
            self._holder.set()
