"""Tells the pulse from the steps in a PPG that has no accelerometer beside it.

Steps alone look like a pulse, and often like a cleaner one. But they add a second family of lines,
at the multiples of the stride, to a pulse that was there before, cannot leap, and is the faster of
the two. A hidden Markov model follows both at once, and also the case of no steps at all.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bus.messages.records import Floats
from nodes.heart.optical.line_strengths import PULSE_BINS, STRIDE_BINS, line_scores
from nodes.heart.optical.rate_changes import bell, transitions
from nodes.heart.optical.spectrum import STEP_BPM, Evidence
from nodes.kernels import Floats1, Floats2, Singles1, Singles2, Singles3, kernel, vectorised
from nodes.kernels.arithmetic import add_scaled, dot, put, scale, shift, top_place, total

_Singles = NDArray[np.float32]

_PULSES_BPM = np.asarray(PULSE_BINS * STEP_BPM, np.float64)
_STRIDES_BPM = STRIDE_BINS * STEP_BPM  # two steps each: 84-200 steps a minute
_MULTIPLES = np.arange(1, 4)[:, None]

_SAME_BPM = 5.0  # a pulse's line this close to one of the stride's cannot be seen
_STEPS_COST = 0.3  # per window: lower finds faint steps, and takes breathing's side bands for some
_GROWTH = (0.2, 0.9)  # log size over the usual, between which it counts more and more for steps
_GROWS, _SHRINKS = 0.01, 0.1  # per window, how fast the usual size follows
_ABOVE_STRIDE_BPM, _SOFTNESS_BPM = 20.0, 5.0  # a walker's pulse is faster than the stride by this
_GAIN = 1.5  # higher heeds each window more, and the track less

_PULSE_DRIFT_BPM, _STRIDE_DRIFT_BPM = 3.0, 1.5
_LEAP, _NEW_PACE, _START, _STOP = 1e-6, 0.02, 0.01, 0.02  # chances per window

_CLOSE = 5  # places on each side of the likeliest pulse that count towards it
# While steps are this unlikely, the rate stays and the signal does not swell, so many windows in a
# row are passed over: the second figure once that has lasted. More saves time at rest, and is later
# to notice steps too faint for either.
_CALM_CHANCE, _MOST_SKIPPED, _LASTING_WINDOWS = 0.005, (3, 11), 16
_LEAP_BPM, _AFTER_LEAP = 20.0, -1.3  # a pulse that moves this far starts again from this height
_MEMORY = 0.75  # per window, of how plainly the lines of each family have shown
# In heights over par: lines that have plainly shown, and a pulse that has not shown at all.
_PLAIN_STEPS, _PLAIN_PULSE, _NO_PULSE = 0.5, 1.0, -0.8
# For this many windows steps must have shown beside a pulse, or have swollen it. One family of
# lines at half the rate before is otherwise a heart that has dropped out of a tachycardia.
_APART_WINDOWS = 2


class Gait(NamedTuple):
    """What a PPG alone says of its wearer's steps, and of the pulse among them."""

    chance: float  # that there are steps
    plain: bool  # whether they are likely, and their lines have shown
    pulse_bpm: float
    confidence: float  # in that pulse; 0 if there has been nothing of it
    bright: bool  # whether its own lines have plainly shown


class _Model(NamedTuple):
    """Arrays by stride and pulse. The last stride is that of no steps."""

    visible: _Singles  # first by multiple: how far that line of the pulse is clear of the stride's
    prior: _Singles
    pulse_moves: _Singles  # from, to
    stride_moves: _Singles  # to, from


