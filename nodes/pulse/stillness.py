"""In which seconds of a window the accelerometer shows its wearer to be still."""

import math

import numpy as np

from bus.records import Floats
from nodes.frame import Window

# An accelerometer that falls silent in mid-movement leaves its wearer moving for this long.
_CARRIED_S = 300.0
_FROZEN_S, _DEAD_G = 20, 1e-5  # a worn sensor is never this still for this long
_LEAST_PRESENT = 0.4  # of a second's samples


class MotionMeter:
    """Takes one subject's windows in turn."""

    def __init__(self) -> None:
        self._last = (-math.inf, 0.0)  # the end of the last second measured, and its motion

    def __call__(self, window: Window) -> tuple[Floats, bool]:
        """Each second's RMS acceleration about its own mean, or 0 if that is unknown; and whether
        the window's end was measured."""
        motion_g = _measured_g(window)
        known = np.flatnonzero(motion_g >= 0)
        if len(known) < len(motion_g):
            seconds = np.arange(len(motion_g))
            earlier = known.searchsorted(seconds, side="right")
            carried = self._last[1] * (window.start_s - self._last[0] < _CARRIED_S)
            motion_g = np.concatenate(([carried], motion_g[known]))[earlier]
        if len(known):
            self._last = (window.start_s + known[-1] + 1, float(motion_g[known[-1]]))
        fresh = bool(len(known)) and known[-1] >= len(motion_g) - 4
        return motion_g, fresh and motion_g[-_FROZEN_S:].max() > _DEAD_G


def by_second(values: np.ndarray, seconds: int) -> Floats:
    """Means over `seconds` equal parts."""
    edges = np.arange(seconds + 1) * len(values) // seconds
    sums = np.add.reduceat(values, edges[:-1], dtype=np.float64)
    return np.asarray(sums / np.maximum(edges[1:] - edges[:-1], 1))


def _measured_g(window: Window) -> Floats:
    """NaN where no axis has enough samples."""
    seconds = math.ceil(window.end_s - window.start_s)
    variance = np.full(seconds, np.nan)
    for axis in window.raw_of("acc"):
        if len(values := axis.values) < 2 * seconds:
            continue
        means, squares = by_second(values, seconds), by_second(values * values, seconds)
        if math.isnan(means.sum()):
            present = ~np.isnan(values)
            values, shares = np.where(present, values, 0.0), by_second(present, seconds)
            shares[shares < _LEAST_PRESENT] = np.nan
            means, squares = (by_second(v, seconds) / shares for v in (values, values * values))
        spread = np.maximum(squares - means**2, 0.0)
        variance = np.fmax(variance + spread, np.fmax(variance, spread))
    return np.asarray(np.sqrt(variance))
