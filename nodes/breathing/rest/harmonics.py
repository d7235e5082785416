"""Tells a slow breath's second harmonic from breathing at twice a blood-pressure wave.

A harmonic keeps its phase against its fundamental (bicoherence). Two rhythms that merely lie an
octave apart drift through every phase within a minute or so.
"""

import math
from functools import lru_cache

import numpy as np

from bus.messages.records import Floats
from nodes.breathing.rates import RATES_BPM, kept
from nodes.breathing.rest.sources.modulations import RATE_HZ
from nodes.breathing.rest.spectra import centres_of, tapers_of, waves_of
from nodes.kernels import Floats1, Floats3, Integers1, Singles2, kernel, step
from nodes.kernels.arithmetic import power_of
from nodes.signals.bands import Singles

_STEP_S = 10.0  # between looks at the phase
_SPAN_S = 26.0  # of a look: longer sees a fainter fundamental, shorter follows a change of pace
_MEMORY_S = 180.0  # shorter lets chance pass for a lock
_LOCKED = 0.53  # the bicoherence that counts in full
_OVERLAP = 1.5  # how many looks, itself included, one must agree with, since they share samples
_HALVES = int(np.count_nonzero(RATES_BPM[-1] > 2 * RATES_BPM))  # rates with a double on the grid
_TERMS = 4  # a pair's sums: of the triple product's two parts, of its size, and of that squared


class HarmonicLock:
    """Takes one subject's windows in turn, with some of `count` series in each."""

    def __init__(self, count: int) -> None:
        self._sums = np.zeros((count * count, _TERMS, _HALVES))
        self._last_s = -math.inf

    def __call__(self, series: Singles, at: Integers1, start_s: float) -> Floats:
        """By rate, from 0 to 1: how surely the power at its double is its own."""
        times_s, waves = _looks(series.shape[1])
        looks = series @ waves
        pairs = (at[:, None] * math.isqrt(len(self._sums)) + at).ravel()
        for look, time_s in enumerate(times_s[:-1]):
            if (since_s := start_s + time_s - self._last_s) > _STEP_S - 0.01:
                _remember(self._sums, pairs, _triples(looks[look]), kept(since_s, _MEMORY_S))
                self._last_s = start_s + time_s
        # The window's end cuts the last look short. It counts now, and is taken again later.
        return _lock(self._sums, pairs, _triples(looks[-1]), _LOCKED)


@lru_cache(maxsize=8)
def _looks(count: int) -> tuple[list[float], Singles]:
    """When they are in a window, and for each the waves at every rate and then at its double."""
    centres = centres_of(count, round(_STEP_S * RATE_HZ))
    waves = []
    for centre in centres:
        places = np.arange(count, dtype=np.float64) - centre
        tapers = tapers_of(places, _SPAN_S)
        waves += [waves_of(harmonic * places, tapers / tapers.sum(axis=0)) for harmonic in (1, 2)]
    parts = np.hstack(waves).reshape(count, -1, len(RATES_BPM))[:, :, :_HALVES]
    by_look = parts.reshape(count, len(centres), -1).transpose(1, 0, 2)
    return (centres / RATE_HZ).tolist(), np.ascontiguousarray(by_look, np.float32)


@step
def _phasor(look: Singles2, k: int, harmonic: int, rate: int) -> complex:
    first = 2 * (harmonic - 1) * _HALVES + rate
    return complex(float(look[k, first]), float(look[k, first + _HALVES]))


@kernel
def _triples(look: Singles2) -> Floats3:
    """For each pair of series, one's double against the other's fundamental squared. Its size is
    the root of the product's, so that no one sigh outweighs minutes."""
    count = len(look)
    triples, doubles = np.empty((count * count, _TERMS, _HALVES)), np.empty(count, np.complex128)
    for rate in range(_HALVES):
        for j in range(count):
            double = _phasor(look, j, 2, rate)
            doubles[j] = double * (1 / (math.sqrt(math.sqrt(power_of(double))) + 1e-30))
        for k in range(count):
            single = _phasor(look, k, 1, rate).conjugate()
            squared = single * single * (1 / (math.sqrt(power_of(single)) + 1e-30))
            for j in range(count):
                triple, pair = squared * doubles[j], k * count + j
                triples[pair, 0, rate], triples[pair, 1, rate] = triple.real, triple.imag
                triples[pair, 2, rate] = math.sqrt(power_of(triple))
                triples[pair, 3, rate] = power_of(triple)
    return triples


@kernel
def _remember(sums: Floats3, pairs: Integers1, triples: Floats3, keep: float) -> None:
    for pair in range(len(pairs)):
        for term in range(_TERMS):
            own, fade = sums[pairs[pair], term], keep * keep if term == _TERMS - 1 else keep
            for rate in range(_HALVES):
                own[rate] = fade * own[rate] + triples[pair, term, rate]


@kernel
def _lock(sums: Floats3, pairs: Integers1, latest: Floats3, locked: float) -> Floats1:
    """Less what overlapping looks must agree in, so that a few of them prove nothing."""
    agreeing, whole = np.zeros(len(RATES_BPM)), np.zeros(len(RATES_BPM))
    for pair in range(len(pairs)):
        past, now = sums[pairs[pair]], latest[pair]
        for rate in range(_HALVES):
            real, imaginary = past[0, rate] + now[0, rate], past[1, rate] + now[1, rate]
            own = past[3, rate] + now[3, rate]
            agreeing[rate] += real**2 + imaginary**2 - _OVERLAP * own
            whole[rate] += (past[2, rate] + now[2, rate]) ** 2
    for rate in range(_HALVES):
        agreeing[rate] = min(max(agreeing[rate] / (locked * whole[rate] + 1e-60), 0.0), 1.0) ** 2
    return agreeing
