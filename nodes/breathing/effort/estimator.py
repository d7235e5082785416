"""From a moving wearer's series to a breathing rate. docs/methods/breathing.md has the steps."""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from bus.messages.records import Floats
from nodes.breathing.effort.series import RATE_HZ, TRUST
from nodes.breathing.effort.spectra import (
    SHARES,
    LevelSpectra,
    add_cross_spectra,
    power_of_mixture,
    tiled_shares,
)
from nodes.breathing.rates import RATES_BPM
from nodes.breathing.tracker import Tracker, drift, likeliest_path, nearness
from nodes.kernels import Floats1, Floats2, Singles1, kernel, step
from nodes.kernels.arithmetic import add_products, correlated, dot, interpolated, scale
from nodes.signals.bands import Singles

_WORTH_S, _MIXTURE_S = 100.0, 200.0  # how long each series' worth and the best mixture are recalled
_MIX_EVERY_S = 30.0  # how often that mixture is solved for
_LEARNT = 0.4  # share of a series' weight that is its recent worth; the rest is `TRUST`
_RIDGE = 0.1  # of the mean power, added to each series': less fits the last windows' accidents
_STRIDE_BPM = 6.0  # this near to the stride, power is what uneven steps have left behind
_CAP = 3.0  # power over noise beyond which more counts for less and less
_GAIN = 0.33  # segments overlap and series share their noise, so evidence is counted at a part
# The search is steered towards rates that go with the heart's: freely within this ratio of the
# usual rate, and at this cost in log odds a segment for each factor of e beyond. It adds nothing
# to the support that a rate needs.
_FREE_RATIO, _STEERING = 1.3, 1.1

# From one segment to the next the rate mostly moves by 4 %, sometimes by 16 %, and rarely jumps.
_STEP = 0.96 * drift(0.04) + 0.04 * drift(0.16) + 0.001 * SHARES
_ENVELOPE = np.hanning(6 * RATE_HZ + 1)
_NEAR = nearness(1.5 + 0.04 * RATES_BPM)


class Estimate(NamedTuple):
    rate_bpm: float
    spread_bpm: float  # the error that the tracker expects
    support: float  # mean log likelihood ratio of a segment along the path; noise gives 0.3
    waveform: Floats  # at `RATE_HZ`; its sign is arbitrary
    spectrum: Floats  # at `RATES_BPM`


class Estimator:
    """Takes one subject's windows in order, each with the same `count` of series."""

    def __init__(self, count: int) -> None:
        self.count = count
        self._last_s = -math.inf
        self._spectra = LevelSpectra(count)
        self._worth = np.full(count, 0.4)
        self._breathing, self._total = np.zeros((2, count, count), np.complex128)
        self._mixture: np.ndarray | None = None
        self._mixed_s = -math.inf
        self._tracker = Tracker(_STEP)

    def __call__(
        self, start_s: float, series: Singles, heart_bpm: float, stride_bpm: float
    ) -> Estimate:
        elapsed_s, self._last_s = start_s - self._last_s, start_s
        centres_s, spectra, power = self._spectra(series, elapsed_s)
        each = _capped(power)
        if self._mixture is None or start_s - self._mixed_s >= _MIX_EVERY_S:
            self._mixture, self._mixed_s = self._best_mixture(), start_s
        weights = (1 - _LEARNT) * TRUST[: self.count] + _LEARNT * self._worth.clip(0, 1.5)
        summed = weights.astype(np.float32) @ each
        if self._mixture is not None:
            summed += _capped(power_of_mixture(self._mixture, spectra))
        evidence, steered = _evidence(summed, stride_bpm, heart_bpm)
        chances = self._tracker(start_s + centres_s, steered)
        path, spread_bpm = likeliest_path(chances, _NEAR)
        self._learn(spectra, each, chances, min(elapsed_s, 30.0))
        return Estimate(
            sum(path.tolist()) / len(path),
            spread_bpm,
            float(np.vdot(chances, evidence)) / len(path),
            _waveform(series[self._worth.argmax()], centres_s, path),
            np.exp(np.add.reduce(evidence) / len(path)),
        )

    def _best_mixture(self) -> np.ndarray | None:
        """The complex weights that had most power along the path, for their power at all rates.

        Breathing reaches each series with a delay of its own, and their noises are related.
        """
        if self.count < 2 or not (usual := self._total.trace().real / self.count) > 0:
            return None
        total = self._total + _RIDGE * usual * np.eye(self.count)
        return np.asarray(lapack.zhegv(self._breathing, total)[1][:, -1].conj())

    def _learn(self, spectra: Singles, each: Singles, chances: Floats, step_s: float) -> None:
        keep, shares = math.exp(-step_s / _MIXTURE_S), tiled_shares(len(chances))
        along = chances.astype(np.float32).ravel()
        add_cross_spectra(self._breathing, keep, (spectra * along).dot(spectra.T))
        add_cross_spectra(self._total, keep, (spectra * shares).dot(spectra.T))
        worth = each @ (along - shares) / len(chances)
        self._worth += (1 - math.exp(-step_s / _WORTH_S)) * (worth - self._worth)


