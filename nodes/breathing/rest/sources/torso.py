"""The tilt that breathing gives an accelerometer on a still torso."""

from functools import lru_cache

import numpy as np
from scipy.linalg import lapack

from bus.messages.records import Floats
from nodes.breathing.rates import RATES_BPM, WIDTHS_BPM, hann
from nodes.breathing.rest.sources.modulations import RATE_HZ, Modulations
from nodes.frame import Window
from nodes.signals.averaging import means_around
from nodes.signals.bands import unbroken_axes
from nodes.signals.medians import median

_LOWEST_RATE_HZ = 4.0
# Breathing tilts a chest by a degree or so. A fainter swing is the sensor's noise or rounding, and
# a larger one is the wearer's own. RMS, within the range of breathing.
_SWING_G = (0.0007, 0.04)
_STEP_LIMIT = 3.0  # times the median step from sample to sample: more is a shift of position
# The share of the tilt's changes that must lie on one line. Above the fastest rate the heart's
# own recoil shows.
_PURITY, _FASTEST_BPM = 0.48, 45.0
_ON_LINE = 1.0 * (np.abs(RATES_BPM[:, None] - RATES_BPM) < 2 + 0.1 * RATES_BPM[:, None])
_SPACING_S = 0.3


def of_torso(window: Window, grid_s: Floats) -> Modulations | None:
    """Rows: the three axes. Views: the two directions in which they swing most."""
    if len(axes := unbroken_axes(window, _LOWEST_RATE_HZ)[:3]) < 3:
        return None
    levels = means_around(axes, grid_s, 1.5 / RATE_HZ)
    steps = np.zeros(levels.shape)
    steps[:, 1:] = levels[:, 1:] - levels[:, :-1]
    lengths = np.sqrt((steps * steps).sum(axis=0))
    longest = _STEP_LIMIT * median(lengths)
    if not longest > 0:
        return None
    steps *= longest / np.maximum(lengths, longest)
    steps -= steps.sum(axis=1, keepdims=True) / len(grid_s)
    tilts = steps.cumsum(axis=1)
    if not _SWING_G[0] < _swing_g(tilts) < _SWING_G[1]:
        return None
    views = lapack.dsyev(steps @ steps.T)[1][:, :-3:-1].T
    if not _is_rhythmic(views[0] @ steps):
        return None
    present = lengths <= longest
    return Modulations("acc", tilts, views, present, _SPACING_S, grid_s, views @ tilts)


def _swing_g(tilts: Floats) -> float:
    centred = tilts - tilts.sum(axis=1, keepdims=True) / tilts.shape[1]
    return float(np.sqrt(np.vdot(centred, centred) / tilts.shape[1]))


def _is_rhythmic(steps: Floats) -> bool:
    power = np.abs(steps @ _waves(len(steps))) ** 2 * WIDTHS_BPM
    on_line = _ON_LINE @ power
    if RATES_BPM[on_line.argmax()] > _FASTEST_BPM:
        return False
    return bool(on_line.max() > _PURITY * power[RATES_BPM < _FASTEST_BPM].sum())


@lru_cache(maxsize=8)
def _waves(count: int) -> np.ndarray:
    places = np.arange(count) + 0.5
    turns = np.outer(places, 2 * np.pi / 60 / RATE_HZ * RATES_BPM)
    return np.asarray(np.sqrt(hann(places / count - 0.5))[:, None] * np.exp(1j * turns))
