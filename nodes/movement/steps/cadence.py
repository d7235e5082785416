"""Steps a minute at the end of a window, wherever on the body the sensor sits."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.signal.windows import tukey

from bus.messages.records import Floats
from nodes.frame import Window
from nodes.movement.acceleration import Axes
from nodes.movement.steps.felt import felt_steps
from nodes.movement.steps.stride import ORDERS
from nodes.signals.bands import SLOW_HZ
from nodes.signals.holes import bridged
from nodes.signals.regression import harmonics

_LEAST_STEP_G = 0.04  # amplitude; lower counts softer shuffles, and also fidgeting
_LEAST_SHARE = 0.3  # of the power, on the stride's lines; lower also counts irregular movement
_PART_S = 2.5  # longer parts keep the lines apart; shorter ones follow a change of pace
_SLOWEST_SPM = 69.0
# Harder and slower than this is either jumping or a runner's arm at half the step rate: no answer.
_SOFT_G, _SLOW_SPM = 0.25, 90.0
# The strongest line can be a walk's heel strikes, at twice the step rate. Nobody steps that fast
# that softly, so the line at half the rate is taken if it has this much of its amplitude.
_FAST_SPM, _LEAST_OCTAVE = 156.0, 0.3


class _Lines(NamedTuple):
    """Of the acceleration's magnitude, at each multiple of the stride."""

    sizes_g: list[float]
    rates_bpm: list[float]
    share: float  # of the power, on all of them


def cadence_spm(window: Window, recent: Axes) -> float | None:
    """The rate of the window's steps over its `recent` part; None unless they go on in it."""
    if (steps := felt_steps(window)) is None:
        return None
    times_s = (recent.index - 1 + np.arange(recent.values_g.shape[1])) / recent.rate_hz
    places = (times_s - window.start_s) * SLOW_HZ
    phase = np.interp(places, np.arange(len(steps.phase)), steps.phase)
    lines = _lines(recent, phase)
    return _step_line_spm(lines) if lines.share >= _LEAST_SHARE else None


def _step_line_spm(lines: _Lines) -> float | None:
    """The magnitude swings once a step. What seemed a stride may so prove a slow step, or a hop."""
    stride_g, step_g, _, heel_g = lines.sizes_g
    stride_bpm, step_bpm, _, heel_bpm = lines.rates_bpm
    too_soft = step_g < _SOFT_G and step_bpm > _FAST_SPM
    rival_g = _LEAST_OCTAVE * step_g if too_soft else step_g
    if stride_bpm >= _SLOWEST_SPM and stride_g > rival_g and max(stride_g, step_g) > _LEAST_STEP_G:
        return None if stride_g > _SOFT_G and stride_bpm < _SLOW_SPM else stride_bpm
    if max(step_g, heel_g) < _LEAST_STEP_G:
        return None
    return step_bpm if step_g > _LEAST_OCTAVE * heel_g else heel_bpm / 2


def _lines(axes: Axes, phase: Floats) -> _Lines:
    """The phase is least sure at a window's end. So each line's rate is corrected by how far it
    turns against that phase from one part of the samples to the next, the strong parts counting."""
    size_g = bridged(np.sqrt((axes.values_g * axes.values_g).sum(axis=0)))
    parts = max(round(len(size_g) / axes.rate_hz / _PART_S), 2)
    length = len(size_g) // parts
    size_g, phase, taper = size_g[-parts * length :], phase[-parts * length :], _taper(length)
    swings_g = (size_g - size_g.sum() / len(size_g)).reshape(parts, length)
    waves = harmonics(phase, len(ORDERS)).reshape(2, len(ORDERS), parts, length)
    cosines, sines = np.vecdot(waves, swings_g * taper)
    phasors, middles = cosines - 1j * sines, phase.reshape(parts, length) @ taper
    slips = phasors[:, 1:] * phasors[:, :-1].conj()
    turns = ORDERS[:, None] * (middles[1:] - middles[:-1]) + np.angle(slips)
    weights = np.abs(slips) + 1e-30
    rates_hz = np.vecdot(turns, weights) / weights.sum(axis=1) * (axes.rate_hz / length / math.tau)
    sizes_g = np.abs(phasors.sum(axis=1)) * (2 / parts)
    share = len(size_g) * (sizes_g @ sizes_g) / (2 * np.vdot(swings_g, swings_g) + 1e-20)
    return _Lines(sizes_g.tolist(), (60 * rates_hz).tolist(), share)


@lru_cache(maxsize=16)
def _taper(count: int) -> Floats:
    """With a sum of 1."""
    return np.asarray(tukey(count + 2)[1:-1] / tukey(count + 2).sum())
