"""Takes out of the PPG what the accelerometer can explain."""

import math
from functools import cache

import numpy as np
from numpy.typing import NDArray

from bus.messages.records import Floats
from nodes.kernels import Floats3, kernel
from nodes.kernels.arithmetic import add_products, dot, running_mean, scale
from nodes.signals.short_windows import LENGTH, RATE_HZ
from nodes.signals.sizes import in_own_units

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
    count, channels, length = windows.shape
    scaled = in_own_units(windows.reshape(-1, length), length - LENGTH, LENGTH, LENGTH, 0.0)
    passed = scaled.changes.reshape(count, channels, LENGTH) @ _band()
    return np.asarray(passed * scaled.units.reshape(count, channels, 1))


@kernel
def _of_unit_power(windows: Floats3) -> Floats3:
    result = windows.copy()
    for k in range(len(result)):
        for channel in range(result.shape[1]):
            values = result[k, channel]
            scale(values, 1 / (math.sqrt(dot(values, values) / len(values)) + 1e-150))
    return result


@kernel
def _evening_gains(ppg: Floats3) -> Floats3:
    """By window, one row of gains that turns down the bursts in channels of unit power."""
    gains = np.empty((len(ppg), 1, LENGTH))
    for k in range(len(ppg)):
        power = np.zeros(LENGTH)
        for channel in range(ppg.shape[1]):
            add_products(power, ppg[k, channel], ppg[k, channel])
        level = running_mean(power, int(_LEVEL_S * RATE_HZ))
        for i in range(LENGTH):
            gains[k, 0, i] = 1 / math.sqrt(level[i] + 0.1 * ppg.shape[1])
    return gains


class MotionCanceller:
    """Ridge regression of each PPG channel on delayed copies of each axis."""

    def __init__(self) -> None:
        self._moments = np.zeros((0, 0))

    def __call__(self, ppg: Floats, acc: Floats, size_g: Floats) -> Floats:
        """Band-passed windows by channel and sample in, cleaned PPG of unit power out."""
        ppg = _of_unit_power(ppg)
        gains = _evening_gains(ppg)
        ppg = _of_unit_power(ppg * gains)
        if not acc.shape[1]:
            return ppg
        inputs = acc.take(_DELAYED, axis=2).reshape(len(acc), -1, LENGTH)
        inputs *= _of_unit_power(gains) / np.hypot(size_g, _STILL_G)[:, None, None]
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
        return _of_unit_power(_of_unit_power(rest) + _PUT_BACK * ppg)
