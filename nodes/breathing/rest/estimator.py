"""From a window's modulations to a breathing rate. docs/methods/breathing.md explains the steps.

No series is weighed or mixed by the answer. A scout follows the rate in the plain views alone, the
mixer learns from the scout, and the answer comes from the views and the mixtures together.
"""

import math
from functools import cache, reduce
from operator import or_
from typing import NamedTuple

import numpy as np

from bus.messages.records import Floats
from nodes.breathing.rates import RATES_BPM, kept
from nodes.breathing.rest.breaths import breaths_along, phase_of
from nodes.breathing.rest.evidence import Sight, log_likelihoods
from nodes.breathing.rest.harmonics import HarmonicLock
from nodes.breathing.rest.levelling import Leveller
from nodes.breathing.rest.mixer import MIXTURES, Mixer
from nodes.breathing.rest.presence import Rhythm, RhythmTest
from nodes.breathing.rest.rival import RivalWatch
from nodes.breathing.rest.sources.modulations import SOURCES, Modulations, have_waveform
from nodes.breathing.rest.spectra import Bases
from nodes.breathing.tracker import Tracker, drift
from nodes.kernels import Floats1, Floats2, Integers1, kernel
from nodes.kernels.arithmetic import dot, scale, shift, total
from nodes.signals.bands import Singles

_MIXER_MEMORY_S = 150.0  # longer is steadier, shorter follows a change of posture sooner
_MIXTURE_TRUST = 1.1
_UNCLEAR = 0.21  # added to a series' clarity before it is squared: more weighs them more alike
# Rows and views stand in the order of `SOURCES`. The learnt mixtures are the last series.
_VIEWS = [view for source in SOURCES.values() for view in source.views]
_PLAIN = slice(-MIXTURES)
_ROW_OWNERS = [name for name, source in SOURCES.items() for _ in range(source.rows)]
_VIEW_OWNERS = [name for name, source in SOURCES.items() for _ in source.views]
# From one segment to the next the rate stays, or moves by a fifth, and rarely jumps anywhere.
# Looser follows a change of pace sooner, and is led astray sooner.
_STEP = 0.66 * drift(0.021) + 0.34 * drift(0.18) + 0.0025 / len(RATES_BPM)


class Estimate(NamedTuple):
    rate_bpm: float
    rhythm: Rhythm
    rivalled: bool  # whether it is slow, and a faster line may be the breathing
    spread_bpm: float  # of the tracker's chances about its path: a second reading widens it
    unevenness: float  # how much the rhythm waxes and wanes
    lock: float  # from 0 to 1: how surely it has a harmonic of its own, as breathing does
    strength: float  # its recent power over the beat-to-beat noise
    support: float  # the AR spectrum along the path, where a flat one is 1
    angles: Floats  # the phase along the path, at `RATE_HZ`
    waveform: Floats  # at `RATE_HZ`; its sign is arbitrary
    spectrum: Floats  # at `RATES_BPM`


class _Panel(NamedTuple):
    """A window's series: the plain views, and then the mixtures."""

    series: Singles  # of unit variance
    rows: Floats  # that they are mixed from
    spectra: Floats  # levelled; by series, segment and rate
    trust: Floats
    clarity: float  # the trusted series' mean


class _Places(NamedTuple):
    """Where some sources stand among all, and what is known of their series beforehand."""

    rows: Integers1
    series: Integers1
    trust: Floats
    faint: Floats


@cache
def _places(names: tuple[str, ...]) -> _Places:
    at = np.flatnonzero([name in names for name in _VIEW_OWNERS])
    return _Places(
        np.flatnonzero([name in names for name in _ROW_OWNERS]),
        np.append(at, len(_VIEWS) + np.arange(MIXTURES)),
        np.array([_VIEWS[k].trust for k in at] + [_MIXTURE_TRUST] * MIXTURES),
        np.array([_VIEWS[k].faint for k in at] + [0.0] * MIXTURES),
    )


