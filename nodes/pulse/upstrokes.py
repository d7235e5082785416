"""Where a PPG rises as a beat does, whichever way up it is."""

import math
from typing import NamedTuple

import numpy as np
from scipy.signal import firwin

from bus.messages.records import Floats
from nodes.frame import TICK_S
from nodes.kernels import Floats1, Integers1, kernel, step, vectorised
from nodes.kernels.arithmetic import correlated, dot, extent, on_parabola, push, total
from nodes.signals.medians import ranked

RATE_HZ = 50
TICK = TICK_S * RATE_HZ
SHAPE_STEPS = np.arange(-16, 37, 2)  # where a beat's shape is read, in samples from its upstroke

_SMOOTHING = firwin(13, 7.0, fs=RATE_HZ)  # wider keeps more of the shape, and more noise
_AFTER = 40  # samples after an upstroke that decide whether it is a beat: the detector's latency
_BEFORE = TICK - _AFTER
_SPAN = 3  # a slope is taken over this many samples each way: more suits round, noisy pulses
HELD = TICK + len(_SMOOTHING) - 1 + 2 * _SPAN  # samples of earlier ticks that are looked at again
# An upstroke is a beat if it reaches this share of every slope around it. Higher shares lose
# weak beats; lower ones take ripples for beats.
_SHARE = np.interp(
    np.arange(-_BEFORE, _AFTER) / RATE_HZ,
    (-1.2, -0.7, -0.36, -0.24, -0.2, 0.2, 0.24, 0.4, 0.8),
    (0.25, 0.35, 0.4, 0.5, 1.0, 1.0, 0.5, 0.35, 0.3),
)
# An upstroke below this share of the last one, and earlier than this share of a short interval or
# of `_ECHO_S`, is that beat's dicrotic wave.
_ECHO_SHARE, _ECHO_EARLY, _ECHO_S = 0.7, 0.6, 1.2
_SPACINGS, _SHORT = 7, 0.3  # of so many intervals, this share are shorter than a short one
_TAPER = np.hanning(2 * TICK) / np.hanning(2 * TICK).sum()  # a hard edge would cut pulses in two
_POLARITY_MEMORY = 0.85  # per tick: longer rides out artifacts, shorter follows a moved sensor
_POLARITY_MARGIN = 0.35  # skewness needed to turn over, so that symmetric pulses stay as they are
_MAX_SKEW = 1.5  # about a sharp pulse's own: one jump of the level must not outvote many beats
_UNDECIDED_TICKS = 3  # at first the slightest skewness decides


class Upstrokes(NamedTuple):
    places: Floats  # in samples of the whole signal
    ticks: Floats  # in which of the given ticks each became known
    shapes: Floats  # the upright pulse at `SHAPE_STEPS`


class UpstrokeFinder:
    def __init__(self) -> None:
        self._leaning = np.array([0.0, 1.0, 0.0])  # skewness, polarity, and ticks with a signal
        self._last = np.array([-math.inf, 0.0])  # an upstroke's place and slope
        self._spacings_s = np.full(_SPACINGS, _ECHO_S)

    def __call__(self, values: Floats, index: int) -> Upstrokes:
        """`values` are whole ticks, the first at `index`, after the `HELD` samples before them."""
        smooth, slope = _smoothed(values)
        polarities = _polarities(slope, self._leaning)
        first = index - HELD + len(_SMOOTHING) // 2 + _SPAN
        return _upstrokes(smooth, slope, polarities, first, self._last, self._spacings_s)


@kernel
def _smoothed(values: Floats1) -> tuple[Floats1, Floats1]:
    """The pulse and its slope. Rounding errors of a constant have none, and nor has a hole."""
    smooth = correlated(values, _SMOOTHING)
    slope = np.empty(len(smooth) - 2 * _SPAN)
    for i in range(len(slope)):
        later = smooth[i + 2 * _SPAN]
        slope[i] = later - smooth[i] if abs(later - smooth[i]) > 1e-11 * abs(later) else 0.0
    return smooth, slope


