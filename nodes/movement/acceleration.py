"""The three axes of an accelerometer, and what they say of gravity, effort and steps."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from operator import sub
from typing import NamedTuple

import numpy as np

from bus.messages.records import Floats
from nodes.frame import Span, grid_index
from nodes.kernels import Floats2, Integers1, kernel
from nodes.kernels.arithmetic import put

Vector = Sequence[float]

# Gravity on a sensor with a poor calibration or a swinging arm. Outside this, the unit is not g
# or the device has filtered gravity out, and a direction would mean nothing.
_GRAVITY_G = (0.6, 1.4)
_LOWEST_RATE_HZ = 1.0
_LEAST_PRESENT = 0.3  # of a second's samples: a lost half-second packet leaves more


class Axes(NamedTuple):
    """Acceleration with a row an axis, on the grid of `nodes.frame.Signal`."""

    values_g: Floats
    rate_hz: float
    index: int  # type: ignore[assignment]


@dataclass(slots=True)
class Second:
    """One second of acceleration. Its numbers are NaN if most of its samples are missing."""

    mean_g: Vector
    activity_g: float
    peak_g: float
    jolt_g: float  # the spread of the magnitude, to which turning adds nothing
    whole: bool
    known: bool = True


def axes_of(span: Span, from_s: float) -> Axes | None:
    """The unfiltered accelerometer from `from_s` on, if there is one with three axes."""
    signals = [span.raw[name] for name in ("acc_x", "acc_y", "acc_z") if name in span.raw]
    if len(signals) < 3 or len({signal.rate_hz for signal in signals}) > 1:
        return None
    if signals[0].rate_hz < _LOWEST_RATE_HZ:
        return None
    if from_s > span.start_s:
        signals = [signal.between(from_s, span.end_s) for signal in signals]
    return Axes(np.array([s.values for s in signals]), signals[0].rate_hz, signals[0].index)


def activity_g(values_g: Floats) -> float:
    """The root mean square of acceleration about its mean."""
    count = values_g.shape[1]
    swings_g = values_g - values_g.sum(axis=1, keepdims=True) / count
    return math.sqrt(np.vdot(swings_g, swings_g) / count)


def present_of(values_g: Floats) -> Floats:
    """The samples that all three axes have."""
    if math.isfinite(values_g.sum()):
        return values_g
    return values_g.compress(np.isfinite(values_g).all(axis=0), axis=1)


def seconds_of(axes: Axes, start_s: int, end_s: int) -> list[Second]:
    edges = [grid_index(s, axes.rate_hz) - axes.index for s in range(start_s, end_s + 1)]
    return list(
        map(_second, _sums(axes.values_g, np.array(edges)).tolist(), map(sub, edges[1:], edges))
    )


@kernel
def _sums(values_g: Floats2, edges: Integers1) -> Floats2:
    """For each second, over the samples that all axes have: the sums of the axes, of the magnitude
    squared and plain; their count; and the largest magnitude."""
    sums = np.zeros((len(edges) - 1, 7))
    for second in range(len(sums)):
        x = y = z = squares = sizes = count = peak_g = 0.0
        for i in range(edges[second], edges[second + 1]):
            square = values_g[0, i] ** 2 + values_g[1, i] ** 2 + values_g[2, i] ** 2
            if math.isfinite(square):
                x, y, z = x + values_g[0, i], y + values_g[1, i], z + values_g[2, i]
                squares, sizes, count = squares + square, sizes + math.sqrt(square), count + 1
                peak_g = max(peak_g, math.sqrt(square))
        put(sums[second], (x, y, z, squares, sizes, count, peak_g))
    return sums


def _second(sums: list[float], wanted: int) -> Second:
    x, y, z, square, size, count, peak_g = sums
    if count < _LEAST_PRESENT * wanted or not peak_g:  # a dead sensor reads zero, not even gravity
        return Second([math.nan] * 3, math.nan, math.nan, math.nan, whole=False, known=False)
    x, y, z, square, size = x / count, y / count, z / count, square / count, size / count
    spread_g = math.sqrt(abs(square - x * x - y * y - z * z))
    jolt_g = math.sqrt(abs(square - size * size))
    return Second([x, y, z], spread_g, peak_g, jolt_g, count == wanted)


def mean_of(seconds: Sequence[Second]) -> list[float]:
    x = y = z = 0.0
    for second in seconds:
        mean_g = second.mean_g
        x, y, z = x + mean_g[0], y + mean_g[1], z + mean_g[2]
    count = len(seconds)
    return [x / count, y / count, z / count]


def is_gravity(vector: Vector) -> bool:
    return _GRAVITY_G[0] < math.hypot(*vector) < _GRAVITY_G[1]


def angle_deg(a: Vector, b: Vector) -> float:
    """NaN if either has no direction, so that every comparison with it is false."""
    (ax, ay, az), (bx, by, bz) = a, b
    lengths = math.hypot(ax, ay, az) * math.hypot(bx, by, bz)
    if not lengths > 0:
        return math.nan
    cosine = (ax * bx + ay * by + az * bz) / lengths
    return math.degrees(math.acos(cosine if -1 < cosine < 1 else math.copysign(1, cosine)))
