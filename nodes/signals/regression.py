"""Taking trends, and waves that follow a known phase, out of series. In single precision."""

import math
from functools import lru_cache

import numpy as np

from bus.messages.records import Floats
from nodes.kernels import Floats1, Singles2, kernel, vectorised
from nodes.kernels.arithmetic import cholesky, put, solved
from nodes.signals.bands import Singles

_RIDGE = 1e-3
_TREND_S = 20.0  # the shortest period that counts as a trend: 3 a minute


def trends(time_s: Floats, length_s: float) -> Singles:
    """Slow cosines over a window, a row each."""
    return np.asarray(np.cos(_trend_turns(length_s) * time_s.astype(np.float32)))


@lru_cache(maxsize=32)
def _trend_turns(length_s: float) -> Singles:
    orders = np.arange(int(2 * length_s / _TREND_S + 1e-6) + 1)
    return (np.pi / length_s * orders[:, None]).astype(np.float32)


@kernel
def harmonics(phase: Floats1, count: int) -> Singles2:
    """The cosine of 1 to `count` times the phase, a row each, and then the sines."""
    waves = np.empty((2 * count, len(phase)), np.float32)
    for i in range(len(phase)):
        angle = np.float32(phase[i] - 2 * math.pi * np.rint(phase[i] / (2 * math.pi)))
        waves[0, i], waves[count, i] = math.cos(angle), math.sin(angle)
    _turn_on(waves)
    return waves


@vectorised
def _turn_on(waves: Singles2) -> None:
    """Each multiple from the one before, by the sum of two angles."""
    count = len(waves) // 2
    for k in range(1, count):
        for i in range(waves.shape[1]):
            waves[k, i] = waves[k - 1, i] * waves[0, i] - waves[count + k - 1, i] * waves[count, i]
        for i in range(waves.shape[1]):
            waves[count + k, i] = (
                waves[count + k - 1, i] * waves[0, i] + waves[k - 1, i] * waves[count, i]
            )


def waves_of(phases: Singles) -> Singles:
    return np.concatenate((np.cos(phases), np.sin(phases)))


def fitted(series: Singles, waves: Singles, ridge: float = _RIDGE) -> Singles:
    """For each row, the waves' weights by least squares. `ridge` is a share of a wave's energy: it
    keeps waves that the samples cannot tell apart from taking more than their due."""
    products = np.concatenate((waves, series)) @ waves.T
    return _weights(products, ridge * waves.shape[1] / 2)


@kernel
def _weights(products: Singles2, ridge: float) -> Singles2:
    """`products` are those of the waves, and then of each series, with the waves."""
    count = products.shape[1]
    gram, weights = np.empty((count, count)), np.empty((len(products) - count, count), np.float32)
    for k in range(count):
        put(gram[k], products[k])
        gram[k, k] += ridge
    factors, target = cholesky(gram), np.empty(count)
    for row in range(len(weights)):
        put(target, products[count + row])
        put(weights[row], solved(factors, target))
    return weights


def without(series: Singles, waves: Singles, ridge: float = _RIDGE) -> Singles:
    """What the fit leaves of each row."""
    return series - fitted(series, waves, ridge) @ waves
