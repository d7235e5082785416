"""What each window of PPG says for and against every heart rate."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.fft import rfft
from scipy.signal.windows import tukey

from bus.records import Floats
from nodes.heart.motion import MotionCanceller, band_passed
from nodes.heart.segments import LENGTH, RATE_HZ

_FFT = 1000
STEP_BPM = 60 * RATE_HZ / _FFT
_BINS = np.arange(20, 152)
RATES_BPM = _BINS * STEP_BPM  # a little wider than what is reported, so that a peak there is whole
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


class Evidence(NamedTuple):
    """What one window holds. The first three arrays are by rate."""

    sharpness: Floats  # the square of the power at the rate and its double, as a share of the best
    likelihood: Floats
    repeat: Floats  # correlation of the pulse with itself one beat later
    power: Floats  # by bin
    movement: Floats | None  # by bin, in g squared
    moving: bool
    mean_power: Floats  # by bin, of the channels alike: a peaked one may be all artifact
    sizes: Floats  # of each channel, in its own unit

    def clarity(self, place: int) -> float:
        """How much the rate at this place looks like a pulse: about 2 in noise, 10 in a pulse."""
        total, peak, around, double, around_double, low, broad, high = (
            _bands(place).dot(self.power).tolist()
        )
        if peak < _MIN_SHARE * total:
            return 0.0
        clarity = math.log(peak / around * max(double / around_double, 1.0))
        if not self.moving:
            clarity = max(clarity, _BROAD_CLARITY * math.log(broad / max(low, high)))
        return clarity + _REPEAT_CLARITY * self.repeat.item(place)

    def centre_bpm(self, rate_bpm: float) -> float:
        """The centre of the power around a rate.

        At rest, breathing swings the rate and spreads its peak. The centre is then the mean rate.
        """
        at = round(rate_bpm / STEP_BPM)
        reach = min(_SWING, at // 4)
        total, moment = _centring(reach).dot(self.power[at - reach : at + reach + 1]).tolist()
        return float(at + moment / total) * STEP_BPM

    def peak_bpm(self, low_bpm: float, high_bpm: float) -> float:
        """The centre of the strongest line between two rates."""
        first = round(low_bpm / STEP_BPM)
        at = first + int(self.power[first : round(high_bpm / STEP_BPM)].argmax())
        total, moment = _centring(_PEAK).dot(self.power[at - _PEAK : at + _PEAK + 1]).tolist()
        return float(at + moment / total) * STEP_BPM

    def moves_at(self, rate_bpm: float) -> bool:
        """Whether the wearer is known to move at this rate."""
        if self.movement is None:
            return False
        power, at = self.movement.tolist(), round(rate_bpm / STEP_BPM)
        beside = max(power[at - _BESIDE], power[at + _BESIDE])
        return bool(power[at] >= beside and sum(power[at - _PEAK : at + _PEAK + 1]) > _STEP_G**2)


@cache
def _centring(reach: int) -> Floats:
    """Weights that give the sum and the first moment of a peak, fading out at its skirts."""
    offsets = np.arange(-reach, reach + 1)
    fading = np.minimum(2 - 2 * np.abs(offsets) / (reach + 1), 1)
    return np.array([fading, fading * offsets])


@cache
def _bands(place: int) -> Floats:
    """Weights that sum a spectrum over the bands by which the rate at this place is judged.

    First comes the whole. Then the peak and as wide a share of its surroundings, so that the
    colour of the noise does not matter, and the same at double the rate. Last, bands a third of
    the rate wide: at half the rate, at the rate itself, and halfway to its double.
    """
    at, bins = _BINS[place], np.arange(BIN_COUNT)
    bands = [np.ones(BIN_COUNT)]
    for centre in (at, 2 * at):
        away = np.abs(bins - centre)
        around = (away > _NEAR) & (away <= _FAR) & (bins >= _BINS[0] - _NEAR)
        bands += [away <= _PEAK, around * (2 * _PEAK + 1) / around.sum()]
    bands += [np.abs(bins - centre) <= at // 6 for centre in (at // 2, at, 3 * at // 2)]
    return np.array(bands)


def _spectra(windows: Floats) -> NDArray[np.complex128]:
    spectra: NDArray[np.complex128] = rfft(windows * _TAPER, _FFT)[..., :BIN_COUNT]
    return spectra


def _power(spectra: NDArray[np.complex128]) -> Floats:
    return spectra.real**2 + spectra.imag**2 + 1e-12


def _combined(spectra: NDArray[np.complex128]) -> Floats:
    """The power of all channels added in phase, each weighted by how peaked its spectrum is."""
    power = _power(spectra)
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
    """Windows by channel and sample, with zeros in channels that cannot be used.

    `seen` says which samples of the PPG are real.
    """
    movement: list[Floats | None] = [None] * len(ppg)
    size_g = np.zeros(len(ppg))
    if acc.shape[1]:
        acc = band_passed(acc)
        size_g = np.sqrt((acc * acc).sum(axis=2).sum(axis=1) / (3 * LENGTH))
        shaking = _power(_spectra(acc)).sum(axis=1)
        movement = list(shaking * (size_g**2 / shaking.sum(axis=1))[:, None])
    ppg = band_passed(ppg)
    spectra = _spectra(canceller(ppg, acc, size_g) * seen)
    power = _combined(spectra)
    moving = (size_g**2 / (size_g**2 + _MOVING_G**2))[:, None]

    coarse = power[:, None, ::4].copy()
    repeat = (coarse @ _CORRELATIONS)[:, 0] / (coarse * _EDGE_WEIGHTS).sum(axis=2)
    regularity = np.minimum(repeat.max(axis=1, keepdims=True, initial=0.0), 1.0) ** 4

    slow_bpm = _SLOW_STILL_BPM + (_SLOW_MOVING_BPM - _SLOW_STILL_BPM) * moving
    support = power.take(_BINS, axis=1) / (1 + slow_bpm**4 * _SLOWNESS) ** 2
    support += _HARMONIC * np.sqrt(support * power.take(2 * _BINS, axis=1))
    support /= support.max(axis=1, keepdims=True)

    doubt = _REPEAT_WEIGHT * (1 - moving) * regularity * np.minimum(repeat - _REPEAT_CAP, 0.0)
    likelihood = (support + _FLOOR) ** 2 * np.exp(doubt)
    stirring = (size_g > _MOVING_G / 2).tolist()
    mean_power = power if spectra.shape[1] == 1 else _power(spectra).mean(axis=1)
    blind = mean_power, np.sqrt(np.vecdot(ppg, ppg))
    columns = support**2, likelihood, repeat, power, movement, stirring, *blind
    return list(map(Evidence._make, zip(*columns, strict=True)))
