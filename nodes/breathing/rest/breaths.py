"""From the tracked path to the breaths themselves: their wave, and their mean rate."""

import math

import numpy as np

from nodes.breathing.rest.sources.modulations import RATE_HZ
from nodes.kernels import Floats1, Floats2, Singles3, kernel, step
from nodes.kernels.arithmetic import dot, mixed, scale, top_place, total

_RADIANS = 2 * np.pi / 60 / RATE_HZ  # a sample, at one breath a minute
_FAINT = 0.1  # of the rhythm's mean power: where it is fainter, its phase is mostly noise


@kernel
def phase_of(path: Floats1, to_samples: Floats2) -> tuple[Floats1, Floats1]:
    """The rate at each sample, and the phase that it has built up."""
    rates_bpm = mixed(path, to_samples)
    angles, angle = np.empty(len(rates_bpm)), 0.0
    for i in range(len(angles)):
        angles[i] = angle = angle + _RADIANS * rates_bpm[i]
    return rates_bpm, angles


@kernel
def breaths_along(
    rates_bpm: Floats1, angles: Floats1, demodulated: Singles3, trust: Floats1
) -> tuple[float, float, Floats1]:
    """Their rate, how much they wax and wane, and their wave. `demodulated` is of the series
    that have this `trust`."""
    real, imaginary = _joint_envelope(demodulated, trust)
    power = (dot(real, real) + dot(imaginary, imaginary)) / len(angles)
    wave = np.empty(len(angles))
    for i in range(len(angles)):
        wave[i] = real[i] * math.cos(angles[i]) - imaginary[i] * math.sin(angles[i])
    return _counted(rates_bpm, real, imaginary), math.sqrt(abs(power - 1)), wave


@step
def _joint_envelope(demodulated: Singles3, trust: Floats1) -> tuple[Floats1, Floats1]:
    """The series brought into phase and added, each by its ratio of signal to noise. Its mean size
    is 1."""
    reals, imaginaries, samples = demodulated[0], demodulated[1], demodulated.shape[2]
    weights, merits = np.empty(len(trust)), np.empty(len(trust))
    for k in range(len(trust)):
        share = 2 * (dot(reals[k], reals[k]) + dot(imaginaries[k], imaginaries[k])) / samples
        weights[k] = trust[k] / max(1 - share, 0.03)
        merits[k] = weights[k] * share
    leader, real, imaginary, size = top_place(merits), np.zeros(samples), np.zeros(samples), 0.0
    for k in range(len(trust)):
        along = dot(reals[k], reals[leader]) + dot(imaginaries[k], imaginaries[leader])
        across = dot(reals[k], imaginaries[leader]) - dot(imaginaries[k], reals[leader])
        for i in range(samples):
            real[i] += weights[k] * (along * reals[k, i] - across * imaginaries[k, i])
            imaginary[i] += weights[k] * (along * imaginaries[k, i] + across * reals[k, i])
    for i in range(samples):
        size += math.sqrt(real[i] ** 2 + imaginary[i] ** 2) / samples
    scale(real, 1 / (size + 1e-30))
    scale(imaginary, 1 / (size + 1e-30))
    return real, imaginary


@step
def _counted(rates_bpm: Floats1, real: Floats1, imaginary: Floats1) -> float:
    """The mean rate as counting breaths gives it: the path, plus the phase gained against it.

    Half a breath at each end of a window goes uncounted on average, so the ends weigh less.
    """
    samples, rate_bpm, weights = len(real), 0.0, 0.0
    breaths = total(rates_bpm) / (samples * 60 * RATE_HZ)  # a sample
    for i in range(1, samples):
        along = real[i] * real[i - 1] + imaginary[i] * imaginary[i - 1]
        across = imaginary[i] * real[i - 1] - real[i] * imaginary[i - 1]
        size = math.sqrt(along * along + across * across)
        gained = math.atan2(across, along) / _RADIANS * size / (size + _FAINT)
        weight = min(min(i, samples - i) * breaths, 1.0)
        rate_bpm, weights = rate_bpm + weight * (rates_bpm[i] + gained), weights + weight
    return rate_bpm / weights
