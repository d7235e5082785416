"""A window's QRS complexes, aligned to their own median.

In a runner's ECG the tip of a complex wanders with the noise, and a beat's neighbours are a poor
measure of it. Matching the whole complex times it several times better, and wins back most of the
beats that the detector found but would not vouch for.
"""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from bus.records import Floats
from nodes.breathing.bands import Bands

_BAND_HZ = (12.0, 45.0)  # steps live below it, muscles above
_FINE_HZ = 500  # so fine that straight lines between samples will do
_STEP_S, _HALF, _SEARCH = 0.008, 7, 6  # a complex, and how far it may have to move, in steps
_OFFSETS_S = _STEP_S * np.arange(-_HALF, _HALF + 1)
_WIDE_S = _STEP_S / 2 * np.arange(-2 * (_HALF + _SEARCH), 2 * (_HALF + _SEARCH) + 1)
_MIN_MATCH = 0.7  # correlation with the median: lower lets in noise, higher leaves holes
_FEWEST_CLEAN = 5


class Complexes(NamedTuple):
    time_s: Floats  # from the window's start
    shapes: Floats  # a row a beat, in units of `typical`
    typical: Floats  # of length 1
    size: float  # from top to bottom of the typical complex, in the lead's unit


def aligned(lead: Bands, time_s: Floats, clean: np.ndarray) -> Complexes | None:
    """The beats that are like the median of the `clean` ones, if there is such a median."""
    reach_s = _WIDE_S[-1]
    whole = lead.present_at(time_s, reach_s) & (time_s > reach_s)
    whole &= time_s < lead.length_s - reach_s
    time_s, clean = time_s[whole], clean[whole]
    if np.count_nonzero(clean) < _FEWEST_CLEAN:
        return None
    fine = lead.band(*_BAND_HZ, _FINE_HZ)
    wide = np.interp(time_s[:, None] + _WIDE_S, *fine)
    shifted = sliding_window_view(wide, 4 * _HALF + 1, axis=1)[..., ::2]
    typical = _median(shifted[clean, 2 * _SEARCH])
    if not (energy := typical @ typical) > 0:
        return None
    fits = shifted @ typical
    best = fits[:, 1:-1].argmax(axis=1) + 1
    left, top, right = np.take_along_axis(fits, best[:, None] + (-1, 0, 1), axis=1).T
    part = np.clip(0.5 * (right - left) / (2 * top - left - right + 1e-9 * energy), -1, 1)
    time_s = time_s + (best + part - 2 * _SEARCH) * (_STEP_S / 2)
    shapes = np.interp(time_s[:, None] + _OFFSETS_S, *fine)
    typical = _median(shapes)
    norm = np.sqrt(typical @ typical) + 1e-300
    like = shapes @ typical > _MIN_MATCH * norm * np.sqrt(np.vecdot(shapes, shapes))
    like[1:] &= np.diff(time_s) > 0.1  # two peaks may have moved to one complex
    return Complexes(time_s[like], shapes[like] / norm, typical / norm, float(np.ptp(typical)))


def _median(shapes: Floats) -> Floats:
    return np.asarray(np.sort(shapes, axis=0)[len(shapes) // 2])
