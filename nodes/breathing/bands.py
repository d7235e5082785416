"""A window of a waveform, split into frequency bands on grids of fixed rates."""

import math
from functools import lru_cache

import numpy as np
from scipy import fft

from bus.records import Floats
from nodes.frame import Signal
from nodes.holes import bridged

SLOW_HZ = 25  # the grid of baselines and steps


class Bands:
    """Filters without delay. They see only the window, so results stay causal.

    Holes are crossed by straight lines, which `present_at` tells from real samples.
    """

    def __init__(self, signal: Signal, start_s: float) -> None:
        values, count = bridged(signal.values), len(signal.values)
        self.rate_hz, self.length_s = signal.rate_hz, count / signal.rate_hz
        self._first_s = signal.index / signal.rate_hz - signal.delay_s - start_s
        missing = np.isnan(signal.values)
        self._missed = np.concatenate(([0], missing.cumsum())) if missing.any() else None
        # The transform joins the window's ends, so they are brought level.
        self._spectrum = fft.rfft(values - np.linspace(values[0], values[-1], count))

    def band(
        self, low_hz: float, high_hz: float, rate_hz: float, steep: bool = False
    ) -> tuple[Floats, Floats]:
        """Times from the window's start, and values, at about `rate_hz`."""
        count = round(self.length_s * rate_hz)
        part = self._spectrum[: count // 2 + 1]
        gains = _gains(len(part), self.length_s, low_hz, high_hz, 16 if steep else 4)
        values = fft.irfft(part * gains, count) * (rate_hz / self.rate_hz)
        return self._first_s + np.arange(count, dtype=np.float64) * (self.length_s / count), values

    def slow(self, low_hz: float, high_hz: float, time_s: Floats, steep: bool = False) -> Floats:
        """A band below half of `SLOW_HZ`, at these times."""
        return np.interp(time_s, *self.band(low_hz, high_hz, SLOW_HZ, steep))

    def present_at(self, time_s: Floats, reach_s: float) -> np.ndarray:
        """Whether no sample is missing this near to each time."""
        if self._missed is None:
            return np.ones(len(time_s), np.bool_)
        edges = (time_s + np.array([[-reach_s], [reach_s]]) - self._first_s) * self.rate_hz
        before, after = self._missed.take(np.ceil(edges).astype(np.intp), mode="clip")
        return np.asarray(before == after)


@lru_cache(maxsize=64)
def _gains(count: int, length_s: float, low_hz: float, high_hz: float, steepness: int) -> Floats:
    """Those of a Butterworth band-pass, run forwards and backwards."""
    hz = np.maximum(np.arange(count) / length_s, 1e-6)
    return np.asarray(1 / (1 + (low_hz / hz) ** steepness) / (1 + (hz / high_hz) ** 6))


def slow_grid_s(length_s: float) -> Floats:
    return (np.arange(math.floor(length_s * SLOW_HZ + 1e-6), dtype=np.float64) + 0.5) / SLOW_HZ
