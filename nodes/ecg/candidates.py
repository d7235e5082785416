"""The peaks of one tick's ECG that may be QRS complexes, and their odds."""

import math
from typing import NamedTuple

import numpy as np

from bus.messages.records import Floats
from nodes.ecg import complexes
from nodes.ecg.beat_sequence import HOPELESS
from nodes.ecg.envelopes import FIRST, KEPT, POINTS, STEP, WAVELETS, blended
from nodes.ecg.tick_leads import RATE_HZ, Views
from nodes.kernels import Floats1, Floats2, Mask2, Singles2, kernel, step
from nodes.kernels.arithmetic import put

_MIN_HEIGHT = 0.15  # of a usual beat
_PROBES, _ALIGNMENTS = (-5, 0, 5), 2  # where a shape is read, in points; and how far it may shift
SHAPE_VALUES = len(_PROBES) * WAVELETS  # of each lead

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


def find_peaks(views: Views, tick: int, responses: Singles2, usual: Template | None) -> Peaks:
    """`responses` are the tick's own."""
    leads, known = len(responses), usual is not None
    levels, shape = usual or (np.zeros(2 * leads), np.zeros(SHAPE_VALUES * leads))
    present = views.present[:, tick, KEPT].copy() if tick in views.holed else np.empty((0, 0), bool)
    columns, *arrays = _peaks(
        responses, views.units[tick], present, views.starts_s[tick], known, levels, shape
    )
    places, *lists = columns.T.tolist()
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
) -> tuple[Floats2, Floats2, Floats2, Floats2]:
    """The lists of `Peaks` as the columns of one array, and its arrays."""
    blend, fields, levels = blended(responses, units, usual_levels, present)
    shares, noises, weights = fields[0], fields[1], fields[2]
    most, leads, count = POINTS // 2, len(units), 0
    columns, lead_noise = np.empty((most, 5)), np.empty((most, leads))
    strengths, shapes = np.empty((most, 2 * leads)), np.empty((most, len(usual_shape)))
    sharp = np.zeros(POINTS)  # the high band of each likely beat
    for at in range(1, POINTS - 1):
        height = blend[at]
        if not (height > _MIN_HEIGHT and height > blend[at - 1] and height >= blend[at + 1]):
            continue
        noise, low, high = 0.0, 0.0, 0.0
        for band in range(2 * leads):
            noise += weights[band, at] * noises[band, at]
            strengths[count, band] = shares[band, at] * levels[band] * units[band // 2]
        for lead in range(leads):
            low += shares[2 * lead, at]
            high += shares[2 * lead + 1, at] * levels[2 * lead + 1] / levels[2 * lead]
            lead_noise[count, lead] = min(
                _noise(noises, weights, 2 * lead, at), _noise(noises, weights, 2 * lead + 1, at)
            )
        even = math.hypot(EVEN_HEIGHT, noise * (_EVEN_CLARITY if known else _FIRST_CLARITY))
        odds = _HEIGHT_WEIGHT / even**2 * math.log(min(height, 1.0) / even)
        if odds + _LIKENESS_WEIGHT * (1 - _EVEN_LIKENESS) < HOPELESS:
            continue
        likeness = _likeness(responses, at, levels, weights, usual_shape, shapes[count])
        if known:
            odds += _LIKENESS_WEIGHT * (max(likeness, _LEAST_LIKENESS) - _EVEN_LIKENESS)
        blunt, place = high < _BLUNT * low, float(at * STEP + FIRST)
        sharp[at] = high if odds > 0 and not blunt else 0.0
        t_wave = blunt and _follows_sharper(sharp, at, max(high / _BLUNTER, _BLUNT * low))
        if odds >= HOPELESS and place >= complexes.REACH and not t_wave:
            put(columns[count], (place, start_s + place / RATE_HZ, height, noise, odds))
            count += 1
    return columns[:count], lead_noise[:count], strengths[:count], shapes[:count]


@step
def _noise(noises: Floats2, weights: Floats2, band: int, at: int) -> float:
    return float(noises[band, at] + (weights[band, at] < 1e-6))


@step
def _likeness(
    responses: Singles2, at: int, levels: Floats1, weights: Floats2, usual: Floats1, shape: Floats1
) -> float:
    """A peak's best correlation with the usual beat. Its `shape` is read at that alignment."""
    best, tried, trust = -math.inf, np.empty(len(usual)), np.empty(len(usual))
    for centre in range(at - _ALIGNMENTS, at + _ALIGNMENTS + 1):
        k = 0
        for lead in range(len(responses)):
            for probe in _PROBES:
                point = min(max(centre + probe, 0), POINTS - 1)
                for wavelet in range(WAVELETS):
                    band = 2 * lead + wavelet // 2
                    tried[k] = responses[lead, WAVELETS * point + wavelet] / levels[band]
                    trust[k], k = weights[band, at], k + 1
        fit = _weighted(trust, tried, usual)
        if fit > best:
            best = fit
            put(shape, tried)
    return best / math.sqrt(_weighted(trust, shape, shape) * _weighted(trust, usual, usual) + 1e-30)


@step
def _weighted(weights: Floats1, first: Floats1, second: Floats1) -> float:
    product = 0.0
    for k in range(len(weights)):
        product += weights[k] * first[k] * second[k]
    return product


@step
def _follows_sharper(sharp: Floats1, at: int, needed: float) -> bool:
    for before in range(at - 1, -1, -1):
        since_s = (at - before) * STEP / RATE_HZ
        if since_s >= _T_WAVE_S[1]:
            break
        if since_s > _T_WAVE_S[0] and sharp[before] > needed:
            return True
    return False
