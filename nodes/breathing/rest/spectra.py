"""Spectra of a resting wearer's series, on the grid of breathing rates."""

from functools import lru_cache

import numpy as np

from bus.messages.records import Floats
from nodes.breathing.ops import lag_gram, ops_fit
from nodes.breathing.rates import RATES_BPM, SEGMENT_S, hann
from nodes.breathing.rest.sources.modulations import RATE_HZ
from nodes.kernels import Floats1, Floats2, Floats3, Integers1, Singles2, Singles3, kernel, step
from nodes.kernels.arithmetic import mixed
from nodes.signals.bands import Singles, stretches

_ORDER = 19  # seven seconds of lags: fewer cannot part 6 a minute from 12
_AR_NOISE = 0.02  # white noise added before the fit, so that a pure tone's peak spans a grid step
_SPAN_S = 18.0  # of a segment's taper: longer is sharper, shorter follows faster changes
_STRETCH = np.sqrt(np.maximum(12 / RATES_BPM, 1))
_HOP = round(SEGMENT_S * RATE_HZ)
_TURNS = 2 * np.pi * RATES_BPM / 60 / RATE_HZ


def waves_of(places: Floats, tapers: Floats | float = 1.0) -> Floats:
    """By place, the cosine at every rate and then the sine."""
    return np.hstack([tapers * wave(np.outer(places, _TURNS)) for wave in (np.cos, np.sin)])


def tapers_of(places: Floats, span_s: float) -> Floats:
    """By place and rate, around place 0. Slow breaths get a longer span."""
    return hann(places[:, None] / (span_s * RATE_HZ * _STRETCH))


def centres_of(count: int, hop: int) -> Integers1:
    """Places `hop` apart, spread evenly over `count` samples."""
    segments = round(count / hop)
    return (count - (segments - 1) * hop) // 2 + np.arange(segments) * hop


_LAG_WAVES = waves_of(np.arange(1.0, _ORDER + 1))


class Bases:
    """The fixed matrices for windows of `count` samples.

    Series are of unit size, so single precision is ample, and it halves the cost.
    """

    def __init__(self, count: int) -> None:
        samples = np.arange(count, dtype=np.float64)
        centres = centres_of(count, _HOP)
        self.time_s = (samples + 0.5) / RATE_HZ
        self.centres_s: Floats = self.time_s[centres]
        self.to_samples: Floats = np.array(
            [np.interp(samples, centres, e) for e in np.eye(len(centres))]
        )
        self.to_segments: Floats = self.to_samples / self.to_samples.sum(axis=1, keepdims=True)
        half = int(_SPAN_S * RATE_HZ * _STRETCH[0] / 2)
        reach = np.arange(-half, half + 1)
        tapers, around = tapers_of(reach.astype(np.float64), _SPAN_S), centres[:, None] + reach
        self._firsts = centres + reach[0]
        self._short = waves_of(reach.astype(np.float64), tapers).astype(np.float32)
        self._scale = 1 / (((around >= 0) & (around < count)) @ tapers) ** 2
        smoother = hann((samples[:, None] - samples) / (_SPAN_S * RATE_HZ))
        self._smoother = (smoother / smoother.sum(axis=0)).astype(np.float32)

    def spectra(self, series: Floats, singles: Singles) -> Floats:
        """Power by series, segment and rate. After the segments comes the AR spectrum."""
        sums = stretches(singles, self._firsts, len(self._short)).dot(self._short)
        return _powers(sums, self._scale, series, _LAG_WAVES)

    def demodulated(self, series: Singles, angles: Floats) -> Singles3:
        """Each series' complex half-amplitude around the phase `angles`, sample by sample: first
        the real parts, then the imaginary."""
        smooth: Singles = _turned_back(series, angles).dot(self._smoother)
        return smooth.reshape(2, *series.shape)


@kernel
def _powers(sums: Singles2, scale: Floats2, series: Floats2, lag_waves: Floats2) -> Floats3:
    segments, rates = scale.shape
    powers = np.empty((len(series), segments + 1, rates))
    for k in range(len(series)):
        for segment in range(segments):
            parts = sums[k * segments + segment]
            for rate in range(rates):
                power = parts[rate] ** 2 + parts[rates + rate] ** 2
                powers[k, segment, rate] = power * scale[segment, rate] + 1e-12
        response = mixed(_model(series[k]), lag_waves)
        for rate in range(rates):
            power = 1 / ((1 - response[rate]) ** 2 + response[rates + rate] ** 2)
            powers[k, segments, rate] = power + 1e-12
    return powers


@step
def _model(series: Floats1) -> Floats1:
    """Fitted by OPS to the forward and the backward equations together."""
    forward = lag_gram(series, _ORDER)
    gram = np.empty(forward.shape)
    for i in range(_ORDER + 1):
        for j in range(_ORDER + 1):
            gram[i, j] = forward[i, j] + forward[_ORDER - i, _ORDER - j]
    noise = _AR_NOISE * gram[0, 0]
    for i in range(_ORDER + 1):
        gram[i, i] += noise
    return ops_fit(gram)


@kernel
def _turned_back(series: Singles2, angles: Floats1) -> Singles2:
    count = len(series)
    parts = np.empty((2 * count, len(angles)), np.float32)
    for i in range(len(angles)):
        cosine, sine = np.cos(angles[i]), np.sin(angles[i])
        for k in range(count):
            parts[k, i], parts[count + k, i] = series[k, i] * cosine, -series[k, i] * sine
    return parts


@lru_cache(maxsize=8)
def bases_for(count: int) -> Bases:
    return Bases(count)
