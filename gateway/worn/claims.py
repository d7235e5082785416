"""Which devices are taken. A device serves one user at a time."""

import asyncio
import contextlib
from collections import Counter, defaultdict
from collections.abc import AsyncIterator


class Claims:
    def __init__(self) -> None:
        self.locks: defaultdict[str, asyncio.Lock] = defaultdict(asyncio.Lock)  # by address
        self._sources: Counter[str] = Counter()  # the holder, and any that wait
        self._pairable: set[str] = set()

    def taken(self, address: str) -> bool:
        return self._sources[address] > 0

    def may_pair(self, address: str) -> bool:
        return address in self._pairable

    @contextlib.asynccontextmanager
    async def take(self, address: str, may_pair: bool) -> AsyncIterator[None]:
        self._sources[address] += 1
        try:
            async with self.locks[address]:
                if may_pair:
                    self._pairable.add(address)
                try:
                    yield
                finally:
                    self._pairable.discard(address)
        finally:
            self._sources[address] -= 1
