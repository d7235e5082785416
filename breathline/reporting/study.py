"""An archive's results, arranged by subject. The signals themselves are never read."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from breathline.episodes import Episode, fold_events
from bus.records import NS, Channel, Floats
from storage.archive.reader import Archive
from storage.archive.schema import table_to_rows

_SLACK_S = 1e-3  # forgives the rounding of a marker's time

Indices = NDArray[np.intp]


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
SNR = Measure("snr_db", None, "SNR", "dB", 1)
BAND = Measure("band_rate_bpm", "band_status", "Chest band", "/min", 1, 8)
CHARTED = (BREATHING, BAND, HEART, SPO2, TEMPERATURE)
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


@dataclass(frozen=True)
class Subject:
    name: str
    origin_ns: int
    duration_s: float
    series: dict[Measure, Series]  # the measures that this subject's sensors could give
    episodes: list[Episode]
    samples: dict[Channel, int]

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
    episodes = defaultdict(list)
    for episode in fold_events(table_to_rows(archive.table("events", names))):
        episodes[episode.subject].append(episode)
    subjects = []
    for name, (origin_ns, end_ns) in spans.items():
        slow, fast = (table.filter(pc.equal(table["subject"], name)) for table in (vitals, heart))
        # The heart's own table has the shorter windows, which follow a brief event more closely.
        found = {m: _series(fast if m is HEART and len(fast) else slow, m) for m in MEASURES}
        series = {m: s for m, s in found.items() if len(s.given) or _was_tried(m, s)}
        counts = archive.sample_counts(name)
        samples = {channel: counts[channel.name] for channel in archive.channels(name)}
        duration_s = (end_ns - origin_ns) / NS
        subjects.append(Subject(name, origin_ns, duration_s, series, episodes[name], samples))
    return subjects


def _series(table: pa.Table, measure: Measure) -> Series:
    start_s, end_s, values = (
        table[column].to_numpy() for column in ("window_start_s", "window_end_s", measure.column)
    )
    column = measure.status_column
    return Series(
        start_s, end_s, values, table[column].to_pylist() if column else [None] * len(table)
    )


def _was_tried(measure: Measure, series: Series) -> bool:
    """Withheld throughout is worth showing. A sensor that was never worn is not."""
    if measure is BREATHING:
        return len(series.values) > 0
    return bool(set(series.statuses) - {None, "no_signal"})
