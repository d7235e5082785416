"""Times and measures QRS complexes on one lead."""

import math
from typing import NamedTuple

import numpy as np
from scipy.signal import firwin

from bus.messages.records import Floats
from nodes.ecg.tick_leads import RATE_HZ, Views
from nodes.kernels import Floats1, Floats2, Integers1, Mask1, Singles1, Singles3, kernel, step
from nodes.kernels.arithmetic import (
    correlated,
    dot,
    extent,
    matched,
    on_parabola,
    push,
    put,
    scale,
    shift,
    top_place,
)
from nodes.signals.medians import median

_SMOOTHING = firwin(41, 36.0, fs=RATE_HZ)  # as wide as it can be and still stop 50 Hz
_SEARCH = 12  # samples from the envelope's peak within which the main wave lies
_HALF = 18  # samples of a complex on each side of its main wave
REACH = _SEARCH + _HALF + 1 + len(_SMOOTHING) // 2
_LENGTH = 2 * _HALF + 1
_POLARITY_MEMORY = 0.9  # per beat
_POLARITY_MARGIN = 0.15  # so that a complex with equal R and S waves keeps to one of them
_REVERSED = 0.7  # a complex that leans the other way by this much is timed on its own main wave
_STEP_SHARE = 1.0  # of the amplitude: a raised ST segment shifts the level by less
_RECENT = 8  # complexes that a new one is compared with
_SIZE_BEATS = 16  # clean ones that give a lead's size
# A wave under these shares of the beats' size and sharpness may be the atria's.
_P_SIZE, _P_SHARPNESS = 0.35, 0.75


class Complexes(NamedTuple):
    """One entry a complex."""

    places: Floats  # of the main wave's tip, in samples
    polarities: Floats
    matches: Floats  # correlation with the mean of the recent complexes
    echoes: Floats  # with the most similar of them, which is high in bigeminy too
    amplitudes: Floats  # from the highest to the lowest point
    slopes: Floats  # steepest rise plus steepest fall, per second
    areas: Floats  # above and below the line through its ends, times seconds


class _Outline(NamedTuple):
    """One complex above the line through its ends, in samples and its view's unit."""

    amplitude: float
    slope: float
    area: float
    form: Floats1  # its steps from sample to sample, of length 1


class Size(NamedTuple):
    """Of a lead's clean beats."""

    amplitude: float = 0.0
    slope: float = 0.0

    def is_p_wave(self, views: Views, lead: int, tick: int, place: int) -> bool:
        """Far smaller and blunter than they were. Beats that only shrink keep their shape."""
        found = ComplexMeter()(views, lead, np.array([tick]), np.array([place]))
        amplitude, slope = float(found.amplitudes[0]), float(found.slopes[0])
        small = amplitude < _P_SIZE * self.amplitude
        return small and slope * self.amplitude < _P_SHARPNESS * self.slope * amplitude


class ComplexMeter:
    """Remembers which way up a lead is, and what its complexes look like."""

    def __init__(self) -> None:
        self._leaning = np.zeros(2)  # how far its complexes lean upwards, and its polarity
        self._forms = np.zeros((_RECENT, _LENGTH))
        self._sizes = np.full((2, _SIZE_BEATS), np.nan)

    @property
    def size(self) -> Size:
        return Size() if math.isnan(self._sizes[0, -1]) else Size(*map(median, self._sizes))

    def remember(self, found: Complexes, clean: Mask1) -> None:
        _remember(self._sizes, found.amplitudes, found.slopes, clean)

    def __call__(self, views: Views, lead: int, ticks: Integers1, places: Integers1) -> Complexes:
        """Those at these places in the views of these ticks."""
        return Complexes(
            *_measured(views.values, views.units, lead, ticks, places, self._leaning, self._forms)
        )


