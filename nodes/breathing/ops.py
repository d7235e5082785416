"""Autoregressive models by optimal parameter search (OPS; Lee and Chon, 2010), many at a time.

A model is x[n] = sum of a[k] * x[n - 1 - k]. Leading axes of every array are a batch.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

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
    lags = np.ascontiguousarray(sliding_window_view(series, order + 1, axis=-1))
    backward: Floats = lags.swapaxes(-1, -2) @ lags
    forward = backward[..., ::-1, ::-1]
    return forward if padded else forward + backward


def ops_fit(gram: Floats) -> Floats:
    """The coefficients of lags 1 and up, from `lag_gram`; those that OPS discards are zero."""
    energy = np.einsum("...ii->...", gram)[..., None, None]
    gram = gram / np.where(energy > 0, energy, 1.0)
    normal, target = gram[..., 1:, 1:] + _RIDGE * np.eye(gram.shape[-1] - 1), gram[..., 1:, 0]
    lag_energy = np.einsum("...ii->...i", normal)
    unexplained = np.einsum("...ii->...i", np.linalg.cholesky(normal)) ** 2
    independent = unexplained > _INDEPENDENT * lag_energy
    distance = _solve_for(independent, normal, target) ** 2 * lag_energy
    ranked = np.sort(distance, axis=-1)
    # Of all the drops the last one counts, which in rising order is the first.
    drops = (ranked[..., :-1] > 0) & ((1 + DROP) * ranked[..., :-1] <= ranked[..., 1:])
    cut = np.where(drops, ranked[..., :-1], np.inf).min(axis=-1, keepdims=True, initial=np.inf)
    return _solve_for(distance > np.where(np.isfinite(cut), cut, 0.0), normal, target)


def _solve_for(kept: np.ndarray, normal: Floats, target: Floats) -> Floats:
    """Least squares over the kept lags alone."""
    both = kept[..., :, None] & kept[..., None, :]
    reduced = np.where(both, normal, np.eye(kept.shape[-1]))
    return np.asarray(np.linalg.solve(reduced, (target * kept)[..., None])[..., 0], np.float64)