def _capped(power: Singles) -> Singles:
    return np.asarray(_CAP * np.log1p(power / _CAP))


class _Evidence(NamedTuple):
    """Log likelihoods by segment and rate."""

    plain: Floats2
    steered: Floats2


@kernel
def _evidence(summed: Singles1, stride_bpm: float, heart_bpm: float) -> _Evidence:
    powers, steering = summed.reshape(-1, len(RATES_BPM)), _steering(heart_bpm)
    plain, steered = np.empty(powers.shape), np.empty(powers.shape)
    for segment in range(len(powers)):
        mean = dot(powers[segment], SHARES)
        for rate in range(len(RATES_BPM)):
            value = _GAIN * (powers[segment, rate] - mean)
            if abs(RATES_BPM[rate] - stride_bpm) < _STRIDE_BPM:
                value = min(value, 0.0)
            plain[segment, rate], steered[segment, rate] = value, value + steering[rate]
    return _Evidence(plain, steered)


@step
def _steering(heart_bpm: float) -> Floats1:
    steering, usual_bpm = np.empty(len(RATES_BPM)), max(14 + 0.28 * (heart_bpm - 75), 24.0)
    for rate in range(len(RATES_BPM)):
        beyond = abs(math.log(RATES_BPM[rate] / usual_bpm)) - math.log(_FREE_RATIO)
        steering[rate] = -_STEERING * max(beyond, 0.0)
    return steering


@kernel
def _waveform(series: Singles1, centres_s: Floats1, path: Floats1) -> Floats1:
    """The part of a series that keeps to the path, with a mean size of 1."""
    cosine, sine = _carrier(len(series), centres_s, path)
    along, across = _amplitude(series, cosine), _amplitude(series, sine)
    wave, size = np.empty(len(series)), 0.0
    for i in range(len(series)):
        wave[i] = along[i] * cosine[i] + across[i] * sine[i]
        size += math.sqrt(along[i] ** 2 + across[i] ** 2) / len(series)
    scale(wave, 1 / (size + 1e-300))
    return wave


@step
def _carrier(count: int, centres_s: Floats1, path: Floats1) -> tuple[Floats1, Floats1]:
    """The cosine and sine of a phase that turns at the path's rate."""
    time_s, cosine, sine = np.empty(count), np.empty(count), np.empty(count)
    for i in range(count):
        time_s[i] = (i + 0.5) / RATE_HZ
    rates_bpm, angle = interpolated(time_s, centres_s, path), 0.0
    for i in range(count):
        angle += 2 * math.pi / 60 / RATE_HZ * rates_bpm[i]
        cosine[i], sine[i] = math.cos(angle), math.sin(angle)
    return cosine, sine


@step
def _amplitude(series: Singles1, carrier: Floats1) -> Floats1:
    """How much of the carrier the series holds around each sample."""
    reach = len(_ENVELOPE) // 2
    products = np.zeros(len(series) + 2 * reach)
    add_products(products[reach:-reach], series, carrier)
    return correlated(products, _ENVELOPE)
