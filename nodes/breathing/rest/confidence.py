"""The chance that a resting wearer's rate is within 2 a minute, whatever its sources."""

import math

from nodes.breathing.rest.estimator import Estimate

# Log odds: to begin with, and for the logarithm of each sign.
_ODDS = -0.55
_FOR_SPREAD, _FOR_UNEVENNESS, _FOR_SLOWNESS = -1.42, -0.68, -2.5
_FOR_STRENGTH, _FOR_SUPPORT = 0.31, 0.52
_FOR_ARTIFACTS = 2.0  # times their share: between them, a true rhythm cannot but wax and wane
_SLOW_BPM, _SLOW_BEATS = 12.0, 7.0  # slow is under this rate, or over so many beats a cycle
_LEAST = 0.05  # added to the spread and the unevenness: a pure tone is no surer than this


def confidence(estimate: Estimate, rate_bpm: float, heart_bpm: float, artifacts: float) -> float:
    """`rate_bpm` is the estimate's, or its alias. `artifacts` is the share of the window that they
    have taken from a wearer who is known to be still."""
    # A slow rhythm may be a wave of blood pressure, unless it has a harmonic of its own.
    slow_bpm = max(_SLOW_BPM, heart_bpm / _SLOW_BEATS)
    slowness = math.log(max(slow_bpm / max(rate_bpm, 1.0), 1.0)) * (1 - estimate.lock)
    log_odds = (
        _ODDS
        + _FOR_SPREAD * math.log(estimate.spread_bpm + _LEAST)
        + _FOR_UNEVENNESS * math.log(estimate.unevenness + _LEAST)
        + _FOR_SLOWNESS * slowness
        + _FOR_STRENGTH * math.log(estimate.strength + 1)
        + _FOR_SUPPORT * math.log(estimate.support + 1e-6)
        + _FOR_ARTIFACTS * artifacts
    )
    return 1 / (1 + math.exp(-log_odds))
