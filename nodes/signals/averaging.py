"""A waveform's means over stretches of time, which is how it gets onto a slower grid.

Averaging is deaf at multiples of the new rate, which is just what would fold into the slow bands.
It has no state, so stretches that nobody asks for cost nothing.
"""

import math
from collections.abc import Sequence

import numpy as np

from bus.messages.records import Floats
from nodes.frame import Signal
from nodes.kernels import Floats1, kernel, step
from nodes.signals.holes import bridged

_ROUNDING = 1e-6  # of a sample: a place this near to its edge is on it


def averaged(signal: Signal, rate_hz: float, first: int, end: int) -> Floats:
    """Over each period of `rate_hz` from `first` up to `end`; NaN where a sample is missing."""
    edges = np.arange(first, end + 1, dtype=np.float64) * (signal.rate_hz / rate_hz) - signal.index
    return means_between(signal.values, edges[:-1], edges[1:])


def means_around(signals: Sequence[Signal], time_s: Floats, width_s: float) -> Floats:
    """A row for each of some waveforms on one grid: its mean over `width_s` around each time.

    Holes are bridged, and a stretch that would reach beyond an end is moved inside.
    """
    first = signals[0]
    width = min(width_s * first.rate_hz, len(first.values))
    offset = first.delay_s * first.rate_hz - first.index + 0.5 - width / 2
    starts = np.minimum(np.maximum(time_s * first.rate_hz + offset, 0), len(first.values) - width)
    ends = starts + width
    return np.array([means_between(bridged(signal.values), starts, ends) for signal in signals])


@kernel
def means_between(values: Floats1, starts: Floats1, ends: Floats1) -> Floats1:
    """Places count from the start of the first sample's period. Beyond the samples is NaN."""
    means = np.empty(len(starts))
    for k in range(len(means)):
        (first, early), (last, late) = _split(starts[k]), _split(ends[k])
        if first < 0 or last + (late > 0) > len(values):
            means[k] = math.nan
            continue
        sums = (late * values[last] if late else 0.0) - early * values[first]
        for at in range(first, last):
            sums += values[at]
        means[k] = sums / (last - first + late - early)
    return means


@step
def _split(place: float) -> tuple[int, float]:
    """The sample that this place falls in, and how much of it lies before."""
    at = math.floor(place + _ROUNDING)
    return at, place - at if place - at > _ROUNDING else 0.0
