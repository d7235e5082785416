"""Filter coefficients and tapers, by the textbook formulas.

SciPy has them all, but importing `scipy.signal` takes 45 MB and most of a second of each start.
"""

import math
from functools import lru_cache

import numpy as np

from bus.messages.records import Floats

_NYQUIST_SHARE = 0.9  # of half the rate: the highest corner that a design may ask for


@lru_cache(maxsize=256)
def butterworth(rate_hz: float, low_hz: float, high_hz: float, order: int) -> Floats:
    """Second-order sections of a band-pass. A corner at 0 or near half the rate is left out."""
    sections = [
        section
        for corner_hz, high_pass in ((low_hz, True), (high_hz, False))
        if 0 < corner_hz < _NYQUIST_SHARE * rate_hz / 2
        for section in _one_side(math.tan(math.pi * corner_hz / rate_hz), order, high_pass)
    ]
    return np.array(sections) if sections else np.array([[1.0, 0, 0, 1, 0, 0]])


def _one_side(warped: float, order: int, high_pass: bool) -> list[Floats]:
    """The bilinear transform of each real pole and each pair of poles, the sharpest last."""
    sign, gain, sections = -1 if high_pass else 1, 1 if high_pass else warped, []
    if order % 2:
        sections.append([gain, sign * gain, 0, warped + 1, warped - 1, 0])
    for pair in reversed(range(order // 2)):
        damping, square = 2 * warped * math.sin(math.pi * (pair + 0.5) / order), warped * warped
        poles = [1 + damping + square, 2 * (square - 1), 1 - damping + square]
        sections.append([gain * gain, 2 * sign * gain * gain, gain * gain, *poles])
    return [np.array(section) / section[3] for section in sections]


def notch(rate_hz: float, centre_hz: float, quality: float) -> Floats:
    """One second-order section, as wide at -3 dB as the centre over `quality`."""
    angle = 2 * math.pi * centre_hz / rate_hz
    gain = 1 / (1 + math.tan(angle / quality / 2))
    middle = -2 * gain * math.cos(angle)
    return np.array([[gain, middle, gain, 1, middle, 2 * gain - 1]])


def low_pass_taps(count: int, corner_hz: float, rate_hz: float) -> Floats:
    """A sinc under a Hamming window, which leaves a constant as it is."""
    away = np.arange(count) - (count - 1) / 2
    taps = np.sinc(2 * corner_hz / rate_hz * away) * np.hamming(count)
    return np.asarray(taps / taps.sum())


def tukey(count: int, share: float) -> Floats:
    """Flat but for this share of it, which falls to zero at both ends."""
    inward = 1 - np.abs(np.linspace(-1, 1, count))
    return np.asarray(np.sin(np.pi / 2 * np.minimum(inward / share, 1)) ** 2)
