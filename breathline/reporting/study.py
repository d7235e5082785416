"""An archive's results, arranged by subject. Signal files are checked, but not read."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from breathline.episodes import Episode, fold_events
from bus.messages.records import NS, Channel, Floats
from bus.messages.tables import FILL
from storage.archive.layout.manifest import StoredChannel, StoredSubject
from storage.archive.layout.schema import event_row, table_to_rows
from storage.archive.reading.reader import Archive
from storage.archive.reading.simulation import simulated_stretches

_SLACK_S = 1e-3  # forgives the rounding of a marker's time
_WILD = 1e12  # no measure is this large; a channel with a wild scale can make one so

# A clean signal whose value lies outside what can be measured: the worst state, not a blank.
BEYOND = ("too_fast", "too_slow", "too_low")

Indices = NDArray[np.intp]
Stretch = tuple[float, float]


class Measure(NamedTuple):
    column: str
    status_column: str | None
    title: str
    unit: str
    digits: int
    least_range: float = 1.0  # a chart's axis is never narrower, lest noise look like change


BREATHING = Measure("resp_rate_bpm", "resp_status", "Breathing", "/min", 1, 8)
HEART = Measure("heart_rate_bpm", "heart_status", "Heart rate", "bpm", 0, 20)
SPO2 = Measure("spo2_pct", "spo2_status", "SpO₂", "%", 0, 6)
TEMPERATURE = Measure("temperature_c", "temperature_status", "Temperature", "°C", 1)
CORE = Measure("core_temperature_c", "core_temperature_status", "Core temperature", "°C", 1)
SNR = Measure("snr_db", None, "SNR", "dB", 1)
BAND = Measure("band_rate_bpm", "band_status", "Chest band", "/min", 1, 8)
CHARTED = (BREATHING, BAND, HEART, SPO2, TEMPERATURE, CORE)
MEASURES = (
    *CHARTED,
    Measure("rmssd_ms", "hrv_status", "RMSSD", "ms", 0),
    Measure("activity_g", None, "Activity", "g", 2),
    SNR,
)


@dataclass(frozen=True)
class Series:
    """One measure's windows, in seconds from the subject's first sample. NaN is withheld."""

    start_s: Floats
    end_s: Floats
    values: Floats
    statuses: list[str | None]

    @property
    def given(self) -> Floats:
        return self.values[np.isfinite(self.values)]

    @property
    def step_s(self) -> float:
        steps_s = np.diff(self.end_s)
        return float(np.median(steps_s[steps_s > 0])) if (steps_s > 0).any() else 1.0

    @property
    def middles_s(self) -> Floats:
        return (self.start_s + self.end_s) / 2

    def inside(self, start_s: float, end_s: float) -> Indices:
        """The windows that lie wholly within a stretch."""
        first = self.start_s.searchsorted(start_s - _SLACK_S)
        return np.arange(first, self.end_s.searchsorted(end_s + _SLACK_S, side="right"))

    def during(self, start_s: float, end_s: float) -> tuple[Indices, bool]:
        """The windows within a stretch, and True. If it is too short to hold one: those that
        overlap it most, and False."""
        if len(whole := self.inside(start_s, end_s)):
            return whole, True
        first = self.end_s.searchsorted(start_s, side="right")
        near = np.arange(first, self.start_s.searchsorted(end_s, side="right"))
        overlap_s = np.minimum(self.end_s[near], end_s) - np.maximum(self.start_s[near], start_s)
        return near[overlap_s >= overlap_s.max(initial=0) - _SLACK_S], False

    def reasons(self, windows: Iterable[int]) -> Counter[str]:
        """Why these windows were withheld, where they were."""
        withheld = (i for i in windows if np.isnan(self.values[i]))
        return Counter(self.statuses[i] or "no_signal" for i in withheld)


class Held(NamedTuple):
    """What can be read of a channel, with any device that took its place."""

    samples: int
    seconds: float  # that these would fill at the nominal rates


class Filled(NamedTuple):
    """A span whose samples came later, from a device's memory."""

    start_s: float
    end_s: float
    channels: set[str]


