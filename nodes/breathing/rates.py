"""The grid of breathing rates that spectra and trackers share."""

import math

import numpy as np

from bus.messages.records import Floats

RANGE_BPM = (4.0, 80.0)
RATES_BPM: Floats = (2 + (63**0.5 - 2) / 63 * np.arange(76)) ** 2  # closer where rates are low
WIDTHS_BPM: Floats = np.gradient(RATES_BPM)
SEGMENT_S = 5.0  # the rate is followed in steps of this length
_LONGEST_STEP_S = 30.0  # an unusable stretch counts as no longer than this


def kept(elapsed_s: float, memory_s: float) -> float:
    """The share of what was learnt about a wearer that is left after so much signal."""
    return math.exp(-min(elapsed_s, _LONGEST_STEP_S) / memory_s)


def nearby(share: float) -> Floats:
    """For each rate, a column of weights for a mean of the rates within about this share of it."""
    near = (
        np.exp(-0.5 * (np.log(RATES_BPM[:, None] / RATES_BPM) / share) ** 2) * WIDTHS_BPM[:, None]
    )
    return np.asarray(near / near.sum(axis=0))


def hann(place: Floats) -> Floats:
    """A Hann taper from -0.5 to 0.5, and zero outside."""
    return np.asarray(np.cos(np.pi * np.clip(place, -0.5, 0.5)) ** 2)
