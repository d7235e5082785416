"""Finds the beats of one PPG channel at their steepest upstroke, and cuts out each one's shape."""

import math
from bisect import bisect
from functools import cache

import numpy as np

from bus.messages.records import Floats
from nodes.frame import TICK_S, Beats, Signal, tick_edges
from nodes.kernels import Floats1, Floats2, Integers1, Mask1, kernel
from nodes.kernels.arithmetic import dot, extent, matched, push, scale, shift, total
from nodes.pulse.upstrokes import HELD, RATE_HZ, SHAPE_STEPS, TICK, UpstrokeFinder
from nodes.signals.filters import RunningResampler
from nodes.signals.holes import has_nan, runs
from nodes.signals.medians import middle

SHAPE_S = SHAPE_STEPS / RATE_HZ
MIN_INTERVAL_S, MAX_INTERVAL_S = 0.23, 2.5
CYCLE_POINTS = 10

_CYCLE = np.linspace(-0.22, 0.6, CYCLE_POINTS)
_LONGEST_CYCLE_S = float(SHAPE_S[-1] / _CYCLE[-1])
_MATCHED = 14  # slopes that are compared with the recent beats': up to 0.32 s after the upstroke
_RECENT = 7  # beats that a new one is compared with
_BRIDGED = 3  # so few missing samples leave a pulse's shape as it is
MIN_MATCH = 0.86  # correlation with the recent beats' shape
_MAX_SIZE_RATIO = 2.2  # deep breaths change a pulse's size by less
_INTERVAL_RATIOS = (0.7, 1.45)  # of the recent median: sinus arrhythmia stays inside


class PulseDetector:
    """Works tick by tick, so its beats do not depend on how many ticks come at once.

    Features: `shape` (the upright pulse at `SHAPE_S`), `interval_s` (NaN after a pause or hole) and
    `match` (correlation with the recent beats; 0 if the size is far from theirs).
    """

    def __init__(self, rate_hz: float) -> None:
        self._resample = RunningResampler(rate_hz, RATE_HZ)
        self._find = UpstrokeFinder()
        self._held = np.full(HELD, np.nan)
        self._last_s = -math.inf
        self._dead = True  # whether the last tick was constant
        self._holes_s: list[float] = []  # where each began that no beat has followed yet
        self._forms = np.zeros((_RECENT, _MATCHED))
        self._sizes, self._intervals_s = np.full((2, _RECENT), np.nan)

    def __call__(self, signal: Signal, raw: Signal, start_s: float, end_s: float) -> Beats:
        signal = self._resample(signal, start_s, end_s)
        values = np.concatenate((self._held, signal.values))
        if has_nan(values):
            self._note_holes(values, (signal.index - HELD) / RATE_HZ - signal.delay_s)
        self._held = values[-HELD:]
        places, ticks, shapes = self._find(values, signal.index)
        # What filters make of a constant is rounding error, however like a pulse it looks.
        dead = [self._dead, *_constant(raw.values, tick_edges(raw, start_s, end_s)).tolist()]
        self._dead = dead[-1]
        if any(dead):
            real = np.array([not (dead[k] and dead[k + 1]) for k in map(int, ticks)], np.bool_)
            places, ticks, shapes = places[real], ticks[real], shapes[real]
        time_s = places / RATE_HZ - signal.delay_s
        matches = _matches(shapes, self._forms, self._sizes)
        intervals_s, clean = _timing(
            time_s, matches, self._last_s, np.array(self._holes_s), self._intervals_s
        )
        if len(time_s):
            self._last_s = time_s.item(-1)
            del self._holes_s[: bisect(self._holes_s, self._last_s)]
        features = {"shape": shapes, "interval_s": intervals_s, "match": matches}
        return Beats(time_s, TICK_S * ticks + (start_s + TICK_S), clean, features)

    def _note_holes(self, values: Floats, first_s: float) -> None:
        """Bridge the tiny ones, in place, if the tick that they begin in also ends them."""
        for first, last in runs(np.isnan(values)).tolist():
            if first < HELD:
                continue
            if last - first <= _BRIDGED and (first - HELD) // TICK == (last - HELD) // TICK:
                values[first - 1 : last + 1] = np.linspace(
                    values[first - 1], values[last], last - first + 2
                )
            else:
                self._holes_s.append(first_s + first / RATE_HZ)
        del self._holes_s[1 : bisect(self._holes_s, first_s)]  # the first says all that they do


@kernel
def _constant(values: Floats1, edges: Integers1) -> Mask1:
    """For each tick, whether it never changes."""
    constant = np.empty(len(edges) - 1, np.bool_)
    for k in range(len(constant)):
        low, high = extent(values[edges[k] : edges[k + 1]])
        constant[k] = not low < high
    return constant


@kernel
def _matches(shapes: Floats2, forms: Floats2, sizes: Floats1) -> Floats1:
    """The feature `match`. The recent beats' `forms` and `sizes` are kept up."""
    matches, form = np.empty(len(shapes)), np.empty(_MATCHED)
    for beat in range(len(shapes)):
        for k in range(_MATCHED):
            form[k] = shapes[beat, k + 4] - shapes[beat, k + 1]
        shift(form, -total(form) / _MATCHED)
        size = math.sqrt(dot(form, form)) + 1e-300
        scale(form, 1 / size)
        match = matched(form, forms)
        push(sizes, size)
        sized = 1 / _MAX_SIZE_RATIO < size / middle(sizes) < _MAX_SIZE_RATIO
        matches[beat] = match if sized else 0.0
    return matches


@kernel
def _timing(
    time_s: Floats1, matches: Floats1, last_s: float, holes_s: Floats1, recent_s: Floats1
) -> tuple[Floats1, Mask1]:
    """Each beat's interval, and whether the beat is clean. The `recent_s` intervals are kept up."""
    intervals_s, clean, hole = np.empty(len(time_s)), np.empty(len(time_s), np.bool_), 0
    for beat in range(len(time_s)):
        interval_s, last_s = time_s[beat] - last_s, time_s[beat]
        intervals_s[beat], in_time = math.nan, False
        while hole < len(holes_s) and holes_s[hole] <= last_s:  # it may have hidden a beat
            hole, in_time = hole + 1, True
        if not in_time and MIN_INTERVAL_S <= interval_s <= MAX_INTERVAL_S:
            push(recent_s, interval_s)
            intervals_s[beat] = interval_s
            in_time = _INTERVAL_RATIOS[0] < interval_s / middle(recent_s) < _INTERVAL_RATIOS[1]
        clean[beat] = in_time and matches[beat] >= MIN_MATCH
    return intervals_s, clean


def cycle_times_s(interval_s: float) -> Floats:
    """Moments from just before a beat's foot to late in its fall, counted from the upstroke."""
    return np.asarray(_CYCLE * min(interval_s, _LONGEST_CYCLE_S))


def over_one_cycle(shapes: Floats, interval_s: float) -> Floats:
    """Beats' shapes at `cycle_times_s`."""
    return np.asarray(shapes.dot(_cycle_weights(round(interval_s, 2))))


@cache
def _cycle_weights(interval_s: float) -> Floats:
    at_s = cycle_times_s(interval_s)
    reach_s = max(at_s[1] - at_s[0], SHAPE_S[1] - SHAPE_S[0])
    weights: Floats = np.maximum(1 - np.abs(at_s - SHAPE_S[:, None]) / reach_s, 0)
    weights /= weights.sum(axis=0)
    return weights