@dataclass(frozen=True)
class Subject:
    name: str
    origin_ns: int
    duration_s: float
    series: dict[Measure, Series]  # the measures that this subject's sensors could give
    episodes: list[Episode]
    held: dict[Channel, Held]
    away: list[Stretch]  # while signed out
    simulated: list[Stretch] = field(default_factory=list)  # while their values were invented

    @property
    def is_wholly_simulated(self) -> bool:
        return sum(end_s - start_s for start_s, end_s in self.simulated) > self.present_s - 2

    def is_simulated(self, start_s: float, end_s: float) -> bool:
        """At any time in this stretch."""
        return any(first_s <= end_s and start_s <= last_s for first_s, last_s in self.simulated)

    @property
    def present_s(self) -> float:
        return self.duration_s - sum(end_s - start_s for start_s, end_s in self.away)

    @cached_property
    def filled(self) -> list[Filled]:
        """One for all the channels that came back together."""
        spans: list[Filled] = []
        for fill in self.of_kind(FILL):
            (start_s, end_s), channels = self.extent_s(fill), {fill.key}
            if spans and start_s <= spans[-1].end_s:
                last = spans.pop()
                start_s, end_s = last.start_s, max(end_s, last.end_s)
                channels |= last.channels
            spans.append(Filled(start_s, end_s, channels))
        return spans

    def of_kind(self, *kinds: str) -> list[Episode]:
        return [episode for episode in self.episodes if episode.kind in kinds]

    def seconds(self, time_ns: int) -> float:
        return (time_ns - self.origin_ns) / NS

    def extent_s(self, episode: Episode) -> tuple[float, float]:
        """Start and end. What was never ended, or was to end later, ends with the recording."""
        start_s = self.seconds(episode.start_ns)
        if episode.end_ns is None and not episode.open:
            return start_s, start_s
        end_s = self.duration_s if episode.end_ns is None else self.seconds(episode.end_ns)
        return start_s, max(start_s, min(end_s, self.duration_s))


def load_subjects(archive: Archive, names: list[str]) -> list[Subject]:
    spans = {name: archive.span(name) for name in names}
    vitals, heart = (archive.table(table, names) for table in ("vitals", "heart"))
    rows = defaultdict(list)
    for row in table_to_rows(archive.table("events", names)):
        rows[row["subject"]].append(row)
    subjects, invented = [], simulated_stretches(archive)
    for name, (origin_ns, end_ns) in spans.items():
        slow, fast = (table.filter(pc.equal(table["subject"], name)) for table in (vitals, heart))
        # The heart's own table has the shorter windows, which follow a brief event more closely.
        found = {m: _series(fast if m is HEART and len(fast) else slow, m) for m in MEASURES}
        series = {m: s for m, s in found.items() if len(s.given) or _was_tried(m, s)}
        counts, lost = archive.check_signals(name)
        own = [*rows[name], *(event_row(name, gap, origin_ns) for gap in lost)]
        duration_s = (end_ns - origin_ns) / NS
        changes = [((r["time"] - origin_ns) / NS, r["state"]) for r in own if r["kind"] == "roster"]
        away = _away(changes, found[HEART].end_s, duration_s)
        held = _held(archive.manifest.subjects[name], counts)
        simulated = [
            (max(first_ns - origin_ns, 0) / NS, min((last_ns - origin_ns) / NS, duration_s))
            for first_ns, last_ns in invented.get(name, ())
        ]
        episodes = fold_events(own)
        subjects.append(
            Subject(name, origin_ns, duration_s, series, episodes, held, away, simulated)
        )
    return subjects


def _series(table: pa.Table, measure: Measure) -> Series:
    timed = (pc.less(pc.abs(table[edge]), _WILD) for edge in ("window_start_s", "window_end_s"))
    table = table.filter(pc.and_(*timed))
    start_s, end_s, values = (
        table[column].to_numpy() for column in ("window_start_s", "window_end_s", measure.column)
    )
    column = measure.status_column
    statuses = table[column].to_pylist() if column else [None] * len(table)
    for at in np.flatnonzero(wild := np.abs(values) >= _WILD):
        statuses[at] = "error"
    return Series(start_s, end_s, np.where(wild, np.nan, values), statuses)


def _away(changes: list[tuple[float, str]], results_s: Floats, duration_s: float) -> list[Stretch]:
    """From each sign-out to the next sign-in, or to the next result if that comes first."""
    stretches: list[Stretch] = []
    for number, (out_s, state) in enumerate(changes):
        if state == "out":
            back_s = [at_s for at_s, later in changes[number:] if later == "in"]
            end_s = min([duration_s, *back_s[:1], *results_s[results_s > out_s + 1][:1].tolist()])
            start_s = max(out_s, stretches[-1][1] if stretches else 0)
            stretches += [(start_s, end_s)] if end_s > start_s else []
    return stretches


def _held(stored: StoredSubject, counts: dict[str, int]) -> dict[Channel, Held]:
    first: dict[str, Channel] = {}
    held: dict[Channel, Held] = {}
    for name, own in stored.channels.items():
        channel = first.setdefault(own.sent_as, own.channel(own.sent_as))
        rate_hz = _mean_rate_hz(own, own.last_ns or stored.last_of(name))
        samples, seconds = held.get(channel, (0, 0.0))
        held[channel] = Held(samples + counts[name], seconds + counts[name] / (rate_hz or np.inf))
    return held


def _mean_rate_hz(channel: StoredChannel, last_ns: int) -> float:
    starts_ns, rates_hz = zip(
        (channel.first_ns, channel.rate_hz), *channel.rate_changes, strict=True
    )
    lengths_ns = np.diff([*starts_ns, last_ns]).clip(1)
    return float(np.average(rates_hz, weights=lengths_ns))


def _was_tried(measure: Measure, series: Series) -> bool:
    """Withheld throughout is worth showing. A sensor that was never worn is not."""
    if measure is BREATHING:
        return len(series.values) > 0
    return bool(set(series.statuses) - {None, "no_signal"})
