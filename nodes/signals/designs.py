"""Filter coefficients from SciPy, designed once for all subjects. Never write into them."""

from functools import lru_cache

import numpy as np
from scipy import signal as dsp

from bus.messages.records import Floats

_NYQUIST_SHARE = 0.9  # of half the rate: the highest corner that a design may ask for
_ALL_PASS = [[1.0, 0, 0, 1, 0, 0]]


@lru_cache(maxsize=256)
def butterworth(rate_hz: float, low_hz: float, high_hz: float, order: int) -> Floats:
    """Second-order sections of a band-pass. A corner at 0 or near half the rate is left out."""
    sides = [
        dsp.butter(order, corner_hz, side, fs=rate_hz, output="sos")
        for corner_hz, side in ((low_hz, "highpass"), (high_hz, "lowpass"))
        if 0 < corner_hz < _NYQUIST_SHARE * rate_hz / 2
    ]
    return np.vstack(sides or _ALL_PASS)


@lru_cache(maxsize=256)
def notch(rate_hz: float, centre_hz: float, quality: float) -> Floats:
    """One second-order section, as wide at -3 dB as the centre over `quality`."""
    return np.concatenate(dsp.iirnotch(centre_hz, quality, fs=rate_hz))[None]
