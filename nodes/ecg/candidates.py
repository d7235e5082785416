"""The peaks of one tick's ECG that may be QRS complexes, and their odds."""

import math
from typing import NamedTuple

import numpy as np

from bus.messages.records import Floats
from nodes.ecg import complexes
from nodes.ecg.beat_sequence import HOPELESS
from nodes.ecg.envelopes import FIRST, KEPT, POINTS, STEP, WAVELETS, Blend, blended
from nodes.ecg.tick_leads import RATE_HZ, Views
from nodes.kernels import Floats1, Floats2, Integers1, Mask2, Singles2, kernel, step
from nodes.kernels.arithmetic import put

_MIN_HEIGHT = 0.15  # of a usual beat
_PROBES, _ALIGNMENTS = (-5, 0, 5), 2  # where a shape is read, in points; and how far it may shift
SHAPE_VALUES = len(_PROBES) * WAVELETS  # of each lead
_NO_HOLES = np.empty((0, 0), bool)

# A peak has even odds of being a beat at about this share of a usual beat, or at this many times
# the noise if that is more. Lower finds small beats, and takes P waves and noise for beats.
EVEN_HEIGHT, _EVEN_CLARITY = 0.25, 1.8
_FIRST_CLARITY = 3.2  # the same while nothing is known of the beats, so that noise is not learnt
_HEIGHT_WEIGHT = 1.7  # higher heeds height more, and rhythm and shape less
# Likeness above the first figure counts for a peak. Lack of it counts only down to the second,
# for ventricular beats are beats too.
_EVEN_LIKENESS, _LEAST_LIKENESS, _LIKENESS_WEIGHT = 0.65, 0.3, 6.0
# However tall, a peak is a T wave if it comes this soon after a likely beat, and its high band is
# under this share of its own low band and of that beat's high band. Later would lose early
# ventricular beats, which are as blunt.
_T_WAVE_S, _BLUNT, _BLUNTER = (0.12, 0.4), 0.25, 0.4


class Template(NamedTuple):
    """The usual beat."""

    levels: Floats  # its height in each band of each lead
    shape: Floats  # by lead, probe and wavelet


class Peaks(NamedTuple):
    """A tick's candidate beats, in order. Heights and noise are shares of a usual beat."""

    places: list[int]  # in samples from the start of the tick's view
    times_s: list[float]
    heights: list[float]
    noise: list[float]
    odds: list[float]  # the log odds of being a beat, leaving timing aside
    lead_noise: Floats  # by peak and lead: that of the quieter band; above 1 where neither counts
    strengths: Floats  # by peak and band, in the leads' own units
    shapes: Floats  # by peak, each as a template has it


class _Table(NamedTuple):
    """`Peaks` as a kernel fills them in, a row each."""

    figures: Floats2  # a column for each of their lists
    lead_noise: Floats2
    strengths: Floats2
    shapes: Floats2


def find_peaks(views: Views, tick: int, responses: Singles2, usual: Template | None) -> Peaks:
    """`responses` are the tick's own."""
    leads, known = len(responses), usual is not None
    levels, shape = usual or (np.zeros(2 * leads), np.zeros(SHAPE_VALUES * leads))
    present = views.present[:, tick, KEPT].copy() if tick in views.holed else _NO_HOLES
    figures, *arrays = _peaks(
        responses, views.units[tick], present, views.starts_s[tick], known, levels, shape
    )
    places, *lists = figures.T.tolist()
    return Peaks([*map(int, places)], *lists, *arrays)


@kernel
def _peaks(
    responses: Singles2,
    units: Floats1,
    present: Mask2,
    start_s: float,
    known: bool,
    usual_levels: Floats1,
    usual_shape: Floats1,
) -> _Table:
    """Each top of the envelope is judged by its height, then by its shape, then as a T wave."""
    blend = blended(responses, units, usual_levels, present)
    tops, sharp = _tops(blend.heights), np.zeros(POINTS)
    table, count = _room_for(len(tops), len(units)), 0
    for at in tops:
        height, noise = blend.heights[at], _noise(blend, at)
        odds = _odds_of_height(height, noise, known)
        if odds + _odds_of_likeness(1.0) < HOPELESS:
            continue
        likeness = _likeness(responses, at, blend, usual_shape, table.shapes[count])
        odds += _odds_of_likeness(likeness) if known else 0.0
        t_wave, place = _is_t_wave(blend, at, odds > 0, sharp), float(at * STEP + FIRST)
        if odds >= HOPELESS and place >= complexes.REACH and not t_wave:
            put(table.figures[count], (place, start_s + place / RATE_HZ, height, noise, odds))
            _read_leads(blend, at, units, table.lead_noise[count], table.strengths[count])
            count += 1
    return _first_rows(table, count)


