"""What every open link offers: a profile's `Port`, and word of its end."""

import asyncio
import contextlib
from abc import ABC, abstractmethod
from collections.abc import Callable

from gateway.devices.decoder import LinkError

Receiver = Callable[[str, bytes], None]  # takes the source and the bytes


class Connection(ABC):
    def __init__(self, receiver: Receiver) -> None:
        self.adapter = ""
        self.lost = ""  # why the link has ended
        self.on_write: Receiver | None = None
        self._receiver = receiver
        self._news = asyncio.Event()

    @property
    def mtu(self) -> int | None:
        return None

    @abstractmethod
    def has(self, source: str) -> bool: ...

    @abstractmethod
    async def subscribe(self, source: str) -> None: ...

    @abstractmethod
    async def read(self, source: str) -> bytes: ...

    @abstractmethod
    async def _write(self, source: str, data: bytes) -> None: ...

    async def write(self, source: str, data: bytes) -> None:
        if self.on_write:
            self.on_write(source, data)
        await self._write(source, data)

    def deliver(self, source: str, data: bytes) -> None:
        self._receiver(source, data)
        self._news.set()

    def lose(self, why: str) -> None:
        self.lost = self.lost or why
        self._news.set()

    def check(self) -> None:
        if self.lost:
            raise LinkError(self.lost)

    async def until(self, ready: Callable[[], object], timeout_s: float) -> bool:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(timeout_s):
                while not ready():
                    self.check()
                    self._news.clear()
                    await self._news.wait()
        return bool(ready())
