"""Tasks with an owner."""

import asyncio
from collections.abc import AsyncIterator, Callable, Coroutine
from contextlib import asynccontextmanager, suppress
from typing import Any, Generic, TypeVar

_T = TypeVar("_T")


@asynccontextmanager
async def background(*jobs: Coroutine[Any, Any, object]) -> AsyncIterator[None]:
    """Run jobs for as long as the block does. The first failure ends the block, as itself."""
    try:
        async with asyncio.TaskGroup() as group:
            tasks = [group.create_task(job) for job in jobs]
            yield
            for task in tasks:
                task.cancel()
    except BaseExceptionGroup as failures:
        first: BaseException = failures
        while isinstance(first, BaseExceptionGroup):
            first = first.exceptions[0]
        raise first from first.__cause__


async def in_thread(work: Callable[..., _T], *arguments: Any) -> _T:
    """Like `asyncio.to_thread`, but a cancellation waits for the thread, so nothing is left
    writing behind the caller's back."""
    running = asyncio.get_running_loop().run_in_executor(None, work, *arguments)
    try:
        await asyncio.wait([running])
    except asyncio.CancelledError:
        await asyncio.wait([running])
        running.exception()
        raise
    return running.result()


async def wait_at_most(event: asyncio.Event, timeout_s: float) -> None:
    with suppress(TimeoutError):
        async with asyncio.timeout(timeout_s):
            await event.wait()


class Later(Generic[_T]):
    """A value that some tasks wait for, and that one of them makes."""

    def __init__(self) -> None:
        self.value: _T | None = None
        self._made = asyncio.Event()

    def set(self, value: _T) -> None:
        self.value = value
        self._made.set()

    async def get(self) -> _T:
        await self._made.wait()
        assert self.value is not None
        return self.value
