"""Complex short-time spectra of a moving wearer's series.

Spectra have a row for each series' real parts and then one for each one's imaginary parts. A row
runs through the rates of each segment in turn.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from bus.messages.records import Floats
from nodes.breathing.effort.series import RATE_HZ
from nodes.breathing.rates import RATES_BPM, SEGMENT_S, WIDTHS_BPM, hann
from nodes.kernels import (
    Complexes1,
    Complexes2,
    Floats1,
    Floats2,
    Integers1,
    Singles1,
    Singles2,
    kernel,
    step,
    vectorised,
)
from nodes.kernels.arithmetic import dot
from nodes.signals.bands import Singles, stretches

_SPAN_S = 15.0  # of a segment's taper: a runner's breathing wanders too much for longer
SHARES = WIDTHS_BPM / WIDTHS_BPM.sum()
_LINE = np.array((np.ones(len(RATES_BPM)), RATES_BPM))
_TO_LINE = np.linalg.solve((_LINE * SHARES) @ _LINE.T, _LINE * SHARES)  # its level and slope
_NOISE_S = 20.0  # how long the noise's slope is remembered


class LevelSpectra:
    """Takes one subject's windows in order."""

    def __init__(self, count: int) -> None:
        self._noise, self._weight = np.zeros((count, 2)), 0.0

    def __call__(self, series: Singles, elapsed_s: float) -> tuple[Floats, Singles, Singles]:
        """The segments' centres, the spectra, and by series their power."""
        centres_s, firsts, waves, sizes = _bases(series.shape[1])
        sums = stretches(series, firsts, len(waves)) @ waves
        keep = math.exp(-elapsed_s / _NOISE_S)
        self._weight = keep * self._weight + 1
        return centres_s, *_levelled(sums, series, sizes, self._noise, keep, self._weight)


class _Level(NamedTuple):
    spectra: Singles2
    power: Singles2  # by series


@kernel
def _levelled(
    sums: Singles2, series: Singles2, sizes: Floats1, noise: Floats2, keep: float, weight: float
) -> _Level:
    """With each series' noise made level, and a mean power of 1.

    `noise` is the fading sum of the lines through the log of its power, and `weight` their count.
    """
    count, segments, rates = len(series), len(sizes), len(RATES_BPM)
    spectra = np.empty((2 * count, segments * rates), np.float32)
    power = np.empty((count, segments * rates), np.float32)
    for k in range(count):
        own = sums[k * segments : (k + 1) * segments]
        unit = 1 / (math.sqrt(dot(series[k], series[k]) / series.shape[1]) + 1e-20)
        mean = _mean_power(own, unit, sizes)
        _learn_noise(noise[k], keep, mean)
        gains, usual = _levelling(noise[k], weight, mean)
        for segment in range(segments):
            at = slice(segment * rates, (segment + 1) * rates)
            factor = unit / sizes[segment] / math.sqrt(usual)
            real, imaginary = spectra[k, at], spectra[count + k, at]
            _amplify(own[segment], gains, factor, real, imaginary, power[k, at])
    return _Level(spectra, power)


@step
def _mean_power(sums: Singles2, unit: float, sizes: Floats1) -> Floats1:
    """By rate, over one series' segments."""
    mean = np.zeros(len(RATES_BPM))
    for segment in range(len(sizes)):
        _add_power(mean, (unit / sizes[segment]) ** 2 / len(sizes), sums[segment])
    return mean


@step
def _learn_noise(line: Floats1, keep: float, power: Floats1) -> None:
    logs = np.empty(len(power))
    for rate in range(len(power)):
        logs[rate] = math.log(power[rate] + 0.02)
    for term in range(2):
        line[term] = keep * line[term] + dot(_TO_LINE[term], logs)


@step
def _levelling(line: Floats1, weight: float, power: Floats1) -> tuple[Floats1, float]:
    """The gains that undo the noise's slope, and the mean power that they leave."""
    gains, usual = np.empty(len(power)), 1e-9
    for rate in range(len(power)):
        gains[rate] = math.exp(-(line[0] + line[1] * RATES_BPM[rate]) / (2 * weight))
        usual += power[rate] * gains[rate] ** 2 * SHARES[rate]
    return gains, usual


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


def power_of_mixture(mixture: Complexes1, spectra: Singles) -> Singles:
    """With a mean of 1."""
    real, imaginary = _as_matrix(mixture) @ spectra
    power: Singles = real * real + imaginary * imaginary
    segments = len(power) // len(RATES_BPM)
    return power * (segments / (float(power @ tiled_shares(segments)) + 1e-20))


@kernel
def _as_matrix(mixture: Complexes1) -> Singles2:
    count = len(mixture)
    matrix = np.empty((2, 2 * count), np.float32)
    for k in range(count):
        matrix[0, k], matrix[0, count + k] = mixture[k].real, -mixture[k].imag
        matrix[1, k], matrix[1, count + k] = mixture[k].imag, mixture[k].real
    return matrix


@kernel
def add_cross_spectra(sums: Complexes2, keep: float, products: Singles2) -> None:
    """From the `products` of the rows of spectra."""
    count = len(sums)
    for i in range(count):
        for j in range(count):
            real = products[i, j] + products[count + i, count + j]
            imaginary = products[count + i, j] - products[i, count + j]
            sums[i, j] = keep * sums[i, j] + complex(real, imaginary)


@lru_cache(maxsize=8)
def tiled_shares(segments: int) -> Singles:
    return np.tile(SHARES, segments).astype(np.float32)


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
