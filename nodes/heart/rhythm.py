"""Chooses the likeliest run of beats among candidates, from their heights and their timing."""

import math
from collections import deque
from statistics import median

MAX_INTERVAL_S = 2.5  # anything longer is a pause or a loss of signal

_REFRACTORY_S = 0.2
# A peak under this share of its neighbour's height, this soon after or before it, is likely to be
# that beat's T or P wave. Costs are in log odds.
_WAVE_SHARE, _T_WAVE_S, _P_WAVE_S, _WAVE_COST = 0.55, 0.4, 0.3, 6.0
_MIN_SPREAD = 0.08  # of the log of an interval: smaller trusts a steady rhythm more
_ODD_COST = 3.0  # the most that an interval can cost: higher loses premature beats
_RECENT = 9  # intervals that make the usual one


class Rhythm:
    """The recent intervals, and the best path of beats onward from the last one."""

    def __init__(self) -> None:
        self.last_s = -math.inf
        self.usual_s = math.nan  # the median of the recent intervals
        self._last_height = 0.0
        self._intervals: deque[float] = deque(maxlen=_RECENT)

    def add(self, time_s: float, height: float) -> None:
        if time_s - self.last_s <= MAX_INTERVAL_S:
            self._intervals.append(time_s - self.last_s)
            self.usual_s = median(self._intervals)
        self.last_s, self._last_height = time_s, height

    def best_path(
        self, times: list[float], heights: list[float], gains: list[float], end_s: float
    ) -> list[int]:
        """Which candidates are beats. A gain is the log odds of that, leaving timing aside."""
        usual_s, spread = 1.0, math.inf
        if len(self._intervals) >= 3:
            usual_s = self.usual_s
            spread = _MIN_SPREAD + median(abs(math.log(i / usual_s)) for i in self._intervals)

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
                if interval_s < _REFRACTORY_S or score <= best:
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
