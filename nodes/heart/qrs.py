"""Where in a stretch of ECG a QRS complex may be, judged from all leads at once."""

from bisect import bisect_left, bisect_right
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import uniform_filter1d

from bus.records import Floats
from nodes.heart import complexes
from nodes.heart.rhythm import HOPELESS
from nodes.heart.views import LEAST, LENGTH, RATE_HZ, Singles, Views

_STEP = 2  # envelopes are kept for every second sample
_REACH = 30  # samples on each side that a filter sees
_PIECE = 32  # samples whose responses come from one product, with the two pieces after them
_POINTS = (LENGTH - 2 * _PIECE) // _STEP  # of a view's envelope
_FIRST = 2 * _PIECE - _REACH  # the sample of the first point, if the last is to be the latest
# Wide ventricular beats live in the low band, and so does electrode motion; muscle noise is worst
# in the high band. Centre in Hz and length in samples; both are deaf to 50 and 60 Hz.
_BANDS = ((11.0, 55), (23.0, 41))
_NOISE_POINTS = 100  # 0.8 s: fewer follow bursts of noise, but take a beat's own energy for noise
NOISE_FLOOR = 0.1  # of a beat: bands quieter than this count alike, so that odd beats show
_FLAT = 1e12  # caps a usual beat in the unit of a flat view, for single precision
_MIN_HEIGHT = 0.15  # of a usual beat
# Where a peak's shape is read, in steps, at each of five alignments.
_PROBES = np.arange(-2, 3)[:, None] + np.array([-5, 0, 5])
_BAND_OF = np.tile(np.arange(len(_BANDS)).repeat(2), _PROBES.shape[1])  # each value of one lead
_EVERY_POINT = np.arange(_POINTS)[:, None, None]
_AROUND = np.clip(_PROBES, -_EVERY_POINT, _POINTS - 1 - _EVERY_POINT)  # kept within the view

# A peak has even odds of being a beat at about this share of a usual beat, or at this many times
# the noise if that is more. Lower finds small beats, and takes P waves and noise for beats.
EVEN_HEIGHT, _EVEN_CLARITY = 0.25, 1.8
_FIRST_CLARITY = 3.2  # the same while nothing is known of the beats, so that noise is not learnt
_WIDE_SHARE, _WIDE_CLARITY = 0.7, 4.0  # more and less find more wide beats, and more tall T waves
_HEIGHT_WEIGHT = 1.7  # higher heeds height more, and rhythm and shape less
# Likeness above the first figure counts for a peak. Lack of it counts only down to the second,
# for ventricular beats are beats too.
_EVEN_LIKENESS, _LEAST_LIKENESS, _LIKENESS_WEIGHT = 0.65, 0.3, 6.0
# However tall, a peak is a T wave if it comes this soon after a likely beat, and its high band is
# under this share of its own low band and of that beat's high band. Later would lose early
# ventricular beats, which are as blunt.
_T_WAVE_S, _BLUNT, _BLUNTER = (0.12, 0.4), 0.25, 0.4


