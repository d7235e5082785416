"""Whether a faster line lasts beside a slow rhythm.

Waves of blood pressure can be many times as strong as breathing, but they are never fast. So a
line that keeps its place above them, and is no harmonic of theirs, is a rival reading.
"""

import numpy as np

from bus.messages.records import Floats
from nodes.breathing.rates import RATES_BPM, kept
from nodes.kernels import Floats1, kernel
from nodes.kernels.arithmetic import interpolated

_MEMORY_S = 45.0  # longer sees a fainter line, and shorter one that wanders
_FOOT_BPM = 6.0  # from a line to where its own power has ended
_HARMONIC_BPM = 2.5  # a line this near to twice or thrice the slow rate may be its harmonic
# Levels are in units of a flat spectrum. A strong line is a rival wherever it lies.
_SLOW_BPM = 12.0  # a faster rhythm has no rivals
_STRONG, _IF_LOCKED = 0.9, 8.0  # its rise over its upper foot, and how much more at a full lock
# A faint one must be no harmonic, and the rhythm slower still and hardly locked.
_SLOWER_BPM, _HARDLY_LOCKED = 9.5, 0.5
_PLAIN = 1.65  # its ratio to both its feet: lower withholds true slow breathing in noise
_FLOOR = 0.1  # fainter lines are traces of rounding or of the beats
_BELOW_BPM, _ABOVE_BPM = RATES_BPM - _FOOT_BPM, RATES_BPM + _FOOT_BPM


class RivalWatch:
    """Takes one subject's windows in turn."""

    def __init__(self) -> None:
        self._sum = np.zeros(len(RATES_BPM))
        self._weight = 0.0

    def __call__(self, spectra: Floats, rate_bpm: float, lock: float, elapsed_s: float) -> bool:
        """`spectra` are by segment, and `lock` is that of the rhythm at `rate_bpm`."""
        keep, now = kept(elapsed_s, _MEMORY_S), spectra.sum(axis=0) / len(spectra)
        self._sum, self._weight = keep * self._sum + now, keep * self._weight + 1
        return rate_bpm < _SLOW_BPM and all(
            _has_rival(spectrum, rate_bpm, lock) for spectrum in (self._sum / self._weight, now)
        )


@kernel
def _has_rival(spectrum: Floats1, rate_bpm: float, lock: float) -> bool:
    below = interpolated(_BELOW_BPM, RATES_BPM, spectrum)
    above = interpolated(_ABOVE_BPM, RATES_BPM, spectrum)
    for k in range(1, len(spectrum) - 1):
        line, line_bpm = spectrum[k], RATES_BPM[k]
        if line_bpm < rate_bpm + _FOOT_BPM or line < max(spectrum[k - 1], spectrum[k + 1]):
            continue
        if line - above[k] > _STRONG + _IF_LOCKED * lock:
            return True
        apart = min(abs(line_bpm - 2 * rate_bpm), abs(line_bpm - 3 * rate_bpm)) > _HARMONIC_BPM
        plain = line + _FLOOR > _PLAIN * (max(below[k], above[k]) + _FLOOR)
        if apart and plain and rate_bpm < _SLOWER_BPM and lock < _HARDLY_LOCKED:
            return True
    return False
