"""From a moving wearer's series to a breathing rate. docs/methods/breathing.md has the steps."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from bus.records import Floats
from nodes.breathing.bands import Singles, stretches
from nodes.breathing.effort.series import RATE_HZ, TRUST
from nodes.breathing.rates import RATES_BPM, SEGMENT_S, WIDTHS_BPM, hann
from nodes.breathing.tracker import Tracker, drift, likeliest_path, nearness
from nodes.kernels import (
    Complexes1,
    Complexes2,
    Floats1,
    Floats2,
    Integers1,
    Singles1,
    Singles2,
    kernel,
    vectorised,
)
from nodes.kernels.arithmetic import dot, interpolated, scale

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
_NEAR = nearness(1.5 + 0.04 * RATES_BPM)
_LINE = np.array((np.ones(len(RATES_BPM)), RATES_BPM))
_TO_LINE = np.linalg.solve((_LINE * _SHARES) @ _LINE.T, _LINE * _SHARES)  # its level and slope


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
        self._noise, self._noise_weight = np.zeros((count, 2)), 0.0
        self._worth = np.full(count, 0.4)
        self._breathing, self._total = np.zeros((2, count, count), np.complex128)
        self._mixture: np.ndarray | None = None
        self._mixed_s = -math.inf
        self._tracker = Tracker(_STEP)

    def __call__(
        self, start_s: float, series: Singles, heart_bpm: float, stride_bpm: float
    ) -> Estimate:
        elapsed_s, self._last_s = start_s - self._last_s, start_s
        centres_s, firsts, waves, sizes = _bases(series.shape[1])
        sums = stretches(series, firsts, len(waves)) @ waves
        keep = math.exp(-elapsed_s / _NOISE_S)
        self._noise_weight = keep * self._noise_weight + 1
        spectra, power = _levelled(sums, series, sizes, self._noise, keep, self._noise_weight)
        each = _capped(power)
        if self._mixture is None or start_s - self._mixed_s >= _MIX_EVERY_S:
            self._mixture, self._mixed_s = self._best_mixture(), start_s
        weights = (1 - _LEARNT) * TRUST[: self.count] + _LEARNT * self._worth.clip(0, 1.5)
        summed = weights.astype(np.float32) @ each
        if self._mixture is not None:
            summed += _capped(_power_of_mixture(self._mixture, spectra))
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
        keep, shares = math.exp(-step_s / _MIXTURE_S), _shares(len(chances))
        along = chances.astype(np.float32).ravel()
        _add_cross_spectra(self._breathing, keep, (spectra * along).dot(spectra.T))
        _add_cross_spectra(self._total, keep, (spectra * shares).dot(spectra.T))
        worth = each @ (along - shares) / len(chances)
        self._worth += (1 - math.exp(-step_s / _WORTH_S)) * (worth - self._worth)


# Below, spectra have a row for each series' real parts and then one for its imaginary parts, and
# run through the rates of each segment in turn.


@kernel
def _levelled(
    sums: Singles2, series: Singles2, sizes: Floats1, noise: Floats2, keep: float, weight: float
) -> tuple[Singles2, Singles2]:
    """The spectra and their power, with each series' noise made level and a mean of 1.

    `noise` is the fading sum of the lines through the log of its power, and `weight` their count.
    """
    count, segments, rates = len(series), len(sizes), len(RATES_BPM)
    spectra = np.empty((2 * count, segments * rates), np.float32)
    power, gains = np.empty((count, segments * rates), np.float32), np.empty(rates)
    for k in range(count):
        unit = 1 / (math.sqrt(dot(series[k], series[k]) / series.shape[1]) + 1e-20)
        own, mean = sums[k * segments : (k + 1) * segments], np.zeros(rates)
        for segment in range(segments):
            _add_power(mean, (unit / sizes[segment]) ** 2 / segments, own[segment])
        for rate in range(rates):
            gains[rate] = math.log(mean[rate] + 0.02)
        for term in range(2):
            noise[k, term] = keep * noise[k, term] + dot(_TO_LINE[term], gains)
        usual = 1e-9
        for rate in range(rates):
            gains[rate] = math.exp(-(noise[k, 0] + noise[k, 1] * RATES_BPM[rate]) / (2 * weight))
            usual += mean[rate] * gains[rate] ** 2 * _SHARES[rate]
        for segment in range(segments):
            at = slice(segment * rates, (segment + 1) * rates)
            factor = unit / sizes[segment] / math.sqrt(usual)
            _amplify(
                own[segment], gains, factor, spectra[k, at], spectra[count + k, at], power[k, at]
            )
    return spectra, power


@vectorised
def _add_power(into: Floats1, factor: float, parts: Singles1) -> None:
    assert len(parts) == 2 * len(into)
    for i in range(len(into)):
        into[i] += factor * (float(parts[i]) ** 2 + float(parts[len(into) + i]) ** 2)


@vectorised
def _amplify(
    parts: Singles1,
    gains: Floats1,
    factor: float,
    real: Singles1,
    imaginary: Singles1,
    power: Singles1,
) -> None:
    assert len(parts) // 2 == len(gains) == len(real) == len(imaginary) == len(power)
    for i in range(len(gains)):
        real[i] = parts[i] * gains[i] * factor
        imaginary[i] = parts[len(gains) + i] * gains[i] * factor
        power[i] = real[i] * real[i] + imaginary[i] * imaginary[i]


def _capped(power: Singles) -> Singles:
    return np.asarray(_CAP * np.log1p(power / _CAP))


def _power_of_mixture(mixture: Complexes1, spectra: Singles) -> Singles:
    """With a mean of 1."""
    real, imaginary = _as_matrix(mixture) @ spectra
    power: Singles = real * real + imaginary * imaginary
    segments = len(power) // len(RATES_BPM)
    return power * (segments / (float(power @ _shares(segments)) + 1e-20))


@kernel
def _as_matrix(mixture: Complexes1) -> Singles2:
    count = len(mixture)
    matrix = np.empty((2, 2 * count), np.float32)
    for k in range(count):
        matrix[0, k], matrix[0, count + k] = mixture[k].real, -mixture[k].imag
        matrix[1, k], matrix[1, count + k] = mixture[k].imag, mixture[k].real
    return matrix


@kernel
def _add_cross_spectra(sums: Complexes2, keep: float, products: Singles2) -> None:
    """From the `products` of the rows of spectra."""
    count = len(sums)
    for i in range(count):
        for j in range(count):
            real = products[i, j] + products[count + i, count + j]
            imaginary = products[count + i, j] - products[i, count + j]
            sums[i, j] = keep * sums[i, j] + complex(real, imaginary)


@kernel
def _evidence(summed: Singles1, stride_bpm: float, heart_bpm: float) -> tuple[Floats2, Floats2]:
    """Log likelihoods by segment and rate; and the same, steered."""
    rates, usual_bpm = len(RATES_BPM), max(14 + 0.28 * (heart_bpm - 75), 24.0)
    evidence, steering = np.empty((len(summed) // rates, rates)), np.empty(rates)
    for rate in range(rates):
        beyond = abs(math.log(RATES_BPM[rate] / usual_bpm)) - math.log(_FREE_RATIO)
        steering[rate] = -_STEERING * max(beyond, 0.0)
    steered = np.empty(evidence.shape)
    for segment in range(len(evidence)):
        own, mean = summed[segment * rates : (segment + 1) * rates], 0.0
        for rate in range(rates):
            mean += own[rate] * _SHARES[rate]
        for rate in range(rates):
            value = _GAIN * (own[rate] - mean)
            if abs(RATES_BPM[rate] - stride_bpm) < STRIDE_BPM:
                value = min(value, 0.0)
            evidence[segment, rate], steered[segment, rate] = value, value + steering[rate]
    return evidence, steered


@kernel
def _waveform(series: Singles1, centres_s: Floats1, path: Floats1) -> Floats1:
    """The part of a series that keeps to the path."""
    count, reach, angle, size = len(series), len(_ENVELOPE) // 2, 0.0, 0.0
    time_s, carrier, turned = (
        np.empty(count),
        np.empty((2, count)),
        np.zeros((2, count + 2 * reach)),
    )
    for i in range(count):
        time_s[i] = (i + 0.5) / RATE_HZ
    wave = interpolated(time_s, centres_s, path)
    for i in range(count):
        angle += 2 * math.pi / 60 / RATE_HZ * wave[i]
        carrier[0, i], carrier[1, i] = math.cos(angle), math.sin(angle)
        turned[0, reach + i], turned[1, reach + i] = (
            series[i] * carrier[0, i],
            series[i] * carrier[1, i],
        )
    for i in range(count):
        along = dot(_ENVELOPE, turned[0, i : i + len(_ENVELOPE)])
        across = dot(_ENVELOPE, turned[1, i : i + len(_ENVELOPE)])
        wave[i] = along * carrier[0, i] + across * carrier[1, i]
        size += math.sqrt(along * along + across * across) / count
    scale(wave, 1 / (size + 1e-300))
    return wave


@lru_cache(maxsize=8)
def _shares(segments: int) -> Singles:
    return np.tile(_SHARES, segments).astype(np.float32)


@lru_cache(maxsize=8)
def _bases(count: int) -> tuple[Floats, Integers1, Singles, Floats]:
    """The segments' centres and first samples; the matrix from a segment to the real and imaginary
    parts of its spectrum; and the length of the part of its taper that lies in the window."""
    segments, hop = round(count / RATE_HZ / SEGMENT_S), round(SEGMENT_S * RATE_HZ)
    centres = (np.arange(segments) - (segments - 1) / 2) * hop + (count - 1) / 2
    firsts = np.ceil(centres - _SPAN_S * RATE_HZ / 2).astype(np.int64)
    places = np.arange(round(_SPAN_S * RATE_HZ))
    away_s = (firsts[0] + places - centres[0]) / RATE_HZ
    taper, angles = hann(away_s / _SPAN_S), -2 * np.pi / 60 * np.outer(away_s, RATES_BPM)
    waves = taper[:, None] * np.hstack((np.cos(angles), np.sin(angles)))
    inside = (firsts[:, None] + places >= 0) & (firsts[:, None] + places < count)
    return (centres + 0.5) / RATE_HZ, firsts, waves.astype(np.float32), np.sqrt(inside @ taper**2)
