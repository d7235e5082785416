"""Chooses the likeliest run of beats among candidates, from their heights and their timing."""

import math
from collections import deque
from itertools import pairwise
from statistics import median

MAX_INTERVAL_S = 2.8  # anything longer is a pause or a loss of signal

_REFRACTORY_S = 0.2
# A peak under this share of its neighbour's height, this soon after or before it, is likely to be
# that beat's T or P wave. Costs are in log odds.
_WAVE_SHARE, _T_WAVE_S, _P_WAVE_S, _WAVE_COST = 0.55, 0.4, 0.3, 6.0
_MIN_SPREAD = 0.08  # of the log of an interval: smaller trusts a steady rhythm more
_ODD_COST = 3.0  # the most that an interval can cost: higher loses premature beats
_RECENT = 9  # intervals that make the usual one
# This many likely peaks in a row, evenly spaced and much closer than usual, set the rhythm anew.
# Otherwise a fast heart, whose beats are all faint, can be followed at every second beat for good.
_RUN, _RUN_SPREAD, _CLOSER = 7, 1.2, 0.75


class Rhythm:
    """The recent intervals, and the best path of beats onward from the last one."""

    def __init__(self) -> None:
        self.last_s = -math.inf
        self.usual_s = math.nan  # the median of the recent intervals
        self._last_height = 0.0
        self._raced = False  # whether the usual interval is that of such a run
        self._intervals: deque[float] = deque(maxlen=_RECENT)

    def add(self, time_s: float, height: float) -> None:
        if time_s - self.last_s <= MAX_INTERVAL_S:
            self._intervals.append(time_s - self.last_s)
            self.usual_s = median(self._intervals)
            self._raced &= _CLOSER * self.usual_s < _REFRACTORY_S
        self.last_s, self._last_height = time_s, height

    def best_path(
        self, times: list[float], heights: list[float], gains: list[float], end_s: float
    ) -> list[int]:
        """Which candidates are beats. A gain is the log odds of that, leaving timing aside."""
        self._catch_up(times, heights, gains)
        usual_s, spread = 1.0, math.inf
        if len(self._intervals) >= 3:
            usual_s = self.usual_s
            spread = _MIN_SPREAD + median(abs(math.log(i / usual_s)) for i in self._intervals)
        refractory_s = min(_REFRACTORY_S, _CLOSER * usual_s) if self._raced else _REFRACTORY_S

        def cost(interval_s: float) -> float:
            off = math.log(min(interval_s, 10.0) / usual_s) / spread
            return min(math.log1p(off * off), _ODD_COST)

        # Each possible last beat: its path's score, its time and height, and the path.
        ends: list[tuple[float, float, float, list[int]]] = [
            (0.0, self.last_s, self._last_height, [])
        ]
        for index, (time_s, height, gain) in enumerate(zip(times, heights, gains, strict=True)):
            if gain < -_ODD_COST:
                continue
            best, best_path = -math.inf, None
            for score, before_s, before_height, path in reversed(ends):
                interval_s = time_s - before_s
                if interval_s < refractory_s or score <= best:
                    continue
                score -= cost(interval_s)
                t_wave = interval_s < _T_WAVE_S and height < _WAVE_SHARE * before_height
                p_wave = interval_s < _P_WAVE_S and before_height < _WAVE_SHARE * height
                if t_wave or (p_wave and path):
                    score -= _WAVE_COST
                if score > best:
                    best, best_path = score, path
            if best_path is not None:
                ends.append((best + gain, time_s, height, [*best_path, index]))
        return max(ends, key=lambda end: end[0] - cost(max(end_s - end[1], usual_s)))[3]

    def _catch_up(self, times: list[float], heights: list[float], gains: list[float]) -> None:
        likely = [k for k, gain in enumerate(gains) if gain > 0][-_RUN:]
        if len(likely) < _RUN:
            return
        steps = [times[after] - times[before] for before, after in pairwise(likely)]
        sizes = [heights[k] for k in likely]
        even = max(steps) < _RUN_SPREAD * min(steps) and min(sizes) > _WAVE_SHARE * max(sizes)
        if even and max(steps) < _CLOSER * self.usual_s:
            self._intervals = deque(steps, _RECENT)
            self.usual_s, self._raced = median(steps), True
