"""Learns, for one wearer, which mixtures of a beat's measurements show breathing best."""

import math

import numpy as np
from scipy.linalg import lapack

from bus.records import Floats
from nodes.breathing.rest.evidence import Places
from nodes.breathing.rest.spectra import Complexes

MIXTURES = 2  # one rhythm spans two dimensions, its sine and its cosine
# Added to each row's variance, as shares of its own and of the mean. Less cancels more noise, and
# fits the last windows' accidents.
_OWN_RIDGE, _SHARED_RIDGE = 0.005, 0.001
_THINNING = 8  # the demodulated rows are so smooth that one sample in this many will do


class Mixer:
    """Maximises the power along the tracked rate over all power: a generalised eigenproblem.

    It learns only from earlier windows of the same recording.
    """

    def __init__(self, count: int) -> None:
        self._breathing = np.zeros((count, count))
        self._total = np.zeros((count, count))

    def mixtures(self, at: Places) -> Floats:
        """Weights for the rows at `at`, a mixture a line; zeros while nothing is known."""
        square = np.ix_(at, at)
        total = self._total[square]
        variances = total.diagonal()
        if len(at) < MIXTURES or not (mean := variances.sum() / len(variances)) > 1e-12:
            return np.zeros((MIXTURES, len(variances)))
        ridge = np.diag(_OWN_RIDGE * variances + _SHARED_RIDGE * mean)
        vectors: Floats = lapack.dsygv(self._breathing[square], total + ridge)[1]
        return vectors[:, -MIXTURES:].T

    def learn(self, rows: Floats, demodulated: Complexes, at: Places, keeps: list[float]) -> None:
        """Take in some windows; `keeps` says how much of the past is kept at each."""
        thinned = np.ascontiguousarray(demodulated[..., _THINNING // 2 :: _THINNING])
        weights = np.array([math.prod(keeps[later:]) for later in range(1, len(keeps) + 1)])
        for sums, parts in ((self._breathing, thinned.view(np.float64)), (self._total, rows)):
            sums *= math.prod(keeps)
            sums[at[:, None], at] += (weights[:, None, None] * (parts @ parts.mT)).sum(axis=0)
