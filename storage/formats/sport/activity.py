"""What FIT and TCX files share: readings that each bear a date, and laps."""

from array import array
from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from bus.messages.records import NS, Floats, Times
from storage.formats.content import Column, Content, marker, readings_track

HEART_RATE = Column("heart_rate", 0, "bpm", role="heart_rate")

_APART_S = 7 * 86_400  # readings further from the rest were dated before the clock was set


class Activity:
    """Times are in seconds since 1970."""

    def __init__(self) -> None:
        self._readings: dict[Column, array[float]] = defaultdict(lambda: array("d"))
        self.lap_starts_s: list[float] = []  # of all but the first
        self.notes: list[str] = []

    def add(self, column: Column, time_s: float, value: object) -> None:
        """Devices write 0, or less, for no reading."""
        if isinstance(value, int | float) and 0 < value < 1e30:
            self._readings[column].extend((time_s, value))

    def columns(self) -> list[Column]:
        return list(self._readings)

    def values(self, column: Column) -> Floats:
        return np.array(self._readings[column][1::2])

    def content(self, more_s: Iterable[float] = ()) -> tuple[Content, tuple[float, float]]:
        """With the span of time that is believed. `more_s` are the times of what else it holds."""
        pairs = {column: np.reshape(both, (-1, 2)) for column, both in self._readings.items()}
        every = np.sort(np.concatenate([list(more_s), *(both[:, 0] for both in pairs.values())]))
        main = max(np.split(every, np.flatnonzero(np.diff(every) > _APART_S) + 1), key=len)
        if len(main) < len(every):
            count = len(every) - len(main)
            self.notes.append(f"Readings dated weeks from the rest ({count}) are left out.")
        whole = Content([], dated=True, zoned=True, notes=self.notes)
        for column, both in pairs.items():
            if len(kept := both[(both[:, 0] >= main[0]) & (both[:, 0] <= main[-1])]):
                whole.tracks.append(readings_track(column, in_ns(kept[:, 0]), kept[:, 1]))
        starts_ns = in_ns(np.array(self.lap_starts_s)).tolist()
        whole.events = [marker(at_ns, f"lap {n}") for n, at_ns in enumerate(starts_ns, 2)]
        return whole, (float(main[0]), float(main[-1]))


def in_ns(times_s: Floats) -> Times:
    """To the microsecond, which is as fine as a date in seconds can be."""
    return np.rint(times_s * 1e6).astype(np.int64) * (NS // 10**6)
