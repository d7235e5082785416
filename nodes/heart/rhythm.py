"""Chooses the likeliest run of beats among candidates, from their heights and their timing."""

import math
from collections import deque
from statistics import median

MAX_INTERVAL_S = 2.5  # anything longer is a pause or a loss of signal

_REFRACTORY_S = 0.2
_T_WAVE_S = 0.4  # a much smaller peak this soon after a beat is its T wave
_T_WAVE_SHARE = 0.55
_T_WAVE_COST = 4.0
_MIN_SPREAD = 0.08  # of the log of an interval: smaller trusts a steady rhythm more
_ODD_COST = 3.0  # the most that an interval can cost: higher loses premature beats
_TAIL = 1.0


class Rhythm:
    """The recent intervals, and the best path of beats onward from the last one."""

    def __init__(self) -> None:
        self.last_s = -math.inf
        self._last_height = 0.0
        self._intervals: deque[float] = deque(maxlen=9)

    @property
    def usual_s(self) -> float:
        """The median of the recent intervals; NaN before there is one."""
        return median(self._intervals) if self._intervals else math.nan

    def add(self, time_s: float, height: float) -> None:
        if time_s - self.last_s <= MAX_INTERVAL_S:
            self._intervals.append(time_s - self.last_s)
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
            return min(_TAIL * math.log1p(off * off), _ODD_COST)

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
                if interval_s < _T_WAVE_S and height < _T_WAVE_SHARE * before_height:
                    score -= _T_WAVE_COST
                if score > best:
                    best, best_path = score, path
            if best_path is not None:
                ends.append((best + gain, time_s, height, [*best_path, index]))
        return max(ends, key=lambda end: end[0] - cost(max(end_s - end[1], usual_s)))[3]
