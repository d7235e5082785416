"""A window's QRS complexes, aligned to their own median.

In a runner's ECG the tip of a complex wanders with the noise, and a beat's neighbours are a poor
measure of it. Matching the whole complex times it several times better, and wins back most of the
beats that the detector found but would not vouch for.
"""

from typing import NamedTuple

import numpy as np

from bus.records import Floats
from nodes.breathing.bands import Bands, Singles
from nodes.medians import middles

_BAND_HZ = (12.0, 45.0)  # steps live below it, muscles above
_FINE_HZ = 500  # so fine that straight lines between samples will do
_OFFSETS = np.arange(-28, 29, 4)  # where a complex is read, in samples from its middle
_SHIFTS = np.arange(-24, 25, 2)  # how far it may have to move
_WIDE = np.arange(_OFFSETS[0] + _SHIFTS[0], _OFFSETS[-1] + _SHIFTS[-1] + 1, 2)
_SHIFTED = (_SHIFTS[:, None] + _OFFSETS - _WIDE[0]) // 2  # places in `_WIDE`
_BESIDE = np.array([[-1], [0], [1]])
_MIN_MATCH = 0.7  # correlation with the median: lower lets in noise, higher leaves holes
_FEWEST_CLEAN = 5


class Complexes(NamedTuple):
    time_s: Floats  # from the window's start
    shapes: Singles  # a row a beat, in units of `typical`
    typical: Singles  # of length 1
    size: float  # from top to bottom of the typical complex, in the unit of `Bands`


def aligned(lead: Bands, time_s: Floats, clean: np.ndarray) -> Complexes | None:
    """The beats that are like the median of the `clean` ones, if there is such a median."""
    reach_s = (_WIDE[-1] + 4) / _FINE_HZ
    whole = lead.present_at(time_s, reach_s) & (time_s > reach_s)
    whole &= time_s < lead.length_s - reach_s
    time_s, clean = time_s[whole], clean[whole]
    if np.count_nonzero(clean) < _FEWEST_CLEAN:
        return None
    fine, first_s, rate_hz = lead.band(*_BAND_HZ, _FINE_HZ)
    places = np.rint((time_s - first_s) * rate_hz).astype(np.intp)
    wide = fine.take(places[:, None] + _WIDE, mode="clip")
    typical = middles(wide[clean][:, _SHIFTED[len(_SHIFTS) // 2]].T)
    if not (energy := float(typical @ typical)) > 1e-12:
        return None
    matcher = np.zeros((len(_SHIFTS), len(_WIDE)), np.float32)
    matcher[np.arange(len(_SHIFTS))[:, None], _SHIFTED] = typical
    fits = wide @ matcher.T
    best = fits[:, 1:-1].argmax(axis=1) + 1
    left, top, right = fits.take(np.arange(len(fits)) * len(_SHIFTS) + best + _BESIDE)
    part = 0.5 * (right - left) / (np.abs(2 * top - left - right) + 1e-6 * energy)
    exact = places + _SHIFTS[best] + 2.0 * np.minimum(np.maximum(part, -1), 1)
    places = exact.astype(np.intp)
    before, after = (fine.take(places[:, None] + _OFFSETS + n, mode="clip") for n in (0, 1))
    shapes = before + (exact - places).astype(np.float32)[:, None] * (after - before)
    typical, time_s = middles(shapes.T), first_s + exact / rate_hz
    norm = float(typical @ typical) ** 0.5 + 1e-12
    like = shapes @ typical > _MIN_MATCH * norm * np.sqrt(np.vecdot(shapes, shapes))
    like[1:] &= time_s[1:] - time_s[:-1] > 0.1  # two peaks may have moved to one complex
    size = float(typical.max() - typical.min())
    return Complexes(time_s[like], shapes[like] / norm, typical / norm, size)