@cache
def _model() -> _Model:
    lines = (_MULTIPLES * _PULSES_BPM).T[:, :, None, None]
    hidden = bell(lines - np.arange(1, 5)[:, None] * _STRIDES_BPM, _SAME_BPM).max(axis=2)
    visible = np.pad(1 - hidden, ((0, 0), (0, 0), (0, 1)), constant_values=1)
    slower = (_STRIDES_BPM + _ABOVE_STRIDE_BPM - _PULSES_BPM[:, None]) / _SOFTNESS_BPM
    prior = np.pad(-np.logaddexp(0, slower) - _STEPS_COST, ((0, 0), (0, 1)))

    count = len(_STRIDES_BPM)
    drift = bell(_STRIDES_BPM[:, None] - _STRIDES_BPM, _STRIDE_DRIFT_BPM)
    drift *= (1 - _NEW_PACE - _STOP) / drift.sum(axis=1, keepdims=True)
    stride = np.pad(drift + _NEW_PACE / count, (0, 1), constant_values=_STOP)
    stride[-1], stride[-1, -1] = _START / count, 1 - _START
    pulse = transitions(_PULSES_BPM, _PULSE_DRIFT_BPM, _LEAP)
    parts = visible.transpose(1, 2, 0), prior.T, pulse, stride.T
    return _Model(*(np.ascontiguousarray(part, np.float32) for part in parts))


@kernel
def _log_likelihoods(
    visible: Singles3,
    prior: Singles2,
    pulses: Floats2,
    strides: Floats1,
    kept_up: float,
    growth: float,
) -> Singles2:
    """By stride and pulse."""
    result, lines = np.empty(prior.shape, np.float32), np.empty(pulses.shape, np.float32)
    for k in range(3):
        put(lines[k], pulses[k])
    for pace in range(len(prior)):
        steps = swell = np.float32(0)
        if pace < len(strides):
            steps, swell = np.float32(strides[pace] + kept_up), np.float32(growth - kept_up)
        _score_row(result[pace], visible, pace, prior[pace], lines, steps, swell)
    return result


@vectorised
def _score_row(
    into: Singles1,
    visible: Singles3,
    pace: int,
    prior: Singles1,
    lines: Singles2,
    steps: np.float32,
    swell: np.float32,
) -> None:
    assert len(into) == len(prior) == lines.shape[1] == visible.shape[2]
    assert len(lines) == len(visible) == 3 and 0 <= pace < visible.shape[1]
    for i in range(len(into)):
        pulse = visible[0, pace, i] * (lines[0, i] + swell)
        harmonics = visible[1, pace, i] * lines[1, i] + visible[2, pace, i] * lines[2, i]
        into[i] = np.float32(_GAIN) * (prior[i] + steps + pulse + harmonics)


class _Likeliest(NamedTuple):
    place: int  # of the pulse
    pace: int  # the place of the stride
    chance: float  # of any steps
    mass: float  # the chance of that pulse
    pulse_bpm: float


@kernel
def _likeliest(belief: Singles2) -> _Likeliest:
    """It also scales the belief to chances."""
    pulses, paces = np.zeros(belief.shape[1]), np.empty(len(belief))
    for pace in range(len(belief)):
        paces[pace] = total(belief[pace])
        add_scaled(pulses, 1.0, belief[pace])
    whole, place = total(paces), top_place(pulses)
    scale(belief.reshape(-1), 1 / whole)
    shift(belief.reshape(-1), 1e-20)
    near = slice(max(place - _CLOSE, 0), place + _CLOSE + 1)
    mass = total(pulses[near])
    return _Likeliest(
        place=place,
        pace=top_place(paces[:-1]),
        chance=1 - paces[-1] / whole,
        mass=mass / whole,
        pulse_bpm=dot(_PULSES_BPM[near], pulses[near]) / mass,
    )


