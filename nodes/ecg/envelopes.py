"""How strongly each moment of an ECG resembles a QRS complex, judged from all leads at once."""

import math
from typing import NamedTuple

import numpy as np

from bus.messages.records import Floats
from nodes.ecg.tick_leads import LEAST, LENGTH, RATE_HZ
from nodes.kernels import Floats1, Floats2, Mask2, Singles1, Singles2, Singles3, step, vectorised
from nodes.kernels.arithmetic import add_products, add_scaled, extent, put, running_mean, total

STEP = 2  # envelopes are kept for every second sample
_REACH = 30  # samples on each side that a filter sees
_PIECE = 32  # samples whose responses come from one product, with the two pieces after them
POINTS = (LENGTH - 2 * _PIECE) // STEP  # of a view's envelope
FIRST = 2 * _PIECE - _REACH  # the sample of the first point, if the last is to be the latest
KEPT = slice(FIRST, -_REACH, STEP)
# Wide ventricular beats live in the low band, and so does electrode motion; muscle noise is worst
# in the high band. Centre in Hz and length in samples; both are deaf to 50 and 60 Hz.
_BANDS = ((11.0, 55), (23.0, 41))
WAVELETS = 2 * len(_BANDS)
_NOISE_POINTS = 100  # 0.8 s: fewer follow bursts of noise, but take a beat's own energy for noise
NOISE_FLOOR = 0.1  # of a beat: bands quieter than this count alike, so that odd beats show
_FLAT = 1e12  # caps a usual beat in the unit of a flat view
_WIDE_SHARE, _WIDE_CLARITY = 0.7, 4.0  # more and less find more wide beats, and more tall T waves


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


def _filters() -> Singles2:
    """From the samples under three pieces of a view to the responses, by point and wavelet."""
    wavelets = _wavelets()
    spare = 3 * _PIECE - wavelets.shape[1]
    starts = range(FIRST - _REACH, FIRST - _REACH + _PIECE, STEP)
    shifted = [np.pad(wavelets, ((0, 0), (at, spare - at))) for at in starts]
    return np.concatenate(shifted).T.astype(np.float32, order="C")


_FILTERS = _filters()
_PIECES = np.arange(LENGTH // _PIECE - 2)[:, None] + np.arange(3)


def responses_of(views: Singles3) -> Singles3:
    """By tick and lead, to each wavelet at each point in turn.

    Each view has a product of its own, or its rounding would depend on how many there are.
    """
    spans = views.reshape(-1, LENGTH // _PIECE, _PIECE).take(_PIECES, axis=1)
    return (spans.reshape(len(spans), -1, len(_FILTERS)) @ _FILTERS).reshape(*views.shape[:2], -1)


class Blend(NamedTuple):
    """The mean of all leads' bands, each by how clear it is at that moment."""

    heights: Floats1  # by point, as shares of a usual beat
    # What went into it, by band and point. The weights of a point add up to 1.
    shares: Floats2
    noise: Floats2
    weights: Floats2
    levels: Floats1  # by band: a usual beat in the view's unit


@step
def blended(responses: Singles2, units: Floats1, usual: Floats1, present: Mask2) -> Blend:
    """`usual` is 0 where nothing is known, and `present` is empty where no sample is missing."""
    fields, levels = np.empty((3, len(usual), POINTS)), np.empty(len(usual))
    shares, noise, weights = fields[0], fields[1], fields[2]
    for band in range(len(usual)):
        _envelope(responses[band // 2], band % 2, shares[band])
        levels[band], say = _level_and_say(extent(shares[band])[1], usual[band] / units[band // 2])
        _weigh(shares[band], levels[band], say, noise[band], weights[band])
        for point in range(present.shape[1]):
            weights[band, point] *= present[band // 2, point]
    _normalise(weights)
    return Blend(_heights(shares, noise, weights), shares, noise, weights, levels)


@step
def _level_and_say(top: float, usual: float) -> tuple[float, float]:
    """The height of a beat in a band, and how much the band counts: a dead one would seem clear."""
    level = min(usual, _FLAT)
    level = max(level if level > 0.02 * top else top, LEAST)
    return level, min(3 * top / level, 1.0) ** 4 if top > LEAST else 0.0


@vectorised
def _envelope(responses: Singles1, band: int, into: Floats1) -> None:
    assert len(responses) == WAVELETS * POINTS and len(into) == POINTS and 0 <= band < 2
    for i in range(POINTS):
        even, odd = responses[WAVELETS * i + 2 * band], responses[WAVELETS * i + 2 * band + 1]
        into[i] = math.sqrt(even * even + odd * odd)


@vectorised
def _weigh(shares: Floats1, level: float, say: float, noise: Floats1, weights: Floats1) -> None:
    assert len(shares) == len(noise) == len(weights) == POINTS
    for i in range(POINTS):
        shares[i] *= 1 / level
        noise[i] = math.sqrt(shares[i])
    put(noise, running_mean(noise, _NOISE_POINTS))
    for i in range(POINTS):
        noise[i] *= noise[i]
        weights[i] = say / (noise[i] ** 2 + NOISE_FLOOR**2) ** 2


@vectorised
def _normalise(weights: Floats2) -> None:
    assert weights.shape[1] == POINTS
    whole = np.zeros(POINTS)
    for band in range(len(weights)):
        add_scaled(whole, 1.0, weights[band])
    for band in range(len(weights)):
        for i in range(POINTS):
            weights[band, i] /= whole[i] + 1e-30


@vectorised
def _heights(shares: Floats2, noise: Floats2, weights: Floats2) -> Floats1:
    """A wide beat may show in the low band alone, which therefore counts where it is calm."""
    assert shares.shape == noise.shape == weights.shape and shares.shape[1] == POINTS
    heights, low, calm = np.zeros(POINTS), np.zeros(POINTS), np.zeros(POINTS)
    for band in range(len(weights)):
        low_band = band - band % 2
        add_products(heights, weights[band], shares[band])
        add_products(low, weights[band], shares[low_band])
        add_scaled(calm, _WIDE_CLARITY * total(noise[low_band]) / POINTS, weights[band])
    for i in range(POINTS):
        clear = (low[i] + 1e-12) / (calm[i] + 1e-12)
        wide = _WIDE_SHARE * low[i] * (clear * clear if clear < 1 else 1.0)
        heights[i] = wide if wide > heights[i] else heights[i]
    return heights
