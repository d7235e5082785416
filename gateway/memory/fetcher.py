"""When a worn device's memory is started and read, over all of its connections."""

import asyncio
import logging
import time
from pathlib import Path
from typing import Any

from bus.messages.records import NS, Batch
from bus.messages.status import MemoryStatus
from bus.plumbing.errors import BreathlineError
from bus.plumbing.tasks import background, wait_at_most
from gateway.clocks import host_clock
from gateway.clocks.stream_clock import Stamped
from gateway.devices.options import DeviceOptions
from gateway.links.connection import Connection
from gateway.memory.filling import Filling
from gateway.memory.memory import Memory
from gateway.memory.table import Kind
from gateway.packs.backfill import Backfill, Delivered, length

log = logging.getLogger("breathline.devices")

AWAY_S = 60.0  # a fetch waits this long for its link: time to put a strap back on
FIRST_S = 5.0  # the streams wait this long for the recording to start before them
SETTLE_S = 15.0  # for the far edges of holes, which the live streams give
RETRY_S = 2.0
# One that would not record is asked again after this, and then half as often each time. Its next
# link would be too late, as that follows a gap.
REFUSED_S = 60.0
TRIES, CONNECTIONS = 3, 20  # for one fetch, so that an unattended gateway ends
_POLL_S = 0.1
_STORES_NOTHING = "It stores nothing now, so gaps stay gaps."


