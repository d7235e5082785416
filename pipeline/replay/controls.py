"""Pause, speed and seek for a replay.

The replay's archive must get every sample once, whatever the operator does. So the recording pass
only ever moves forward: pausing holds it, and seeking ahead lets it catch up. Seeking back holds
it too, and plays the earlier stretch through graphs of its own, for the viewer alone, until the
playhead is at the front again.
"""

import asyncio
import logging
import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Protocol

from bus.messages.records import NS, Batch, Row
from gateway.clocks.pace import Pace
from nodes.frame import Frame
from nodes.signals.align import Aligner
from pipeline.graph import GraphPlan
from pipeline.recorder.watch import Watcher
from pipeline.replay.clocks import zeros_ns
from storage.recording import Recording

log = logging.getLogger("breathline.replay")

# Signal run through the graph before the playhead, for its filters and trackers to settle. Longer
# makes seeking slower.
WARM_UP_S = 90
# The recording pass's own results are kept, so that a look back shows the archived numbers. This
# is eight subjects for 17 hours, in about 100 MB; beyond it, the look back shows what it computes.
MAX_KEPT_ROWS = 300_000
_START_STEP_S = 60  # a look back starts on a multiple of this, to keep to the windows' grid
_TURN_S = 0.25
_MAX_TURN_S = 60.0  # of signal, so that a look back at top speed can still be steered

_Shown = tuple[Batch, list[Frame]]
_Packed = tuple[tuple[str, ...], tuple[Any, ...]]  # a row's names and values


class Display(Protocol):
    def look_back(self) -> Watcher:
        """Stop showing the recorder, and show what the returned watcher is told."""

    def show_front(self) -> None:
        """Show the recorder again."""


