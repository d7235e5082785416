"""From a window's modulations to a breathing rate. docs/methods/breathing.md explains the steps."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import groupby, pairwise
from typing import NamedTuple

import numpy as np

from bus.records import Floats
from nodes.breathing.evidence import Background, HarmonicLock, log_likelihoods
from nodes.breathing.mixer import MIXTURES, Mixer
from nodes.breathing.modulations import (
    ECG_ROWS,
    ECG_VIEWS,
    PPG_ROWS,
    PPG_VIEWS,
    RATE_HZ,
    Modulations,
)
from nodes.breathing.rhythm import Rhythm, RhythmTest, is_mirrored
from nodes.breathing.spectra import RATES_BPM, Bases, Complexes
from nodes.breathing.tracker import Tracker, likeliest_path

# What is learnt about the wearer fades over this much signal: longer is steadier, shorter forgets
# a wrong turn sooner. An unusable stretch counts as `_LONGEST_STEP_S` at most.
_MEMORY_S, _AGREEMENT_MEMORY_S, _LONGEST_STEP_S = 60.0, 45.0, 30.0
# It takes effect this often, and after each of the first windows. In between, windows do not
# depend on each other's weights and are worked on together: longer is faster and adapts later.
_LESSON_S, _FIRST_LESSONS = 60.0, 4
_EMPHASIS = 0.9  # of the last sample, taken off: drift and slow waves dwarf breathing otherwise
# Series in order: the pulse's views, the learnt mixtures, the ECG's views. Either source alone is
# then a slice. The pulse's interval and level show breathing most often, and count double;
# the ECG's interval mostly repeats the pulse's, and counts half.
_TRUST = np.array([2, 2] + [1] * (PPG_VIEWS - 2 + MIXTURES) + [0.5] + [1] * (ECG_VIEWS - 1))
_ROWS = PPG_ROWS + ECG_ROWS
_RADIANS = 2 * np.pi / 60 / RATE_HZ  # a sample, at one breath a minute
_FAINT = 0.1  # of the rhythm's mean power: where it is fainter, its phase is mostly noise
_FAR_BPM = 10.0  # an error beyond this is no worse


@dataclass(frozen=True, slots=True, eq=False)
class Estimate:
    rate_bpm: float
    doubt: float  # grows with the error to be expected
    rhythm: Rhythm
    waveform: Floats  # at `RATE_HZ`; its sign is arbitrary
    spectrum: Floats  # at `RATES_BPM`


@dataclass(frozen=True, slots=True, eq=False)
class Observation:
    """One window's modulations, from at least one source."""

    start_s: float
    ppg: Modulations | None
    ecg: Modulations | None

    @property
    def sources(self) -> list[Modulations]:
        return [source for source in (self.ppg, self.ecg) if source]


class _Lesson(NamedTuple):
    """Windows in a row that have the same sources, and are read with the same weights."""

    number: float
    has_ppg: bool
    has_ecg: bool


