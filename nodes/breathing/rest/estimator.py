"""From a window's modulations to a breathing rate. docs/methods/breathing.md explains the steps."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cache
from itertools import groupby, pairwise
from typing import NamedTuple

import numpy as np

from bus.records import Floats
from nodes.breathing.rates import RATES_BPM
from nodes.breathing.rest.evidence import Background, HarmonicLock, Places, log_likelihoods
from nodes.breathing.rest.mixer import MIXTURES, Mixer
from nodes.breathing.rest.modulations import RATE_HZ, SOURCES, Modulations
from nodes.breathing.rest.rhythm import Rhythm, RhythmTest
from nodes.breathing.rest.spectra import Bases, Complexes
from nodes.breathing.tracker import Tracker, drift, likeliest_path, spread_bpm

# What is learnt about the wearer fades over this much signal: longer is steadier, shorter forgets
# a wrong turn sooner. An unusable stretch counts as `_LONGEST_STEP_S` at most.
_MEMORY_S, _AGREEMENT_MEMORY_S, _LONGEST_STEP_S = 60.0, 45.0, 30.0
# It takes effect this often, and after each of the first windows. In between, windows do not
# depend on each other's weights and are worked on together: longer is faster and adapts later.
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
_RADIANS = 2 * np.pi / 60 / RATE_HZ  # a sample, at one breath a minute
_FAINT = 0.1  # of the rhythm's mean power: where it is fainter, its phase is mostly noise
# From one segment to the next the rate mostly moves by 6 %, sometimes by 25 %, and rarely jumps
# anywhere. Looser follows a change of pace sooner, and is led astray sooner.
_STEP = 0.9 * drift(0.06) + 0.1 * drift(0.25) + 0.004 / len(RATES_BPM)
_NEAR_BPM = np.full(len(RATES_BPM), 2.0)


@dataclass(frozen=True, slots=True, eq=False)
class Estimate:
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

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(source.name for source in self.sources)


class _Lesson(NamedTuple):
    """Windows in a row that have the same sources, and are read with the same weights."""

    number: float
    names: tuple[str, ...]


@cache
def _places(names: tuple[str, ...]) -> tuple[Places, Places]:
    """Where these sources' rows stand among all rows, and their series among all series."""
    series = [name in names for name in _SERIES_OWNERS] + [True] * MIXTURES
    return np.flatnonzero([name in names for name in _ROW_OWNERS]), np.flatnonzero(series)


class Estimator:
    """Takes one subject's windows in order, in groups of any size, with the same results.

    The first axis of the arrays here is the window.
    """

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

    def __call__(self, bases: Bases, windows: Iterable[Observation]) -> Iterator[Estimate]:
        for lesson, group in groupby(windows, self._lesson_of):
            if lesson != self._lesson:
                rows_at, series_at = _places(lesson.names)
                self._lesson, self._mixtures = lesson, self._mixer.mixtures(rows_at)
                trust = (_TRUST * self._agreement**2)[series_at]
                trust[-MIXTURES:] *= self._mixtures.any()
                self._trust = trust / trust.sum()
            yield from self._estimate(bases, list(group))

    def _lesson_of(self, window: Observation) -> _Lesson:
        self._seen += 1
        number = -self._seen if self._seen <= _FIRST_LESSONS else window.start_s // _LESSON_S
        return _Lesson(number, window.names)

    def _estimate(self, bases: Bases, windows: list[Observation]) -> Iterator[Estimate]:
        rows_at, series_at = _places(windows[0].names)
        starts_s = [window.start_s for window in windows]
        elapsed_s = [later - earlier for earlier, later in pairwise([self._last_s, *starts_s])]
        self._last_s = starts_s[-1]
        keeps = [math.exp(-min(step_s, _LONGEST_STEP_S) / _MEMORY_S) for step_s in elapsed_s]

        series, rows = self._series(windows)
        stack, count = np.concatenate((series, rows), axis=1), len(series_at)
        spectra = self._background.spectra(series, series_at, bases, _spacings_s(windows), keeps)
        fused = self._fused(spectra)
        lock = self._lock(stack, self._trust, rows_at, bases, keeps)
        chances = self._tracked(bases, windows, log_likelihoods(fused, lock))
        paths = likeliest_path(chances, _NEAR_BPM)

        rates = paths @ bases.to_samples
        angles = _RADIANS * rates.cumsum(axis=1)
        carriers = np.exp(-1j * angles)
        demodulated = bases.demodulated(stack, carriers)
        envelopes = _joint_envelopes(demodulated[:, :count], self._trust)
        counted = _counted(rates, envelopes).tolist()
        doubts = _doubts(chances, paths, fused[:, :-1], envelopes).tolist()
        waveforms = (envelopes * carriers.conj()).real

        self._mixer.learn(rows, demodulated[:, count:], rows_at, keeps)
        self._learn_agreement(spectra, chances, series_at, elapsed_s)
        for i, (start_s, sources) in enumerate(windows):
            rhythm = self._rhythm(sources, start_s + bases.time_s, angles[i], elapsed_s[i])
            yield Estimate(counted[i], doubts[i], rhythm, angles[i], waveforms[i], fused[i, -1])

    def _series(self, windows: list[Observation]) -> tuple[Floats, Floats]:
        """The series to be read, each of unit variance, and the rows that they are mixed from."""
        blocks, parts = [], []
        for of_one_kind in zip(*(window.sources for window in windows), strict=True):
            blocks.append(_emphasised(np.array([source.rows for source in of_one_kind])))
            parts.append(np.array([source.views for source in of_one_kind]) @ blocks[-1])
        rows = np.concatenate(blocks, axis=1)
        series = np.concatenate((*parts, self._mixtures @ rows), axis=1)
        series /= np.sqrt(np.vecdot(series, series) / series.shape[2])[..., None] + 1e-30
        return series, rows

    def _fused(self, spectra: Floats) -> Floats:
        """The mean of the series' spectra, each by its trust."""
        flat = spectra.reshape(*spectra.shape[:2], -1)
        return np.reshape(self._trust @ flat, (len(spectra), -1, len(RATES_BPM)))

    def _tracked(self, bases: Bases, windows: list[Observation], evidence: Floats) -> Floats:
        """The chance of each rate. A segment counts as far as some source was present in it."""
        present = np.array([np.any([s.present for s in w.sources], axis=0) for w in windows])
        evidence *= (present @ bases.to_segments.T)[..., None]
        disturbed = np.array([min(s.disturbed for s in window.sources) for window in windows])
        evidence += disturbed[:, None, None] * _WHEN_DISTURBED
        if windows[0].names == ("intervals",):
            evidence = _ALONE * evidence + _OF_INTERVALS
        times_s = np.add.outer([window.start_s for window in windows], bases.centres_s)
        return self._tracker(times_s, np.exp(evidence))

    def _learn_agreement(
        self, spectra: Floats, chances: Floats, at: Places, elapsed_s: list[float]
    ) -> None:
        """How much of each series' power has lately been where the tracker went."""
        flat = spectra.reshape(*spectra.shape[:2], -1)[..., : chances[0].size]
        support = np.vecdot(flat, chances.reshape(len(chances), 1, -1)) / chances.shape[1]
        usual = self._agreement[at]
        for now, step_s in zip(support, elapsed_s, strict=True):
            usual += (1 - math.exp(-min(step_s, 10) / _AGREEMENT_MEMORY_S)) * (now - usual)
        self._agreement[at] = usual


