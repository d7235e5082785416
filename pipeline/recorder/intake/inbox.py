"""What waits for the journal: messages from the broker, and events that a viewer asked for."""

import asyncio
import time
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

from bus.messages.records import Event
from bus.plumbing.errors import BreathlineError
from bus.plumbing.tasks import wait_at_most

# What does not fit is left unconfirmed, so it comes again from the gateway's outbox.
_MAX_MESSAGES = 10_000
_MAX_BYTES = 32 << 20
_GATHER_S = 0.02  # for the other packs' messages, so that they share a write
_IDLE_S = 0.5
# Messages that nothing waits for are written together, just before their ack is due. They are safe
# in the outbox meanwhile.
_LINGER_S = 0.78


class Message(NamedTuple):
    subject: str
    leaf: str
    content: bytes
    at_s: float = 0.0  # when it came


class Request(NamedTuple):
    events: list[tuple[str, Event]]
    written: asyncio.Future[bool]


class Inbox:
    def __init__(self) -> None:
        self.requests: list[Request] = []
        self.stopping = False
        self._messages: deque[Message] = deque()
        self._bytes = 0
        self._work = asyncio.Event()
        self._closed = False
        self._pressed = False  # whether anything waits for the messages
        self._oldest_s = 0.0  # when the first of them came

    def __len__(self) -> int:
        return len(self._messages)

    def put(self, message: Message, pressing: bool = True) -> bool:
        """Whether there was room."""
        if len(self._messages) >= _MAX_MESSAGES or self._bytes >= _MAX_BYTES:
            return False
        if not self._messages:
            self._oldest_s, self._pressed = time.monotonic(), False
        self._messages.append(message)
        self._bytes += len(message.content)
        if pressing:
            self._pressed = True
            self._work.set()
        return True

    def take(self) -> Iterator[Message]:
        """Those that wait now. Each leaves the inbox as it is given."""
        for _ in range(len(self._messages)):
            message = self._messages.popleft()
            self._bytes -= len(message.content)
            yield message

    async def store(self, events: list[tuple[str, Event]]) -> bool:
        """Returns whether the events are durable. If not, they wait in memory for the disk."""
        written: asyncio.Future[bool] = asyncio.get_running_loop().create_future()
        if not self._closed and len(self.requests) < _MAX_MESSAGES:
            self.requests.append(Request(events, written))
            self._work.set()
            await asyncio.wait([written])
            if not written.cancelled():
                return written.result()
        raise BreathlineError("The recording has ended or is held up, so this was not saved.")

    def on_written(self, count: int, durable: bool = True) -> None:
        for request in self.requests[:count]:
            request.written.set_result(durable)
        del self.requests[:count]

    async def wait(self) -> None:
        """Until there is something to write, or at most a moment."""
        if not self._is_due():
            await self._rest(_IDLE_S)
            if self._messages and not self._is_due():
                await self._rest(self._oldest_s + _LINGER_S - time.monotonic())
            if self._pressed:
                await asyncio.sleep(_GATHER_S)

    def _is_due(self) -> bool:
        old = time.monotonic() >= self._oldest_s + _LINGER_S
        return bool(self.requests or self.stopping or (self._messages and (self._pressed or old)))

    async def _rest(self, longest_s: float) -> None:
        self._work.clear()
        await wait_at_most(self._work, longest_s)

    def stop(self) -> None:
        self.stopping = True
        self._work.set()

    def close(self) -> None:
        self._closed = True
        for request in self.requests:
            request.written.cancel()
