"""From a moving wearer's series to a breathing rate. docs/methods/breathing.md has the steps."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from bus.records import Floats
from nodes.breathing.bands import Singles
from nodes.breathing.effort.series import RATE_HZ, TRUST
from nodes.breathing.rates import RATES_BPM, SEGMENT_S, WIDTHS_BPM, hann
from nodes.breathing.tracker import Tracker, drift, likeliest_path, spread_bpm

_SPAN_S = 15.0  # of a segment's taper: a runner's breathing wanders too much for longer
_SHARES = WIDTHS_BPM / WIDTHS_BPM.sum()
# How long the noise's slope, each series' worth and the best mixture are remembered.
_NOISE_S, _WORTH_S, _MIXTURE_S = 20.0, 100.0, 200.0
_MIX_EVERY_S = 30.0  # how often that mixture is solved for
_LEARNT = 0.4  # share of a series' weight that is its recent worth; the rest is `TRUST`
_RIDGE = 0.1  # of the mean power, added to each series': less fits the last windows' accidents
STRIDE_BPM = 6.0  # this near to the stride, power is what uneven steps have left behind
_CAP = 3.0  # power over noise beyond which more counts for less and less
_GAIN = 0.33  # segments overlap and series share their noise, so evidence is counted at a part
# The search is steered towards rates that go with the heart's: freely within this ratio of the
# usual rate, and at this cost in log odds a segment for each factor of e beyond. It adds nothing
# to the support that a rate needs.
_FREE_RATIO, _STEERING = 1.3, 1.1

# From one segment to the next the rate mostly moves by 4 %, sometimes by 16 %, and rarely jumps.
_STEP = 0.96 * drift(0.04) + 0.04 * drift(0.16) + 0.001 * _SHARES
_ENVELOPE = np.hanning(6 * RATE_HZ + 1)
_NEAR_BPM = 1.5 + 0.04 * RATES_BPM
_LINE = np.array((np.ones(len(RATES_BPM)), RATES_BPM))
_TO_LINE = (_LINE * _SHARES).T @ np.linalg.solve((_LINE * _SHARES) @ _LINE.T, _LINE)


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
        self._noise, self._noise_weight = np.zeros((count, len(RATES_BPM))), 0.0
        self._worth = np.full(count, 0.4)
        self._breathing, self._total = np.zeros((2, count, count), np.complex128)
        self._mixture: np.ndarray | None = None
        self._mixed_s = -math.inf
        self._tracker = Tracker(_STEP)

    def __call__(
        self, start_s: float, series: Singles, heart_bpm: float, stride_bpm: float
    ) -> Estimate:
        elapsed_s, self._last_s = start_s - self._last_s, start_s
        centres_s, waves = _bases(series.shape[1])
        sizes = np.sqrt(np.vecdot(series, series) / series.shape[1])[:, None]
        series = (series / (sizes + 1e-20)).astype(np.float32)
        spectra = (series @ waves).view(np.complex64).reshape(self.count, len(centres_s), -1)
        power = _power(spectra)
        gains = self._levels(power, elapsed_s).astype(np.float32)[:, None]
        spectra *= np.sqrt(gains)
        each = _capped(power * gains)
        weights = (1 - _LEARNT) * TRUST[: self.count] + _LEARNT * self._worth.clip(0, 1.5)
        evidence = (weights @ each.reshape(self.count, -1)).reshape(len(centres_s), -1)
        if self._mixture is None or start_s - self._mixed_s >= _MIX_EVERY_S:
            self._mixture, self._mixed_s = self._best_mixture(), start_s
        if self._mixture is not None:
            mixed = _power(self._mixture @ spectra.reshape(self.count, -1)).reshape(evidence.shape)
            evidence += _capped(mixed * (len(mixed) / ((mixed @ _SHARES).sum() + 1e-20)))
        evidence = _GAIN * (evidence - (evidence @ _SHARES)[:, None])
        at_stride = np.abs(RATES_BPM - stride_bpm) < STRIDE_BPM
        evidence[:, at_stride] = np.minimum(evidence[:, at_stride], 0)
        steered = np.exp(evidence + _steering(heart_bpm))
        chances = self._tracker(start_s + centres_s[None], steered[None])[0]
        path = likeliest_path(chances, _NEAR_BPM)
        self._learn(spectra, each, chances, min(elapsed_s, 30.0))
        return Estimate(
            float(path.mean()),
            float(spread_bpm(chances, path)),
            float(np.vecdot(chances, evidence).mean()),
            _waveform(series[self._worth.argmax()], centres_s, path),
            np.exp(evidence.mean(axis=0)),
        )

    def _levels(self, power: Floats, elapsed_s: float) -> Floats:
        """The gains of power that make each series' noise level, with a mean of 1."""
        power, keep = power.sum(axis=1) / power.shape[1], math.exp(-elapsed_s / _NOISE_S)
        self._noise = keep * self._noise + np.log(power + 0.02) @ _TO_LINE
        self._noise_weight = keep * self._noise_weight + 1
        gains = np.exp(-self._noise / self._noise_weight)
        return np.asarray(gains / ((power * gains) @ _SHARES + 1e-9)[:, None])

    def _best_mixture(self) -> np.ndarray | None:
        """The complex weights that had most power along the path, for their power at all rates.

        Breathing reaches each series with a delay of its own, and their noises are related.
        """
        if self.count < 2 or not (usual := self._total.trace().real / self.count) > 0:
            return None
        total = self._total + _RIDGE * usual * np.eye(self.count)
        return np.asarray(lapack.zhegv(self._breathing, total)[1][:, -1].conj(), np.complex64)

    def _learn(self, spectra: np.ndarray, each: Floats, chances: Floats, step_s: float) -> None:
        flat, keep = spectra.reshape(self.count, -1), math.exp(-step_s / _MIXTURE_S)
        turned = flat.conj().T
        self._breathing = (
            keep * self._breathing + (flat * chances.ravel().astype(np.float32)) @ turned
        )
        self._total = (
            keep * self._total + (spectra * _SHARES.astype(np.float32)).reshape(flat.shape) @ turned
        )
        worth = each.reshape(flat.shape) @ (chances - _SHARES).ravel() / len(chances)
        self._worth += (1 - math.exp(-step_s / _WORTH_S)) * (worth - self._worth)


