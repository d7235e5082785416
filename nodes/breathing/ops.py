"""Autoregressive models by optimal parameter search (OPS; Lee and Chon, 2010), many at a time.

A model is x[n] = sum of a[k] * x[n - 1 - k]. Leading axes of every array are a batch.
"""

from functools import lru_cache
from itertools import pairwise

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
    unit = np.eye(order)
    ridge = _RIDGE * grams.trace(axis1=1, axis2=2) + 1e-300
    normal, target = grams[:, 1:, 1:] + ridge[:, None, None] * unit, grams[:, 1:, 0]
    energy = normal.diagonal(axis1=1, axis2=2)
    factors, full = zip(
        *(dposv(*pair)[:2] for pair in zip(normal, target, strict=True)), strict=True
    )
    # A Cholesky pivot is what is left of a lag once the earlier ones are projected out.
    independent = np.array([factor.diagonal() for factor in factors]) ** 2 > _INDEPENDENT * energy
    first = np.array(full) if independent.all() else _solve_for(independent, normal, target, unit)
    distance = first * first * energy
    cuts = np.array([_last_drop(distances) for distances in distance.tolist()])
    kept = _solve_for(distance > cuts[:, None], normal, target, unit)
    return kept.reshape(*gram.shape[:-2], order)


def _last_drop(distances: list[float]) -> float:
    """The largest distance that is discarded. In rising order the last drop comes first."""
    for smaller, larger in pairwise(sorted(distances)):
        if 0 < (1 + DROP) * smaller <= larger:
            return smaller
    return 0.0


def _solve_for(kept: NDArray[np.bool_], normal: Floats, target: Floats, unit: Floats) -> Floats:
    """Least squares over the kept lags alone."""
    reduced = np.where(kept[:, :, None] & kept[:, None, :], normal, unit)
    return np.array([dposv(*pair)[1] for pair in zip(reduced, target * kept, strict=True)])