def _wavelets() -> Floats:
    """A cosine and a sine wavelet for each band, blind to offset and slope."""
    at = np.arange(-_REACH, _REACH + 1)
    rows = []
    for centre_hz, length in _BANDS:
        taper = np.pad(np.hanning(length), _REACH - length // 2)
        angle = 2 * np.pi * centre_hz * at / RATE_HZ
        even, odd = taper * np.cos(angle), taper * np.sin(angle)
        rows.append(even - taper * even.sum() / taper.sum())
        rows.append(odd - taper * at * (odd @ at) / (taper @ at**2))
    return np.array(rows)


def _filters() -> Singles:
    """From the samples under three pieces of a view to the responses, by point and wavelet."""
    wavelets = _wavelets()
    spare = 3 * _PIECE - wavelets.shape[1]
    starts = range(_FIRST - _REACH, _FIRST - _REACH + _PIECE, _STEP)
    shifted = [np.pad(wavelets, ((0, 0), (at, spare - at))) for at in starts]
    return np.concatenate(shifted).T.astype(np.float32, order="C")


_FILTERS = _filters()
_PIECES = np.arange(LENGTH // _PIECE - 2)[:, None] + np.arange(3)


class Template(NamedTuple):
    """The usual beat."""

    levels: Floats  # its height in each band of each lead
    shape: Floats  # by lead, probe and wavelet


class Peaks(NamedTuple):
    """Candidate beats of some ticks, in order. Heights and noise are shares of a usual beat."""

    bounds: list[int]  # each tick's first peak, and the end of the last tick's
    places: list[int]  # in samples from the start of the tick's view
    times_s: list[float]
    heights: list[float]
    clarities: list[float]  # height over noise
    odds: list[float]  # the log odds of being a beat, leaving timing aside
    lead_noise: list[list[float]]  # by peak and lead, if there is more than one
    strengths: Floats  # by peak and band, in the leads' own units
    shapes: Floats  # by peak, each as a template has it
    noise: Floats


def find_peaks(views: Views, ticks: slice, usual: Template | None) -> Peaks:
    """The peaks of the blended envelopes, and their odds.

    Sums are taken a tick or a peak at a time, never in one product over all of them, whose
    rounding would depend on how many there are.
    """
    parts, envelopes = _envelopes(views.values[:, ticks])
    units = views.units[:, ticks].repeat(2, axis=0)
    levels = tops = envelopes.max(axis=2, keepdims=True)  # for a band that has shown no beats
    if usual:
        levels = np.minimum(usual.levels[:, None, None] / units, _FLAT).astype(np.float32)
        levels = np.where(levels > 0.02 * tops, levels, tops)
    levels = np.maximum(levels, LEAST)
    say = np.minimum(3 * tops / levels, 1.0) ** 4 * (tops > LEAST)  # a dead band would seem clear
    if views.holed:
        say = say * views.present[:, ticks, _FIRST:-_REACH:_STEP].repeat(2, axis=0)
    blend, fields = _blended(envelopes, levels, say)

    at = _summits(blend)
    tick, point = np.divmod(at, _POINTS)
    at_peaks = fields.reshape(3, len(tops), -1).take(at, axis=2).swapaxes(1, 2)
    shares, band_noise, weights = at_peaks.astype(np.float64, order="C")
    heights, noise = blend.take(at).astype(np.float64), np.vecdot(weights, band_noise)
    even = np.hypot(EVEN_HEIGHT, noise * (_EVEN_CLARITY if usual else _FIRST_CLARITY))
    odds = _HEIGHT_WEIGHT / even**2 * np.log(np.minimum(heights, 1.0) / even)
    shapes = _shapes(parts, _AROUND.take(point, axis=0) + at[:, None, None])
    likeness, shapes = _likeness(shapes, levels[..., 0].T.take(tick, axis=0), weights, usual)
    if usual:
        odds += _LIKENESS_WEIGHT * (np.maximum(likeness, _LEAST_LIKENESS) - _EVEN_LIKENESS)

    levels = (levels * units)[..., 0].T.take(tick, axis=0)
    places, strengths = point * _STEP + _FIRST, shares * levels
    hopeful = (odds >= HOPELESS) & (places >= complexes.REACH)
    for index in _t_waves(tick, places, odds, strengths, levels):
        hopeful[index] = False
    kept = hopeful.nonzero()[0]
    tick, places, heights, noise = tick[kept], places[kept], heights[kept], noise[kept]
    strengths = strengths.take(kept, axis=0)
    return Peaks(
        tick.searchsorted(np.arange(len(blend) + 1)).tolist(),
        places.tolist(),
        (views.starts_s[ticks][tick] + places / RATE_HZ).tolist(),
        heights.tolist(),
        (heights / noise).tolist(),
        odds[kept].tolist(),
        _lead_noise(band_noise[kept], weights[kept]) if len(views.values) > 1 else [],
        strengths,
        shapes.take(kept, axis=0),
        noise,
    )


def _envelopes(leads: Singles) -> tuple[Singles, Singles]:
    """The responses by lead, tick, point and wavelet; their envelopes by band, tick and point."""
    pieces = leads.reshape(-1, LENGTH // _PIECE, _PIECE)
    spans = pieces.take(_PIECES, axis=1).reshape(len(pieces), -1, len(_FILTERS))
    parts = (spans @ _FILTERS).reshape(*leads.shape[:2], _POINTS, -1)
    envelopes = np.abs(parts.view(np.complex64)).transpose(0, 3, 1, 2).copy()
    return parts, envelopes.reshape(-1, leads.shape[1], _POINTS)


def _blended(envelopes: Singles, levels: Singles, say: Singles) -> tuple[Singles, Singles]:
    """The mean of all bands, each by how clear it is at that moment; and what went into it."""
    shares, noise, weights = fields = np.empty((3, *envelopes.shape), np.float32)
    np.divide(envelopes, levels, out=shares)
    uniform_filter1d(np.sqrt(shares), _NOISE_POINTS, output=noise)
    noise *= noise
    np.divide(say, (noise * noise + NOISE_FLOOR**2) ** 2, out=weights)
    weights /= weights.sum(axis=0) + 1e-30
    return np.maximum((weights * shares).sum(axis=0), _wide(shares, noise, weights)), fields


def _wide(shares: Singles, noise: Singles, weights: Singles) -> Singles:
    """Heights in the low band alone, where that is calm: a wide beat may show nowhere else."""
    heights = calm = np.float32(1e-12)
    for low in range(0, len(shares), len(_BANDS)):
        trust = weights[low] + weights[low + 1]
        heights = heights + trust * shares[low]
        calm = calm + trust * (noise[low].sum(axis=1, keepdims=True) * (_WIDE_CLARITY / _POINTS))
    return np.asarray(_WIDE_SHARE * heights * np.minimum(heights / calm, 1) ** 2)


def _summits(blend: Singles) -> NDArray[np.intp]:
    """The local maxima that are high enough, counted through all views."""
    line, summits = blend.ravel(), np.zeros(blend.size, bool)
    summits[1:-1] = (line[1:-1] > np.maximum(line[:-2], _MIN_HEIGHT)) & (line[1:-1] >= line[2:])
    summits[::_POINTS] = summits[_POINTS - 1 :: _POINTS] = False
    return summits.nonzero()[0]


def _lead_noise(noise: Floats, weights: Floats) -> list[list[float]]:
    """By peak and lead, that of the quieter band; above 1 where neither counts."""
    noise = noise + (weights < 1e-6)
    quieter: list[list[float]] = np.minimum(noise[:, ::2], noise[:, 1::2]).tolist()
    return quieter


def _shapes(parts: Singles, probes: NDArray[np.intp]) -> Floats:
    """By peak and alignment, the responses at its probes: by lead, probe and wavelet."""
    found = parts.reshape(len(parts), -1, parts.shape[3]).take(probes, axis=1)
    shapes = found.transpose(1, 2, 0, 3, 4).astype(np.float64, order="C")
    return shapes.reshape(*probes.shape[:2], len(parts) * len(_BAND_OF))


def _likeness(
    shapes: Floats, levels: Singles, weights: Floats, usual: Template | None
) -> tuple[Floats, Floats]:
    """Each peak's best correlation with the usual beat, and its shape at that alignment."""
    bands = _bands_of(weights.shape[1])
    trust, levels = weights.take(bands, axis=1), levels.take(bands, axis=1)
    if not usual:
        return np.zeros(len(shapes)), shapes[:, 0] / levels
    sought = usual.shape * trust
    fits = np.vecdot(shapes, (sought / levels)[:, None])
    best = fits.argmax(axis=1) + np.arange(0, fits.size, len(_PROBES))
    shapes = shapes.reshape(-1, len(bands)).take(best, axis=0) / levels
    sizes = np.vecdot(shapes * trust, shapes) * np.vecdot(sought, usual.shape)
    return fits.take(best) / np.sqrt(sizes + 1e-30), shapes


@cache
def _bands_of(count: int) -> NDArray[np.intp]:
    """To which of so many bands each value of a shape belongs."""
    return (np.arange(0, count, len(_BANDS))[:, None] + _BAND_OF).ravel()


def _t_waves(
    ticks: NDArray[np.intp],
    places: NDArray[np.intp],
    odds: Floats,
    strengths: Floats,
    levels: Floats,
) -> list[int]:
    """Which peaks are blunt waves that closely follow a sharp beat."""
    scales = 1 / levels[:, ::2]
    limits = _BLUNT * np.vecdot(strengths[:, ::2], scales)
    highs = np.vecdot(strengths[:, 1::2], scales)
    blunt = highs < limits
    if not (suspects := (blunt & (odds >= HOPELESS)).nonzero()[0].tolist()):
        return []
    times_s = ((places + 2 * LENGTH * ticks) / RATE_HZ).tolist()  # views are laid well apart
    beat_highs = (highs * ((odds > 0) & ~blunt)).tolist()
    needed = np.maximum(highs / _BLUNTER, limits).tolist()
    waves = []
    for index in suspects:
        first = bisect_right(times_s, times_s[index] - _T_WAVE_S[1], 0, index)
        last = bisect_left(times_s, times_s[index] - _T_WAVE_S[0], first, index)
        if first < last and max(beat_highs[first:last]) > needed[index]:
            waves.append(index)
    return waves