@step
def _tops(heights: Floats1) -> Integers1:
    tops, count = np.empty(len(heights) // 2, np.int64), 0
    for at in range(1, len(heights) - 1):
        height = heights[at]
        if height > _MIN_HEIGHT and height > heights[at - 1] and height >= heights[at + 1]:
            tops[count], count = at, count + 1
    return tops[:count]


@step
def _room_for(count: int, leads: int) -> _Table:
    return _Table(
        figures=np.empty((count, 5)),
        lead_noise=np.empty((count, leads)),
        strengths=np.empty((count, 2 * leads)),
        shapes=np.empty((count, SHAPE_VALUES * leads)),
    )


@step
def _first_rows(table: _Table, count: int) -> _Table:
    figures, lead_noise, strengths, shapes = table
    return _Table(figures[:count], lead_noise[:count], strengths[:count], shapes[:count])


@step
def _noise(blend: Blend, at: int) -> float:
    noise = 0.0
    for band in range(len(blend.levels)):
        noise += blend.weights[band, at] * blend.noise[band, at]
    return noise


@step
def _odds_of_height(height: float, noise: float, known: bool) -> float:
    even = math.hypot(EVEN_HEIGHT, noise * (_EVEN_CLARITY if known else _FIRST_CLARITY))
    return _HEIGHT_WEIGHT / even**2 * math.log(min(height, 1.0) / even)


@step
def _odds_of_likeness(likeness: float) -> float:
    return _LIKENESS_WEIGHT * (max(likeness, _LEAST_LIKENESS) - _EVEN_LIKENESS)


@step
def _read_leads(blend: Blend, at: int, units: Floats1, noise: Floats1, strengths: Floats1) -> None:
    """Fill in one peak's `lead_noise` and `strengths`."""
    for band in range(len(strengths)):
        lead, own = band // 2, blend.noise[band, at] + (blend.weights[band, at] < 1e-6)
        noise[lead] = min(noise[lead], own) if band % 2 else own
        strengths[band] = blend.shares[band, at] * blend.levels[band] * units[lead]


@step
def _likeness(responses: Singles2, at: int, blend: Blend, usual: Floats1, shape: Floats1) -> float:
    """A peak's best correlation with the usual beat. Its `shape` is read at that alignment."""
    best, tried, trust = -math.inf, np.empty(len(usual)), np.empty(len(usual))
    for k in range(len(trust)):
        trust[k] = blend.weights[2 * (k // SHAPE_VALUES) + k % WAVELETS // 2, at]
    for centre in range(at - _ALIGNMENTS, at + _ALIGNMENTS + 1):
        _read_shape(responses, centre, blend.levels, tried)
        fit = _weighted(trust, tried, usual)
        if fit > best:
            best = fit
            put(shape, tried)
    return best / math.sqrt(_weighted(trust, shape, shape) * _weighted(trust, usual, usual) + 1e-30)


@step
def _read_shape(responses: Singles2, centre: int, levels: Floats1, shape: Floats1) -> None:
    k = 0
    for lead in range(len(responses)):
        for probe in _PROBES:
            point = min(max(centre + probe, 0), POINTS - 1)
            for wavelet in range(WAVELETS):
                level = levels[2 * lead + wavelet // 2]
                shape[k], k = responses[lead, WAVELETS * point + wavelet] / level, k + 1


@step
def _weighted(weights: Floats1, first: Floats1, second: Floats1) -> float:
    product = 0.0
    for k in range(len(weights)):
        product += weights[k] * first[k] * second[k]
    return product


@step
def _is_t_wave(blend: Blend, at: int, likely: bool, sharp: Floats1) -> bool:
    """`sharp` holds, by point, the high band of each likely beat so far. This one's is added."""
    low = high = 0.0
    for band in range(0, len(blend.levels), 2):
        low += blend.shares[band, at]
        high += blend.shares[band + 1, at] * blend.levels[band + 1] / blend.levels[band]
    if high < _BLUNT * low:
        return _follows_sharper(sharp, at, max(high / _BLUNTER, _BLUNT * low))
    sharp[at] = high if likely else 0.0
    return False


@step
def _follows_sharper(sharp: Floats1, at: int, needed: float) -> bool:
    for before in range(at - 1, -1, -1):
        since_s = (at - before) * STEP / RATE_HZ
        if since_s >= _T_WAVE_S[1]:
            break
        if since_s > _T_WAVE_S[0] and sharp[before] > needed:
            return True
    return False
