"""The verdict on each tick of a PPG."""

import math
from collections import defaultdict

import numpy as np

from nodes.frame import Signal
from nodes.kernels import Floats1, Floats2, kernel, step
from nodes.kernels.arithmetic import dot, extent, shift, total
from nodes.signals.states import (
    LENGTH,
    LOOK_S,
    RATE_HZ,
    RECENT_S,
    Look,
    Past,
    State,
    best_of,
    looks_at,
)

_POINTS = LENGTH // 2  # a pulse needs only every second point of a wave
_LAGS = (round(0.2 * RATE_HZ / 2), round(1.6 * RATE_HZ / 2))  # of its repeats, in those
_REPEATS = 0.65  # correlation with itself a beat later, from which a wave is a pulse
# A slow or irregular pulse is known by steep upstrokes: its slopes are this skewed, and the
# steepest of each tick is at least this share of the other's.
_SKEWED, _EVEN = 0.65, 0.55
_QUIET = 0.15  # of the usual swing: higher takes a cold or loosened wrist for a stopped heart
_RIPPLE = 0.01  # of the usual swing: anything smaller is flat, however like a pulse
_COARSE = 1.5  # steps of the converter: likewise
_OUTLIVED_TICKS = 10  # for so long, a heart in the ECG may be one that no longer pumps
_REFIT_S = 10  # after a gap this long, the sensor may be another


class PpgJudge:
    """Takes one subject's ticks in turn."""

    def __init__(self) -> None:
        self._channels: defaultdict[str, _Channel] = defaultdict(_Channel)

    def __call__(self, channels: list[Signal], ends_s: range, ecg: list[State]) -> list[State]:
        """`channels` reach back `LOOK_S` before the first tick's end. `ecg` may be empty."""
        by_channel, good = [], [state == "good" for state in ecg] or [False] * len(ends_s)
        for signal in channels:
            looks, waves = looks_at(signal, ends_s)
            judge = self._channels[signal.channel.name]
            by_channel.append(list(map(judge, ends_s, looks, _pulsing(waves).tolist(), good)))
        return best_of(by_channel)


class _Channel:
    """A quiet channel is flat if its pulse has just ended, and the ECG's has not gone on."""

    def __init__(self) -> None:
        self._past = Past(_QUIET)
        self._seen_s = self._pulsed_s = self._flat_s = -math.inf
        self._outlived = 0  # quiet ticks with a good ECG, since it last showed a pulse

    def __call__(self, end_s: int, look: Look, pulsing: bool, ecg_good: bool) -> State:
        if look.is_gap:
            return "gap"
        refitted, self._seen_s = end_s - self._seen_s > _REFIT_S, end_s
        if refitted and pulsing:
            self._past = Past(_QUIET)
        past = self._past
        dead = look.swing < _COARSE * look.grain or look.swing < _RIPPLE * past.swing
        if pulsing and not dead:
            self._pulsed_s = end_s
            if past.note_good(look, end_s):
                self._outlived = 0
            return "good"
        if dead or (past.is_quiet(look) and end_s - self._pulsed_s > LOOK_S):
            # A dying pulse is seldom good for long, and artifacts are so now and then.
            pulsed_s = self._pulsed_s if dead and past else past.beating_s
            recent = end_s - max(pulsed_s, self._flat_s) <= RECENT_S
            self._outlived += ecg_good
            if recent and self._outlived < _OUTLIVED_TICKS:
                self._flat_s = end_s
                return "flat"
            return "no_contact" if dead else "noisy"
        return "saturated" if look.is_saturated else "noisy"


@kernel
def _pulsing(waves: Floats2) -> Floats1:
    """For each wave, 1 if it is a pulse and 0 if not."""
    found, wave = np.empty(len(waves)), np.empty(_POINTS)
    for k in range(len(waves)):
        for i in range(_POINTS):
            wave[i] = waves[k, 2 * i] + waves[k, 2 * i + 1]
        shift(wave, -total(wave) / _POINTS)
        found[k] = _has_upstrokes(wave) or _repeats(wave)
    return found


@step
def _has_upstrokes(wave: Floats1) -> bool:
    slopes, squares, cubes = np.empty(_POINTS - 2), 0.0, 0.0
    for i in range(len(slopes)):
        slopes[i] = slope = wave[i + 2] - wave[i]
        squares, cubes = squares + slope**2, cubes + slope**3
    skew = cubes / len(slopes) / (squares / len(slopes)) ** 1.5
    first, second = extent(slopes[: _POINTS // 2]), extent(slopes[_POINTS // 2 :])
    ratio = first[1] / second[1] if skew > 0 else first[0] / second[0]
    return abs(skew) > _SKEWED and _EVEN < ratio < 1 / _EVEN


@step
def _repeats(wave: Floats1) -> bool:
    """After it has been unlike itself, as drift never is."""
    parted = False
    for lag in range(1, _LAGS[1] + 1):
        early, late = wave[:-lag], wave[lag:]
        alike = dot(early, late) / math.sqrt(dot(early, early) * dot(late, late))
        if parted and lag >= _LAGS[0] and alike > _REPEATS:
            return True
        parted = parted or alike < 0
    return False
