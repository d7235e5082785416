"""The commands of a Movesense's logger. These are all that are ever sent to it.

One is open at a time, and the decoder has the other of the two that the device allows. Any answer
can be lost, so each command is either safe to repeat or checked by reading.
"""

import asyncio
import random
import struct
import time
from collections.abc import Awaitable, Callable, Container
from typing import NamedTuple

from gateway.clocks import host_clock
from gateway.devices import movesense as live
from gateway.devices.decoder import Port
from gateway.links import pairing
from gateway.memory.holes import Edge
from gateway.memory.memory import Refusal
from gateway.memory.movesense.download import Download

FETCH, READ, ERASE, CHOOSE, SET_TIME, SET_STATE = 3, 4, 5, 6, 8, 9
READY, LOGGING = 2, 3
STATE, ENTRIES, IS_FULL = "/Mem/DataLogger/State", "/Mem/Logbook/entries", "/Mem/Logbook/IsFull"
TIME = "/Time/Detailed"
NOT_FOUND, BUSY, FULL = 404, 409, 507

ANSWER_S = 2.0
QUIET_S = 10.0  # a download that is silent for this long has ended; links stall for up to 7 s
ERASE_S = 30.0
BUSY_S = 1.0  # before a command that it was too busy for is tried again
_TRIES = 3
_MAX_PASSES = 10  # over one log, even if each gets further
_MAX_LOG_BYTES = 1 << 28  # twice its memory
_STEP_BYTES = 4096  # parsed between two turns of the event loop
_TAGS = range(32, 255)  # the decoder's are below
_ENTRY = struct.Struct("<IIQ")
_FIT = 4  # entries in one answer

Taker = Callable[[bytes], Awaitable[None]]


class StuckError(Refusal):
    """Only a reboot helps."""


class FullError(Refusal):
    pass


class Entry(NamedTuple):
    id: int = 0
    changed_s: int = 0
    size: int = 0


class Listing(NamedTuple):
    entries: list[Entry]  # the oldest
    is_whole: bool

    @property
    def last(self) -> Entry:
        return max(self.entries, default=Entry())

    def size_of(self, log_id: int) -> int:
        return next((entry.size for entry in self.entries if entry.id == log_id), 0)


