"""What flows through a graph: frames of one subject's signals, gathering results as they pass.

All `_s` times count from the subject's first sample.
"""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bus.messages.records import NS, Channel, Floats, Row
from nodes.kernels import Floats1, Integers1, kernel

TICK_S = 2  # frames start and end on multiples of this


def grid_index(time_s: float, rate_hz: float) -> int:
    """The number of grid points before `time_s`, which is the index of the next one."""
    return math.ceil(time_s * rate_hz - 1e-6)


@dataclass(frozen=True, slots=True, eq=False)
class Signal:
    """A stretch of a waveform on an even grid, in physical units, NaN where samples are missing.

    `values[i]` stands at `(index + i) / rate_hz` seconds and shows what the sensor saw `delay_s`
    before that. Arrays are shared between nodes: never write into one.
    """

    channel: Channel
    rate_hz: float
    index: int
    values: Floats
    delay_s: float = 0.0

    def between(self, start_s: float, end_s: float) -> "Signal":
        """The part from `start_s` up to, not including, `end_s`."""
        first = max(grid_index(start_s, self.rate_hz) - self.index, 0)
        last = max(grid_index(end_s, self.rate_hz) - self.index, first)
        part = self.values[first:last]
        return Signal(self.channel, self.rate_hz, self.index + first, part, self.delay_s)

    def followed_by(self, later: "Signal", *more: "Signal") -> "Signal":
        parts = (self, later, *more)
        values, last = np.concatenate([part.values for part in parts]), parts[-1]
        index = last.index + len(last.values) - len(values)
        return Signal(last.channel, last.rate_hz, index, values, last.delay_s)

    def with_values(self, values: Floats) -> "Signal":
        return Signal(self.channel, self.rate_hz, self.index, values, self.delay_s)


def tick_edges(signal: Signal, start_s: float, end_s: float) -> Integers1:
    """Where in a frame's signal each tick begins, and where the last one ends."""
    ticks_s = range(int(start_s), int(end_s) + 1, TICK_S)
    return np.array([grid_index(tick_s, signal.rate_hz) - signal.index for tick_s in ticks_s])


@dataclass(frozen=True, slots=True, eq=False)
class Readings:
    """Values that a device reports now and then, such as SpO2, in physical units."""

    channel: Channel
    time_s: Floats
    values: Floats

    def between(self, start_s: float, end_s: float) -> "Readings":
        first, last = self.time_s.searchsorted((start_s, end_s))
        return Readings(self.channel, self.time_s[first:last], self.values[first:last])

    def followed_by(self, later: "Readings", *more: "Readings") -> "Readings":
        parts = (self, later, *more)
        return Readings(
            parts[-1].channel,
            np.concatenate([part.time_s for part in parts]),
            np.concatenate([part.values for part in parts]),
        )


@dataclass(frozen=True, slots=True, eq=False)
class Beats:
    """Heartbeats from one source, in time order.

    A detector is sure of a beat only some time after it. `known_s` is that moment, and a window
    gets only the beats known by its end: that keeps results causal in frames of any length.
    """

    time_s: Floats
    known_s: Floats
    clean: NDArray[np.bool_]  # an ordinary beat in a readable stretch
    features: dict[str, Floats] = field(default_factory=dict)  # first axis: one entry a beat

    def between(self, start_s: float, end_s: float) -> "Beats":
        first, end, unbroken = _known_between(self.time_s, self.known_s, start_s, end_s)
        keep: Any = slice(first, end)  # as nearly always, and far cheaper
        if not unbroken:
            keep = (self.time_s >= start_s) & (self.known_s <= end_s)
        features = {name: values[keep] for name, values in self.features.items()}
        return Beats(self.time_s[keep], self.known_s[keep], self.clean[keep], features)

    def followed_by(self, later: "Beats", *more: "Beats") -> "Beats":
        parts = [part for part in (self, later, *more) if len(part.time_s)] or [self]
        if len(parts) == 1:
            return parts[0]
        return Beats(
            np.concatenate([part.time_s for part in parts]),
            np.concatenate([part.known_s for part in parts]),
            np.concatenate([part.clean for part in parts]),
            {k: np.concatenate([part.features[k] for part in parts]) for k in parts[-1].features},
        )


