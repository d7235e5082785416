"""Levels each series' spectra against its own background, and says how clear a line it keeps.

Neither looks at the answer, so a wrong one cannot raise the series that gave it.
"""

import math
from functools import lru_cache

import numpy as np

from bus.messages.records import Floats
from nodes.breathing.rates import RATES_BPM, WIDTHS_BPM, kept, nearby
from nodes.kernels import Floats1, Floats2, Floats3, Integers1, kernel
from nodes.kernels.arithmetic import add_scaled, dot, multiply, scale

_FLATTEN = 0.5  # share of a series' usual spectral slope taken out: all of it lifts beat noise
_MAX_SLOPE = 2.0  # steeper than this is leakage from a strong tone, not background
_BEAT_LIMIT = 0.55  # breaths a beat at which spectra fade out; beats cannot show more than 0.5
_FLAT_BPM = 30.0  # spectra are scaled so that one spread evenly over this width is 1
_SLOPE_MEMORY_S, _CLARITY_MEMORY_S = 60.0, 120.0
_APART = 3  # segments: these share almost no samples, so what both show has lasted
# A line is what stands above the mean of the rates within about this share of its own. The hump
# that waves of pressure and tone leave is as broad as that, and shifts.
_AROUND = 0.4

_LOG_RATES = np.log(RATES_BPM / 15)
_ABOVE = np.eye(len(RATES_BPM)) - nearby(_AROUND)


class Leveller:
    """Takes one subject's windows in turn. `at` says which of its `count` series they hold."""

    def __init__(self, count: int) -> None:
        self._slopes = np.zeros((count, 2))  # fading sums of a figure, and of its weight
        self._clarities = np.zeros((count, 2))

    def level(
        self, spectra: Floats, at: Integers1, spacings_s: list[float], elapsed_s: float
    ) -> None:
        """In place. `spacings_s` says how far apart each series' samples were taken."""
        bands = _beat_bands(tuple([round(100 * spacing_s) for spacing_s in spacings_s]))
        _level(spectra, bands, self._slopes, at, kept(elapsed_s, _SLOPE_MEMORY_S), _FLATTEN)

    def clarities(self, spectra: Floats, at: Integers1, elapsed_s: float) -> Floats:
        """By series, from its levelled spectra: 0 for noise of any colour, about 2 for a tone."""
        lines = spectra.reshape(-1, len(RATES_BPM)).dot(_ABOVE).reshape(spectra.shape)
        return _clarities(lines, self._clarities, at, kept(elapsed_s, _CLARITY_MEMORY_S))


@kernel
def _fading_mean(sums: Floats1, value: float, keep: float) -> float:
    sums[0], sums[1] = keep * sums[0] + value, keep * sums[1] + 1
    return float(sums[0] / sums[1])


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
        usual = min(max(_fading_mean(sums[at[k]], slope, keep), -_MAX_SLOPE), _MAX_SLOPE)
        for rate in range(len(RATES_BPM)):
            gains[rate] = bands[k, 0, rate] * math.exp(-flatten * usual * _LOG_RATES[rate])
        for segment in range(spectra.shape[1]):
            multiply(spectra[k, segment], gains)
            scale(spectra[k, segment], _FLAT_BPM / dot(WIDTHS_BPM, spectra[k, segment]))


@kernel
def _clarities(lines: Floats3, sums: Floats2, at: Integers1, keep: float) -> Floats1:
    segments = lines.shape[1] - 1
    apart, clarities = min(_APART, segments - 1), np.empty(len(lines))
    for k in range(len(lines)):
        lasting = 0.0
        for segment in range(apart, segments):
            multiply(lines[k, segment - apart], WIDTHS_BPM)
            lasting += dot(lines[k, segment - apart], lines[k, segment])
        lasting /= _FLAT_BPM * (segments - apart)
        clarities[k] = max(_fading_mean(sums[at[k]], lasting, keep), 0.0)
    return clarities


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
