"""Each subject's newest signals and results: what the tiles show."""

import itertools
from collections import defaultdict, deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from time import monotonic
from typing import Any

from bus.records import NS, Batch, Row
from pipeline.recorder.watch import Watcher

WAVE_NS = 10 * NS  # as much as the widest waveform shows
MAX_WAVE_BATCHES = 200
# No sample for this long, and a subject's values count as stale. Shorter would flicker with
# devices that send in bursts; longer would leave a dead pack looking alive.
STALE_S = 5.0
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
    battery_pct: float | None = None  # a replayed pack's status has none
    kinds: set[str] = field(default_factory=set)
    arrived: float | None = None  # when the last batch came, by the monotonic clock
    batches: deque[tuple[int, Batch]] = field(
        default_factory=lambda: deque(maxlen=MAX_WAVE_BATCHES)
    )
    parts: dict[str, tuple[int, Mapping[str, Any]]] = field(default_factory=dict)


class Screen(Watcher):
    """Keeps references only. Whatever takes work is done when a browser asks for it."""

    def __init__(self) -> None:
        self.subjects: defaultdict[str, Latest] = defaultdict(Latest)
        self.watched = False

    def on_samples(self, subject: str, batch: Batch) -> None:
        latest = self.subjects[subject]
        latest.until_ns, latest.arrived = max(latest.until_ns, batch.until_ns), monotonic()
        for block in batch.blocks:
            latest.kinds.add(block.channel.kind)
            if len(block.values) and block.channel.kind == "battery":
                latest.battery_pct = float(block.physical[-1])
            elif len(block.values):
                latest.sample_ns = max(latest.sample_ns, int(block.time_ns[-1]))
        kept = latest.batches
        if self.watched or len(self.subjects) <= IDLE_WAVE_SUBJECTS:
            kept.append((stamp(), batch))
        while kept and kept[0][1].until_ns < latest.until_ns - WAVE_NS:
            kept.popleft()

    def on_rows(self, subject: str, table: str, rows: Sequence[Row]) -> None:
        if table in ("vitals", "heart") and rows:
            self.subjects[subject].parts[table] = (stamp(), rows[-1])

    def on_notes(self, subject: str, end_s: float, notes: Mapping[str, Any]) -> None:
        shown = {name: notes.get(name) for name in ("resp_waveform", "resp_spectrum")}
        self.subjects[subject].parts["notes"] = (stamp(), {**shown, "end_s": end_s})
