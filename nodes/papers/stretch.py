"""Checking one window of a signal, and moving it to a paper's sample rate."""

from fractions import Fraction
from functools import lru_cache

import numpy as np
from scipy import signal as dsp

from bus.messages.records import Floats
from nodes.frame import Signal

FLAT_S = 10.0  # longer lets a loose sensor through; shorter refuses a clipped, slow breath
_ROUNDING = 1e-9  # of a signal's size: what is left of a straight line after detrending


def fault(raw: Signal, *filtered: Signal) -> str | None:
    """Why a window cannot be analysed, if there is a reason: `gap` or `no_signal`."""
    values = raw.values
    if not all(np.isfinite(signal.values).all() for signal in (raw, *filtered)):
        return "gap"
    changes = np.flatnonzero(np.diff(values))
    longest = np.diff(changes, prepend=-1, append=len(values) - 1).max()
    if not len(changes) or longest >= FLAT_S * raw.rate_hz:
        return "no_signal"
    return "no_signal" if np.ptp(dsp.detrend(values)) <= _ROUNDING * np.abs(values).max() else None


@lru_cache(maxsize=32)
def _anti_alias(factor: int) -> Floats:
    return np.asarray(dsp.firwin(20 * factor + 1, 1 / factor, window=("kaiser", 5.0)))


def resampled(values: Floats, from_hz: float, to_hz: float) -> tuple[Floats, float]:
    """A window at a new rate, by a filter that adds no delay.

    Also gives the rate reached, which is within 0.1 % of `to_hz` where the ratio is awkward.
    """
    ratio = Fraction(to_hz / from_hz).limit_denominator(round(1000 * max(1, from_hz / to_hz)))
    if ratio == 1:
        return values, from_hz
    up, down = ratio.numerator, ratio.denominator
    result = dsp.resample_poly(values, up, down, window=_anti_alias(max(up, down)), padtype="mean")
    return result, from_hz * up / down