@kernel
def _remember(sizes: Floats2, amplitudes: Floats1, slopes: Floats1, clean: Mask1) -> None:
    for beat in range(len(clean)):
        if clean[beat]:
            push(sizes[0], amplitudes[beat])
            push(sizes[1], slopes[beat])


@kernel
def _measured(
    views: Singles3,
    units: Floats2,
    lead: int,
    ticks: Integers1,
    places: Integers1,
    leaning: Floats1,
    forms: Floats2,
) -> Floats2:
    """A row for each field of `Complexes`."""
    fields = np.empty((7, len(ticks)))
    for beat in range(len(ticks)):
        place, unit = places[beat], units[ticks[beat], lead]
        wave = _smoothed(views[ticks[beat], lead, place - REACH : place + REACH + 1])
        polarity, tip = _main_wave(wave[_HALF + 1 : -_HALF - 1].copy(), leaning)
        part, shape = _aligned(wave[tip : tip + _LENGTH + 2])
        amplitude, slope, area, form = _outline(shape)
        match, echo = _compared(form, forms)
        sizes = amplitude * unit, slope * unit * RATE_HZ, area * unit / RATE_HZ
        put(fields[:, beat], (place - _SEARCH + tip + part, polarity, match, echo, *sizes))
    return fields


@step
def _smoothed(samples: Singles1) -> Floats1:
    """Less the level of its ends."""
    wave = correlated(samples, _SMOOTHING)
    shift(wave, -(wave[0] + wave[-1]) / 2)
    return wave


@step
def _main_wave(near: Floats1, leaning: Floats1) -> tuple[float, int]:
    """Which way it points, and where its tip is. `near` is turned upright."""
    polarity = _polarity(near, leaning)
    scale(near, polarity)
    return polarity, top_place(near)


@step
def _polarity(near: Floats1, leaning: Floats1) -> float:
    down, up = extent(near)
    lean = (up + down) / (abs(up) + abs(down) + 1e-30)
    leaning[0] += (1 - _POLARITY_MEMORY) * (lean - leaning[0])
    if not leaning[1] or leaning[0] * leaning[1] < -_POLARITY_MARGIN:
        leaning[1] = 1.0 if leaning[0] >= 0 else -1.0
    return float(-leaning[1] if lean * leaning[1] < -_REVERSED else leaning[1])


@step
def _aligned(wave: Floats1) -> tuple[float, Floats1]:
    """How far from the middle sample the true tip lies, and the complex around that.

    It is read on the beat's own grid, or sizes would vary with where the samples happen to fall.
    """
    before, top, after = wave[_HALF], wave[_HALF + 1], wave[_HALF + 2]
    part = min(max((after - before) / (2 * (2 * top - before - after) + 1e-20), -0.5), 0.5)
    shape = np.empty(_LENGTH)
    for k in range(_LENGTH):
        shape[k] = on_parabola(wave, k + 1, part)
    return part, shape


@step
def _outline(shape: Floats1) -> _Outline:
    steps, start, rise = np.empty(_LENGTH), shape[0], shape[-1] - shape[0]
    before = area = 0.0
    for k in range(_LENGTH):
        shape[k] -= start + rise * k / (_LENGTH - 1)
        steps[k], before, area = shape[k] - before, shape[k], area + abs(shape[k])
    (low, high), (fall, climb) = extent(shape), extent(steps)
    # A step, as from an amplifier's last bit, is like nothing: a beat comes back.
    returns = abs(rise) < _STEP_SHARE * (high - low)
    scale(steps, returns / (math.sqrt(dot(steps, steps)) + 1e-20))
    return _Outline(amplitude=high - low, slope=climb - fall, area=area, form=steps)


@step
def _compared(form: Floats1, forms: Floats2) -> tuple[float, float]:
    """Its match and its echo among the recent `forms`, which it then joins."""
    echo = -1.0
    for k in range(_RECENT):
        echo = max(echo, dot(forms[k], form))
    return matched(form, forms), echo
