"""The way from a device's memory into its pack's messages."""

import asyncio
import contextlib
import logging
import re
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import replace
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from bus.messages.records import NS, Batch, Block, Event, Floats, Packet, join_blocks
from bus.messages.status import MemoryStatus
from bus.plumbing import durable
from bus.plumbing.tasks import in_thread
from gateway.clocks import host_clock
from gateway.devices.decoder import Run
from gateway.memory.beats import BeatHoles
from gateway.memory.holes import Holes
from gateway.packs.backfill import Delivered

log = logging.getLogger("breathline.devices")

# Placed in one step of the pack, so that the event loop is never held for more than a few ms.
_RUNS_A_STEP, _SAMPLES_A_STEP = 250, 20_000
_MAX_WAITING = 2000  # runs; beyond it the fetch waits
_RAW_BYTES = 32 << 10  # in a row of `packets`
PATIENCE_S = 30.0  # for the outbox or the recorder; after that, the device keeps what it has


class Filling:
    """One device's. Stored samples are placed only in `take`, so the holes that `dumped` gives
    right after it are always those that the pack's messages leave."""

    def __init__(self, name: str, status: MemoryStatus, folder: Path, state: dict[str, Any]):
        self.holes, self.beats = Holes(state.get("clocked")), BeatHoles(state.get("beats"))
        self.notes: dict[str, Any] = dict(state.get("notes", {}))  # the memory's own, as JSON
        self.streams_may_start = asyncio.Event()  # `record` sets it before any long wait
        self.unfinished: object = None  # the memory's own too; it outlasts a link, but no kill
        self.step = ""  # what the fetch is doing
        self.is_last = False  # after this fetch, the wearer's recording ends
        self.filled_s: float = state.get("filled_s", 0.0)  # in this fetch
        self._name, self._status, self._folder = name, status, folder
        self._waiting: deque[Callable[[], Iterable[Block]]] = deque()
        self._events: list[Event] = []
        self._packets: list[Packet] = []
        self._delivered, self._takes = Delivered(0, 0, 0), 0
        self._news = asyncio.Event()
        self._warned = ""

    @property
    def is_wanted(self) -> bool:
        """Whether there is any hole to fill."""
        return bool(self.holes.holes or self.beats.holes)

    @property
    def open_since_ns(self) -> int | None:
        """The last live sample before a break whose hole has no far edge yet."""
        return max(filter(None, (self.holes.open_since_ns, self.beats.open_since_ns)), default=None)

    @property
    def is_lacking(self) -> bool:
        """Whether there is any hole, or will be once the streams go on."""
        return self.is_wanted or self.open_since_ns is not None

    def give_up_all(self) -> None:
        self.holes.give_up_all()
        self.beats.give_up_all()

    def progress(self, step: str, share: float | None = None) -> None:
        """`step` is a sentence for the operator."""
        self.step = step
        self._status.done_pct = None if share is None else round(100 * min(max(share, 0), 1), 1)

    def tell(self, text: str, state: str, level: int = logging.INFO) -> None:
        """For the status, the log and the archive's events."""
        self._status.detail = text
        log.log(level, "%s: %s", self._name, text)
        event = Event(host_clock.now_ns(), "link", f"{self._name}: {text}", self._name, state)
        self._events.append(event)

    def warn(self, text: str) -> None:
        if text != self._warned:  # as it would be on each reconnection
            self.tell(text, "warning", logging.WARNING)
        self._warned = self._status.detail = text

    def withdraw(self, start: str) -> None:
        """A warning that began so no longer holds."""
        if self._warned.startswith(start):
            self._warned = ""
            if self._status.detail.startswith(start):
                self._status.detail = ""

    async def give_runs(self, runs: Iterable[Run], zero_ns: int) -> None:
        """Stored runs, oldest first, by a clock that read 0 at about `zero_ns` of our time. What
        is not missing is passed over."""
        for run in runs:
            await self._until(lambda: len(self._waiting) < _MAX_WAITING)
            self._waiting.append(partial(self.holes.place, run, zero_ns))

    def give_beats(self, intervals_ms: Floats, rates_bpm: Floats | None = None) -> None:
        """All the intervals of one recording, and any heart rate that came with each."""
        self._waiting.append(partial(self.beats.place, intervals_ms, rates_bpm))

    def give_raw(self, source: str, data: bytes) -> None:
        """A small recording as it was stored, for the archive's `packets`."""
        now_ns = host_clock.now_ns()
        for at in range(0, len(data), _RAW_BYTES):
            self._packets.append(Packet(now_ns + at, self._name, source, data[at:][:_RAW_BYTES]))

    async def placed(self) -> None:
        """Returns once all that was given is in the pack's messages, and `notes` with them."""
        await self._until(lambda: not self._waiting)
        takes = self._takes
        await self._until(lambda: self._takes > takes)

    async def remembered(self) -> bool:
        """Whether that has reached the outbox, where it outlasts a kill."""
        return await self._reached(lambda: self._delivered.stored)

    async def confirmed(self) -> bool:
        """Whether the recorder has that, and every live sample so far, on its disk."""
        self.progress("Waiting for the recorder to confirm.", 1.0)
        return await self._reached(lambda: self._delivered.confirmed)

    async def _reached(self, count: Callable[[], int]) -> bool:
        """Patience runs out only while nothing moves."""
        await self.placed()
        made = self._delivered.made
        while (before := count()) < made:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(PATIENCE_S):
                    await self._until(lambda: count() > before)
            if count() == before:
                return False
        return True

    async def _until(self, ready: Callable[[], object]) -> None:
        while not ready():
            self._news.clear()
            await self._news.wait()

    async def set_aside(self, name: str, data: bytes) -> Path:
        """Save a recording that is not this pack's, durably, and say where. It may be anyone's,
        so it stays out of the archive. Raises OSError."""
        now = datetime.fromtimestamp(host_clock.now_ns() // NS, UTC)
        safe = re.sub(r"[^A-Za-z0-9.]+", "-", f"{self._name} {now:%Y%m%dT%H%M%SZ} {name[-80:]}")
        await in_thread(_save, path := self._folder / safe, data)
        log.warning("%s held another recording, which is saved as %s.", self._name, path)
        self.tell(f"It held another recording, now in the outbox's folder as {safe}.", "saved")
        return path

    async def mark(self, kind: str, text: str) -> None:
        """A note that stays with the device, where `notes` stay with its wearer. An empty one
        removes it."""
        with contextlib.suppress(OSError):  # `notes` are enough until the device is handed on
            if text:
                await in_thread(_save, self._mark(kind), text.encode())
            else:
                await in_thread(self._mark(kind).unlink)

    async def marked(self, kind: str) -> str:
        with contextlib.suppress(OSError):
            return (await in_thread(self._mark(kind).read_bytes)).decode(errors="replace")
        return ""

    def _mark(self, kind: str) -> Path:
        return self._folder.parent / kind / re.sub(r"[^A-Za-z0-9]+", "-", self._name).lower()

    def take(self) -> Batch:
        blocks: list[Block] = []
        before_s, samples = self.missing_s() if self._waiting else 0.0, 0
        for _ in range(min(len(self._waiting), _RUNS_A_STEP)):
            blocks += (placed := list(self._waiting.popleft()()))
            if (samples := samples + sum(map(len, placed))) > _SAMPLES_A_STEP:
                break
        if blocks:
            self.filled_s += before_s - self.missing_s()
        joined = tuple(map(_in_order, join_blocks(blocks)))
        batch = Batch(0, joined, tuple(self._events), tuple(self._packets))
        self._events, self._packets, self._takes = [], [], self._takes + 1
        return batch

    def on_delivered(self, delivered: Delivered) -> None:
        self._delivered = delivered
        self._news.set()

    def missing_s(self) -> float:
        """Of the stream that lacks most. Nobody knows how many readings there should be."""
        lacks_ns = {"": sum(hole.length_ns for hole in self.beats.holes)}
        for hole in self.holes.holes:
            if hole.period_ns:
                lacks_ns[hole.stream] = lacks_ns.get(hole.stream, 0) + hole.length_ns
        return max(lacks_ns.values()) / NS

    def dumped(self) -> dict[str, Any]:
        holes = {"clocked": self.holes.dumped(), "beats": self.beats.dumped()}
        return {**holes, "notes": self.notes, "filled_s": self.filled_s}


def _in_order(block: Block) -> Block:
    order = np.argsort(block.time_ns, kind="stable")
    return replace(block, time_ns=block.time_ns[order], values=block.values[order])


def _save(path: Path, data: bytes) -> None:
    durable.write_file(path, data, path.with_name(f".{path.name}"))
