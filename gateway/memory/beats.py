"""The holes in a device's beat intervals, and which stored intervals belong in them.

Intervals carry no time, so a hole is known by the live ones on its two sides. A side that the
stored intervals repeat at one place, far better than at any other, ties the recording to our clock.
A hole is filled only between two such ties that agree, so the recording ran unbroken through it.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from bus.messages.records import Block, Floats, Times
from gateway.devices.decoder import BEAT_INTERVAL, HEART_RATE

MAX_HOLES = 100  # as for waveforms: beyond this many, the shortest stays a gap
# Intervals kept from each side. More would tell a steadier heart's places apart, and all are
# written to the outbox with each message.
SIDE = 32
# A side with this many steps of this size is long enough, so that a fetch need not wait for more.
CLEAR_STEPS, CLEAR_STEP_MS = 11, 6.0
# A tie matches for this many intervals more than the next best place. Even in a racing heart,
# each one of them halves the chance of an accident.
MARGIN = 6
SAME_MS = 1.0  # live intervals may be in 1/1024 s where stored ones are in ms
# A live beat's time can be 0.7 s off, at either side. The device's clock adds its own error.
SLACK_MS, DRIFT = 1500.0, 0.001
PLAUSIBLE_MS = (150.0, 60_000.0)
MOST_STALE = 9  # the intervals in one packet
_FEW = 100  # places, which are then compared in one step
_BREAK = 1.02  # a step this much longer than its interval is more than a correction of the clock


@dataclass
class BeatHole:
    start_ns: int  # the last beat before it
    end_ns: int  # the beat that ends the first interval after it
    before: list[float]
    after: list[float] = field(default_factory=list)
    new_link: bool = False  # it ends with a reconnection

    @property
    def length_ns(self) -> int:
        return max(self.end_ns - self.start_ns - round(self.after[0] * 1e6), 0)


class BeatHoles:
    """Of one device. `state` is what `dumped` gave, and counts as a break."""

    def __init__(self, state: dict[str, Any] | None = None) -> None:
        state = state or {}
        self.holes = [BeatHole(*fields) for fields in state.get("holes", ())]
        self._recent: list[float] = list(state.get("recent", ()))  # since the last break
        self._last_ns: int = state.get("last_ns", 0)
        self._broken = bool(self._recent)
        self._growing: BeatHole | None = None  # its far side is still arriving

    def dumped(self) -> dict[str, Any]:
        holes = [list(vars(hole).values()) for hole in self.holes]
        return {"holes": holes, "recent": self._recent, "last_ns": self._last_ns}

    @property
    def open_since_ns(self) -> int | None:
        """The last beat before a break, until enough have followed to match by."""
        if self._growing and not self._broken:
            steps = sum(abs(b - a) > CLEAR_STEP_MS for a, b in pairwise(self._growing.after))
            return self._last_ns if steps < CLEAR_STEPS else None
        return self._last_ns if self._broken else None

    def on_break(self) -> None:
        self._broken, self._growing = bool(self._recent), None

    def on_live(self, block: Block) -> None:
        for time_ns, value in zip(block.time_ns.tolist(), block.values.tolist(), strict=True):
            if self._recent and (self._broken or time_ns - self._last_ns > _BREAK * value * 1e6):
                self._growing = BeatHole(self._last_ns, time_ns, self._recent, [], self._broken)
                self.holes.append(self._growing)
                self._recent, self._broken = [], False
            self._recent = [*self._recent[1 - SIDE :], round(value, 2)]
            self._last_ns = time_ns
            if self._growing:
                self._growing.after = self._recent
                self._growing = self._growing if len(self._recent) < SIDE else None
            if len(self.holes) > MAX_HOLES:
                self.holes.remove(min(self.holes, key=lambda hole: hole.length_ns))

    def give_up_all(self) -> None:
        self.holes, self._growing = [], None
        if self._broken:
            self._recent, self._broken = [], False

    def place(self, intervals_ms: Floats, rates_bpm: Floats | None = None) -> Iterator[Block]:
        """The missing ones among a recording's intervals, which from then on they are not.
        `rates_bpm` has the heart rate that came with each, or NaN."""
        for hole, found, times in list(_Recording(intervals_ms).fills(self.holes)):
            self.holes = [other for other in self.holes if other is not hole]
            self._growing = None if self._growing is hole else self._growing
            if len(times):
                yield Block(BEAT_INTERVAL, times, intervals_ms[found])
            if len(times) and rates_bpm is not None:
                # A live rate has the time of its arrival, which is about a beat later too.
                late = np.append(times[1:], hole.end_ns) - 1000
                yield Block(HEART_RATE, late, rates_bpm[found])[~np.isnan(rates_bpm[found])]


class _Tie(NamedTuple):
    time_ms: float  # of a live beat, on our clock
    at: int  # the stored interval that it ends
    stale: int = 0  # intervals that came before it on the new link, and belong elsewhere


class _Recording:
    def __init__(self, intervals_ms: Floats) -> None:
        self._sound = (intervals_ms >= PLAUSIBLE_MS[0]) & (intervals_ms <= PLAUSIBLE_MS[1])
        self._values = np.where(self._sound, intervals_ms, 0.0)
        self._ends_ms = self._values.cumsum()
        self._padded = np.pad(self._values.astype(np.float32), SIDE)
        whole_ms = self._values.astype(np.uint16)  # which sort in linear time
        self._order = whole_ms.argsort(kind="stable")
        self._sorted = whole_ms[self._order].astype(np.float64)

    def fills(self, holes: list[BeatHole]) -> Iterator[tuple[BeatHole, slice, Times]]:
        """Each hole that is sure, with its intervals and their times."""
        ties: list[_Tie | None] = []  # two for each hole
        for hole in holes:
            ties += self._ties_of(hole)
        sure = [(number, tie) for number, tie in enumerate(ties) if tie]
        for (first, early), (last, late) in pairwise(sure):
            if not self._agree(early, late):
                continue
            for number in range(first + 1, last):
                ties[number] = self._tie_between(early, late, holes[number // 2], number % 2 == 1)
        for hole, before, after in zip(holes, ties[::2], ties[1::2], strict=True):
            if before and after and (found := self._between(hole, before, after)):
                yield hole, *found

    def _ties_of(self, hole: BeatHole) -> tuple[_Tie | None, _Tie | None]:
        last, first = self._find(hole.before[::-1], -1), self._find(hole.after, 1)
        before = None if last is None else _Tie(hole.start_ns / 1e6, last)
        if first is not None:
            return before, _Tie(hole.end_ns / 1e6, first)
        if last is None or not hole.new_link:
            return before, None
        # A new link may open with a packet that was left over from the last one.
        for stale in range(1, min(MOST_STALE, len(hole.after) - MARGIN) + 1):
            if not self._is_left_over(hole.after[:stale], last):
                continue
            if (first := self._find(hole.after[stale:], 1)) is not None:
                time_ms = hole.end_ns / 1e6 + sum(hole.after[1 : stale + 1])
                return before, _Tie(time_ms, first, stale)
        return before, None

    def _find(self, side: list[float], step: int) -> int | None:
        """Where a side stands, which is given from the hole outwards, if no other place comes
        near. It need not match to its end: the recording may end first."""
        if len(side) < MARGIN:
            return None
        low, high = self._sorted.searchsorted([side[0] - SAME_MS - 1, side[0] + SAME_MS + 0.01])
        places, matched = self._order[low:high], 0
        while len(places) > _FEW and matched < len(side):
            stored = self._padded[SIDE + step * matched :].take(places)
            places = places.compress(np.abs(stored - side[matched]) <= SAME_MS)
            matched += 1
        stored = self._padded[places[:_FEW, None] + SIDE + step * np.arange(len(side))]
        lengths = np.logical_and.accumulate(np.abs(stored - side) <= SAME_MS, axis=1).sum(axis=1)
        *_, second, best = sorted([0, max(matched - 1, 0), *lengths.tolist()])
        return int(places[lengths.argmax()]) if len(places) and best - second >= MARGIN else None

    def _repeats(self, side: list[float], at: int, step: int = 1) -> bool:
        stored = self._padded[at + SIDE :: step][: len(side)]
        return len(stored) == len(side) and bool((np.abs(stored - side) <= SAME_MS).all())

    def _is_left_over(self, stale: list[float], last: int) -> bool:
        """Whether those repeat or continue what ended at `last`."""
        return self._repeats(stale[::-1], last, -1) or self._repeats(stale, last + 1)

    def _zero_ms(self, tie: _Tie) -> float:
        return tie.time_ms - float(self._ends_ms[tie.at])

    def _agree(self, early: _Tie, late: _Tie) -> bool:
        slack_ms = SLACK_MS + DRIFT * (late.time_ms - early.time_ms)
        return abs(self._zero_ms(late) - self._zero_ms(early)) <= slack_ms

    def _tie_between(self, early: _Tie, late: _Tie, hole: BeatHole, is_after: bool) -> _Tie | None:
        """For a side that is too short or too even to be found alone, as when the link comes and
        goes. Its time tells where it is to within a few beats."""
        side, step = (hole.after, 1) if is_after else (hole.before[::-1], -1)
        time_ms = (hole.end_ns if is_after else hole.start_ns) / 1e6
        zeros_ms = self._zero_ms(early), self._zero_ms(late)
        due_ms = time_ms - np.interp(time_ms, (early.time_ms, late.time_ms), zeros_ms)
        low, high = self._ends_ms.searchsorted([due_ms - SLACK_MS, due_ms + SLACK_MS])
        near = np.flatnonzero(np.abs(self._values[low:high] - side[0]) <= SAME_MS) + low
        places = [at for at in near.tolist() if self._repeats(side, at, step)]
        return _Tie(time_ms, places[0]) if len(places) == 1 else None

    def _between(self, hole: BeatHole, before: _Tie, after: _Tie) -> tuple[slice, Times] | None:
        """The missing intervals and their times, which share the error of the two ties."""
        first = before.at + 1
        if not (self._agree(before, after) and self._sound[first : after.at].all()):
            return None
        ends_ms = self._ends_ms[first : after.at + 1] - self._ends_ms[before.at]
        if len(ends_ms) < 2:
            # A lost packet can show only some beats later, and then its own place is taken.
            whole = self._repeats(hole.before[::-1], before.at, -1)
            return (slice(0), np.empty(0, np.int64)) if whole else None
        whole_ns = hole.end_ns - hole.start_ns + sum(hole.after[1 : after.stale + 1]) * 1e6
        times = hole.start_ns + np.rint(ends_ms[:-1] / ends_ms[-1] * whole_ns).astype(np.int64)
        begin, end = 0, len(times)
        if stale := hole.after[: after.stale]:  # archived, in the place of the hole's last ones
            begin = len(stale) if self._repeats(stale, first) else 0
            end = int(times.searchsorted(hole.end_ns - stale[0] * 1e6 / 2))
        return (slice(first + begin, first + end), times[begin:end]) if begin < end else None
