"""Taking trends, and waves that follow a known phase, out of series."""

import numpy as np
from scipy.linalg.lapack import dposv

from bus.records import Floats

_RIDGE = 1e-3
_TREND_S = 20.0  # the shortest period that counts as a trend: 3 a minute


def trends(time_s: Floats, length_s: float) -> Floats:
    """Slow cosines over a window, a row each."""
    orders = np.arange(int(2 * length_s / _TREND_S + 1e-6) + 1)
    return np.asarray(np.cos(np.outer(orders * (np.pi / length_s), time_s)))


def harmonics(phase: Floats, count: int) -> Floats:
    """The cosine and sine of 1 to `count` times the phase, a row each."""
    turns = np.tile(np.exp(1j * phase), (count, 1)).cumprod(axis=0)
    return np.concatenate((turns.real, turns.imag))


def fitted(series: Floats, waves: Floats, ridge: float = _RIDGE) -> Floats:
    """For each row, the waves' weights by least squares. `ridge` is a share of a wave's energy: it
    keeps waves that the samples cannot tell apart from taking more than their due."""
    gram = waves @ waves.T
    gram.flat[:: len(gram) + 1] += ridge * waves.shape[1] / 2
    return np.asarray(dposv(gram, waves @ series.T)[1].T)


def without(series: Floats, waves: Floats, ridge: float = _RIDGE) -> Floats:
    """What the fit leaves of each row."""
    return np.asarray(series - fitted(series, waves, ridge) @ waves)
