"""Learns, for one wearer, which mixtures of a beat's measurements show breathing best."""

import numpy as np
from scipy.linalg import lapack

from bus.messages.records import Floats
from nodes.kernels import Floats2, Integers1, Singles3, kernel
from nodes.kernels.arithmetic import dot, scale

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

    def mixtures(self, at: Integers1) -> Floats:
        """Weights for the rows at `at`, a mixture a line; zeros while nothing is known."""
        breathing, total, variance = _pencil(self._breathing, self._total, at, _OWN_RIDGE)
        if len(at) < MIXTURES or not variance > 1e-12:
            return np.zeros((MIXTURES, len(at)))
        vectors: Floats = lapack.dsygv(breathing, total)[1]
        return vectors[:, -MIXTURES:].T

    def learn(self, rows: Floats, demodulated: Singles3, at: Integers1, keep: float) -> None:
        """Take in a window, keeping this much of the past. `demodulated` is the rows' own."""
        _learn(self._breathing, self._total, rows, demodulated, at, keep)


@kernel
def _pencil(
    breathing: Floats2, total: Floats2, at: Integers1, own_ridge: float
) -> tuple[Floats2, Floats2, float]:
    """Both sums for these rows alone, the second with its ridge; and the rows' mean variance."""
    count, mean = len(at), 0.0
    above, below = np.empty((count, count)), np.empty((count, count))
    for i in range(count):
        mean += total[at[i], at[i]] / count
        for j in range(count):
            above[i, j], below[i, j] = breathing[at[i], at[j]], total[at[i], at[j]]
    for i in range(count):
        below[i, i] += own_ridge * below[i, i] + _SHARED_RIDGE * mean
    return above, below, mean


@kernel
def _learn(
    breathing: Floats2,
    total: Floats2,
    rows: Floats2,
    demodulated: Singles3,
    at: Integers1,
    keep: float,
) -> None:
    count, samples = rows.shape
    kept = range(_THINNING // 2, samples, _THINNING)
    thinned = np.empty((count, 2 * len(kept)))  # the real and the imaginary part of each in turn
    for i in range(count):
        for k, sample in enumerate(kept):
            thinned[i, 2 * k] = demodulated[0, i, sample]
            thinned[i, 2 * k + 1] = demodulated[1, i, sample]
    for i in range(len(total)):
        scale(breathing[i], keep)
        scale(total[i], keep)
    for i in range(count):
        for j in range(i + 1):
            here, there = (at[i], at[j]), (at[j], at[i])
            breathing[here] = breathing[there] = breathing[here] + dot(thinned[i], thinned[j])
            total[here] = total[there] = total[here] + dot(rows[i], rows[j])
