"""Follows the pulse's rate from window to window, and knows when it has lost it."""

import math
from typing import NamedTuple

import numpy as np

from bus.messages.records import Floats
from nodes.heart.estimate import RANGE_BPM, Estimate
from nodes.heart.optical.rate_changes import bell, transitions
from nodes.heart.optical.spectrum import (
    LIKELIHOOD,
    RATES_BPM,
    REPEAT,
    SHARPNESS,
    STEP_BPM,
    Evidence,
    clarity_at,
    mean_bpm,
)
from nodes.kernels import Floats1, Floats2, Singles2, kernel, step
from nodes.kernels.arithmetic import mixed, multiply, scale, top_place, total

_REACH_BPM = (34.0, 222.0)  # nearer the ends of the grid, a peak is not whole

_DRIFT_BPM = 4.0  # from one window to the next: wider lags less and strays more
_JUMP_SHARE = 1e-5  # to anywhere: higher finds a lost rate sooner, and leaves a true one sooner
_HALF_WIDTH = 8  # places on each side of the likeliest rate that are averaged
_CLOSE = 5  # places on each side that count towards the confidence
MIN_CONFIDENCE = 0.55
_JUMP_BPM = 20.0  # a rate this far from the last one has to prove itself anew
# Clarity above a par adds to a credit, and below it takes away. A rate is given from when the
# credit is enough until it is spent. Lower pars answer more often, in noise too.
_PAR_TO_FIND, _PAR_TO_KEEP = 4.8, 3.1
_ENOUGH_CREDIT = 4.5
_MAX_CREDIT = 8.0  # more bridges longer artifacts, and is slower to notice that the pulse is gone

_TRANSITIONS = transitions(RATES_BPM, _DRIFT_BPM, _JUMP_SHARE).astype(np.float32)
_ANY_RATE = np.full(len(RATES_BPM), 1 / len(RATES_BPM))


class _Reading(NamedTuple):
    """At the likeliest rate."""

    place: int
    confidence: float
    rate_bpm: float
    clarity: float


@kernel
def _updated(belief: Floats1, moves: Singles2, by_rate: Floats2) -> Floats1:
    """One window on."""
    belief = mixed(belief, moves)
    multiply(belief, by_rate[LIKELIHOOD])
    scale(belief, 1 / total(belief))
    return belief


@kernel
def _read(belief: Floats1, by_rate: Floats2, power: Floats1, moving: bool) -> _Reading:
    place = top_place(belief)
    rate_bpm = _centre_bpm(belief, by_rate[SHARPNESS], place)
    return _Reading(
        place=place,
        confidence=total(belief[max(place - _CLOSE, 0) : place + _CLOSE + 1]),
        rate_bpm=rate_bpm if moving else mean_bpm(power, rate_bpm),
        clarity=clarity_at(power, place, moving, by_rate[REPEAT, place]),
    )


@step
def _centre_bpm(belief: Floats1, sharpness: Floats1, place: int) -> float:
    """The window's own spectrum counts twice here, which takes out the lag of the belief."""
    weight = moment = 0.0
    for near in range(max(place - _HALF_WIDTH, 0), min(place + _HALF_WIDTH + 1, len(belief))):
        weight += belief[near] * sharpness[near]
        moment += belief[near] * sharpness[near] * RATES_BPM[near]
    return moment / weight


class RateTracker:
    """The forward pass of a hidden Markov model over a grid of rates. Call it once a window."""

    def __init__(self) -> None:
        self._belief: Floats | None = _ANY_RATE  # None while the rate is known from elsewhere
        self._rate_bpm = math.nan
        self._credit = 0.0
        self._locked = False

    def follow(self, rate_bpm: float | None) -> None:
        """Take a better source's rate, so that the PPG can carry on from there."""
        if rate_bpm is None or not _REACH_BPM[0] <= rate_bpm <= _REACH_BPM[1]:
            self._belief = _ANY_RATE
            self._credit, self._locked = 0.0, False
            return
        self._belief = None
        self._rate_bpm, self._credit, self._locked = rate_bpm, _ENOUGH_CREDIT, True

    def skip(self) -> None:
        """Let a window pass unseen."""
        belief = self._before().dot(_TRANSITIONS)
        self._belief = belief / belief.sum()
        self._credit, self._locked = 0.0, False

    def _before(self) -> Floats:
        """The belief after the last window, to any scale."""
        if self._belief is None:
            return bell(RATES_BPM - self._rate_bpm, STEP_BPM)
        return self._belief

    def __call__(self, evidence: Evidence) -> Estimate:
        self._belief = _updated(self._before(), _TRANSITIONS, evidence.by_rate)
        place, confidence, rate_bpm, clarity = _read(
            self._belief, evidence.by_rate, evidence.power, evidence.moving
        )
        if math.isnan(confidence):  # it would stay in the belief; a failed node starts afresh
            raise FloatingPointError("the pulse's spectrum is not finite")
        if abs(rate_bpm - self._rate_bpm) > _JUMP_BPM:
            self._credit, self._locked = 0.0, False
        self._rate_bpm = rate_bpm
        gain = clarity - (_PAR_TO_KEEP if self._locked else _PAR_TO_FIND)
        # A pulse can be followed through the cadence, but not told from it at first sight.
        if not self._locked and evidence.moves_at(RATES_BPM[place]):
            gain = min(gain, 0.0)
        self._credit = min(max(self._credit + gain, 0.0), _MAX_CREDIT)
        self._locked = self._credit > 0 if self._locked else self._credit >= _ENOUGH_CREDIT
        if not self._locked or confidence < MIN_CONFIDENCE:
            return Estimate("motion" if evidence.moving else "low_snr")
        if rate_bpm > _REACH_BPM[1]:
            rate_bpm = evidence.peak_bpm(_REACH_BPM[1] - 2 * STEP_BPM, RANGE_BPM[1] - 2 * STEP_BPM)
        elif rate_bpm < _REACH_BPM[0]:
            return Estimate("no_rhythm")
        return Estimate("ok", rate_bpm, "ppg", confidence * (1 + self._credit / _MAX_CREDIT) / 2)
