"""Whether a stretch of ECG looks like ventricular fibrillation or flutter.

That is a wave which never rests, has no sharp complexes, and keeps to one octave of 2.5-10 Hz.
Steps make such a wave too, but with the beats on top of it, or with harmonics and jolts.
"""

import math

import numpy as np
from scipy.signal.windows import tukey

from bus.messages.records import Floats
from nodes.kernels import Floats1, Floats2, kernel
from nodes.signals.states import LENGTH, RATE_HZ

# Of its slopes, the mean size over the root mean square: 0.9 for a sine, 0.8 for noise, and under
# 0.6 where beats stand out.
_RESTLESS = 0.66
_WAVE_HZ, _SHARP_HZ = (2.5, 10.0), 12.0
_SHARP_WEIGHT = 3.0  # how much a share of power in sharp complexes counts against it
# Broad beats at an ordinary pace fill an octave too, with their harmonics. They repeat better after
# 0.4-1.5 s than after any shorter time, and by at least this correlation.
_FAST, _SLOW, _REPEATS = slice(5, 21), slice(21, 75), 0.45
_TAPER = tukey(LENGTH, 0.3)
_HZ = np.fft.rfftfreq(LENGTH, 1 / RATE_HZ)
_CENTRES_HZ = _HZ[(_WAVE_HZ[0] <= _HZ) & (_WAVE_HZ[1] >= _HZ)]
_OCTAVES = _HZ.searchsorted(0.7 * _CENTRES_HZ), _HZ.searchsorted(1.4 * _CENTRES_HZ, "right")
_SHARP = int(_HZ.searchsorted(_SHARP_HZ))


def likeness(waves: Floats2) -> list[float]:
    """For each wave up to 1: the share of its power in one octave, less that in sharp complexes."""
    found = np.zeros(len(waves))
    if len(restless := np.flatnonzero(_restlessness(waves) > _RESTLESS)):
        powers = np.abs(np.fft.rfft(waves[restless] * _TAPER)) ** 2
        found[restless] = _of_spectra(powers + np.finfo(float).tiny)
    return list(found.tolist())


def _of_spectra(powers: Floats) -> Floats:
    below = np.cumsum(powers, axis=1)  # of each frequency and all under it
    octave = (below[:, _OCTAVES[1] - 1] - below[:, _OCTAVES[0] - 1]).max(axis=1)
    sharp = below[:, -1] - below[:, _SHARP - 1]
    top_hz = _HZ[powers.argmax(axis=1)]
    in_band = (top_hz >= _WAVE_HZ[0]) & (top_hz <= _WAVE_HZ[1])
    repeats = np.fft.irfft(powers)
    fast, slow = (repeats[:, lags].max(axis=1) / repeats[:, 0] for lags in (_FAST, _SLOW))
    in_band &= slow < np.maximum(fast, _REPEATS)
    return np.asarray(in_band * (octave - _SHARP_WEIGHT * sharp) / below[:, -1])


@kernel
def _restlessness(waves: Floats2) -> Floats1:
    found = np.empty(len(waves))
    for k in range(len(waves)):
        sizes = squares = 0.0
        for i in range(1, LENGTH):
            slope = waves[k, i] - waves[k, i - 1]
            sizes, squares = sizes + abs(slope), squares + slope * slope
        found[k] = sizes / math.sqrt((LENGTH - 1) * squares)
    return found
