"""Steps a minute at the end of a window, wherever on the body the sensor sits."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.signal.windows import tukey

from bus.messages.records import Floats
from nodes.frame import Window
from nodes.kernels import Complexes1, Floats1, Singles1, kernel, step
from nodes.kernels.arithmetic import dot, multiply, shift, total
from nodes.movement.acceleration import Axes
from nodes.movement.steps.felt import felt_steps
from nodes.signals.bands import SLOW_HZ
from nodes.signals.holes import bridged
from nodes.signals.regression import harmonics

_LINES = 4  # multiples of the stride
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

    sizes_g: Floats1
    rates_bpm: Floats1
    share: float  # of the power, on all of them


def cadence_spm(window: Window, recent: Axes) -> float | None:
    """The rate of the window's steps over its `recent` part; None unless they go on in it."""
    if (steps := felt_steps(window)) is None:
        return None
    size_g = bridged(np.sqrt((recent.values_g * recent.values_g).sum(axis=0)))
    parts = max(round(len(size_g) / recent.rate_hz / _PART_S), 2)
    first_s = (recent.index - 1) / recent.rate_hz - window.start_s
    lines = _lines(size_g, recent.rate_hz, first_s, steps.phase, _taper(len(size_g) // parts))
    return _step_line_spm(lines) if lines.share >= _LEAST_SHARE else None


def _step_line_spm(lines: _Lines) -> float | None:
    """The magnitude swings once a step. What seemed a stride may so prove a slow step, or a hop."""
    stride_g, step_g, _, heel_g = map(float, lines.sizes_g)
    stride_bpm, step_bpm, _, heel_bpm = map(float, lines.rates_bpm)
    too_soft = step_g < _SOFT_G and step_bpm > _FAST_SPM
    rival_g = _LEAST_OCTAVE * step_g if too_soft else step_g
    if stride_bpm >= _SLOWEST_SPM and stride_g > rival_g and max(stride_g, step_g) > _LEAST_STEP_G:
        return None if stride_g > _SOFT_G and stride_bpm < _SLOW_SPM else stride_bpm
    if max(step_g, heel_g) < _LEAST_STEP_G:
        return None
    return step_bpm if step_g > _LEAST_OCTAVE * heel_g else heel_bpm / 2


@kernel
def _lines(
    size_g: Floats1, rate_hz: float, first_s: float, stride: Floats1, taper: Floats1
) -> _Lines:
    """`size_g` begins `first_s` into the window, and is read in parts as long as the `taper`."""
    spare = len(size_g) % len(taper)
    swings_g = size_g[spare:].copy()
    shift(swings_g, -total(swings_g) / len(swings_g))
    phase = _phase_at(stride, first_s + spare / rate_hz, rate_hz, len(swings_g))
    waves, sizes_g, rates_bpm = harmonics(phase, _LINES), np.empty(_LINES), np.empty(_LINES)
    for line in range(_LINES):
        phasors = _phasors(swings_g, waves[line], waves[_LINES + line], taper)
        sizes_g[line] = 2 * abs(phasors.sum()) / len(phasors)
        turn = _turn(phasors, phase, line + 1, taper)
        rates_bpm[line] = turn / math.tau * 60 * rate_hz / len(taper)
    power = dot(swings_g, swings_g) / len(swings_g)
    return _Lines(sizes_g, rates_bpm, dot(sizes_g, sizes_g) / (2 * power + 1e-20))


@step
def _phase_at(stride: Floats1, first_s: float, rate_hz: float, count: int) -> Floats1:
    phase = np.empty(count)
    for i in range(count):
        place = min(max((first_s + i / rate_hz) * SLOW_HZ, 0.0), len(stride) - 1.0)
        at = min(int(place), len(stride) - 2)
        phase[i] = stride[at] + (place - at) * (stride[at + 1] - stride[at])
    return phase


@step
def _phasors(swings_g: Floats1, cosine: Singles1, sine: Singles1, taper: Floats1) -> Complexes1:
    """One line in each part, against the stride's phase."""
    phasors = np.empty(len(swings_g) // len(taper), np.complex128)
    for k in range(len(phasors)):
        part = slice(k * len(taper), (k + 1) * len(taper))
        tapered = swings_g[part].copy()
        multiply(tapered, taper)
        phasors[k] = complex(dot(tapered, cosine[part]), -dot(tapered, sine[part]))
    return phasors


@step
def _turn(phasors: Complexes1, phase: Floats1, order: int, taper: Floats1) -> float:
    """How far a line turns from one part to the next, the strong parts counting most.

    The stride's phase is least sure at a window's end, so the line's slip against it is added.
    """
    parts, turns, weights = phase.reshape(-1, len(taper)), 0.0, 1e-30
    for k in range(1, len(phasors)):
        slip = phasors[k] * phasors[k - 1].conjugate()
        stride = dot(parts[k], taper) - dot(parts[k - 1], taper)
        turns += abs(slip) * (order * stride + math.atan2(slip.imag, slip.real))
        weights += abs(slip)
    return turns / weights


@lru_cache(maxsize=16)
def _taper(count: int) -> Floats:
    """With a sum of 1."""
    return np.asarray(tukey(count + 2)[1:-1] / tukey(count + 2).sum())
