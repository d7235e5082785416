"""The grid of breathing rates that spectra and trackers share."""

import numpy as np

from bus.messages.records import Floats

RANGE_BPM = (4.0, 80.0)
RATES_BPM: Floats = (2 + (63**0.5 - 2) / 63 * np.arange(76)) ** 2  # closer where rates are low
WIDTHS_BPM: Floats = np.gradient(RATES_BPM)
SEGMENT_S = 5.0  # the rate is followed in steps of this length


def hann(place: Floats) -> Floats:
    """A Hann taper from -0.5 to 0.5, and zero outside."""
    return np.asarray(np.cos(np.pi * np.clip(place, -0.5, 0.5)) ** 2)
