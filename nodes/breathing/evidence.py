"""How strongly a window's series speak for each breathing rate, segment by segment."""

from functools import lru_cache

import numpy as np

from bus.records import Floats
from nodes.breathing.spectra import RATES_BPM, WIDTHS_BPM, Bases, ar_spectra

_FLATTEN = 0.5  # share of a series' usual spectral slope taken out: all of it lifts beat noise
_MAX_SLOPE = 2.0  # steeper than this is leakage from a strong tone, not background
_BEAT_LIMIT = 0.55  # breaths a beat at which spectra fade out; beats cannot show more than 0.5
# A rate is credited with the power at its double, up to a multiple of its own. More reads fast
# breathing as half its rate, less reads slow breathing as twice its rate.
_CREDIT, _LOCKED_CREDIT, _AR_CREDIT, _CREDIT_CAP = 0.2, 3.0, 1.5, 2.5
_FULL_PAIR = 0.15  # product of a rate's and its double's half-amplitudes that counts in full
_SLOW_BPM = 10.0  # below it blood-pressure waves mimic breathing, and evidence is discounted
_SHORT_WEIGHT, _AR_WEIGHT = 1.25, 0.5  # the first follows changes; the second sees through noise
_FLOOR = 0.1  # of a flat spectrum: no segment alone can rule a rate out
_FLAT_BPM = 30.0  # spectra are scaled so that one spread evenly over this width is 1

_LOG_RATES = np.log(RATES_BPM / 15)
_SLOWNESS = np.minimum(RATES_BPM / _SLOW_BPM, 1) ** 2
_AT_DOUBLE = np.array(
    [np.interp(2 * RATES_BPM, RATES_BPM, unit, right=0) for unit in np.eye(len(RATES_BPM))]
)
_HAS_DOUBLE = _AT_DOUBLE.any(axis=0)


class Background:
    """Learns how steeply each series' noise falls with rate, and levels its spectra."""

    def __init__(self, count: int) -> None:
        self._sums = np.zeros((2, count))

    def spectra(
        self, series: Floats, at: slice, bases: Bases, interval_s: float, keep: float
    ) -> Floats:
        """By series, segment and rate. After the segments comes the whole window's AR spectrum."""
        visible, slope_fit = _beat_band(round(interval_s, 2))
        short = bases.short_spectra(series) + 1e-12
        sums = self._sums[:, at]
        sums *= keep
        sums[0] += np.log(short.sum(axis=1)) @ slope_fit
        sums[1] += 1
        slopes = np.minimum(np.maximum(sums[0] / sums[1], -_MAX_SLOPE), _MAX_SLOPE)
        spectra = np.concatenate((short, ar_spectra(series)[:, None]), axis=1)
        spectra *= (visible * np.exp(-_FLATTEN * slopes[:, None] * _LOG_RATES))[:, None]
        spectra *= _FLAT_BPM / (spectra @ WIDTHS_BPM)[..., None]
        return spectra


class HarmonicLock:
    """Tells a slow breath's second harmonic from breathing at twice a blood-pressure wave.

    A harmonic keeps its phase against its fundamental from window to window (bicoherence).
    """

    def __init__(self, count: int) -> None:
        self._triples = np.zeros((count, len(RATES_BPM)), np.complex128)
        self._sizes = np.zeros((count, len(RATES_BPM)))

    def __call__(
        self, stack: Floats, trust: Floats, at: slice, bases: Bases, keep: float
    ) -> Floats:
        """For each rate, from 0 to 1. `stack` is the trusted series, then the rows at `at`."""
        count = len(trust)
        once, twice = bases.harmonics(stack)
        once = once[:count]
        # The sign of a learnt series is arbitrary: it is squared, and the rows give the double.
        triple = (trust @ (once * once)) * twice[count:].conj()
        triples, sizes = self._triples[at], self._sizes[at]
        triples *= keep
        triples += triple
        sizes *= keep
        sizes += np.abs(triple)
        steady = np.vecdot(triples, triples, axis=0).real / (
            np.vecdot(sizes, sizes, axis=0) + 1e-99
        )
        pair = trust @ np.abs(once * twice[:count]) / _FULL_PAIR
        return np.asarray(np.minimum(steady * pair, 1) * _HAS_DOUBLE)


def likelihoods(fused: Floats, lock: Floats) -> Floats:
    """By segment and rate, from the fused rows of `Background.spectra`."""
    credit = (_CREDIT + _LOCKED_CREDIT * lock) * np.minimum(fused @ _AT_DOUBLE, _CREDIT_CAP * fused)
    credit[-1] *= _AR_CREDIT
    support = fused + credit + _FLOOR
    whole = support[-1] ** _AR_WEIGHT * _SLOWNESS ** (1 - lock)
    return np.asarray(support[:-1] ** _SHORT_WEIGHT * whole)


@lru_cache(maxsize=256)
def _beat_band(interval_s: float) -> tuple[Floats, Floats]:
    """Which rates beats this far apart can show, and weights that fit a log-log slope to them."""
    visible = 1 / (1 + np.exp(np.minimum(40 * (RATES_BPM * interval_s / 60 - _BEAT_LIMIT), 30)))
    inside = (RATES_BPM >= 5) & (min(30 / interval_s, 45) > RATES_BPM)
    centred = (_LOG_RATES - _LOG_RATES[inside].mean()) * inside
    return visible, centred / (centred @ centred)
