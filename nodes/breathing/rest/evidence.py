"""How strongly a window's series speak for each breathing rate, segment by segment."""

import math
from functools import lru_cache

import numpy as np

from bus.messages.records import Floats
from nodes.breathing.rates import RATES_BPM, WIDTHS_BPM
from nodes.breathing.rest.spectra import Bases
from nodes.kernels import Complexes2, Floats1, Floats2, Floats3, Integers1, Singles2, kernel
from nodes.kernels.arithmetic import add_scaled, dot, interpolated, multiply, power_of, scale
from nodes.signals.bands import Singles

# The accuracy benchmark varies five of these, so kernels take those as arguments.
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
_DOUBLES_BPM = 2 * RATES_BPM[RATES_BPM[-1] >= 2 * RATES_BPM]


class Background:
    """Learns how steeply each series' noise falls with rate, and levels its spectra."""

    def __init__(self, count: int) -> None:
        self._sums = np.zeros((count, 2))  # of slopes, and of their weights

    def level(self, spectra: Floats, at: Integers1, spacings_s: list[float], keep: float) -> None:
        """In place. `spacings_s` says how far apart each series' samples were taken."""
        bands = _beat_bands(tuple([round(100 * spacing_s) for spacing_s in spacings_s]))
        _level(spectra, bands, self._sums, at, keep, _FLATTEN)


@kernel
def _level(
    spectra: Floats3, bands: Floats3, sums: Floats2, at: Integers1, keep: float, flatten: float
) -> None:
    for k in range(len(spectra)):
        mean, gains, slope = np.zeros(len(RATES_BPM)), np.empty(len(RATES_BPM)), 0.0
        for segment in range(spectra.shape[1] - 1):
            add_scaled(mean, 1.0, spectra[k, segment])
        for rate in range(len(RATES_BPM)):
            if bands[k, 1, rate]:
                slope += bands[k, 1, rate] * math.log(mean[rate])
        own = sums[at[k]]
        own[0], own[1] = keep * own[0] + slope, keep * own[1] + 1
        usual = min(max(own[0] / own[1], -_MAX_SLOPE), _MAX_SLOPE)
        for rate in range(len(RATES_BPM)):
            gains[rate] = bands[k, 0, rate] * math.exp(-flatten * usual * _LOG_RATES[rate])
        for segment in range(spectra.shape[1]):
            multiply(spectra[k, segment], gains)
            scale(spectra[k, segment], _FLAT_BPM / dot(WIDTHS_BPM, spectra[k, segment]))


class HarmonicLock:
    """Tells a slow breath's second harmonic from breathing at twice a blood-pressure wave.

    A harmonic keeps its phase against its fundamental from window to window (bicoherence).
    """

    def __init__(self, count: int) -> None:
        self._triples = np.zeros((count, len(RATES_BPM)), np.complex128)
        self._sizes = np.zeros((count, len(RATES_BPM)))

    def __call__(
        self, stack: Singles, trust: Floats, at: Integers1, bases: Bases, keep: float
    ) -> Floats:
        """By rate, from 0 to 1. `stack` is the trusted series, then the rows at `at`."""
        once, twice = bases.at_rates(stack[: len(trust)], 1), bases.at_rates(stack, 2)
        return _lock(once, twice, trust, self._triples, self._sizes, at, keep, _FULL_PAIR)


@kernel
def _lock(
    once: Singles2,
    twice: Singles2,
    trust: Floats1,
    triples: Complexes2,
    sizes: Floats2,
    at: Integers1,
    keep: float,
    full_pair: float,
) -> Floats1:
    rates = len(RATES_BPM)
    lock = np.zeros(rates)
    for rate in range(len(_DOUBLES_BPM)):
        pair, squares, locked, whole = 0.0, 0j, 0.0, 1e-99
        for k in range(len(trust)):
            single = complex(float(once[k, rate]), float(once[k, rates + rate]))
            double = complex(float(twice[k, rate]), float(twice[k, rates + rate]))
            pair += trust[k] * math.sqrt(power_of(single) * power_of(double))
            squares += trust[k] * single * single
        # The sign of a learnt series is arbitrary: it is squared, and the rows give the double.
        for k in range(len(at)):
            row, own = twice[len(trust) + k], at[k]
            triple = squares.conjugate() * complex(float(row[rate]), float(row[rates + rate]))
            triples[own, rate] = keep * triples[own, rate] + triple
            sizes[own, rate] = keep * sizes[own, rate] + math.sqrt(power_of(triple))
            locked, whole = locked + power_of(triples[own, rate]), whole + sizes[own, rate] ** 2
        lock[rate] = min(locked / whole * pair / full_pair, 1.0)
    return lock


def log_likelihoods(fused: Floats, lock: Floats) -> Floats:
    """By segment and rate, from the mean of the series' levelled spectra."""
    return _log_likelihoods(fused, lock, _CREDIT, _SHORT_WEIGHT, _AR_WEIGHT)


@kernel
def _log_likelihoods(
    fused: Floats2, lock: Floats1, least_credit: float, short_weight: float, ar_weight: float
) -> Floats2:
    support, segments = np.empty(fused.shape), len(fused) - 1
    for k in range(len(fused)):
        doubles = interpolated(_DOUBLES_BPM, RATES_BPM, fused[k])
        for rate in range(len(lock)):
            credit = min(doubles[rate], _CREDIT_CAP * fused[k, rate]) if rate < len(doubles) else 0
            credit *= (least_credit + _LOCKED_CREDIT * lock[rate]) * (
                1 if k < segments else _AR_CREDIT
            )
            support[k, rate] = math.log(fused[k, rate] + credit + _FLOOR)
    for rate in range(len(lock)):
        whole = ar_weight * support[segments, rate] + (1 - lock[rate]) * _LOG_SLOWNESS[rate]
        for k in range(segments):
            support[k, rate] = short_weight * support[k, rate] + whole
    return support[:segments]


@lru_cache(maxsize=256)
def _beat_bands(centiseconds: tuple[int, ...]) -> Floats:
    return np.array([_beat_band(count / 100) for count in centiseconds])


@lru_cache(maxsize=256)
def _beat_band(interval_s: float) -> Floats:
    """Which rates beats this far apart can show, and weights that fit a log-log slope to them."""
    visible = 1 / (1 + np.exp(np.minimum(40 * (RATES_BPM * interval_s / 60 - _BEAT_LIMIT), 30)))
    inside = (RATES_BPM >= 5) & (min(30 / interval_s, 45) > RATES_BPM)
    centred = (_LOG_RATES - _LOG_RATES[inside].mean()) * inside
    return np.array([visible, centred / (centred @ centred)])