class _Rerun:
    """One subject's recording through a graph whose results are shown and never stored."""

    def __init__(self, recording: Recording, plan: GraphPlan, origin_ns: int, at_ns: int) -> None:
        self._recording = recording
        at_ns = min(at_ns, recording.end_ns)
        start_s = max((at_ns - origin_ns) // NS - WARM_UP_S, 0) // _START_STEP_S * _START_STEP_S
        self._graph = plan.build(Aligner(recording.subject, origin_ns, start_s), contain=True)
        self._batches = recording.between(origin_ns + start_s * NS, recording.end_ns).batches()
        self._rest = Batch(recording.start_ns)

    def advance(self, playhead_ns: int) -> _Shown | None:
        if playhead_ns < self._recording.start_ns:
            return None
        until_ns = min(playhead_ns, self._recording.end_ns)
        parts = [self._rest]
        while parts[-1].until_ns < until_ns and (batch := next(self._batches, None)) is not None:
            parts.append(batch)
        played, self._rest = Batch.join(parts).split(until_ns)
        # Time goes on past the end of a short recording, so that its last values go stale.
        return replace(played, until_ns=playhead_ns), list(self._graph.push(played))


class ReplayControls(Watcher):
    """Positions are seconds on the clock that each recording has, or shares with its archive."""

    def __init__(self, pace: Pace, recordings: Sequence[Recording], plan: GraphPlan) -> None:
        self._zeros_ns = zeros = zeros_ns(recordings)
        self.duration_s = max(((r.end_ns - zeros[r.subject]) / NS for r in recordings), default=0.0)
        self._pace, self._plan = pace, plan
        self._recordings = {recording.subject: recording for recording in recordings}
        self._origins_ns: dict[str, int] = {}
        self._kept: defaultdict[tuple[str, str], dict[int, _Packed]] = defaultdict(dict)
        self._columns: dict[tuple[str, ...], tuple[str, ...]] = {}  # one copy of each set of names
        self._room = MAX_KEPT_ROWS
        self._recorded_s = 0.0  # the furthest that the recorder has got with any subject
        self._back: Pace | None = None  # the playhead, while it is behind the front
        self._seeks = 0
        self._seeking = False
        self._wake = asyncio.Event()

    def on_samples(self, subject: str, batch: Batch) -> None:
        if subject in self._recordings:
            self._recorded_s = max(
                self._recorded_s, (batch.until_ns - self._zeros_ns[subject]) / NS
            )
            if subject not in self._origins_ns and batch.samples:
                self._origins_ns[subject] = min(int(b.time_ns[0]) for b in batch.blocks if len(b))

    def on_rows(self, subject: str, table: str, rows: Sequence[Row]) -> None:
        if table in ("vitals", "heart") and self._room > 0:
            self._room -= len(rows)
            for row in rows:
                names = self._columns.setdefault(tuple(row), tuple(row))
                self._kept[subject, table][row["time"]] = names, tuple(row.values())

    @property
    def looking_back(self) -> bool:
        return self._back is not None

    @property
    def is_apart(self) -> bool:
        """Whether the packs may be elsewhere than the playhead, or than each other."""
        behind_s = self._front_s() - self._recorded_s
        return self._pace.paused or math.isinf(self._pace.speed) or behind_s > self._pace.speed

    @property
    def standing(self) -> bool:
        """Whether the playhead is at rest, so that values on display do not age."""
        return (self._back or self._pace).paused or self._seeking

    def _front_s(self) -> float:
        if not self._recorded_s and not self._pace.paused:
            return 0.0  # reading the pace would start its clock before the packs are ready
        allowed_s = self._pace.position_s()
        front_s = self._recorded_s if math.isinf(allowed_s) else max(allowed_s, self._recorded_s)
        return min(front_s, self.duration_s)

    def _position_s(self) -> float:
        if self._back is None:
            return self._front_s()
        return min(self._back.position_s(), self._front_s())

    def playheads_ns(self) -> dict[str, int]:
        """The moment on display, for each subject whose recording holds it."""
        position_s = self._position_s()
        moments = ((r, self._moment_ns(name, position_s)) for name, r in self._recordings.items())
        return {
            r.subject: min(ns, r.end_ns) for r, ns in moments if r.start_ns <= ns < r.end_ns + NS
        }

    def _moment_ns(self, subject: str, position_s: float) -> int:
        return self._zeros_ns[subject] + round(position_s * NS)

    def state(self) -> dict[str, Any]:
        pace = self._back or self._pace
        return {
            "position_s": round(self._position_s(), 2),
            "recorded_s": round(min(self._recorded_s, self.duration_s), 2),
            "duration_s": round(self.duration_s, 2),
            "speed": None if math.isinf(pace.speed) else pace.speed,
            "paused": pace.paused,
            "looking_back": self.looking_back,
            "seeking": self._seeking,
        }

    def steer(
        self,
        position_s: float | None = None,
        speed: float | None = None,
        paused: bool | None = None,
    ) -> None:
        """Change any of the three; the others stay as they are."""
        pace, front_s = self._back or self._pace, self._front_s()
        speed = pace.speed if speed is None else speed
        paused = pace.paused if paused is None else paused
        if position_s is None:
            pace.set(self._position_s() if self._back else front_s, speed, paused)
            return
        self._seeks += 1
        self._wake.set()
        if position_s >= front_s:
            self._go_on(min(position_s, self.duration_s), speed, paused)
            return
        self._pace.set(front_s, speed, paused=True)
        # There is nothing to see at top speed, and the look back would be over at once.
        self._back = Pace(1.0 if math.isinf(speed) else speed, position_s)
        self._back.paused, self._seeking = paused, True

    def _go_on(self, position_s: float, speed: float, paused: bool) -> None:
        self._back, self._seeking = None, False
        # Packs learn that they have ended only once the pace is beyond their last sample.
        beyond_s = 1.0 if position_s >= self.duration_s else 0.0
        self._pace.set(position_s + beyond_s, speed, paused)

    async def run(self, display: Display) -> None:
        """Serve looks back until cancelled."""
        while True:
            await self._wake.wait()
            self._wake.clear()
            if back := self._back:
                try:
                    await self._look_back(back, display)
                except Exception as error:
                    log.warning("The earlier stretch cannot be shown: %s", error)
                    log.debug("The failure in full", exc_info=error)
                if self._back is back:
                    self._go_on(self._front_s(), back.speed, back.paused)
            if self._back is None:
                display.show_front()

    async def _look_back(self, back: Pace, display: Display) -> None:
        """Play until the front is reached or the operator seeks again."""
        seeks, shown_s = self._seeks, back.position_s()
        reruns: dict[str, _Rerun] = {}
        warmed: dict[str, _Shown | None] = {}
        for name, recording in self._recordings.items():
            origin_ns = self._origins_ns.get(name, recording.start_ns)
            at_ns = self._moment_ns(name, shown_s)
            reruns[name] = _Rerun(recording, self._plan, origin_ns, at_ns)
            warmed[name] = await asyncio.to_thread(reruns[name].advance, at_ns)
            if seeks != self._seeks:
                return
        viewer = display.look_back()
        while warmed:
            self._show(viewer, *warmed.popitem())
        back.set(shown_s, back.speed, back.paused)  # the wait for the warm-up is not played
        self._seeking = False
        while seeks == self._seeks and shown_s < self._front_s():
            await asyncio.sleep(_TURN_S)
            position_s = self._position_s()
            if seeks != self._seeks or position_s <= shown_s:
                continue
            shown_s = min(position_s, shown_s + _MAX_TURN_S)
            back.set(shown_s, back.speed, back.paused)
            for name, rerun in reruns.items():
                at_ns = self._moment_ns(name, shown_s)
                self._show(viewer, name, await asyncio.to_thread(rerun.advance, at_ns))

    def _show(self, viewer: Watcher, subject: str, shown: _Shown | None) -> None:
        if shown is None:
            return
        batch, frames = shown
        viewer.on_samples(subject, batch)
        for frame in frames:
            for table, rows in frame.rows.items():
                viewer.on_rows(subject, table, [self._as_archived(table, row) for row in rows])
            if frame.windows:
                viewer.on_notes(subject, frame.windows[-1].end_s, frame.windows[-1].notes)

    def _as_archived(self, table: str, row: Row) -> Row:
        packed = self._kept[row["subject"], table].get(row["time"])
        return dict(zip(*packed, strict=True)) if packed else row
