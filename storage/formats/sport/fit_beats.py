"""The three ways in which a FIT file states heartbeats. Each is believed as it stands."""

from array import array
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from bus.messages.records import NS, Floats
from storage.formats.content import Column, Track
from storage.formats.timing.beat_track import beat_times, track_of_beats

_TICKS_HZ = 1024
_TURN = 1 << 12  # of the short event times, which so hold four seconds
_SAME_CLOCK_S = 1.5  # by which a strap's count and its date may differ from one anchor to the next
_FULL_MS = 65_534  # the largest that the field holds, written for anything longer


@dataclass
class Intervals:
    """A series in ms, with a stamp in seconds since 1970 for each that has one yet."""

    label: str
    exact: bool = False  # whether the stamps are the beats' own times
    stamps_s: "array[float]" = field(default_factory=lambda: array("d"))
    values_ms: "array[float]" = field(default_factory=lambda: array("d"))
    doubted: list[int] = field(default_factory=list)  # places of those that only pass the time

    def add(self, values_ms: Iterable[object]) -> None:
        self.values_ms.extend(
            v for v in values_ms if isinstance(v, int | float) and 0 < v < _FULL_MS
        )

    def add_packed(self, words: Iterable[int]) -> None:
        """`raw_bbi` has 14 bits of milliseconds, one for good quality and one for a gap."""
        for word in (word for word in words if word & 0x3FFF):
            self.doubted += [len(self.values_ms)] * (word >> 14 != 1)
            self.values_ms.append(word & 0x3FFF)

    def stamp(self, now_s: float) -> None:
        """`hrv` messages carry no time, so each takes that of the next message that has one."""
        self.stamps_s.extend([now_s] * (len(self.values_ms) - len(self.stamps_s)))

    def run_from(self, start_s: float) -> None:
        """Those that have no stamp follow one another from this time."""
        self.stamps_s.extend(start_s + np.cumsum(self.values_ms[len(self.stamps_s) :]) / 1000)

    def tracks(self, span_s: tuple[float, float]) -> list[Track]:
        stamps_s, values = np.array(self.stamps_s), np.array(self.values_ms)
        inside = (stamps_s >= span_s[0]) & (stamps_s <= span_s[1])
        trusted: Floats = values.copy()
        trusted[self.doubted] = np.nan
        if not np.isfinite(trusted[inside]).any():
            return []
        base_s = int(span_s[0])
        ends_ns = np.maximum.accumulate(stamps_s[inside] - base_s) * NS
        ends_ns = ends_ns if self.exact else beat_times(ends_ns, values[inside] * 1e6)
        from_ns = ends_ns[0] - values[inside][0] * 1e6
        column = Column(self.label, 0, "ms")
        return [track_of_beats(column, ends_ns, trusted[inside], base_s * NS, from_ns)]


class StrapMemory:
    """The `hr` messages that a swimmer's strap stores, and hands over afterwards.

    An anchor pairs the strap's count of ticks with a date. The beats after it give their counts
    whole, or only the low 12 bits, which fitdecode does not carry from one message to the next.
    """

    def __init__(self) -> None:
        self.intervals = Intervals("strap IBI", exact=True)
        self._zero_s: float | None = None  # the date at which the count was 0
        self._ticks: int | None = None  # of the last beat

    def anchor(self, ticks: int, time_s: float) -> None:
        zero_s = time_s - ticks / _TICKS_HZ
        unbroken = self._zero_s is not None and abs(zero_s - self._zero_s) < _SAME_CLOCK_S
        if not unbroken:
            self._zero_s, self._ticks = zero_s, None

    def whole(self, counts: Iterable[int]) -> Iterator[float]:
        """Takes each beat, and gives its time."""
        for ticks in counts if self._zero_s is not None else ():
            time_s = (self._zero_s or 0) + ticks / _TICKS_HZ
            # The last message is filled up with copies of the last beat.
            if self._ticks is not None and 0 < ticks - self._ticks < _TURN:
                self.intervals.add([(ticks - self._ticks) * 1000 / _TICKS_HZ])
                self.intervals.stamp(time_s)
            self._ticks = ticks
            yield time_s

    def short(self, packed: Sequence[int]) -> Iterator[float]:
        bits = sum(byte << 8 * at for at, byte in enumerate(packed))
        for at in range(len(packed) * 8 // 12):
            if self._ticks is not None:
                yield from self.whole([self._ticks + ((bits >> 12 * at) - self._ticks) % _TURN])
