"""A window's QRS complexes, aligned to their own median.

In a runner's ECG the tip of a complex wanders with the noise, and a beat's neighbours are a poor
measure of it. Matching the whole complex times it several times better, and wins back most of the
beats that the detector found but would not vouch for.
"""

import math
from typing import NamedTuple

import numpy as np

from bus.messages.records import Floats
from nodes.kernels import Floats1, Floats2, Mask1, Singles1, kernel, step
from nodes.kernels.arithmetic import add_scaled, dot, extent, scale, top_place
from nodes.signals.bands import Bands
from nodes.signals.medians import column_middles

_BAND_HZ = (12.0, 45.0)  # steps live below it, muscles above
_FINE_HZ = 500  # so fine that straight lines between samples will do
_POINTS, _APART = 15, 4  # where a complex is read: so many samples, so far apart
_SHIFTS, _SHIFT = 25, 2  # the places that it may have to move to, and how far apart they are
_REACH = _POINTS // 2 * _APART + _SHIFTS // 2 * _SHIFT
_MIN_MATCH = 0.7  # correlation with the median: lower lets in noise, higher leaves holes
_FEWEST_CLEAN = 5


class Complexes(NamedTuple):
    time_s: Floats  # from the window's start
    shapes: Floats  # a row a beat, in units of `typical`
    typical: Floats  # of length 1
    size: float  # from top to bottom of the typical complex, in the unit of `Bands`


def aligned(lead: Bands, time_s: Floats, clean: np.ndarray) -> Complexes | None:
    """The beats that are like the median of the `clean` ones, if there is such a median."""
    reach_s = (_REACH + 4) / _FINE_HZ
    whole = lead.present_at(time_s, reach_s) & (time_s > reach_s)
    whole &= time_s < lead.length_s - reach_s
    time_s, clean = time_s[whole], clean[whole]
    if np.count_nonzero(clean) < _FEWEST_CLEAN:
        return None
    fine, first_s, rate_hz = lead.band(*_BAND_HZ, _FINE_HZ)
    places = np.rint((time_s - first_s) * rate_hz)
    typical = column_middles(_read(fine, places[clean]))
    if not typical @ typical > 1e-12:
        return None
    places = _matched(fine, places, typical)
    shapes = _read(fine, places)
    typical, time_s = column_middles(shapes), first_s + places / rate_hz
    like, size = _like(shapes, typical, time_s)
    return Complexes(time_s[like], shapes[like], typical, size)


@step
def _sample(fine: Singles1, place: int) -> float:
    return float(fine[min(max(place, 0), len(fine) - 1)])


@kernel
def _read(fine: Singles1, places: Floats1) -> Floats2:
    """The complex around each place."""
    shapes = np.empty((len(places), _POINTS))
    for beat in range(len(places)):
        first, part = int(places[beat]) - _POINTS // 2 * _APART, places[beat] - int(places[beat])
        for k in range(_POINTS):
            before, after = _sample(fine, first + k * _APART), _sample(fine, first + k * _APART + 1)
            shapes[beat, k] = before + part * (after - before)
    return shapes


@kernel
def _matched(fine: Singles1, places: Floats1, typical: Floats1) -> Floats1:
    """Each place, moved to where its complex is most like the typical one."""
    moved, wide = np.empty(len(places)), np.empty(2 * _REACH // _SHIFT + 1)
    for beat in range(len(places)):
        for i in range(len(wide)):
            wide[i] = _sample(fine, int(places[beat]) - _REACH + i * _SHIFT)
        fits = np.zeros(_SHIFTS)
        for k in range(_POINTS):
            add_scaled(fits, typical[k], wide[k * _APART // _SHIFT :][:_SHIFTS])
        best = top_place(fits[1:-1]) + 1
        left, top, right = fits[best - 1], fits[best], fits[best + 1]
        part = 0.5 * (right - left) / (abs(2 * top - left - right) + 1e-6 * dot(typical, typical))
        moved[beat] = places[beat] + _SHIFT * (best - _SHIFTS // 2 + min(max(part, -1.0), 1.0))
    return moved


@kernel
def _like(shapes: Floats2, typical: Floats1, time_s: Floats1) -> tuple[Mask1, float]:
    """Which complexes are like the typical one, and its size. Both are scaled in place."""
    (low, high), unit = extent(typical), 1 / (math.sqrt(dot(typical, typical)) + 1e-12)
    scale(typical, unit)
    like = np.empty(len(shapes), np.bool_)
    for beat in range(len(shapes)):
        shape = shapes[beat]
        scale(shape, unit)
        apart = beat == 0 or time_s[beat] - time_s[beat - 1] > 0.1  # two may have moved to one
        like[beat] = apart and dot(shape, typical) > _MIN_MATCH * math.sqrt(dot(shape, shape))
    return like, high - low
