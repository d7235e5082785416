"""Finds the beats of one PPG channel at their steepest upstroke, and cuts out each one's shape."""

import math
from bisect import bisect
from collections import deque
from functools import cache
from itertools import groupby

import numpy as np
from numpy.typing import NDArray
from scipy.signal import firwin

from bus.records import Floats
from nodes.filters import RunningResampler
from nodes.frame import TICK_S, Beats, Signal
from nodes.holes import runs

RATE_HZ = 50
SHAPE_STEPS = np.arange(-16, 37, 2)  # where a beat's shape is read, in samples from its upstroke
SHAPE_S = SHAPE_STEPS / RATE_HZ
MIN_INTERVAL_S, MAX_INTERVAL_S = 0.23, 2.5
CYCLE_POINTS = 10

_CYCLE = np.linspace(-0.22, 0.6, CYCLE_POINTS)
_LONGEST_CYCLE_S = float(SHAPE_S[-1] / _CYCLE[-1])
_TICK = TICK_S * RATE_HZ
_SMOOTHING = firwin(13, 7.0, fs=RATE_HZ)  # wider keeps more of the shape, and more noise
_AFTER = 40  # samples after an upstroke that decide whether it is a beat: the detector's latency
_BEFORE = _TICK - _AFTER
_SPAN = 3  # a slope is taken over this many samples each way: more suits round, noisy pulses
_HELD = _BEFORE + _AFTER + len(_SMOOTHING) - 1 + 2 * _SPAN
_AROUND = np.arange(-_BEFORE, _AFTER)
# An upstroke is a beat if it reaches this share of every slope around it. Higher shares lose
# weak beats; lower ones take ripples for beats.
_SHARE = np.interp(
    _AROUND / RATE_HZ,
    (-1.2, -0.7, -0.36, -0.24, -0.2, 0.2, 0.24, 0.4, 0.8),
    (0.25, 0.35, 0.4, 0.5, 1.0, 1.0, 0.5, 0.35, 0.3),
)
# An upstroke below this share of the last one, and earlier than this share of a short interval or
# of `_ECHO_S`, is that beat's dicrotic wave.
_ECHO_SHARE, _ECHO_EARLY, _ECHO_S = 0.7, 0.6, 1.2
_TAPER = np.hanning(2 * _TICK) / np.hanning(2 * _TICK).sum()  # a hard edge would cut pulses in two
_POLARITY_MEMORY = 0.85  # per tick: longer rides out artifacts, shorter follows a moved sensor
_POLARITY_MARGIN = 0.35  # skewness needed to turn over, so that symmetric pulses stay as they are
_MAX_SKEW = 1.5  # about a sharp pulse's own: one jump of the level must not outvote many beats
_UNDECIDED_TICKS = 3  # at first the slightest skewness decides
_MATCHED = 16  # slopes that are compared with the recent beats': up to 0.32 s after the upstroke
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
        self._held = np.full(_HELD, np.nan)
        self._skewness = 0.0
        self._polarity = 1.0
        self._ticks = 0  # with a signal
        self._last_upstroke = (-np.inf, 0.0)  # its place and slope
        self._spacings_s = deque([_ECHO_S] * _RECENT, maxlen=_RECENT)
        self._last_s = -np.inf
        self._holes_s: list[float] = []  # where each began that no beat has followed yet
        self._forms = np.zeros((_RECENT, _MATCHED - 2))
        self._sizes: deque[float] = deque(maxlen=_RECENT)
        self._intervals: deque[float] = deque(maxlen=_RECENT)

    def __call__(self, signal: Signal, start_s: float, end_s: float) -> Beats:
        signal = self._resample(signal, start_s, end_s)
        values = np.concatenate((self._held, signal.values))
        if math.isnan(values.sum()):
            self._note_holes(values, (signal.index - _HELD) / RATE_HZ - signal.delay_s)
        self._held = values[-_HELD:]
        smooth = np.convolve(values, _SMOOTHING, "valid")
        slope = smooth[2 * _SPAN :] - smooth[: -2 * _SPAN]
        # Rounding errors of a constant are no signal.
        slope[~(np.abs(slope) > 1e-11 * np.abs(smooth[2 * _SPAN :]))] = 0.0
        places, offsets, signs, slopes = self._upstrokes(slope)
        shapes = _read(smooth, places + _SPAN, offsets) * signs[:, None]
        whole = np.isfinite(shapes.sum(axis=1)) & self._not_echoes(places + signal.index, slopes)
        places, offsets, shapes = places[whole], offsets[whole], shapes[whole]
        first = signal.index - _HELD + len(_SMOOTHING) // 2 + _SPAN
        time_s = (first + places + offsets) / RATE_HZ - signal.delay_s
        known_s = start_s + TICK_S * ((places - _BEFORE) // _TICK + 1.0)
        return self._judged(time_s, known_s, shapes)

    def _note_holes(self, values: Floats, first_s: float) -> None:
        """Bridge the tiny ones, in place, if the tick that they begin in also ends them."""
        for first, last in runs(np.isnan(values)).tolist():
            if first < _HELD:
                continue
            if last - first <= _BRIDGED and (first - _HELD) // _TICK == (last - _HELD) // _TICK:
                values[first - 1 : last + 1] = np.linspace(
                    values[first - 1], values[last], last - first + 2
                )
            else:
                self._holes_s.append(first_s + first / RATE_HZ)
        del self._holes_s[1 : bisect(self._holes_s, first_s)]  # the first says all that they do

    def _polarities(self, slope: Floats) -> list[float]:
        """For each tick, which way up the pulse is: it rises faster than it falls."""
        ticks = slope.reshape(-1, _TICK)
        pairs = np.concatenate((ticks[:-1], ticks[1:]), axis=1)
        swings = pairs.min(axis=1) * pairs.max(axis=1) < 0  # a settling filter has no polarity
        pairs -= np.vecdot(pairs, _TAPER)[:, None]
        squares = pairs * pairs * _TAPER
        skews = swings * np.vecdot(squares, pairs) / (squares.sum(axis=1) ** 1.5 + 1e-300)
        polarities = []
        for skew in np.minimum(np.maximum(skews, -_MAX_SKEW), _MAX_SKEW).tolist():
            if skew:
                self._skewness += (1 - _POLARITY_MEMORY) * (skew - self._skewness)
                self._ticks += 1
            if self._skewness * self._polarity < -_POLARITY_MARGIN * (
                self._ticks > _UNDECIDED_TICKS
            ):
                self._polarity = -self._polarity
            polarities.append(self._polarity)
        return polarities

    def _upstrokes(self, slope: Floats) -> tuple[NDArray[np.intp], Floats, Floats, Floats]:
        """Each one's place in `slope`, the fraction of a sample to add, its polarity and slope."""
        found, first = [], _BEFORE
        for sign, run in groupby(self._polarities(slope)):
            last = first + _TICK * len(list(run))
            part = sign * slope[first - 1 : last + 1]
            here = part[1:-1]
            places = ((here > part[:-2]) & (here >= part[2:]) & (here != 0)).nonzero()[0] + first
            around = sign * slope.take(places[:, None] + _AROUND)
            around -= around.sum(axis=1, keepdims=True) / len(_AROUND)  # the baseline's slope
            beats = around[:, _BEFORE] >= (around * _SHARE).max(axis=1)
            left, top, right = around[beats, _BEFORE - 1 : _BEFORE + 2].T
            offsets = 0.5 * (right - left) / (2 * top - left - right + 1e-300)
            found.append((places[beats], offsets, np.full(len(top), sign), top))
            first = last
        places, offsets, signs, slopes = map(np.concatenate, zip(*found, strict=True))
        return places, offsets, signs, slopes

    def _not_echoes(self, places: NDArray[np.intp], slopes: Floats) -> NDArray[np.bool_]:
        kept = np.ones(len(places), np.bool_)
        for i, (place, slope) in enumerate(zip(places.tolist(), slopes.tolist(), strict=True)):
            since_s = (place - self._last_upstroke[0]) / RATE_HZ
            if slope < _ECHO_SHARE * self._last_upstroke[1] and since_s < _ECHO_EARLY * min(
                sorted(self._spacings_s)[_RECENT // 3], _ECHO_S
            ):
                kept[i] = False
            else:
                self._spacings_s.append(since_s)
                self._last_upstroke = (place, slope)
        return kept

    def _judged(self, time_s: Floats, known_s: Floats, shapes: Floats) -> Beats:
        forms = shapes[:, 4 : _MATCHED + 2] - shapes[:, 1 : _MATCHED - 1]
        forms -= forms.sum(axis=1, keepdims=True) / forms.shape[1]
        sizes = np.sqrt(np.vecdot(forms, forms)) + 1e-300
        forms /= sizes[:, None]
        known = np.concatenate((self._forms, forms))
        self._forms = known[-_RECENT:]
        recent = known.take(np.arange(_RECENT)[:, None] + np.arange(len(forms)), axis=0).sum(axis=0)
        matches = np.vecdot(recent, forms) / np.sqrt(np.vecdot(recent, recent) + 1e-12)
        intervals, clean = np.full(len(forms), np.nan), np.zeros(len(forms), np.bool_)
        for i, (at_s, size) in enumerate(zip(time_s.tolist(), sizes.tolist(), strict=True)):
            interval_s, self._last_s = at_s - self._last_s, at_s
            self._sizes.append(size)
            if not 1 / _MAX_SIZE_RATIO < size / _middle(self._sizes) < _MAX_SIZE_RATIO:
                matches[i] = 0.0
            if self._holes_s and self._holes_s[0] < at_s:  # it may have hidden a beat
                del self._holes_s[: bisect(self._holes_s, at_s)]
                clean[i] = True
            elif MIN_INTERVAL_S <= interval_s <= MAX_INTERVAL_S:
                self._intervals.append(interval_s)
                intervals[i] = interval_s
                ratio = interval_s / _middle(self._intervals)
                clean[i] = _INTERVAL_RATIOS[0] < ratio < _INTERVAL_RATIOS[1]
        features = {"shape": shapes, "interval_s": intervals, "match": matches}
        return Beats(time_s, known_s, clean & (matches >= MIN_MATCH), features)


def _middle(values: deque[float]) -> float:
    return sorted(values)[len(values) // 2]


def _read(values: Floats, places: NDArray[np.intp], offsets: Floats) -> Floats:
    """Values at `SHAPE_STEPS` from each place plus its offset, by parabolic interpolation."""
    at, part = places[:, None] + SHAPE_STEPS, offsets[:, None]
    left, middle, right = values[at - 1], values[at], values[at + 1]
    return np.asarray(middle + 0.5 * part * (right - left + part * (right + left - 2 * middle)))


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