class Estimator:
    """Takes one subject's windows in order, in groups of any size, with the same results.

    The first axis of the arrays here is the window.
    """

    def __init__(self) -> None:
        self._last_s = -math.inf
        self._seen = 0
        self._mirrored: bool | None = None
        self._agreement = np.ones(len(_TRUST))
        self._lesson: _Lesson | None = None
        self._mixtures = self._trust = np.empty(0)
        self._mixer = Mixer(_ROWS)
        self._background = Background(len(_TRUST))
        self._lock = HarmonicLock(_ROWS)
        self._tracker = Tracker()
        self._rhythm = RhythmTest()

    def __call__(self, bases: Bases, windows: Iterable[Observation]) -> Iterator[Estimate]:
        for lesson, group in groupby(windows, self._lesson_of):
            rows_at = slice(0 if lesson.has_ppg else PPG_ROWS, None if lesson.has_ecg else PPG_ROWS)
            at = slice(0 if lesson.has_ppg else PPG_VIEWS, None if lesson.has_ecg else -ECG_VIEWS)
            if lesson != self._lesson:
                self._lesson, self._mixtures = lesson, self._mixer.mixtures(rows_at)
                trust = _TRUST * self._agreement**2
                trust[PPG_VIEWS : PPG_VIEWS + MIXTURES] *= self._mixtures.any()
                self._trust = trust[at] / trust[at].sum()
            yield from self._estimate(bases, list(group), rows_at, at)

    def _lesson_of(self, window: Observation) -> _Lesson:
        self._seen += 1
        number = -self._seen if self._seen <= _FIRST_LESSONS else window.start_s // _LESSON_S
        return _Lesson(number, window.ppg is not None, window.ecg is not None)

    def _estimate(
        self, bases: Bases, windows: list[Observation], rows_at: slice, series_at: slice
    ) -> Iterator[Estimate]:
        starts_s = [window.start_s for window in windows]
        elapsed_s = [later - earlier for earlier, later in pairwise([self._last_s, *starts_s])]
        self._last_s = starts_s[-1]
        keeps = [math.exp(-min(step_s, _LONGEST_STEP_S) / _MEMORY_S) for step_s in elapsed_s]
        sources, trust = [window.sources for window in windows], self._trust
        series, rows = self._series(sources, learnt_first=windows[0].ppg is None)
        stack, count = np.concatenate((series, rows), axis=1), len(trust)

        intervals_s = [each[-1].interval_s for each in sources]
        spectra = self._background.spectra(series, series_at, bases, intervals_s, keeps)
        flat = spectra.reshape(len(windows), count, -1)
        fused = (trust @ flat).reshape(len(windows), -1, len(RATES_BPM))
        evidence = log_likelihoods(fused, self._lock(stack, trust, rows_at, bases, keeps))
        present = np.array([each[0].present | each[-1].present for each in sources])
        evidence *= (present @ bases.to_segments.T)[..., None]
        chances = self._tracker(np.add.outer(starts_s, bases.centres_s), np.exp(evidence))
        paths = likeliest_path(chances)

        rates = paths @ bases.to_samples
        angles = _RADIANS * rates.cumsum(axis=1)
        carriers = np.exp(-1j * angles)
        demodulated = bases.demodulated(stack, carriers)
        envelopes = _joint_envelopes(demodulated[:, :count], trust)
        counted = _counted(rates, envelopes).tolist()
        doubts = _doubts(chances, paths, fused[:, :-1], envelopes).tolist()
        waveforms = (envelopes * carriers.conj()).real
        cycles = np.vecdot(envelopes[:, None], demodulated[:, count + 1 : count + PPG_ROWS])

        self._mixer.learn(rows, demodulated[:, count:], rows_at, keeps)
        support = np.vecdot(flat[..., : chances[0].size], chances.reshape(len(windows), 1, -1))
        usual = self._agreement[series_at]
        for i, window in enumerate(windows):
            step = 1 - math.exp(-min(elapsed_s[i], 10) / _AGREEMENT_MEMORY_S)
            usual += step * (support[i] / chances.shape[1] - usual)
            rhythm = self._rhythm(sources[i], starts_s[i] + bases.time_s, angles[i], elapsed_s[i])
            rate_bpm, settled = self._unmirrored(window.ppg, cycles[i], counted[i])
            doubt = doubts[i] if settled else math.inf
            yield Estimate(rate_bpm, doubt, rhythm, waveforms[i], fused[i, -1])

    def _series(
        self, sources: list[list[Modulations]], learnt_first: bool
    ) -> tuple[Floats, Floats]:
        """The series to be read, each of unit variance, and the rows that they are mixed from."""
        blocks, parts = [], []
        for of_one_kind in zip(*sources, strict=True):
            blocks.append(_emphasised(np.array([source.rows for source in of_one_kind])))
            parts.append(np.array([source.views for source in of_one_kind]) @ blocks[-1])
        rows = np.concatenate(blocks, axis=1)
        parts.insert(0 if learnt_first else 1, self._mixtures @ rows)
        series = np.concatenate(parts, axis=1)
        series /= np.sqrt(np.vecdot(series, series) / series.shape[2])[..., None] + 1e-30
        return series, rows

    def _unmirrored(
        self, ppg: Modulations | None, cycle: Complexes, rate_bpm: float
    ) -> tuple[float, bool]:
        """The rate with any aliasing undone, and whether the last window was read the same way."""
        before, self._mirrored = self._mirrored, False
        if ppg and ppg.heart_bpm - rate_bpm < RATES_BPM[-1]:
            self._mirrored = is_mirrored(cycle, rate_bpm, ppg.interval_s)
            rate_bpm = ppg.heart_bpm - rate_bpm if self._mirrored else rate_bpm
        return rate_bpm, before in (None, self._mirrored)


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
    misses = np.minimum(np.abs(RATES_BPM - paths[..., None]), _FAR_BPM)
    spread = np.vecdot(chances, misses).sum(axis=1) / paths.shape[1]
    unevenness = np.sqrt(np.abs(np.vecdot(envelopes, envelopes).real / envelopes.shape[1] - 1))
    weakest = np.vecdot(chances, spectra).min(axis=1)
    return np.asarray((spread + 0.05) * (unevenness + 0.05) / np.sqrt(weakest + 1e-9))
