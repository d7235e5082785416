"""How strongly a window's series speak for each breathing rate, segment by segment."""

from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bus.records import Floats
from nodes.breathing.rates import RATES_BPM, WIDTHS_BPM
from nodes.breathing.rest.spectra import Bases, ar_spectra

Places = NDArray[np.intp]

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
_LOG_SLOWNESS = 2 * np.log(np.minimum(RATES_BPM / _SLOW_BPM, 1))
_AT_DOUBLE = np.array(
    [np.interp(2 * RATES_BPM, RATES_BPM, unit, right=0) for unit in np.eye(len(RATES_BPM))]
)
_HAS_DOUBLE = _AT_DOUBLE.any(axis=0)


class Background:
    """Learns how steeply each series' noise falls with rate, and levels its spectra."""

    def __init__(self, count: int) -> None:
        self._sums = np.zeros((count, 2))  # of slopes, and of their weights

    def spectra(
        self,
        series: Floats,
        at: Places,
        bases: Bases,
        spacings_s: list[list[float]],
        keeps: list[float],
    ) -> Floats:
        """By window, series, segment and rate. After the segments comes the AR spectrum."""
        bands = np.array([[_beat_band(round(s, 2)) for s in each] for each in spacings_s])
        spectra = np.concatenate((bases.short_spectra(series), ar_spectra(series)[:, :, None]), 2)
        spectra += 1e-12
        slopes = np.ones((*series.shape[:2], 2))
        slopes[..., 0] = np.vecdot(np.log(spectra[:, :, :-1].sum(axis=2)), bands[:, :, 1])
        sums = _running_sums(self._sums, at, slopes, keeps)
        usual = np.minimum(np.maximum(sums[..., :1] / sums[..., 1:], -_MAX_SLOPE), _MAX_SLOPE)
        spectra *= (bands[:, :, 0] * np.exp(usual * (-_FLATTEN * _LOG_RATES)))[:, :, None]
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
        self, stack: Floats, trust: Floats, at: Places, bases: Bases, keeps: list[float]
    ) -> Floats:
        """By window and rate, from 0 to 1. `stack` is the trusted series, then the rows at `at`."""
        count = len(trust)
        once, twice = bases.at_rates(stack[:, :count], 1), bases.at_rates(stack, 2)
        pair = trust @ np.abs(once * twice[:, :count]) / _FULL_PAIR
        # The sign of a learnt series is arbitrary: it is squared, and the rows give the double.
        triples = (trust @ (once * once)).conj()[:, None] * twice[:, count:]
        sizes = _running_sums(self._sizes, at, np.abs(triples), keeps)
        locked = np.abs(_running_sums(self._triples, at, triples, keeps))
        steady = (locked * locked).sum(axis=1) / ((sizes * sizes).sum(axis=1) + 1e-99)
        return np.asarray(np.minimum(steady * pair, 1) * _HAS_DOUBLE)


def log_likelihoods(fused: Floats, lock: Floats) -> Floats:
    """By window, segment and rate, from the fused series of `Background.spectra`."""
    credit = np.minimum(fused @ _AT_DOUBLE, _CREDIT_CAP * fused)
    credit *= _CREDIT + _LOCKED_CREDIT * lock[:, None]
    credit[:, -1] *= _AR_CREDIT
    support = np.log(fused + credit + _FLOOR)
    whole = _AR_WEIGHT * support[:, -1] + (1 - lock) * _LOG_SLOWNESS
    return np.asarray(_SHORT_WEIGHT * support[:, :-1] + whole[:, None])


def _running_sums(
    total: NDArray[Any], at: Places, values: NDArray[Any], keeps: list[float]
) -> NDArray[Any]:
    """Turn each window's values into a fading sum up to it. Both arrays are changed in place."""
    last = total[at]
    for value, keep in zip(values, keeps, strict=True):
        value += keep * last
        last = value
    total[at] = last
    return values


@lru_cache(maxsize=256)
def _beat_band(interval_s: float) -> Floats:
    """Which rates beats this far apart can show, and weights that fit a log-log slope to them."""
    visible = 1 / (1 + np.exp(np.minimum(40 * (RATES_BPM * interval_s / 60 - _BEAT_LIMIT), 30)))
    inside = (RATES_BPM >= 5) & (min(30 / interval_s, 45) > RATES_BPM)
    centred = (_LOG_RATES - _LOG_RATES[inside].mean()) * inside
    return np.array([visible, centred / (centred @ centred)])
