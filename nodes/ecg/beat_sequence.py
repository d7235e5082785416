"""Chooses the likeliest run of beats among candidates, from their heights and their timing."""

import math
from bisect import bisect_right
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
_ON_TIME = 0.1  # an interval within this share of the usual one costs at most 1
HOPELESS = -_ODD_COST  # log odds under which no rhythm can make a peak a beat
_RECENT = 9  # intervals that make the usual one
# This many likely peaks in a row, evenly spaced and much closer than usual, set the rhythm anew.
# Otherwise a fast heart, whose beats are all faint, can be followed at every second beat for good.
_RUN, _RUN_SPREAD, _CLOSER = 7, 1.2, 0.75

Candidates = tuple[list[float], list[float], list[float]]  # times, heights and gains
# A possible last beat: its path's score, the top score so far, its time and height, and the path.
# A search back through such ends stops where even the top score could not win.
_End = tuple[float, float, float, float, list[int]]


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
            self._raced = self._raced and _CLOSER * self.usual_s < _REFRACTORY_S
        self.last_s, self._last_height = time_s, height

    def best_path(self, peaks: Candidates, end_s: float) -> list[int]:
        """Which of these candidates are beats. A gain is the log odds of that, timing aside.

        Those after `end_s` may be left out.
        """
        (times, heights, gains), count = peaks, len(peaks[0])
        self._catch_up([k for k, gain in enumerate(gains) if gain > 0][-_RUN:], times, heights)
        first = new = bisect_right(times, self.last_s)
        last_s, last_height = self.last_s, self._last_height
        # No timing could rule out a peak that is likely enough, has no rival, and is nobody's wave.
        soonest_s, latest_s = (1 - _ON_TIME) * self.usual_s, (1 + _ON_TIME) * self.usual_s
        while new < count:
            time_s, height = times[new], heights[new]
            interval_s = time_s - last_s
            if (
                gains[new] <= _ODD_COST + (1 if soonest_s < interval_s < latest_s else _ODD_COST)
                or interval_s < _REFRACTORY_S
                or (interval_s < _T_WAVE_S and height < _WAVE_SHARE * last_height)
            ):
                break
            room_s = times[new + 1] - time_s if new + 1 < count else math.inf
            if room_s < _P_WAVE_S and (
                room_s < _REFRACTORY_S or height < _WAVE_SHARE * heights[new + 1]
            ):
                break
            last_s, last_height, new = time_s, height, new + 1
        sure = list(range(first, new))
        if new == count or times[new] > end_s:
            return sure
        start = (0.0, 0.0, last_s, last_height, sure)
        return self._search(peaks, range(new, count), start, end_s)

    def _search(self, peaks: Candidates, among: range, start: _End, end_s: float) -> list[int]:
        times, heights, gains = peaks
        usual_s, spread = 1.0, math.inf
        if len(self._intervals) >= 3:
            usual_s = self.usual_s
            spread = _MIN_SPREAD + median([abs(math.log(i / usual_s)) for i in self._intervals])
        refractory_s = min(_REFRACTORY_S, _CLOSER * usual_s) if self._raced else _REFRACTORY_S

        def cost(interval_s: float) -> float:
            off = math.log((interval_s if interval_s < 10.0 else 10.0) / usual_s) / spread
            price = math.log1p(off * off)
            return price if price < _ODD_COST else _ODD_COST

        ends = [start]
        for index in among:
            time_s, height = times[index], heights[index]
            best, best_path = -math.inf, None
            for score, top, before_s, before_height, path in reversed(ends):
                if top <= best:
                    break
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
                score, top = best + gains[index], ends[-1][1]
                top = score if score > top else top
                ends.append((score, top, time_s, height, [*best_path, index]))
        best, chosen = -math.inf, list[int]()
        for score, top, before_s, _, path in reversed(ends):
            if top < best:
                break
            if (score := score - cost(max(end_s - before_s, usual_s))) >= best:
                best, chosen = score, path
        return chosen

    def _catch_up(self, likely: list[int], times: list[float], heights: list[float]) -> None:
        limit_s = _CLOSER * self.usual_s
        if len(likely) < _RUN or times[likely[-1]] - times[likely[0]] > (_RUN - 1) * limit_s:
            return
        steps = [times[after] - times[before] for before, after in pairwise(likely)]
        sizes = [heights[k] for k in likely]
        even = max(steps) < _RUN_SPREAD * min(steps) and min(sizes) > _WAVE_SHARE * max(sizes)
        if even and max(steps) < limit_s:
            self._intervals = deque(steps, _RECENT)
            self.usual_s, self._raced = median(steps), True
