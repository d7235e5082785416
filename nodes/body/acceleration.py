"""The three axes of an accelerometer, and what they say of gravity, effort and steps."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bus.records import Floats
from nodes.frame import Span, grid_index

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


class Second(NamedTuple):
    """One second of acceleration. Its numbers are NaN if most of its samples are missing."""

    mean_g: Vector
    activity_g: float
    peak_g: float
    jolt_g: float  # the spread of the magnitude, to which turning adds nothing
    whole: bool

    @property
    def known(self) -> bool:
        return not math.isnan(self.activity_g)


def axes_of(span: Span, from_s: float) -> Axes | None:
    """The unfiltered accelerometer from `from_s` on, if there is one with three axes."""
    signals = [span.raw[name] for name in ("acc_x", "acc_y", "acc_z") if name in span.raw]
    if len(signals) < 3 or len({signal.rate_hz for signal in signals}) > 1:
        return None
    if signals[0].rate_hz < _LOWEST_RATE_HZ:
        return None
    parts = [signal.between(from_s, span.end_s) for signal in signals]
    return Axes(np.array([part.values for part in parts]), parts[0].rate_hz, parts[0].index)


def activity_g(values_g: Floats) -> float:
    """The root mean square of acceleration about its mean."""
    return math.sqrt(values_g.var(axis=1).sum())


def seconds_of(axes: Axes, start_s: int, end_s: int) -> list[Second]:
    edges = np.array([grid_index(s, axes.rate_hz) for s in range(start_s, end_s + 1)]) - axes.index
    starts, wanted = edges[:-1], edges[1:] - edges[:-1]
    squares = (axes.values_g**2).sum(axis=0)
    present = np.isfinite(squares)
    terms = np.concatenate((axes.values_g, [squares, np.sqrt(squares), present]))
    if not present.all():
        terms[:, ~present] = 0.0
    sums = np.add.reduceat(terms, starts, axis=1).T.tolist()
    peaks_g = np.maximum.reduceat(terms[4], starts).tolist()
    return list(map(_second, sums, peaks_g, wanted.tolist()))


def _second(sums: list[float], peak_g: float, wanted: int) -> Second:
    count = sums[-1]
    if count < _LEAST_PRESENT * wanted:
        return Second([math.nan] * 3, math.nan, math.nan, math.nan, False)
    x, y, z, square, size, _ = (total / count for total in sums)
    spread_g = math.sqrt(abs(square - x * x - y * y - z * z))
    return Second([x, y, z], spread_g, peak_g, math.sqrt(abs(square - size**2)), count == wanted)


def mean_of(seconds: Sequence[Second]) -> list[float]:
    return [sum(axis) / len(seconds) for axis in zip(*(s.mean_g for s in seconds), strict=True)]


def is_gravity(vector: Vector) -> bool:
    return _GRAVITY_G[0] < math.hypot(*vector) < _GRAVITY_G[1]


def angle_deg(a: Vector, b: Vector) -> float:
    """NaN if either has no direction, so that every comparison with it is false."""
    lengths = math.hypot(*a) * math.hypot(*b)
    if not lengths > 0:
        return math.nan
    cosine = (a[0] * b[0] + a[1] * b[1] + a[2] * b[2]) / lengths
    return math.degrees(math.acos(max(-1.0, min(1.0, cosine))))
