"""Takes out of the PPG what the accelerometer can explain."""

import math
from functools import cache

import numpy as np
from numpy.typing import NDArray

from bus.messages.records import Floats
from nodes.kernels import Floats1, Floats2, Floats3, Singles3, kernel, step
from nodes.kernels.arithmetic import dot, multiply, running_mean, scale, to_unit_size
from nodes.signals.short_windows import LENGTH, RATE_HZ

_BAND_HZ = (0.7, 8.0)  # a lower start keeps more of a slow pulse, and lets in more breathing
_LEVEL_S = 1.6  # bursts longer than this are turned down; shorter would flatten a slow pulse
_LAGS = np.arange(-4, 5, 2)  # in samples: how far an artifact may lead or trail the movement
_DELAYED = np.clip(np.arange(LENGTH) + _LAGS[:, None], 0, LENGTH - 1)
_STILL_G = 0.05  # movement well below this is left alone: it may be the heartbeat itself
_RIDGE = 0.05  # higher leaves weak harmonics of the stride in; lower fits noise
_MEMORY = 0.6  # per window: longer spares a pulse that crosses the cadence, shorter adapts sooner
# Some of the untouched signal is put back, or a pulse at the very rate of the steps would vanish.
# More lets the artifact win.
_PUT_BACK = 0.3


@cache
def _band() -> NDArray[np.float32]:
    """A zero-phase band-pass as a matrix, from two smoothers that penalise curvature.

    Unlike a running filter it has no delay and does not ring at the window's ends.
    """
    same = np.eye(LENGTH)
    bends = np.diff(same, 2, axis=0)
    slow, fast = (
        np.linalg.inv(same + bends.T @ bends / (2 * np.sin(np.pi * corner_hz / RATE_HZ)) ** 4)
        for corner_hz in _BAND_HZ
    )
    return ((same - slow) @ fast).astype(np.float32)


def band_passed(windows: Floats) -> Floats:
    """Of the last `LENGTH` samples. Single precision is three times as fast, and ample once level
    and size are out."""
    changes, units = _in_own_units(windows)
    passed: Floats = (changes @ _band()) * units
    return passed


@kernel
def _in_own_units(windows: Floats3) -> tuple[Singles3, Floats3]:
    count, channels = windows.shape[:2]
    changes, units = np.empty((count, channels, LENGTH), np.float32), np.empty((count, channels, 1))
    for k in range(count):
        for channel in range(channels):
            recent = windows[k, channel, -LENGTH:]
            units[k, channel, 0] = to_unit_size(recent, 0.0, changes[k, channel])
    return changes, units


def _unit(windows: Floats) -> Floats:
    sizes = np.sqrt(np.vecdot(windows, windows) / LENGTH) + 1e-150
    scaled: Floats = windows * (1 / sizes)[..., None]
    return scaled


@kernel
def _evened(ppg: Floats3) -> tuple[Floats3, Floats2]:
    """With bursts turned down, and of unit power; and by window, the gain that did the first."""
    result, gains = ppg.copy(), np.empty((len(ppg), LENGTH))
    for k in range(len(ppg)):
        power = np.zeros(LENGTH)
        for channel in range(ppg.shape[1]):
            _to_unit_power(result[k, channel])
            for i in range(LENGTH):
                power[i] += result[k, channel, i] ** 2
        level = running_mean(power, int(_LEVEL_S * RATE_HZ))
        for i in range(LENGTH):
            gains[k, i] = 1 / math.sqrt(level[i] + 0.1 * ppg.shape[1])
        for channel in range(ppg.shape[1]):
            multiply(result[k, channel], gains[k])
            _to_unit_power(result[k, channel])
    return result, gains


@step
def _to_unit_power(values: Floats1) -> None:
    scale(values, 1 / (math.sqrt(dot(values, values) / len(values)) + 1e-150))


class MotionCanceller:
    """Ridge regression of each PPG channel on delayed copies of each axis."""

    def __init__(self) -> None:
        self._moments = np.zeros((0, 0))

    def __call__(self, ppg: Floats, acc: Floats, size_g: Floats) -> Floats:
        """Band-passed windows by channel and sample in, cleaned PPG of unit power out."""
        ppg, gain = _evened(ppg)
        if not acc.shape[1]:
            return ppg
        inputs = acc.take(_DELAYED, axis=2).reshape(len(acc), -1, LENGTH)
        inputs *= _unit(gain[:, None]) / np.hypot(size_g, _STILL_G)[:, None, None]
        moments = inputs @ np.concatenate((inputs, ppg), axis=1).swapaxes(1, 2) / LENGTH
        if self._moments.shape != moments.shape[1:]:
            self._moments = moments[0]
        for window in moments:
            window += _MEMORY * (self._moments - window)
            self._moments = window
        self._moments = self._moments.copy()
        count = inputs.shape[1]
        weights = np.linalg.solve(
            moments[..., :count] + _RIDGE * np.eye(count), moments[..., count:]
        )
        rest = (ppg - weights.swapaxes(1, 2) @ inputs) * ppg.any(axis=2, keepdims=True)
        return _unit(_unit(rest) + _PUT_BACK * ppg)
