"""Autoregressive models by optimal parameter search (OPS; Lee and Chon, 2010).

A model is x[n] = sum of a[k] * x[n - 1 - k].
"""

import math

import numpy as np

from nodes.kernels import Floats1, Floats2, Mask1, kernel, step
from nodes.kernels.arithmetic import cholesky, dot, solved

DROP = 0.25  # the fall in projection distance that ends the significant terms (equation 9)
_RIDGE = 1e-12  # of the series' energy: keeps an exactly predictable series solvable
_INDEPENDENT = 1e-9  # the least share of a lag's energy that earlier lags must leave unexplained


@kernel
def lag_gram(series: Floats1, order: int) -> Floats2:
    """Inner products of lags 0 to `order`, over the forward equations.

    With `order` zeros before the series, these are the paper's (its equation 4).
    """
    gram, end = np.empty((order + 1, order + 1)), len(series)
    for j in range(order + 1):
        gram[0, j] = gram[j, 0] = dot(series[order:], series[order - j : end - j])
    for i in range(1, order + 1):  # one lag on, a product gains an early pair and loses a late one
        for j in range(i, order + 1):
            gained, lost = series[order - i] * series[order - j], series[end - i] * series[end - j]
            gram[i, j] = gram[j, i] = gram[i - 1, j - 1] + gained - lost
    return gram


@kernel
def ops_fit(gram: Floats2) -> Floats1:
    """The coefficients of lags 1 and up, from `lag_gram`; those that OPS discards are zero."""
    order, ridge = len(gram) - 1, 1e-300
    for lag in range(order + 1):
        ridge += _RIDGE * gram[lag, lag]
    kept = np.empty(order, np.bool_)
    for k in range(order):
        kept[k] = True
    model, unexplained = _fit_with(kept, gram, ridge)
    if _drop_dependent(kept, unexplained):
        model = _fit_with(kept, gram, ridge)[0]
    distances = np.empty(order)
    for k in range(order):
        distances[k] = model[k] ** 2 * (gram[k + 1, k + 1] + ridge)
    last_drop = _last_drop(distances)
    for k in range(order):
        kept[k] = distances[k] > last_drop
    return _fit_with(kept, gram, ridge)[0]


@step
def _fit_with(kept: Mask1, gram: Floats2, ridge: float) -> tuple[Floats1, Floats1]:
    """Least squares over the kept lags alone; and the share of each lag's energy that is left
    once the earlier ones are projected out, which is its Cholesky pivot."""
    order = len(kept)
    normal, target, unexplained = np.zeros((order, order)), np.zeros(order), np.empty(order)
    for i in range(order):
        if kept[i]:
            for j in range(i, order):
                normal[i, j] = gram[i + 1, j + 1] * kept[j]
            normal[i, i], target[i] = normal[i, i] + ridge, gram[i + 1, 0]
    factors = cholesky(normal)
    for i in range(order):
        unexplained[i] = factors[i, i] ** 2 / normal[i, i]
    return solved(factors, target), unexplained


@step
def _drop_dependent(kept: Mask1, unexplained: Floats1) -> bool:
    """Whether there were any."""
    dropped = False
    for k in range(len(kept)):
        kept[k] = unexplained[k] > _INDEPENDENT
        dropped |= not kept[k]
    return dropped


@step
def _last_drop(distances: Floats1) -> float:
    """The largest distance that is discarded: the least one that a drop leads to."""
    distance = 0.0
    for _ in range(len(distances)):
        larger = _next_above(distances, distance)
        if 0 < (1 + DROP) * distance <= larger < math.inf:
            return distance
        distance = larger
    return 0.0


@step
def _next_above(values: Floats1, floor: float) -> float:
    least = math.inf
    for value in values:
        least = value if floor < value < least else least
    return least
