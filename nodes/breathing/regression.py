"""Taking trends, and waves that follow a known phase, out of series. In single precision."""

from functools import lru_cache

import numpy as np
from scipy.linalg.lapack import sposv

from bus.records import Floats
from nodes.breathing.bands import Singles

_RIDGE = 1e-3
_TREND_S = 20.0  # the shortest period that counts as a trend: 3 a minute


def trends(time_s: Floats, length_s: float) -> Singles:
    """Slow cosines over a window, a row each."""
    orders = _orders(0, int(2 * length_s / _TREND_S + 1e-6))
    return np.asarray(np.cos(orders * _turns(np.pi / length_s * time_s)))


def harmonics(phase: Floats, count: int) -> Singles:
    """The cosine and sine of 1 to `count` times the phase, a row each."""
    return waves_of(_orders(1, count) * _turns(phase))


def waves_of(phases: Singles) -> Singles:
    return np.concatenate((np.cos(phases), np.sin(phases)))


def _turns(phase: Floats) -> Singles:
    return phase.astype(np.float32)


@lru_cache(maxsize=32)
def _orders(first: int, last: int) -> Singles:
    return np.arange(first, last + 1, dtype=np.float32)[:, None]


def fitted(series: Singles, waves: Singles, ridge: float = _RIDGE) -> Singles:
    """For each row, the waves' weights by least squares. `ridge` is a share of a wave's energy: it
    keeps waves that the samples cannot tell apart from taking more than their due."""
    gram = waves @ waves.T
    gram.ravel()[:: len(gram) + 1] += ridge * waves.shape[1] / 2
    weights: Singles = sposv(gram, waves @ series.T)[1].T
    return weights


def without(series: Singles, waves: Singles, ridge: float = _RIDGE) -> Singles:
    """What the fit leaves of each row."""
    return series - fitted(series, waves, ridge) @ waves
