"""How strongly a window's fused spectra speak for each breathing rate, segment by segment."""

import math
from typing import NamedTuple

import numpy as np

from bus.messages.records import Floats
from nodes.breathing.rates import RATES_BPM
from nodes.kernels import Floats1, Floats2, kernel
from nodes.kernels.arithmetic import interpolated

# A rate is credited with the power at its double and some at its triple, up to a multiple of its
# own. More reads fast breathing as half its rate, less reads slow breathing as twice its rate.
_CREDIT, _LOCKED_CREDIT, _TRIPLE_SHARE, _CREDIT_CAP = 0.3, 2.1, 0.4, 8.0
_SHORT_WEIGHT, _AR_WEIGHT = 4.2, 0.35  # the first follows changes; the second sees through noise
_FLOOR = 0.33  # of a flat spectrum: no segment alone can rule a rate out
_ALONE = 0.45  # one or two series count for less than the mean of several, whose accidents cancel


def _log_odds(rates_bpm: tuple[float, ...], odds: tuple[float, ...]) -> Floats:
    return np.asarray(np.interp(np.log(RATES_BPM), np.log(rates_bpm), odds))


# Added to each segment's evidence. Drift leaks into the slowest rates, and beat-to-beat noise
# fills the fastest. What disturbs a sensor leaves slow drifts in the beats around it.
_USUAL = _log_odds((4, 5.5, 24, 80), (-2.8, -0.7, 0.0, -0.6))
_WHEN_DISTURBED = _log_odds((4, 16), (-7.0, 0.0))
_DOUBLES_BPM, _TRIPLES_BPM = (n * RATES_BPM[n * RATES_BPM <= RATES_BPM[-1]] for n in (2, 3))


class Sight(NamedTuple):
    """What a window's evidence depends on besides its spectra."""

    lock: Floats  # by rate, from `HarmonicLock`
    present: Floats  # by segment, the share in which some source was
    disturbed: float  # the share of the window that artifacts have taken
    alone: bool  # whether there is only a strap or an accelerometer


def log_likelihoods(fused: Floats, sight: Sight) -> Floats:
    """By segment and rate, from the weighted mean of levelled spectra."""
    credits = _CREDIT + _LOCKED_CREDIT * sight.lock
    support = _log_support(fused, credits)
    evidence = _SHORT_WEIGHT * support[:-1] + (_AR_WEIGHT * support[-1] + _USUAL)
    if sight.alone:
        evidence *= _ALONE
    return np.asarray(evidence * sight.present[:, None] + sight.disturbed * _WHEN_DISTURBED)


@kernel
def _log_support(fused: Floats2, credits: Floats1) -> Floats2:
    support = np.empty(fused.shape)
    for k in range(len(fused)):
        doubles = interpolated(_DOUBLES_BPM, RATES_BPM, fused[k])
        triples = interpolated(_TRIPLES_BPM, RATES_BPM, fused[k])
        for rate in range(len(triples)):
            doubles[rate] += _TRIPLE_SHARE * triples[rate]
        for rate in range(len(credits)):
            above = min(doubles[rate], _CREDIT_CAP * fused[k, rate]) if rate < len(doubles) else 0
            support[k, rate] = math.log(fused[k, rate] + credits[rate] * above + _FLOOR)
    return support
