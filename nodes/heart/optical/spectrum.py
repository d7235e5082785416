"""What each window of PPG says for and against every heart rate."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.fft import rfft
from scipy.signal.windows import tukey

from bus.messages.records import Floats
from nodes.heart.optical.motion_canceller import MotionCanceller, band_passed
from nodes.kernels import Floats1, Floats2, Floats3, kernel, step
from nodes.kernels.arithmetic import dot, extent, mixed, put, scale, total
from nodes.signals.short_windows import LENGTH, RATE_HZ

_FFT = 1000
STEP_BPM = 60 * RATE_HZ / _FFT
_BINS = np.arange(20, 152)
# A little wider than what is reported, so that a peak there is whole.
RATES_BPM = np.asarray(_BINS * STEP_BPM, np.float64)
_PEAK, _NEAR, _FAR = 2, 6, 20  # in bins: half a peak's width, and where its surroundings lie
BIN_COUNT = 2 * _BINS[-1] + _FAR + 1
_TAPER = tukey(LENGTH + 2, 0.1)[1:-1]  # nearly flat, because every beat should count alike

_MOVING_G = 0.1  # at this RMS acceleration a wearer counts as half moving
# Rates below these are played down: at rest because of breathing, and in motion because the arm
# swings there and the heart is seldom that slow.
_SLOW_STILL_BPM, _SLOW_MOVING_BPM = 40.0, 75.0
_HARMONIC = 1.2  # credit for power at twice the rate: more halves the rate, less doubles it
_FLOOR = 0.03  # of the best rate's support: higher rides out artifacts, lower recovers sooner
_REPEAT_WEIGHT = 14.0  # how firmly a resting pulse that does not repeat at a rate rules it out
_REPEAT_CAP = 0.6  # repeating better earns no more, or alternating beats would halve the rate
_REPEAT_CLARITY = 6.0  # what repeating perfectly adds to clarity: noise has peaks, but no rhythm
_UPSIDE_DOWN = -0.4  # about a channel's correlation with the best one
_BROAD_CLARITY = 1.6  # weight of a peak that deep breaths spread out: more lets drift pass
_SWING = 12  # bins over which it may be spread: more takes in breathing's own side bands
_MIN_SHARE = 0.003  # of the power, at the rate itself: with less, only its harmonic is real
_BESIDE = 4  # bins: a rate further than half of this from the cadence is not the cadence
_STEP_G = 0.05  # RMS movement at a rate: with more, a peak there may be the movement's


def _autocorrelation() -> tuple[Floats, Floats]:
    """From every fourth bin: a weight that favours edges, and the correlation one beat apart."""
    bpm = np.arange(0, BIN_COUNT, 4) * STEP_BPM
    weights = bpm * (bpm > 20)
    overlap = 1 - 60 * RATE_HZ / RATES_BPM / LENGTH
    return weights, weights[:, None] * np.cos(2 * np.pi * bpm[:, None] / RATES_BPM) / overlap


_EDGE_WEIGHTS, _CORRELATIONS = _autocorrelation()
_SLOWNESS = RATES_BPM**-4.0

# The rows of `Evidence.by_rate`: the square of the power at the rate and its double, as a share of
# the best; the likelihood; and the correlation of the pulse with itself one beat later.
SHARPNESS, LIKELIHOOD, REPEAT = range(3)


class Evidence(NamedTuple):
    """What one window holds."""

    by_rate: Floats
    power: Floats  # by bin
    top_bpm: float  # where that is largest
    movement: Floats | None  # by bin, in g squared
    moving: bool
    mean_power: Floats  # by bin, of the channels alike: a peaked one may be all artifact
    sizes: list[float]  # of each channel, in its own unit

    def peak_bpm(self, low_bpm: float, high_bpm: float) -> float:
        """The centre of the strongest line between two rates."""
        first = round(low_bpm / STEP_BPM)
        at = first + int(self.power[first : round(high_bpm / STEP_BPM)].argmax())
        return _centre_bpm(self.power, at, _PEAK)

    def moves_at(self, rate_bpm: float) -> bool:
        """Whether the wearer is known to move at this rate."""
        if self.movement is None:
            return False
        power, at = self.movement.tolist(), round(rate_bpm / STEP_BPM)
        beside = max(power[at - _BESIDE], power[at + _BESIDE])
        return bool(power[at] >= beside and sum(power[at - _PEAK : at + _PEAK + 1]) > _STEP_G**2)


@kernel
def _centre_bpm(power: Floats1, at: int, reach: int) -> float:
    """Of a peak, which is faded out at its skirts."""
    whole = moment = 0.0
    for away in range(-reach, reach + 1):
        part = power[at + away] * min(2 - 2 * abs(away) / (reach + 1), 1.0)
        whole, moment = whole + part, moment + away * part
    return (at + moment / whole) * STEP_BPM


@step
def mean_bpm(power: Floats1, rate_bpm: float) -> float:
    """The centre of the power around a rate.

    At rest, breathing swings the rate and spreads its peak. The centre is then the mean rate.
    """
    at = round(rate_bpm / STEP_BPM)
    return _centre_bpm(power, at, min(_SWING, at // 4))


@step
def clarity_at(power: Floats1, place: int, moving: bool, repeat: float) -> float:
    """How much the rate at this place looks like a pulse: about 2 in noise, 10 in a pulse."""
    at = _BINS[place]
    if _band(power, at, _PEAK) < _MIN_SHARE * total(power):
        return 0.0
    clarity = math.log(_prominence(power, at) * max(_prominence(power, 2 * at), 1.0))
    if not moving:  # bands a third of the rate wide: at the rate, and halfway to its neighbours
        beside = max(_band(power, at // 2, at // 6), _band(power, 3 * at // 2, at // 6))
        clarity = max(clarity, _BROAD_CLARITY * math.log(_band(power, at, at // 6) / beside))
    return clarity + _REPEAT_CLARITY * repeat


@step
def _band(power: Floats1, at: int, reach: int) -> float:
    return total(power[at - reach : at + reach + 1])


@step
def _prominence(power: Floats1, at: int) -> float:
    """A peak's mean over its surroundings', so that the colour of the noise does not matter."""
    below = power[max(at - _FAR, _BINS[0] - _NEAR) : at - _NEAR]
    above = power[at + _NEAR + 1 : at + _FAR + 1]
    around = (total(below) + total(above)) / (len(below) + len(above))
    return _band(power, at, _PEAK) / (2 * _PEAK + 1) / around


def _spectra(windows: Floats, seen: NDArray[np.bool_] | bool = True) -> NDArray[np.complex64]:
    """In single precision, which holds windows of unit size, or in g."""
    padded = np.zeros((*windows.shape[:2], _FFT), np.float32)
    np.multiply(windows, _TAPER, out=padded[..., :LENGTH], where=seen)
    spectra: NDArray[np.complex64] = rfft(padded, overwrite_x=True)[..., :BIN_COUNT]
    return spectra


def _power(spectra: NDArray[np.complexfloating]) -> Floats:
    return np.asarray(np.add(np.abs(spectra) ** 2, 1e-12, dtype=np.float64))


def _combined(spectra: NDArray[np.complex64], power: Floats) -> Floats:
    """The power of all channels added in phase, each weighted by how peaked its spectrum is."""
    if spectra.shape[1] == 1:
        return power[:, 0]
    weights = (power * power).sum(axis=2) / (power.sum(axis=2) + 1.0) ** 2
    best = spectra[np.arange(len(spectra)), weights.argmax(axis=1)]
    agreement = (spectra * best.conj()[:, None]).real.sum(axis=2)
    # A channel that is plainly upside down is turned over, or it would cancel the others.
    weights[agreement < _UPSIDE_DOWN * power.sum(axis=2)] *= -1
    return _power((spectra * weights[..., None]).sum(axis=1))


def power_of(windows: Floats) -> Floats:
    """The spectra of windows of any waveform, in the band of the pulse."""
    return _power(
        _spectra(band_passed(windows / (np.abs(windows).max(axis=-1, keepdims=True) + 1e-150)))
    )


def weigh(
    ppg: Floats, acc: Floats, seen: NDArray[np.bool_], canceller: MotionCanceller
) -> list[Evidence]:
    """Band-passed windows by channel and sample, with zeros in channels that cannot be used.

    `seen` says which samples of the PPG are real.
    """
    movement: list[Floats | None] = [None] * len(ppg)
    size_g = np.zeros(len(ppg))
    if acc.shape[1]:
        size_g = np.sqrt((acc * acc).sum(axis=2).sum(axis=1) / (3 * LENGTH))
        shaking = _power(_spectra(acc)).sum(axis=1)
        movement = list(shaking * (size_g**2 / shaking.sum(axis=1))[:, None])
    spectra = _spectra(canceller(ppg, acc, size_g), seen)
    powers = _power(spectra)
    power = _combined(spectra, powers)
    stirring = (size_g > _MOVING_G / 2).tolist()
    mean_power = power if spectra.shape[1] == 1 else powers.mean(axis=1)
    sizes, tops_bpm = np.sqrt(np.vecdot(ppg, ppg)).tolist(), (STEP_BPM * power.argmax(1)).tolist()
    by_rate = _by_rate(power, size_g, _CORRELATIONS)
    columns = by_rate, power, tops_bpm, movement, stirring, mean_power, sizes
    return list(map(Evidence._make, zip(*columns, strict=True)))


@kernel
def _by_rate(powers: Floats2, size_g: Floats1, correlations: Floats2) -> Floats3:
    """By window, as `Evidence` has it."""
    fields = np.empty((len(powers), 3, len(_BINS)))
    for k in range(len(powers)):
        moving = size_g[k] ** 2 / (size_g[k] ** 2 + _MOVING_G**2)
        support, repeat = _support(powers[k], moving), _repeats(powers[k], correlations)
        firmness = _REPEAT_WEIGHT * (1 - moving) * min(max(extent(repeat)[1], 0.0), 1.0) ** 4
        for place in range(len(_BINS)):
            doubt = firmness * min(repeat[place] - _REPEAT_CAP, 0.0)
            fields[k, SHARPNESS, place] = support[place] ** 2
            fields[k, LIKELIHOOD, place] = (support[place] + _FLOOR) ** 2 * math.exp(doubt)
        put(fields[k, REPEAT], repeat)
    return fields


@step
def _support(power: Floats1, moving: float) -> Floats1:
    """The power at each rate and its double, with slow rates played down, over the best one's."""
    support = np.empty(len(_BINS))
    slow_bpm = _SLOW_STILL_BPM + (_SLOW_MOVING_BPM - _SLOW_STILL_BPM) * moving
    for place in range(len(_BINS)):
        own = power[_BINS[place]] / (1 + slow_bpm**4 * _SLOWNESS[place]) ** 2
        support[place] = own + _HARMONIC * math.sqrt(own * power[2 * _BINS[place]])
    scale(support, 1 / extent(support)[1])
    return support


@step
def _repeats(power: Floats1, correlations: Floats2) -> Floats1:
    coarse = power[::4].copy()
    repeat = mixed(coarse, correlations)
    scale(repeat, 1 / dot(_EDGE_WEIGHTS, coarse))
    return repeat
