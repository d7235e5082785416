"""What a format's reader finds in a file, before channels are named and batches are cut."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np

from bus.messages.records import NS, Event, Floats, Times, sample_offsets_ns
from bus.plumbing.limits import MAX_TEXT_CHARS

CHUNK_VALUES = 1 << 19  # read at a time: more costs memory, fewer costs calls into the libraries

# For each column asked for, the next times and values. NaN is a missing sample.
Chunk = list[tuple[Times, Floats]]


@dataclass(frozen=True)
class Column:
    """A signal as the file describes it."""

    label: str
    rate_hz: float
    unit: str = ""
    scale: float = 1.0
    offset: float = 0.0
    role: str = ""  # the channel it is, where the format says so: "ppg", "acc_x", "other"
    number: int | None = None  # in the file, from 1, if that is not its place among the signals


@dataclass(frozen=True)
class Track:
    """Columns that are read together. `read` takes their places and counts from `start_ns`."""

    columns: Sequence[Column]
    start_ns: int
    length_ns: int
    read: Callable[[Sequence[int]], Iterator[Chunk]]

    def renumbered(self) -> "Track":
        """Among other tracks, its columns count by their place and not by their table's."""
        return replace(self, columns=[replace(column, number=None) for column in self.columns])


@dataclass
class Content:
    """One subject's part of a file."""

    tracks: list[Track]
    dated: bool = False
    zoned: bool = False  # whether its dates are known to be UTC
    events: list[Event] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    subject: str | None = None  # only where the file tells subjects apart
    device_ns: int | None = None  # its start by a clock that the device's other files share
    clock_ns: int | None = None  # what an undated table's own clock read at its time 0
    aliases: dict[str, int] = field(default_factory=dict)  # other names for columns, by number
    is_part: bool = False  # whether it may be one sensor of a subject, as a workbook's sheet may

    def moved(self, by_ns: int) -> "Content":
        tracks = [replace(track, start_ns=track.start_ns + by_ns) for track in self.tracks]
        events = [replace(event, time_ns=event.time_ns + by_ns) for event in self.events]
        return replace(self, tracks=tracks, events=events)


def even_part(rate_hz: float, first: int, values: Any) -> tuple[Times, Floats]:
    return sample_offsets_ns(first, len(values), rate_hz), np.asarray(values, np.float64)


def even_track(
    column: Column, start_ns: int, count: int, values: Callable[[int, int], Any]
) -> Track:
    """One evenly sampled column. `values(first, last)` gives a stretch of it."""

    def read(_: Sequence[int]) -> Iterator[Chunk]:
        step = CHUNK_VALUES // 8
        for first in range(0, count, step):
            yield [even_part(column.rate_hz, first, values(first, min(first + step, count)))]

    return Track([column], start_ns, round(count * NS / column.rate_hz), read)


def readings_track(column: Column, times_ns: Times, values: Floats) -> Track:
    """Readings that keep their own times, in any order. Of two at one time, the first counts."""
    times, firsts = np.unique(times_ns, return_index=True)
    steps = np.diff(times)
    step_ns = int(np.median(steps)) if len(steps) else NS
    even = len(steps) > 0 and np.mean(steps == step_ns) > 0.95

    def read(_: Sequence[int]) -> Iterator[Chunk]:
        yield [(times - times[0], values[firsts])]

    rated = replace(column, rate_hz=NS / step_ns if even and column.role != "other" else 0.0)
    return Track([rated], int(times[0]), int(times[-1] - times[0]) + min(step_ns, NS), read)


def plain_rate(step_s: float) -> float:
    """From an interval that was written with few digits: 0.003333 s is 300 Hz."""
    whole_hz = round(1 / step_s)
    if 0 < whole_hz < 1500 and round(1 / whole_hz, 6) == step_s:
        return float(whole_hz)
    return float(whole_hz) if abs(whole_hz * step_s - 1) < 2e-6 else float(f"{1 / step_s:.7g}")


def epoch_ns(moment: datetime) -> int:
    """A date with no zone counts as UTC."""
    since = moment.replace(tzinfo=moment.tzinfo or UTC) - datetime.fromtimestamp(0, UTC)
    return since // timedelta(microseconds=1) * 1000


def marker(time_ns: int, text: str, duration_s: float | None = None) -> Event:
    words = text.replace("\0", "").strip()[:MAX_TEXT_CHARS]
    return Event(time_ns, "marker", words or "marker", duration_s=duration_s or None)
