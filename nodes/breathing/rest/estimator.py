"""From a window's modulations to a breathing rate. docs/methods/breathing.md explains the steps."""

import math
from functools import cache, reduce
from operator import or_
from typing import NamedTuple

import numpy as np

from bus.messages.records import Floats
from nodes.breathing.rates import RATES_BPM
from nodes.breathing.rest.breaths import breaths_along, phase_of
from nodes.breathing.rest.evidence import Background, HarmonicLock, log_likelihoods
from nodes.breathing.rest.mixer import MIXTURES, Mixer
from nodes.breathing.rest.modulations import SOURCES, Modulations
from nodes.breathing.rest.presence import Rhythm, RhythmTest
from nodes.breathing.rest.spectra import Bases
from nodes.breathing.tracker import Tracker, drift, likeliest_path, nearness
from nodes.kernels import Floats1, Floats2, Floats3, Integers1, Mask1, Singles2, kernel
from nodes.kernels.arithmetic import add_scaled, dot, put, scale, shift, total

# What is learnt about the wearer fades over this much signal: longer is steadier, shorter forgets
# a wrong turn sooner. An unusable stretch counts as `_LONGEST_STEP_S` at most.
_MEMORY_S, _AGREEMENT_MEMORY_S, _LONGEST_STEP_S = 60.0, 45.0, 30.0
# It takes effect this often and after each of the first windows: longer is faster and adapts later.
_LESSON_S, _FIRST_LESSONS = 60.0, 4
_EMPHASIS = 0.9  # of the last sample, taken off: drift and slow waves dwarf breathing otherwise
# Rows and series stand in the order of `SOURCES`. The learnt mixtures are the last series.
_TRUST = np.array([trust for s in SOURCES.values() for trust in s.trust] + [1.0] * MIXTURES)
_ROW_OWNERS = [name for name, source in SOURCES.items() for _ in range(source.rows)]
_SERIES_OWNERS = [name for name, source in SOURCES.items() for _ in source.trust]
# Log odds of each rate, added to a segment's evidence. What disturbs a sensor leaves slow drifts
# in the beats around it, and what mistimes a beat leaves fast noise in the intervals.
_WHEN_DISTURBED = 5.0 * np.log(np.minimum(RATES_BPM / 16, 1))
_OF_INTERVALS = -2.5 * np.log(np.maximum(RATES_BPM / 18, 1))
_ALONE = 0.6  # one series counts for less than the mean of several, whose accidents cancel
# From one segment to the next the rate mostly moves by 6 %, sometimes by 25 %, and rarely jumps
# anywhere. Looser follows a change of pace sooner, and is led astray sooner.
_STEP = 0.9 * drift(0.06) + 0.1 * drift(0.25) + 0.004 / len(RATES_BPM)
_NEAR = nearness(2.0)


class Estimate(NamedTuple):
    rate_bpm: float
    doubt: float  # grows with the error to be expected
    rhythm: Rhythm
    angles: Floats  # the phase along the tracked path, at `RATE_HZ`
    waveform: Floats  # at `RATE_HZ`; its sign is arbitrary
    spectrum: Floats  # at `RATES_BPM`


class Observation(NamedTuple):
    """One window's modulations, from at least one source, in the order of `SOURCES`."""

    start_s: float
    sources: tuple[Modulations, ...]
    names: tuple[str, ...]  # theirs


class _Lesson(NamedTuple):
    """Windows in a row that have the same sources, and are read with the same weights."""

    number: float
    names: tuple[str, ...]


@cache
def _places(names: tuple[str, ...]) -> tuple[Integers1, Integers1]:
    """Where these sources' rows stand among all rows, and their series among all series."""
    series = [name in names for name in _SERIES_OWNERS] + [True] * MIXTURES
    return np.flatnonzero([name in names for name in _ROW_OWNERS]), np.flatnonzero(series)


