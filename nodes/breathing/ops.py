"""Autoregressive models by optimal parameter search (OPS; Lee and Chon, 2010), many at a time.

A model is x[n] = sum of a[k] * x[n - 1 - k]. Leading axes of every array are a batch.
"""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.lapack import dposv

from bus.records import Floats

DROP = 0.25  # the fall in projection distance that ends the significant terms (equation 9)
_RIDGE = 1e-12  # of the series' energy: keeps an exactly predictable series solvable
_INDEPENDENT = 1e-9  # the least share of a lag's energy that earlier lags must leave unexplained


def lag_gram(series: Floats, order: int, *, padded: bool = False) -> Floats:
    """Inner products of lags 0 to `order`.

    Forward and backward equations both count, unless `padded`: that gives the paper's forward
    equations with zeros before the first sample (its equation 4).
    """
    if padded:
        series = np.concatenate((np.zeros((*series.shape[:-1], order)), series), axis=-1)
    lags = series.take(_lag_places(series.shape[-1], order), axis=-1)
    forward: Floats = lags @ lags.swapaxes(-1, -2)
    return forward if padded else forward + forward[..., ::-1, ::-1]


@lru_cache(maxsize=16)
def _lag_places(count: int, order: int) -> NDArray[np.intp]:
    return np.arange(order, count) - np.arange(order + 1)[:, None]


def ops_fit(gram: Floats) -> Floats:
    """The coefficients of lags 1 and up, from `lag_gram`; those that OPS discards are zero."""
    order = gram.shape[-1] - 1
    grams = gram.reshape(-1, order + 1, order + 1)
    normal, target = grams[:, 1:, 1:].copy(), grams[:, 1:, 0]
    energy = _diagonals(normal)
    energy += _RIDGE * grams.trace(axis1=1, axis2=2)[:, None] + 1e-300
    factors = normal.copy()
    first = _solve(factors, target.copy())
    # A Cholesky pivot is what is left of a lag once the earlier ones are projected out.
    independent = _diagonals(factors) ** 2 > _INDEPENDENT * energy
    if not independent.all():
        first = _solve_for(independent, normal, target)
    distance = first * first * energy
    kept = _solve_for(distance > _last_drops(distance), normal, target)
    return kept.reshape(*gram.shape[:-2], order)


def _last_drops(distance: Floats) -> Floats:
    """Each model's largest distance that is discarded: the least one that a drop leads to."""
    rising = np.sort(distance)
    smaller, larger = rising[:, :-1], rising[:, 1:]
    drops = (smaller > 0) & ((1 + DROP) * smaller <= larger)
    least = smaller.min(axis=1, keepdims=True, where=drops, initial=np.inf)
    return np.where(least < np.inf, least, 0.0)


def _solve_for(kept: NDArray[np.bool_], normal: Floats, target: Floats) -> Floats:
    """Least squares over the kept lags alone."""
    reduced = normal.copy()
    reduced[~kept] = reduced.mT[~kept] = 0.0
    _diagonals(reduced)[~kept] = 1.0
    return _solve(reduced, target * kept)


def _solve(normal: Floats, target: Floats) -> Floats:
    """In place: `normal` becomes its Cholesky factors, and `target` the solutions."""
    for matrix, vector in zip(normal.mT, target, strict=True):
        dposv(matrix, vector, lower=True, overwrite_a=True, overwrite_b=True)
    return target


def _diagonals(matrices: Floats) -> Floats:
    """A view that can be written to."""
    return matrices.reshape(len(matrices), -1)[:, :: matrices.shape[1] + 1]