def _power(spectra: np.ndarray) -> Floats:
    return np.asarray(spectra.real**2 + spectra.imag**2)


def _capped(power: Floats) -> Floats:
    return np.asarray(_CAP * np.log1p(power / _CAP))


def _steering(heart_bpm: float) -> Floats:
    usual_bpm = max(14 + 0.28 * (heart_bpm - 75), 24.0)
    beyond = np.abs(np.log(RATES_BPM / usual_bpm)) - math.log(_FREE_RATIO)
    return np.asarray(-_STEERING * np.maximum(beyond, 0))


def _waveform(series: Singles, centres_s: Floats, path: Floats) -> Floats:
    """The part of a series that keeps to the path."""
    rates_bpm = np.interp((np.arange(len(series)) + 0.5) / RATE_HZ, centres_s, path)
    carrier = np.exp(2j * np.pi / 60 / RATE_HZ * rates_bpm.cumsum())
    envelope = np.convolve(series * carrier.conj(), _ENVELOPE, "same")
    return np.asarray((envelope * carrier).real / (np.abs(envelope).mean() + 1e-300))


@lru_cache(maxsize=8)
def _bases(count: int) -> tuple[Floats, Singles]:
    """The segments' centres, and the matrix from a series to their complex spectra."""
    time_s, segments = (np.arange(count) + 0.5) / RATE_HZ, round(count / RATE_HZ / SEGMENT_S)
    centres_s = (np.arange(segments) - (segments - 1) / 2) * SEGMENT_S + count / RATE_HZ / 2
    tapers = hann((time_s[:, None] - centres_s) / _SPAN_S)
    tapers /= np.sqrt((tapers * tapers).sum(axis=0))
    waves = tapers[:, :, None] * np.exp(-2j * np.pi / 60 * np.outer(time_s, RATES_BPM))[:, None]
    return np.asarray(centres_s), waves.reshape(count, -1).astype(np.complex64).view(np.float32)