class Fetcher(Backfill):
    def __init__(self, kind: Kind, options: DeviceOptions, name: str) -> None:
        self.status = MemoryStatus()
        self._kind, self._options, self._name = kind, options, name
        self._filling = Filling(name, self.status, Path(), {})
        self._memory: Memory | None = None  # while there is a link
        self._in_use = self._has_recorded = self._records = False
        self._asked = self._fetching = False
        self._broke = False  # since the live samples were last taken
        self._away_s = 0.0  # since when a fetch has waited for the link
        self._connections = self._rounds = 0
        self._changed = asyncio.Event()

    def take_up(self, state: dict[str, Any], folder: Path) -> None:
        self._filling = Filling(self._name, self.status, folder, state)
        self._in_use, self._has_recorded = True, state.get("has_recorded", False)
        if state.get("asked"):
            self.fetch(last=False)

    def dumped(self) -> dict[str, Any]:
        return {**self._filling.dumped(), "has_recorded": self._has_recorded, "asked": self._asked}

    def on_stamped(self, stamped: Stamped) -> None:
        if self._in_use and self._kind.runs:
            self._filling.holes.on_live(stamped)

    def on_live(self, batch: Batch) -> None:
        for block in batch.blocks if self._in_use and self._kind.beats else ():
            if block.channel.kind == "beat_interval":
                self._filling.beats.on_live(block)
        if self._broke:
            self._broke = False
            self._filling.beats.on_break()

    def on_disconnected(self) -> None:
        """Once the link's last samples are stamped."""
        self._filling.holes.on_break()
        self._broke = True

    def receive(self, source: str, data: bytes) -> bool:
        return self._memory is not None and self._memory.receive(source, data)

    async def started(self) -> None:
        if self._in_use:
            await wait_at_most(self._filling.streams_may_start, FIRST_S)

    async def serve(self, link: Connection) -> None:
        """For as long as the link lasts."""
        self._connections += 1
        try:
            while self._in_use:
                self._changed.clear()
                self._memory = memory = self._kind.memory(self._options, self._filling)
                async with background(self._work(memory, link)):
                    await self._changed.wait()
        finally:
            self._memory, self._away_s, self._records = None, time.monotonic(), False
            self._filling.streams_may_start.clear()

    async def _work(self, memory: Memory, link: Connection) -> None:
        filling, rest_s = self._filling, REFUSED_S
        while True:
            # One that is eager goes on after its last fetch, while other devices finish theirs.
            if not self._asked and (memory.eager or not filling.is_last):
                await self._record(memory, link)
            filling.streams_may_start.set()
            if not (self._asked or self._records):
                await asyncio.sleep(rest_s)
                rest_s = min(2 * rest_s, 60 * REFUSED_S)
                continue
            while not (self._asked or (memory.eager and filling.is_wanted)):
                await asyncio.sleep(5 * _POLL_S)
            self._fetching = True
            try:
                await self._fetch(memory, link)
            finally:
                self._fetching = False

    async def _record(self, memory: Memory, link: Connection) -> None:
        try:
            await memory.record(link)
            self._filling.withdraw(_STORES_NOTHING)
            self._records = self._has_recorded = True
        except Exception as error:
            why = await self._why(error, link)
            self._records = False
            self._filling.warn(f"{_STORES_NOTHING} {why}")

    async def _fetch(self, memory: Memory, link: Connection) -> None:
        filling, why = self._filling, ""
        filling.progress("Waiting for its live data.")
        for _ in range(round(SETTLE_S / _POLL_S)):
            if filling.open_since_ns is None:
                break
            await asyncio.sleep(_POLL_S)
        ends_ns = (hole.after.host_ns for hole in filling.holes.holes)
        reach_ns = max(ends_ns, default=0)
        for _ in range(TRIES):
            await asyncio.sleep(RETRY_S if why else 0)
            filling.progress("Reading what it stored.")
            try:
                await memory.fetch(link)
                await filling.placed()
            except Exception as error:
                why = await self._why(error, link)
            else:
                why = ""
                break
        if memory.eager:
            before_s = filling.missing_s()
            filling.holes.give_up(reach_ns)
            lost_s = before_s - filling.missing_s()
            self._rounds += 1
            if self._asked and self._rounds < TRIES and filling.is_wanted and not (why or lost_s):
                return  # there is a newer hole, as on a poor link there always is
            self._end(f"The fetch failed. {why}" if why else "", lost_s)
        else:
            self._end(f"The fetch failed. {why}" if why else "", final=not why)

    async def _why(self, error: Exception, link: Connection) -> str:
        """A lost link is no fault of the memory: its source is about to end all this."""
        log.debug("%s", self._name, exc_info=True)
        await asyncio.sleep(_POLL_S)  # an operation can fail just before the drop is told
        if link.lost:
            await asyncio.Event().wait()
        if isinstance(error, BreathlineError):
            return str(error)
        return f"It failed ({error!r}). Run with --verbose for details."

    def _end(self, trouble: str, lost_s: float = 0.0, final: bool = False) -> None:
        """Says how the fetch went. If it is `final`, no later one can fill what is left."""
        filling, missing_s, words = self._filling, self._missing_s(), [trouble]
        if filling.filled_s >= 0.05:
            words.append(f"Filled {length(filling.filled_s)} from its memory.")
        if final or (filling.is_last and self._asked):
            if trouble and filling.is_lacking:
                self._kind.memory.on_unfetched(filling.notes)
            lost_s, missing_s = lost_s + missing_s, 0.0
            filling.give_up_all()
        if lost_s >= 0.05:
            words.append(f"Gaps of {length(lost_s)} stay in the archive.")
        if trouble and missing_s >= 0.05:
            words.append(f"Gaps of {length(missing_s)} wait for the next fetch.")
        state = "skipped" if trouble else "filled"
        level = logging.WARNING if trouble or lost_s >= 1 else logging.INFO
        # A pack that resends each lost packet must not flood the events.
        if trouble or self._asked or filling.filled_s + lost_s >= 2:
            filling.tell(" ".join(filter(None, words)) or "Nothing was missing.", state, level)
        else:
            self.status.detail = ""
        self._asked = self._fetching = False
        self._records &= self._kind.memory.eager
        filling.filled_s, self.status.done_pct = 0.0, None
        self._update_status()

    def _missing_s(self) -> float:
        """With the gap that is still growing, while there is no link."""
        if not (self._has_recorded or self._filling.notes):
            return 0.0
        since_ns = None if self._memory else self._filling.open_since_ns
        open_s = max(host_clock.now_ns() - since_ns, 0) / NS if since_ns else 0.0
        return self._filling.missing_s() + open_s

    @property
    def is_busy(self) -> bool:
        return self._asked

    def fetch(self, last: bool) -> None:
        filling = self._filling
        if self._asked or filling.is_last:
            filling.is_last |= last
            return
        filling.is_last, self._away_s = last, time.monotonic()
        self._connections = self._rounds = 0
        self._changed.set()
        if not (self._has_recorded or filling.notes):
            self.status.detail = self.status.detail or "It has stored nothing."
        elif self._kind.memory.eager and not filling.is_lacking:
            self.status.detail = "Nothing is missing."
        else:
            self._asked = True
        self._update_status()

    def carry_on(self) -> None:
        self._filling.is_last = False
        self._changed.set()

    def skip(self) -> None:
        if self._asked or self._fetching:
            self._changed.set()
            self._end("The fetch was skipped.", final=self._kind.memory.eager)

    def start_afresh(self) -> None:
        """What it recorded for those gaps now counts as another's, and so is saved."""
        filling = self._filling
        if filling.is_lacking:
            filling.give_up_all()
            filling.notes.clear()
            self._changed.set()

    def take(self, until_ns: int) -> Batch:
        return self._filling.take()

    def on_delivered(self, delivered: Delivered) -> None:
        self._filling.on_delivered(delivered)
        if self._asked and not self._memory:
            if time.monotonic() - self._away_s > AWAY_S:
                self._end("The fetch failed: it is out of reach, or not worn.")
            elif self._connections >= CONNECTIONS:
                self._end("The fetch failed: its link keeps dropping.")
        self._update_status()

    def _update_status(self) -> None:
        status, filling, kind = self.status, self._filling, self._kind.memory
        status.missing_s = round(self._missing_s(), 1)
        status.unasked = self._fetching and not self._asked
        if not (self._asked or self._fetching):
            recording = self._records or (self._has_recorded and not self._memory)
            status.state = "recording" if recording and not filling.is_last else "off"
            return
        left_s = max(AWAY_S - (time.monotonic() - self._away_s), 0)
        step = filling.step if self._memory else f"It has {left_s:.0f} s to come into range."
        status.state, status.detail = "fetching", f"{step} {kind.advice}".strip()
        if kind.eager and (whole_s := filling.filled_s + status.missing_s):
            status.done_pct = round(100 * max(filling.filled_s, 0) / whole_s, 1)
