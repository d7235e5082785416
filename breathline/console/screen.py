"""Each subject's newest signals and results: what the tiles show."""

import itertools
import math
from collections import defaultdict, deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from time import monotonic
from typing import Any

from breathline.console.advice import Adviser
from breathline.console.tidy import number, tidy_row
from bus.messages.records import NS, Batch, Row
from pipeline.recorder.watch import Watcher

WAVE_NS = 10 * NS  # as much as the widest waveform shows
MAX_WAVE_BATCHES = 200
# No sample for this long, and a subject's values count as stale. Shorter would flicker with
# devices that send in bursts; longer would leave a dead pack looking alive.
STALE_S = 5.0
ROW_STALE_S = 30.0  # three missed rows at the default step
LATE_S = 2.0  # a device's lag is shown from here on; less is ordinary on a busy radio
# Messages that a pack has unconfirmed in ordinary running, and the least signal that each holds.
_USUAL_UNCONFIRMED = 40
_MESSAGE_S = 0.25
# With no browser open, waveforms are kept ready for this many subjects only, to spare memory.
IDLE_WAVE_SUBJECTS = 32

_stamps = itertools.count(1)


def stamp() -> int:
    """A number greater than all before it. A browser gets what was stamped since its last turn."""
    return next(_stamps)


@dataclass(slots=True)
class Latest:
    until_ns: int = 0
    sample_ns: int = 0  # the newest sample
    first_ns: int | None = None  # where the first batch began
    battery_pct: float | None = None  # a replayed pack's status has none
    kinds: set[str] = field(default_factory=set)
    arrived: float | None = None  # when the signal last moved on, by the monotonic clock
    batches: deque[tuple[int, Batch]] = field(
        default_factory=lambda: deque(maxlen=MAX_WAVE_BATCHES)
    )
    parts: dict[str, tuple[int, Mapping[str, Any]]] = field(default_factory=dict)
    parts_arrived: dict[str, float] = field(default_factory=dict)
    adviser: Adviser = field(default_factory=Adviser)

    def silent_s(self, held: bool = False) -> float | None:
        """For how long no new sample has come. No time passes while a replay is `held`."""
        if self.arrived is None or not self.sample_ns:
            return None
        waited_s = 0.0 if held else monotonic() - self.arrived
        return max(self.until_ns - self.sample_ns, 0) / NS + waited_s

    def trail_s(self, table: str) -> float:
        """How far the signal has gone on since a table's newest row."""
        return max(self.until_ns - int(self.parts[table][1]["time"]), 0) / NS

    def waited_s(self, table: str) -> float:
        """How long ago that row came, whatever any gateway's clock says. One about signal from
        before this recorder started may be of any age."""
        recalled = self.first_ns is None or self.parts[table][1]["time"] <= self.first_ns
        if recalled or table not in self.parts_arrived:
            return math.inf
        return monotonic() - self.parts_arrived[table]


def lag_s(pack: Mapping[str, Any]) -> float:
    """How late its slowest device delivers. All of a pack's results wait for that one."""
    return float(max([0, *(device["lag_s"] or 0 for device in pack.get("devices", ()))]))


def backlog_s(pack: Mapping[str, Any]) -> float:
    """The least signal of a worn pack that still waits in a device or at its gateway. Results are
    that much older than they seem."""
    untaken = pack.get("untaken_messages")  # which a gateway of an earlier release does not tell
    waiting = (pack.get("outbox_messages") or 0) if untaken is None else untaken
    waiting = waiting if pack.get("live") else 0
    return float(max(waiting - _USUAL_UNCONFIRMED, 0) * _MESSAGE_S) + lag_s(pack)


class Screen(Watcher):
    """Keeps references only. Whatever takes work is done when a browser asks for it."""

    def __init__(self, waves: bool = True) -> None:
        self.subjects: defaultdict[str, Latest] = defaultdict(Latest)
        self.watched = False
        self._waves = waves

    def on_samples(self, subject: str, batch: Batch) -> None:
        latest = self.subjects[subject]
        before = latest.until_ns, latest.sample_ns
        latest.until_ns = max(latest.until_ns, batch.until_ns)
        if latest.first_ns is None:
            starts = (int(block.time_ns[0]) for block in batch.blocks if len(block))
            latest.first_ns = min(starts, default=batch.until_ns)
        for block in batch.blocks:
            latest.kinds.add(kind := block.channel.kind)
            if kind == "battery" and block.values.size:
                latest.battery_pct = number(block.physical.item(-1))
            elif block.values.size and (last_ns := block.time_ns.item(-1)) > latest.sample_ns:
                latest.sample_ns = last_ns
        if (latest.until_ns, latest.sample_ns) != before:
            latest.arrived = monotonic()
        kept = latest.batches
        if self._waves and (self.watched or len(self.subjects) <= IDLE_WAVE_SUBJECTS):
            kept.append((stamp(), batch))
        while kept and kept[0][1].until_ns < latest.until_ns - WAVE_NS:
            kept.popleft()

    def on_rows(self, subject: str, table: str, rows: Sequence[Row]) -> None:
        if table in ("vitals", "heart") and rows and (row := tidy_row(subject, table, rows[-1])):
            latest = self.subjects[subject]
            if table == "heart":
                row["advice"] = latest.adviser(rows)
            latest.parts[table], latest.parts_arrived[table] = (stamp(), row), monotonic()

    def on_notes(self, subject: str, end_s: float, notes: Mapping[str, Any]) -> None:
        shown = {name: notes.get(name) for name in ("resp_waveform", "resp_spectrum")}
        self.subjects[subject].parts["notes"] = (stamp(), {**shown, "end_s": end_s})