@kernel
def _known_between(
    time_s: Floats1, known_s: Floats1, start_s: float, end_s: float
) -> tuple[int, int, bool]:
    """The first such beat, the place after the last, and whether all between are such beats."""
    first = end = count = 0
    for beat in range(len(time_s)):
        if time_s[beat] >= start_s and known_s[beat] <= end_s:
            first, end, count = first if count else beat, beat + 1, count + 1
    return first, end, end - first == count


@dataclass(frozen=True, slots=True, eq=False)
class States:
    """The verdicts on one kind of waveform, for ticks in a row from `start_s`."""

    start_s: int
    words: tuple[str, ...]  # of `nodes.signals.states.State`

    def between(self, start_s: float, end_s: float) -> "States":
        """Those of the ticks that end after `start_s`, and by `end_s`."""
        first, last = (max(int((at_s - self.start_s) // TICK_S), 0) for at_s in (start_s, end_s))
        return States(self.start_s + TICK_S * first, self.words[first:last])

    def followed_by(self, later: "States", *more: "States") -> "States":
        parts = (self, later, *more)
        words = tuple(word for part in parts for word in part.words)
        return States(parts[-1].start_s + TICK_S * (len(parts[-1].words) - len(words)), words)


@dataclass(slots=True, eq=False)
class Span:
    """One subject's data from `start_s` up to `end_s`. Each mapping is keyed by channel name."""

    start_s: float
    end_s: float
    signals: dict[str, Signal]  # as the filters so far have left them
    raw: dict[str, Signal]  # as they entered the graph
    readings: dict[str, Readings]
    beats: dict[str, Beats]  # keyed by source: "ppg" or "ecg"
    states: dict[str, States] = field(default_factory=dict, kw_only=True)  # likewise

    def signals_of(self, kind: str) -> list[Signal]:
        return [s for s in self.signals.values() if s.channel.kind == kind]

    def raw_of(self, kind: str) -> list[Signal]:
        return [s for s in self.raw.values() if s.channel.kind == kind]

    def readings_of(self, kind: str) -> list[Readings]:
        return [r for r in self.readings.values() if r.channel.kind == kind]


@dataclass(slots=True, eq=False)
class Window(Span):
    """A sliding window. Nodes write their results into `row`, which goes into its table.

    `notes` carries what is not archived, for later nodes and for viewers.
    """

    row: Row = field(default_factory=dict)
    notes: dict[str, Any] = field(default_factory=dict)


@dataclass(slots=True, eq=False)
class Frame(Span):
    """One or more whole ticks. Frames follow each other with no overlap and no hole.

    A channel is in every frame from the tick of its first sample on, and enters only at a
    frame's start. How many ticks a frame holds depends on how samples arrived, so no result may
    depend on it.

    `memo` is the same dictionary in all of a subject's frames, and outlives a restart of the
    recorder. It is for small JSON values that ten minutes of signal could not bring back.
    """

    subject: str = ""
    origin_ns: int = 0
    windows: list[Window] = field(default_factory=list)  # those that end in this frame
    rows: dict[str, list[Row]] = field(default_factory=dict)  # by table
    memo: dict[str, Any] = field(default_factory=dict)
    notes: dict[str, Any] = field(default_factory=dict)  # for later nodes; not archived

    def add_row(self, table: str, at_s: float, /, **columns: Any) -> Row:
        """Add a result row, stamped with the subject and the UTC time of `at_s`."""
        row = {"subject": self.subject, "time": self.origin_ns + round(at_s * NS), **columns}
        self.rows.setdefault(table, []).append(row)
        return row

    def add_beats(
        self, source: str, time_s: list[float], intervals_s: list[float], statuses: list[str]
    ) -> None:
        """Add rows to `beats`, to a tenth of a millisecond, in a third of `add_row`'s time."""
        subject, origin_ns = self.subject, self.origin_ns
        rows = [
            {
                "subject": subject,
                "time": origin_ns + (at := round(1e4 * at_s)) * (NS // 10_000),
                "time_s": at / 1e4,
                "source": source,
                "interval_ms": None if math.isnan(interval_s) else round(1e4 * interval_s) / 10,
                "beat_status": status,
            }
            for at_s, interval_s, status in zip(time_s, intervals_s, statuses, strict=True)
        ]
        if rows:
            self.rows.setdefault("beats", []).extend(rows)

    def add_event(self, at_s: float, kind: str, text: str, **columns: Any) -> Row:
        """Add a row to `events`; `columns` are those of `bus.messages.records.Event`."""
        return self.add_row("events", at_s, time_s=at_s, kind=kind, text=text, **columns)