def _spacings_s(windows: list[Observation]) -> list[list[float]]:
    """By window and series, how far apart its samples were taken."""
    return [
        [s.interval_s for s in w.sources for _ in s.views] + [w.sources[0].interval_s] * MIXTURES
        for w in windows
    ]


def _emphasised(rows: Floats) -> Floats:
    """High-passed, and scaled together so that neither a source nor a window outweighs others."""
    result = np.empty(rows.shape)
    result[..., 1:] = rows[..., 1:] - _EMPHASIS * rows[..., :-1]
    result[..., 0] = result[..., 1]
    result -= result.sum(axis=2, keepdims=True) / rows.shape[2]
    result /= np.sqrt(np.vecdot(result, result).sum(axis=1))[:, None, None] + 1e-30
    return result


def _joint_envelopes(demodulated: Complexes, trust: Floats) -> Complexes:
    """The series brought into phase and added, each by its ratio of signal to noise."""
    samples = demodulated.shape[-1]
    shares = 2 * np.vecdot(demodulated, demodulated).real / samples
    weights = trust / np.maximum(1 - shares, 0.03)
    leaders = demodulated[np.arange(len(shares)), (weights * shares).argmax(axis=1)]
    phased = weights * np.vecdot(demodulated, leaders[:, None])
    joint: Complexes = (phased[:, None] @ demodulated)[:, 0]
    joint /= np.abs(joint).sum(axis=1, keepdims=True) / samples + 1e-30
    return joint


def _counted(rates: Floats, envelopes: Complexes) -> Floats:
    """The mean rate as counting breaths gives it: the path, plus the phase gained against it.

    Half a breath at each end of a window goes uncounted on average, so the ends weigh less.
    """
    samples = rates.shape[1]
    turns = envelopes[:, 1:] * envelopes[:, :-1].conj()
    sizes = np.abs(turns)
    gained = np.arctan2(turns.imag, turns.real) / _RADIANS * sizes / (sizes + _FAINT)
    breaths = np.arange(1, samples) * (rates.sum(axis=1, keepdims=True) / (samples * 60 * RATE_HZ))
    weights = np.minimum(np.minimum(breaths, breaths[:, ::-1]), 1)
    return np.asarray(np.vecdot(rates[:, 1:] + gained, weights) / weights.sum(axis=1))


def _doubts(chances: Floats, paths: Floats, spectra: Floats, envelopes: Complexes) -> Floats:
    """High if the tracker hesitates, the rhythm waxes and wanes, or a segment lacks support."""
    spread = spread_bpm(chances, paths)
    unevenness = np.sqrt(np.abs(np.vecdot(envelopes, envelopes).real / envelopes.shape[1] - 1))
    weakest = np.vecdot(chances, spectra).min(axis=1)
    return np.asarray((spread + 0.05) * (unevenness + 0.05) / np.sqrt(weakest + 1e-9))
