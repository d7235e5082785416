"""Spectra of a resting wearer's series, on the grid of breathing rates."""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from bus.records import Floats
from nodes.breathing.ops import lag_gram, ops_fit
from nodes.breathing.rates import RATES_BPM, SEGMENT_S, hann
from nodes.breathing.rest.modulations import RATE_HZ

Complexes = NDArray[np.complex128]
_Singles = NDArray[np.float32]

_ORDER = 19  # seven seconds of lags: fewer cannot part 6 a minute from 12
_AR_NOISE = 0.02  # white noise added before the fit, so that a pure tone's peak spans a grid step
_SPAN_S = 16.0  # of a segment's taper: longer is sharper, shorter follows faster changes
_HOP = round(SEGMENT_S * RATE_HZ)
_TURNS = 2 * np.pi * RATES_BPM / 60 / RATE_HZ
_LAG_WAVES = np.exp(1j * np.outer(np.arange(1, _ORDER + 1), _TURNS)).view(np.float64)
_NOISE = _AR_NOISE * np.eye(_ORDER + 1)


def ar_spectra(series: Floats) -> Floats:
    """Each series' spectrum from its OPS-fitted model, in arbitrary units."""
    gram = lag_gram(series.reshape(-1, series.shape[-1]), _ORDER)
    gram += gram[:, :1, :1] * _NOISE
    response = (ops_fit(gram) @ _LAG_WAVES).view(np.complex128)
    return np.reshape(1 / ((1 - response.real) ** 2 + response.imag**2), (*series.shape[:-1], -1))


class Bases:
    """The fixed matrices for windows of `count` samples.

    Series are of unit size, so single precision is ample, and it halves the cost. Each window gets
    a product of its own: in a shared one, its last bits would depend on the number of windows.
    """

    def __init__(self, count: int) -> None:
        samples = np.arange(count)
        segments = round(count / _HOP)
        centres = (count - (segments - 1) * _HOP) // 2 + np.arange(segments) * _HOP
        self.time_s = (np.arange(count, dtype=np.float64) + 0.5) / RATE_HZ
        self.centres_s: Floats = self.time_s[centres]
        self.to_samples: Floats = np.array(
            [np.interp(samples, centres, e) for e in np.eye(segments)]
        )
        self.to_segments: Floats = self.to_samples / self.to_samples.sum(axis=1, keepdims=True)
        spans = _SPAN_S * RATE_HZ * np.sqrt(np.maximum(12 / RATES_BPM, 1))  # slow breaths need more
        reach = np.arange(-int(spans[0] / 2), int(spans[0] / 2) + 1)
        tapers = hann(reach[:, None] / spans)
        self._around: NDArray[np.intp] = centres[:, None] + reach
        self._inside = ((self._around >= 0) & (self._around < count)).astype(np.float32)
        self._waves = np.hstack(
            [tapers * f(np.outer(reach, _TURNS)) for f in (np.cos, np.sin)], dtype=np.float32
        )
        self._scale = 1 / (self._inside @ tapers) ** 2
        taper = np.sqrt(hann((samples + 0.5) / count - 0.5))
        waves = np.exp(1j * np.outer(samples, _TURNS))
        self._whole = {
            harmonic: (taper[:, None] / taper.sum() * waves**harmonic)
            .astype(np.complex64)
            .view(np.float32)
            for harmonic in (1, 2)
        }
        smoother = hann((samples[:, None] - samples) / (_SPAN_S * RATE_HZ))
        self._smoother = (smoother / smoother.sum(axis=0)).astype(np.float32)

    def short_spectra(self, series: Floats) -> Floats:
        """Power, with the axis of time replaced by those of segment and rate."""
        parts = series.astype(np.float32).take(self._around, axis=-1, mode="clip") * self._inside
        sums = _times(parts, self._waves)
        sums *= sums
        power: Floats = (sums[..., : len(RATES_BPM)] + sums[..., len(RATES_BPM) :]) * self._scale
        return power

    def demodulated(self, series: Floats, carrier: Complexes) -> Complexes:
        """Each series' complex half-amplitude around its window's `carrier`, sample by sample."""
        parts = series[:, None] * np.stack((carrier.real, carrier.imag), axis=1)[:, :, None]
        smooth = _times(parts, self._smoother)
        result = np.empty(series.shape, np.complex128)
        result.real, result.imag = smooth[:, 0], smooth[:, 1]
        return result

    def at_rates(self, series: Floats, harmonic: int) -> Complexes:
        """Each series' complex half-amplitude at 1 or 2 times every rate."""
        return _times(series, self._whole[harmonic]).astype(np.float64).view(np.complex128)


def _times(windows: Floats | _Singles, matrix: _Singles) -> _Singles:
    """`windows @ matrix`, with all of a window's rows in one product."""
    rows = windows.astype(np.float32, copy=False).reshape(len(windows), -1, len(matrix))
    return (rows @ matrix).reshape(*windows.shape[:-1], -1)


@lru_cache(maxsize=8)
def bases_for(count: int) -> Bases:
    return Bases(count)