class GaitTracker:
    """Call it with each window in which nothing else can tell of steps; else call `follow`."""

    def __init__(self) -> None:
        self._belief: _Singles | None = None
        self._known: tuple[float | None, float] = (None, 0.0)
        self._usual: list[float] = []  # log size of each channel
        self._steps_shown = self._pulse_shown = 0.0
        self._apart = 0
        self._pulse_bpm = math.nan
        self._last: Gait | None = None
        self._skipped = self._calm = 0  # windows in a row

    def follow(
        self, rate_bpm: float | None, chance: float, evidence: Evidence | None = None
    ) -> None:
        """Take a better source's rate and its chance of steps, to carry on from there."""
        self._belief, self._known = None, (rate_bpm, chance)
        self._pulse_bpm = rate_bpm or math.nan
        self._last = None
        self._steps_shown, self._pulse_shown = 2 * _PLAIN_STEPS * chance, _PLAIN_PULSE / 2
        self._apart = _APART_WINDOWS * (chance > 0.5)
        if evidence:
            self._growth(evidence.sizes)

    def __call__(self, evidence: Evidence, rate_bpm: float | None) -> Gait:
        """`rate_bpm` is what the window would be given if there were no steps."""
        growth = min(max(self._growth(evidence.sizes), _GROWTH[0]), _GROWTH[1]) - _GROWTH[0]
        last = self._last
        calm = not growth and abs((rate_bpm or 0) - self._pulse_bpm) < _PULSE_DRIFT_BPM
        self._calm = self._calm + 1 if last and calm and last.chance < _CALM_CHANCE else 0
        if last and self._calm and self._skipped < _MOST_SKIPPED[self._calm > _LASTING_WINDOWS]:
            self._skipped += 1
            return last
        self._last, self._skipped = self._looked_at(evidence, growth), 0
        return self._last

    def _looked_at(self, evidence: Evidence, growth: float) -> Gait:
        pulse_scores, stride_scores = line_scores(evidence.mean_power)
        self._belief = self._updated(pulse_scores, stride_scores, growth)
        place, pace, chance, mass, pulse_bpm = _likeliest(self._belief)
        if abs(pulse_bpm - self._pulse_bpm) > _LEAP_BPM:
            self._pulse_shown = _AFTER_LEAP  # it has to show itself anew
        self._pulse_bpm = pulse_bpm

        visible = _model().visible[:, pace if chance > 0.5 else -1, place]
        own, clear = float(pulse_scores[:, place] @ visible), float(visible[0])
        self._pulse_shown += (1 - _MEMORY) * clear * (own - self._pulse_shown)
        self._steps_shown += (1 - _MEMORY) * (float(stride_scores[pace]) - self._steps_shown)
        apart = clear > 0.5 and (own > 0 or growth > _STEPS_COST)
        self._apart = (self._apart + apart) * (chance > 0.5)
        return Gait(
            chance,
            self._apart >= _APART_WINDOWS and self._steps_shown > _PLAIN_STEPS,
            pulse_bpm,
            mass * (self._pulse_shown > _NO_PULSE),
            self._pulse_shown > _PLAIN_PULSE,
        )

    def _updated(self, pulse_scores: Floats, stride_scores: Floats, growth: float) -> _Singles:
        """The belief after this window, by stride and pulse, to any scale."""
        model = _model()
        # A pulse may grow too. So growth can keep up steps that hide it, but cannot start them.
        kept_up = min(growth, _STEPS_COST) * (self._apart >= _APART_WINDOWS)
        scores = _log_likelihoods(
            model.visible, model.prior, pulse_scores, stride_scores, kept_up, growth
        )
        belief: _Singles = model.stride_moves.dot(self._before()).dot(model.pulse_moves)
        belief *= np.exp(scores, out=scores)
        return belief

    def _before(self) -> _Singles:
        if self._belief is not None:
            return self._belief
        rate_bpm, chance = self._known
        pulses = bell(_PULSES_BPM - (rate_bpm or 0.0), STEP_BPM if rate_bpm else np.inf) + 1e-12
        paces = np.append(np.full(len(_STRIDES_BPM), chance / len(_STRIDES_BPM)), 1 - chance)
        return np.outer(paces, pulses).astype(np.float32)

    def _growth(self, sizes: list[float]) -> float:
        """By how much the channels are larger than usual, as a log. Unusable ones have size 0."""
        if len(sizes) != len(self._usual):
            self._usual = [math.nan] * len(sizes)
        whole, count = 0.0, 0
        for channel, size in enumerate(sizes):
            if size > 1e-100:
                level, usual = math.log(size), self._usual[channel]
                growth = 0.0 if math.isnan(usual) else level - usual
                self._usual[channel] = level - (1 - (_GROWS if growth > 0 else _SHRINKS)) * growth
                whole, count = whole + growth, count + 1
        return whole / (count or 1)