@kernel
def _polarities(slope: Floats1, leaning: Floats1) -> Floats1:
    """For each tick, which way up the pulse is: it rises faster than it falls."""
    skewness, polarity, seen = leaning
    polarities = np.empty(len(slope) // TICK - 1)
    for tick in range(len(polarities)):
        pair = slope[tick * TICK : (tick + 2) * TICK]
        low, high = extent(pair)
        if low * high < 0:  # a settling filter has no polarity
            skew = min(max(_skew(pair), -_MAX_SKEW), _MAX_SKEW)
            skewness, seen = skewness + (1 - _POLARITY_MEMORY) * (skew - skewness), seen + 1
        if skewness * polarity < -_POLARITY_MARGIN * (seen > _UNDECIDED_TICKS):
            polarity = -polarity
        polarities[tick] = polarity
    leaning[0], leaning[1], leaning[2] = skewness, polarity, seen
    return polarities


@vectorised
def _skew(values: Floats1) -> float:
    assert len(values) == len(_TAPER)
    mean, squares, cubes = dot(values, _TAPER), 0.0, 0.0
    for i in range(len(_TAPER)):
        away = values[i] - mean
        squares += _TAPER[i] * away * away
        cubes += _TAPER[i] * away * away * away
    return cubes / (squares * math.sqrt(squares) + 1e-300)


@kernel
def _upstrokes(
    smooth: Floats1,
    slope: Floats1,
    polarities: Floats1,
    first: int,
    last: Floats1,
    spacings_s: Floats1,
) -> Upstrokes:
    """The steepest rises that are no other's ripple or echo. `slope` begins at sample `first`."""
    tops, count = _tops(slope, polarities), 0
    places, ticks = np.empty(len(tops)), np.empty(len(tops))
    shapes = np.empty((len(tops), len(SHAPE_STEPS)))
    for at in tops:
        tick, around = (at - _BEFORE) // TICK, slope[at - _BEFORE : at + _AFTER]
        sign = polarities[tick]
        baseline = sign * total(around) / len(around)
        steepness = sign * slope[at] - baseline
        if _is_outdone(around, sign, baseline) or _is_echo(first + at, steepness, last, spacings_s):
            continue
        part = _read_shape(smooth, slope, at, sign, shapes[count])
        if math.isfinite(total(shapes[count])):
            places[count], ticks[count], count = first + at + part, tick, count + 1
    return Upstrokes(places[:count], ticks[:count], shapes[:count].copy())


@step
def _tops(slope: Floats1, polarities: Floats1) -> Integers1:
    """Where the upright pulse is steeper than just before and after."""
    tops, count = np.empty(len(slope), np.int64), 0
    for at in range(_BEFORE, len(slope) - _AFTER):
        sign = polarities[(at - _BEFORE) // TICK]
        left, top, right = sign * slope[at - 1], sign * slope[at], sign * slope[at + 1]
        if top > left and top >= right and top != 0:
            tops[count], count = at, count + 1
    return tops[:count]


@step
def _read_shape(smooth: Floats1, slope: Floats1, at: int, sign: float, shape: Floats1) -> float:
    """Around the true top of the slope. Returns by what part of a sample that lies after `at`."""
    left, top, right = sign * slope[at - 1], sign * slope[at], sign * slope[at + 1]
    part: float = 0.5 * (right - left) / (2 * top - left - right + 1e-300)
    for k in range(len(SHAPE_STEPS)):
        shape[k] = sign * on_parabola(smooth, at + _SPAN + SHAPE_STEPS[k], part)
    return part


@vectorised
def _is_outdone(around: Floats1, sign: float, baseline: float) -> bool:
    assert len(around) == len(_SHARE)
    steepness, steeper = sign * around[_BEFORE] - baseline, 0
    for i in range(_BEFORE):
        steeper += (sign * around[i] - baseline) * _SHARE[i] > steepness
    for i in range(_BEFORE + 1, len(_SHARE)):
        steeper += (sign * around[i] - baseline) * _SHARE[i] > steepness
    return steeper > 0


@step
def _is_echo(place: int, steepness: float, last: Floats1, spacings_s: Floats1) -> bool:
    """One that is not becomes the last."""
    since_s, faint = (place - last[0]) / RATE_HZ, steepness < _ECHO_SHARE * last[1]
    if faint and since_s < _ECHO_EARLY * min(ranked(spacings_s, _SHORT), _ECHO_S):
        return True
    push(spacings_s, since_s)
    last[0], last[1] = place, steepness
    return False