class Estimator:
    """Takes one subject's windows in order."""

    def __init__(self) -> None:
        self._last_s = -math.inf
        self._seen = 0
        self._agreement = np.ones(len(_TRUST))
        self._lesson: _Lesson | None = None
        self._mixtures = self._trust = np.empty(0)
        self._mixer = Mixer(len(_ROW_OWNERS))
        self._background = Background(len(_TRUST))
        self._lock = HarmonicLock(len(_ROW_OWNERS))
        self._tracker = Tracker(_STEP)
        self._rhythm = RhythmTest()

    def __call__(self, bases: Bases, window: Observation) -> Estimate:
        (start_s, sources, names), (rows_at, series_at) = window, _places(window.names)
        self._take_lesson(start_s, names)
        elapsed_s, self._last_s = start_s - self._last_s, start_s
        keep = math.exp(-min(elapsed_s, _LONGEST_STEP_S) / _MEMORY_S)

        series, rows, stack = self._series(sources)
        spectra = bases.spectra(series, stack[: len(series)])
        self._background.level(spectra, series_at, _spacings_s(sources), keep)
        fused = self._trust.dot(spectra.reshape(len(series), -1)).reshape(-1, len(RATES_BPM))
        lock = self._lock(stack, self._trust, rows_at, bases, keep)
        chances = self._tracked(bases, window, log_likelihoods(fused, lock))
        path, spread_bpm = likeliest_path(chances, _NEAR)

        rates_bpm, angles = phase_of(path, bases.to_samples)
        demodulated = bases.demodulated(stack, angles)
        rate_bpm, unevenness, waveform = breaths_along(rates_bpm, angles, demodulated, self._trust)
        doubt = _doubt(spread_bpm, unevenness, chances, fused)

        self._mixer.learn(rows, demodulated, rows_at, keep)
        _learn_agreement(self._agreement, series_at, spectra, chances, elapsed_s)
        rhythm = self._rhythm(sources, start_s + bases.time_s, angles, elapsed_s)
        return Estimate(rate_bpm, doubt, rhythm, angles, waveform, fused[-1])

    def _take_lesson(self, start_s: float, names: tuple[str, ...]) -> None:
        self._seen += 1
        lesson = _Lesson(
            -self._seen if self._seen <= _FIRST_LESSONS else start_s // _LESSON_S, names
        )
        if lesson != self._lesson:
            rows_at, series_at = _places(names)
            self._lesson, self._mixtures = lesson, self._mixer.mixtures(rows_at)
            trust = (_TRUST * self._agreement**2)[series_at]
            trust[-MIXTURES:] *= self._mixtures.any()
            self._trust = trust / trust.sum()

    def _series(self, sources: tuple[Modulations, ...]) -> tuple[Floats, Floats, Singles2]:
        """The series to be read, the rows that they are mixed from, and the two stacked."""
        blocks = [_emphasised(source.rows) for source in sources]
        rows = np.concatenate(blocks)
        views = [source.views.dot(block) for source, block in zip(sources, blocks, strict=True)]
        series = np.concatenate((*views, self._mixtures.dot(rows)))
        return series, rows, _stacked(series, rows)

    def _tracked(self, bases: Bases, window: Observation, evidence: Floats) -> Floats:
        """The chance of each rate. A segment counts as far as some source was present in it."""
        present = reduce(or_, (source.present for source in window.sources))
        _discount(evidence, bases.to_segments, present, min(s.disturbed for s in window.sources))
        if window.names == ("intervals",):
            evidence = _ALONE * evidence + _OF_INTERVALS
        return self._tracker(window.start_s + bases.centres_s, evidence)


def _spacings_s(sources: tuple[Modulations, ...]) -> list[float]:
    """By series, how far apart its samples were taken."""
    return [s.interval_s for s in sources for _ in s.shallow] + [sources[0].interval_s] * MIXTURES


@kernel
def _emphasised(rows: Floats2) -> Floats2:
    """High-passed, and scaled together so that neither a source nor a window outweighs others."""
    result, energy = np.empty(rows.shape), 0.0
    for k in range(len(rows)):
        row = result[k]
        for i in range(1, len(row)):
            row[i] = rows[k, i] - _EMPHASIS * rows[k, i - 1]
        row[0] = row[1]
        shift(row, -total(row) / len(row))
        energy += dot(row, row)
    for k in range(len(rows)):
        scale(result[k], 1 / (math.sqrt(energy) + 1e-30))
    return result


@kernel
def _stacked(series: Floats2, rows: Floats2) -> Singles2:
    """The series, which are given unit variance in place, above the rows."""
    stack = np.empty((len(series) + len(rows), rows.shape[1]), np.float32)
    for k in range(len(series)):
        scale(series[k], 1 / (math.sqrt(dot(series[k], series[k]) / rows.shape[1]) + 1e-30))
        put(stack[k], series[k])
    for k in range(len(rows)):
        put(stack[len(series) + k], rows[k])
    return stack


@kernel
def _discount(evidence: Floats2, to_segments: Floats2, present: Mask1, disturbed: float) -> None:
    for segment in range(len(evidence)):
        scale(evidence[segment], dot(to_segments[segment], present))
        add_scaled(evidence[segment], disturbed, _WHEN_DISTURBED)


@kernel
def _doubt(spread_bpm: float, unevenness: float, chances: Floats2, fused: Floats2) -> float:
    """High if the tracker hesitates, the rhythm waxes and wanes, or a segment lacks support."""
    weakest = math.inf
    for segment in range(len(chances)):
        weakest = min(weakest, dot(chances[segment], fused[segment]))
    return (spread_bpm + 0.05) * (unevenness + 0.05) / math.sqrt(weakest + 1e-9)


@kernel
def _learn_agreement(
    agreement: Floats1, at: Integers1, spectra: Floats3, chances: Floats2, elapsed_s: float
) -> None:
    """How much of each series' power has lately been where the tracker went."""
    share = 1 - math.exp(-min(elapsed_s, 10.0) / _AGREEMENT_MEMORY_S)
    for k in range(len(at)):
        support = 0.0
        for segment in range(len(chances)):
            support += dot(spectra[k, segment], chances[segment]) / len(chances)
        agreement[at[k]] += share * (support - agreement[at[k]])
