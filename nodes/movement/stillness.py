"""In which seconds of a window the accelerometer shows its wearer to be still."""

import math
from typing import NamedTuple

import numpy as np

from bus.messages.records import Floats
from nodes.frame import Window
from nodes.kernels import Floats1, kernel, step, vectorised
from nodes.kernels.arithmetic import extent

# An accelerometer that falls silent in mid-movement leaves its wearer moving for this long.
_CARRIED_S = 300.0
_FROZEN_S, _DEAD_G = 20, 1e-5  # a worn sensor is never this still for this long
_LEAST_PRESENT = 0.4  # of a second's samples
_STALE_S = 4  # with this much of a window's end unknown, it counts as not measured


class MotionMeter:
    """Takes one subject's windows in turn."""

    def __init__(self) -> None:
        self._last = (-math.inf, 0.0)  # the end of the last second measured, and its motion

    def __call__(self, window: Window) -> tuple[Floats, bool]:
        """Each second's RMS acceleration about its own mean, or 0 if that is unknown; and whether
        the window's end was measured."""
        variances = np.full(math.ceil(window.end_s - window.start_s), np.nan)
        for axis in window.raw_of("acc"):
            if len(axis.values) >= 2 * len(variances):
                _add_variances(variances, axis.values)
        carried_g = self._last[1] * (window.start_s - self._last[0] < _CARRIED_S)
        motion_g, known_s, alive = _motion(variances, carried_g)
        if known_s:
            self._last = (window.start_s + known_s, motion_g.item(-1))
        return motion_g, alive and known_s > max(len(motion_g) - _STALE_S, 0)


@step
def second_of(values: Floats1, second: int, seconds: int) -> Floats1:
    """One of `seconds` equal parts."""
    return values[second * len(values) // seconds : (second + 1) * len(values) // seconds]


@kernel
def _add_variances(variances: Floats1, values: Floats1) -> None:
    """One axis's, in each second that has enough of its samples. Before any, a second is NaN."""
    for second in range(len(variances)):
        part = second_of(values, second, len(variances))
        count, sums, squares = _moments(part)
        if count / len(part) >= _LEAST_PRESENT:
            earlier = 0.0 if math.isnan(variances[second]) else variances[second]
            variances[second] = earlier + max(squares / count - (sums / count) ** 2, 0.0)


@vectorised
def _moments(values: Floats1) -> tuple[int, float, float]:
    count, sums, squares = 0, 0.0, 0.0
    for i in range(len(values)):
        present = not math.isnan(values[i])
        value = values[i] if present else 0.0
        count, sums, squares = count + present, sums + value, squares + value * value
    return count, sums, squares


class _Motion(NamedTuple):
    motion_g: Floats1  # by second, with the last known motion in each unknown one
    known_s: int  # the end of the last known second
    alive: bool  # whether the sensor has lately stirred


@kernel
def _motion(variances: Floats1, carried_g: float) -> _Motion:
    motion_g, known_s = np.empty(len(variances)), 0
    for second in range(len(variances)):
        if variances[second] >= 0:
            carried_g, known_s = math.sqrt(variances[second]), second + 1
        motion_g[second] = carried_g
    return _Motion(motion_g, known_s, extent(motion_g[-_FROZEN_S:])[1] > _DEAD_G)
