"""From a window's modulations to a breathing rate. docs/breathing.md explains the steps."""

import math
from dataclasses import dataclass

import numpy as np

from bus.records import Floats
from nodes.breathing.evidence import Background, HarmonicLock, likelihoods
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
_EMPHASIS = 0.9  # of the last sample, taken off: drift and slow waves dwarf breathing otherwise
# Series in order: the pulse's views, the learnt mixtures, the ECG's views. Either source alone is
# then a slice. The pulse's interval and level show breathing most often, and count double;
# the ECG's interval mostly repeats the pulse's, and counts half.
_TRUST = np.array([2, 2] + [1] * (PPG_VIEWS - 2 + MIXTURES) + [0.5] + [1] * (ECG_VIEWS - 1))
_ROWS = PPG_ROWS + ECG_ROWS
_RADIANS = 2 * np.pi / 60 / RATE_HZ  # a sample, at one breath a minute
_FAR_BPM = 10.0  # an error beyond this is no worse


@dataclass(frozen=True, slots=True, eq=False)
class Estimate:
    rate_bpm: float
    doubt: float  # grows with the error to be expected
    rhythm: Rhythm
    waveform: Floats  # at `RATE_HZ`; its sign is arbitrary
    spectrum: Floats  # at `RATES_BPM`


class Estimator:
    """Takes one subject's windows in turn."""

    def __init__(self) -> None:
        self._last_s = -math.inf
        self._mirrored = False
        self._agreement = np.ones(len(_TRUST))
        self._mixer = Mixer(_ROWS)
        self._background = Background(len(_TRUST))
        self._lock = HarmonicLock(_ROWS)
        self._tracker = Tracker()
        self._rhythm = RhythmTest()

    def __call__(
        self, start_s: float, bases: Bases, ppg: Modulations | None, ecg: Modulations | None
    ) -> Estimate:
        elapsed_s, self._last_s = start_s - self._last_s, start_s
        step_s = min(elapsed_s, _LONGEST_STEP_S)
        keep = math.exp(-step_s / _MEMORY_S)
        sources = [source for source in (ppg, ecg) if source]
        rows_at = slice(0 if ppg else PPG_ROWS, None if ecg else PPG_ROWS)
        series_at = slice(0 if ppg else PPG_VIEWS, None if ecg else -ECG_VIEWS)
        interval_s = sources[-1].interval_s

        blocks = [_emphasised(source.rows) for source in sources]
        rows = np.concatenate(blocks)
        parts = [source.views @ block for source, block in zip(sources, blocks, strict=True)]
        parts.insert(1 if ppg else 0, self._mixer.mixtures(rows_at) @ rows)
        series = np.concatenate(parts)
        sizes = np.sqrt(np.vecdot(series, series) / series.shape[1])
        series /= sizes[:, None] + 1e-30
        trust = _TRUST[series_at] * self._agreement[series_at] ** 2 * (sizes > 0) + 1e-9
        trust /= trust.sum()
        stack = np.concatenate((series, rows))

        spectra = self._background.spectra(series, series_at, bases, interval_s, keep)
        fused = (trust @ spectra.reshape(len(trust), -1)).reshape(spectra.shape[1:])
        evidence = likelihoods(fused, self._lock(stack, trust, rows_at, bases, keep))
        cover = bases.to_segments @ (sources[0].present | sources[-1].present)
        chances = self._tracker(start_s + bases.centres_s, evidence ** cover[:, None])
        path = likeliest_path(chances)

        rates = path @ bases.to_samples
        angles = _RADIANS * rates.cumsum()
        carrier = np.exp(-1j * angles)
        demodulated = bases.demodulated(stack, carrier)
        envelope = _joint_envelope(demodulated[: len(series)], trust)
        rate_bpm = _counted(rates, envelope)
        doubt, mirrored = _doubt(chances, path, fused[:-1], envelope), False
        if ppg and 60 / interval_s - rate_bpm < RATES_BPM[-1]:
            cycle = demodulated[len(series) + 1 : len(series) + PPG_ROWS] @ envelope.conj()
            if mirrored := is_mirrored(cycle, rate_bpm, interval_s):
                rate_bpm = ppg.heart_bpm - rate_bpm
        if mirrored != self._mirrored and elapsed_s < math.inf:
            doubt = math.inf  # the two readings lie far apart: wait for a second window
        self._mirrored = mirrored

        self._mixer.learn(rows, demodulated[len(series) :], rows_at, keep)
        agreement = spectra[:, :-1].reshape(len(trust), -1) @ chances.ravel() / len(chances)
        usual = self._agreement[series_at]
        usual += (1 - math.exp(-min(step_s, 10) / _AGREEMENT_MEMORY_S)) * (agreement - usual)
        rhythm = self._rhythm(sources, start_s + bases.time_s, angles, elapsed_s)
        waveform = (envelope * carrier.conj()).real
        return Estimate(rate_bpm, doubt, rhythm, waveform, fused[-1])


def _emphasised(rows: Floats) -> Floats:
    """High-passed, and scaled together so that neither a source nor a window outweighs others."""
    result = np.empty(rows.shape)
    result[:, 1:] = rows[:, 1:] - _EMPHASIS * rows[:, :-1]
    result[:, 0] = result[:, 1]
    result -= result.sum(axis=1, keepdims=True) / result.shape[1]
    result /= math.sqrt(np.vdot(result, result)) + 1e-30
    return result


def _joint_envelope(demodulated: Complexes, trust: Floats) -> Complexes:
    """The series brought into phase and added, each by its ratio of signal to noise."""
    shares = 2 * np.vecdot(demodulated, demodulated).real / demodulated.shape[1]
    weights = trust / np.maximum(1 - shares, 0.03)
    leader = demodulated[(weights * shares).argmax()]
    joint: Complexes = (weights * (demodulated.conj() @ leader)) @ demodulated
    joint /= np.abs(joint).sum() / len(joint) + 1e-30
    return joint


def _counted(rates: Floats, envelope: Complexes) -> float:
    """The mean rate as counting breaths gives it: the path, plus the phase gained against it.

    Half a breath at each end of a window goes uncounted on average, so the ends weigh less.
    """
    turns = envelope[1:] * envelope[:-1].conj()
    sizes = np.abs(turns)
    gained = np.arctan2(turns.imag, turns.real) / _RADIANS * sizes / (sizes + 0.1)
    breaths = np.arange(1, len(rates)) * (rates.sum() / len(rates) / 60 / RATE_HZ)
    weights = np.minimum(np.minimum(breaths, breaths[::-1]), 1)
    return float((rates[1:] + gained) @ weights / weights.sum())


def _doubt(chances: Floats, path: Floats, spectra: Floats, envelope: Complexes) -> float:
    """High if the tracker hesitates, the rhythm waxes and wanes, or a segment lacks support."""
    spread = np.vdot(chances, np.minimum(np.abs(RATES_BPM - path[:, None]), _FAR_BPM)) / len(path)
    unevenness = math.sqrt(max(np.vdot(envelope, envelope).real / len(envelope) - 1, 0))
    weakest = np.vecdot(chances, spectra).min()
    return float((spread + 0.05) * (unevenness + 0.05) / math.sqrt(weakest + 1e-9))