class Estimator:
    """Takes one subject's windows in order."""

    def __init__(self) -> None:
        self._last_s = -math.inf
        self._mixer = Mixer(len(_ROW_OWNERS))
        self._leveller = Leveller(len(_VIEWS) + MIXTURES)
        self._lock = HarmonicLock(len(_VIEWS))
        self._scout, self._tracker = Tracker(_STEP), Tracker(_STEP)
        self._rhythm, self._rival = RhythmTest(), RivalWatch()

    def __call__(self, bases: Bases, start_s: float, sources: tuple[Modulations, ...]) -> Estimate:
        """`sources` are at least one, in the order of `SOURCES`."""
        at = _places(tuple(source.name for source in sources))
        elapsed_s, self._last_s = start_s - self._last_s, start_s
        panel = self._panel(bases, sources, at, elapsed_s)
        sight = self._sight(bases, start_s, sources, panel.series[_PLAIN], at.series[_PLAIN])
        times_s = start_s + bases.centres_s

        plain = log_likelihoods(_fused(panel.spectra[_PLAIN], panel.trust[_PLAIN]), sight)
        scouted = phase_of(self._scout(times_s, plain).dot(RATES_BPM), bases.to_samples)[1]
        along = bases.demodulated(panel.rows.astype(np.float32), scouted)
        self._mixer.learn(panel.rows, along, at.rows, kept(elapsed_s, _MIXER_MEMORY_S))

        fused = _fused(panel.spectra, panel.trust)
        chances = self._tracker(times_s, log_likelihoods(fused, sight))
        path, spread_bpm, support = _mean_path(chances, fused[-1])
        rates_bpm, angles = phase_of(path, bases.to_samples)
        rate_bpm, unevenness, waveform = breaths_along(
            rates_bpm, angles, bases.demodulated(panel.series, angles), panel.trust
        )

        lock = float(np.interp(rate_bpm, RATES_BPM, sight.lock))
        rivalled = self._rival(fused[:-1], rate_bpm, lock, elapsed_s)
        rivalled = rivalled and sources[0].heart_bpm is not None  # pressure tilts no torso
        rhythm, strength = self._rhythm(
            sources, start_s + bases.time_s, angles, lock, panel.clarity, elapsed_s
        )
        return Estimate(
            rate_bpm, rhythm, rivalled, spread_bpm, unevenness, lock, strength, support,
            angles, waveform, fused[-1],
        )  # fmt: skip

    def _panel(
        self, bases: Bases, sources: tuple[Modulations, ...], at: _Places, elapsed_s: float
    ) -> _Panel:
        blocks = [_steps(source.rows) for source in sources]
        views = [source.views.dot(block) for source, block in zip(sources, blocks, strict=True)]
        # Neither a source nor a window may outweigh the others in what the mixer learns.
        rows = np.concatenate([b * (np.vdot(b, b) + 1e-60) ** -0.5 for b in blocks])
        series = np.concatenate((*views, self._mixer.mixtures(at.rows).dot(rows)))
        powers, singles = _to_unit_variance(series), series.astype(np.float32)
        spectra = bases.spectra(series, singles)
        self._leveller.level(spectra, at.series, _spacings_s(sources), elapsed_s)
        clarities = self._leveller.clarities(spectra, at.series, elapsed_s)
        deep = powers**2 / (powers**2 + at.faint**4 + 1e-60)
        trust = at.trust * deep * (clarities + _UNCLEAR) ** 2
        return _Panel(singles, rows, spectra, trust, float(_fused(clarities, trust)))

    def _sight(
        self,
        bases: Bases,
        start_s: float,
        sources: tuple[Modulations, ...],
        views: Singles,
        at: Integers1,
    ) -> Sight:
        present = bases.to_segments.dot(reduce(or_, (source.present for source in sources)))
        disturbed = min(source.disturbed for source in sources)
        return Sight(self._lock(views, at, start_s), present, disturbed, not have_waveform(sources))


def _spacings_s(sources: tuple[Modulations, ...]) -> list[float]:
    """By series, how far apart its samples were taken."""
    return [s.interval_s for s in sources for _ in s.views] + [sources[0].interval_s] * MIXTURES


def _fused(spectra: Floats, trust: Floats) -> Floats:
    """The mean of the series, each by its trust."""
    shares = trust / (trust.sum() + 1e-300)
    return np.asarray(shares.dot(spectra.reshape(len(trust), -1)).reshape(spectra.shape[1:]))


@kernel
def _steps(rows: Floats2) -> Floats2:
    """From sample to sample: drift and slow waves dwarf breathing otherwise."""
    steps = np.empty(rows.shape)
    for k in range(len(rows)):
        for i in range(1, rows.shape[1]):
            steps[k, i] = rows[k, i] - rows[k, i - 1]
        steps[k, 0] = steps[k, 1]
        shift(steps[k], -total(steps[k]) / rows.shape[1])
    return steps


@kernel
def _to_unit_variance(series: Floats2) -> Floats1:
    """In place. Returns the variances that they had."""
    powers = np.empty(len(series))
    for k in range(len(series)):
        powers[k] = dot(series[k], series[k]) / series.shape[1]
        scale(series[k], 1 / (math.sqrt(powers[k]) + 1e-30))
    return powers


@kernel
def _mean_path(chances: Floats2, spectrum: Floats1) -> tuple[Floats1, float, float]:
    """Each segment's mean rate; and the means of their standard deviations, and of the spectrum
    under their chances."""
    path, spread_bpm, support = np.empty(len(chances)), 0.0, 0.0
    for segment in range(len(chances)):
        path[segment], variance = dot(chances[segment], RATES_BPM), 0.0
        for rate in range(len(RATES_BPM)):
            variance += chances[segment, rate] * (RATES_BPM[rate] - path[segment]) ** 2
        spread_bpm += math.sqrt(variance)
        support += dot(chances[segment], spectrum)
    return path, spread_bpm / len(chances), support / len(chances)
