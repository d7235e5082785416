"""A window of a waveform, split into frequency bands on grids of fixed rates.

Single precision is ample once the level is taken off, and halves the cost.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from bus.messages.records import Floats
from nodes.frame import Signal, Window
from nodes.kernels import Floats1, Integers1, Singles1, Singles2, kernel
from nodes.kernels.arithmetic import put
from nodes.signals.holes import bridged, has_gap, has_nan

SLOW_HZ = 25  # the grid of baselines and steps

Singles = NDArray[np.float32]


class Band(NamedTuple):
    values: Singles
    first_s: float  # from the window's start
    rate_hz: float


class Bands:
    """Filters without delay. They see only the window, so results stay causal.

    Holes are crossed by straight lines, which `present_at` tells from real samples.
    """

    def __init__(self, signal: Signal, start_s: float) -> None:
        values, count = signal.values, len(signal.values)
        self.rate_hz, self.length_s = signal.rate_hz, count / signal.rate_hz
        self._first_s = signal.index / signal.rate_hz - signal.delay_s - start_s
        self._missed = None
        if has_nan(values):
            lost = np.isnan(values[1:]) & np.isnan(values[:-1])  # one alone is no hole
            self._missed = np.concatenate(([0, 0], lost.cumsum()))
            values = bridged(values)
        self._spectrum = fft.rfft(_levelled(values), norm="forward")

    def band(self, low_hz: float, high_hz: float, rate_hz: float, steep: bool = False) -> Band:
        """At about `rate_hz`, as a share of the window's largest swing."""
        count = round(self.length_s * rate_hz)
        part = self._spectrum[: count // 2 + 1]
        gains = _gains(len(part), self.length_s, low_hz, high_hz, 16 if steep else 4)
        values = fft.irfft(part * gains, count, norm="forward")
        return Band(values, self._first_s, count / self.length_s)

    def slow(self, low_hz: float, high_hz: float, steep: bool = False) -> Singles:
        """A band below half of `SLOW_HZ`, on `slow_grid_s` to within a sample of the waveform."""
        return self.band(low_hz, high_hz, SLOW_HZ, steep).values

    def present_at(self, time_s: Floats, reach_s: float) -> NDArray[np.bool_]:
        """Whether no sample is missing this near to each time."""
        if self._missed is None:
            return np.ones(len(time_s), np.bool_)
        edges = (time_s + np.array([[-reach_s], [reach_s]]) - self._first_s) * self.rate_hz
        before, after = self._missed.take(np.ceil(edges).astype(np.intp), mode="clip")
        return np.asarray(before == after)

    @property
    def slow_grid_s(self) -> Floats:
        return self._first_s + slow_grid_s(self.length_s)


@lru_cache(maxsize=64)
def _gains(count: int, length_s: float, low_hz: float, high_hz: float, steepness: int) -> Singles:
    """Those of a Butterworth band-pass, run forwards and backwards."""
    hz = np.maximum(np.arange(count) / length_s, 1e-6)
    gains = 1 / (1 + (low_hz / hz) ** steepness) / (1 + (hz / high_hz) ** 6)
    return np.where(gains > 1e-9, gains, 0).astype(np.float32)


@kernel
def _levelled(values: Floats1) -> Singles1:
    """With both ends at zero, since the transform joins them, and a largest swing of 1."""
    level, swing = np.empty(len(values), np.float32), 1e-30
    first, slope = values[0], (values[-1] - values[0]) / (len(values) - 1)
    for i in range(len(values)):
        swing = max(swing, abs(values[i] - first - slope * i))
    for i in range(len(values)):
        level[i] = (values[i] - first - slope * i) * (1 / swing)
    return level


@lru_cache(maxsize=16)
def slow_grid_s(length_s: float) -> Floats:
    return np.arange(round(length_s * SLOW_HZ), dtype=np.float64) / SLOW_HZ


@kernel
def stretches(rows: Singles2, firsts: Integers1, length: int) -> Singles2:
    """Of each row in turn, `length` samples from each of `firsts`, with zeros beyond its ends."""
    result = np.zeros((len(rows) * len(firsts), length), np.float32)
    for row in range(len(rows)):
        for k in range(len(firsts)):
            first, end = max(firsts[k], 0), min(firsts[k] + length, rows.shape[1])
            into = result[row * len(firsts) + k, first - firsts[k] : end - firsts[k]]
            put(into, rows[row, first:end])
    return result


def unbroken_axes(window: Window, least_hz: float) -> list[Signal]:
    """The accelerometer's axes that share the first one's grid, are this fast, and have no gap."""
    axes = [axis for axis in window.raw_of("acc") if axis.rate_hz >= least_hz and not has_gap(axis)]
    return [axis for axis in axes if axis.rate_hz == axes[0].rate_hz]