class Logger:
    """Of one connection. `port` is set before the first command."""

    port: Port

    def __init__(self) -> None:
        # An exchange that was cut off on this link may still be answered, under its own tags.
        self._tag = random.choice(_TAGS)
        self._stale: set[int] = set()
        self._answer: tuple[int, bytes] | None = None
        self._download: Download | None = None
        self._pieces = 0
        self._jammed = False
        self._began_s = time.monotonic()

    def receive(self, source: str, data: bytes) -> bool:
        if source != live.DATA or len(data) < 2 or data[1] not in _TAGS:
            return False
        kind, tag = data[:2]
        status = int.from_bytes(data[2:4], "little")
        if kind == live.ANSWER and len(data) >= 4:
            self._jammed |= status == live.JAMMED
            if tag == self._tag:
                self._answer = status, data[4:]
        elif tag != self._tag or not self._download:
            self._stale = {tag}
        elif kind in (live.BODY, live.REST) and len(data) >= 6:
            self._download.add(int.from_bytes(data[2:6], "little"), data[6:])
            self._pieces += 1
        return True

    async def _send(self, opcode: int, argument: bytes, wait_s: float) -> tuple[int, bytes] | None:
        """The answer, if one came. A download's first bytes count as one."""
        later = [*range(self._tag + 1, _TAGS.stop), *_TAGS]
        self._tag = next(tag for tag in later if tag not in self._stale)
        self._answer, self._pieces = None, 0
        await self.port.write(live.COMMANDS, bytes([opcode, self._tag]) + argument)
        await self.port.until(lambda: self._answer or self._pieces or self._jammed, wait_s)
        if self._jammed:
            raise StuckError(f"It refuses all commands (status {live.JAMMED}).")
        return (200, b"") if self._pieces else self._answer

    async def _ask(
        self, doing: str, opcode: int, argument: bytes, allow: Container[int] = ()
    ) -> bytes | None:
        """The answer's data, or None for a status that is allowed. Each try tells its own time."""
        answer = None
        for _ in range(_TRIES):
            await asyncio.sleep(BUSY_S if answer else 0)
            if opcode == SET_TIME:
                argument = struct.pack("<Q", host_clock.now_ns() // 1000)
            answer = await self._send(opcode, argument, ANSWER_S)
            if answer and answer[0] < 300:
                return answer[1]
            if answer and answer[0] in allow:
                return None
            if answer and answer[0] != BUSY:
                break
        raise _refusal(doing, answer)

    async def _read(self, path: str, optional: bool = False) -> bytes:
        allow = range(400, 600) if optional else ()
        return await self._ask(f"Reading {path}", READ, _paths(path), allow) or b""

    async def is_logging(self) -> bool:
        return (await self._read(STATE))[:1] == bytes([LOGGING])

    async def is_full(self) -> bool:
        return (await self._read(IS_FULL, optional=True))[:1] == b"\1"

    async def clock(self) -> Edge | None:
        """What its clock reads now, and ours."""
        data = await self._read(TIME, optional=True)
        device_ns = int.from_bytes(data[8:12], "little") * 10**6
        return Edge(device_ns, host_clock.now_ns()) if len(data) >= 12 else None

    async def listing(self) -> Listing:
        if not (data := await self._read(ENTRIES)):
            raise Refusal("Its list of logs cannot be read. Check its firmware.")
        count = min(data[0], (len(data) - 1) // _ENTRY.size)
        entries = map(Entry._make, _ENTRY.iter_unpack(data[1:][: count * _ENTRY.size]))
        is_partial = self._answer is not None and self._answer[0] == 100
        return Listing(sorted(entries), count == data[0] < _FIT and not is_partial)

    async def prepare(self, paths: list[str]) -> None:
        await self._ask("Setting its time", SET_TIME, b"")
        await self._ask("Choosing what it logs", CHOOSE, _paths(TIME, *paths))

    async def set_logging(self, on: bool) -> None:
        answer = None
        for _ in range(_TRIES):
            await asyncio.sleep(BUSY_S if answer else 0)
            answer = await self._send(SET_STATE, bytes([LOGGING if on else READY]), ANSWER_S)
            if await self.is_logging() == on:
                return
            if answer and answer[0] >= 300 and answer[0] != BUSY:
                break
        raise _refusal("Starting its log" if on else "Stopping its log", answer)

    async def erase(self) -> None:
        for _ in range(_TRIES):
            answer = await self._send(ERASE, b"", ERASE_S)
            if answer and answer[0] >= 300:
                break
            if answer or not (await self.listing()).entries:
                return
        raise _refusal("Erasing its logs", answer)

    async def outlast_pairing(self) -> None:
        """A link that ends sooner is taken for a sign that the device wants a bond."""
        await asyncio.sleep(self._began_s + pairing.EARLY_DROP_S - time.monotonic())

    async def reboot(self) -> None:
        """Raises `LinkError` as the link drops, which it should."""
        self._jammed = False
        await self._send(live.SYSTEM_MODE, bytes([live.REBOOT]), ANSWER_S)
        await self.port.until(lambda: False, QUIET_S)

    async def fetch(self, log_id: int, size: int, download: Download, take: Taker) -> bool:
        """Give `take` the rest of a log, in order. False if there is no such log."""
        self._download, doing, idle = download, f"Fetching log {log_id}", 0
        try:
            for _ in range(_MAX_PASSES):
                before = download.reached
                download.begin_pass(size)
                if await self._ask(doing, FETCH, struct.pack("<I", log_id), (NOT_FOUND,)) is None:
                    return False
                await self._follow(download, take)
                if download.is_replaced:
                    raise Refusal(f"{doing}: another program has replaced it.")
                if download.is_whole:
                    return True
                idle = idle + 1 if download.reached == before else 0
                if idle == _TRIES:
                    break
        finally:
            self._download, self._pieces = None, 0
        raise Refusal(f"{doing}: parts of it keep getting lost. Bring it nearer.")

    async def _follow(self, download: Download, take: Taker) -> None:
        """To the end of a pass. There is no way to cut one short."""
        while download.ready or not download.ended:
            if download.received > _MAX_LOG_BYTES:
                raise Refusal("It sends more than it can hold. Check its firmware.")
            if not (download.ready or await self.port.until(lambda: self._pieces, QUIET_S)):
                return
            self._pieces = 0
            await take(download.take(_STEP_BYTES))
            await asyncio.sleep(0)


def _paths(*paths: str) -> bytes:
    return b"".join(path.encode() + b"\0" for path in paths)


def _refusal(doing: str, answer: tuple[int, bytes] | None) -> Refusal:
    if not answer:
        return Refusal(f"{doing}: it does not answer. Check its firmware, or remove `stored`.")
    text = f"{doing}: it answers {answer[0]}."
    if answer[0] == BUSY:
        return StuckError(text)
    if answer[0] == FULL:
        return FullError(text)
    return Refusal(f"{text} `stored` needs the Flash model, with firmware 2.3 or later.")
