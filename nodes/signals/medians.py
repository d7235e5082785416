"""Medians of a few hundred values. Kernels need their own, since sorting is slow to compile."""

import math
from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from bus.messages.records import Floats
from nodes.kernels import Floats1, Numbers, kernel, step, vectorised


@vectorised
def ranked(values: Numbers, share: float) -> float:
    """The value that has this share of the others below it. NaN counts as no value."""
    pool, count = np.empty(len(values)), 0
    for i in range(len(values)):
        pool[count] = values[i]
        count += not math.isnan(values[i])
    rank = int(share * count)
    while 0 <= rank < count:  # quickselect, without a branch that depends on a value
        pivot, below, same, kept = pool[count // 2], 0, 0, 0
        for i in range(count):
            below += pool[i] < pivot
            same += pool[i] == pivot
        if below <= rank < below + same:
            return float(pivot)
        side = 1.0 if rank < below else -1.0
        for i in range(count):
            pool[kept] = value = pool[i]
            kept += side * value < side * pivot
        count, rank = kept, rank if rank < below else rank - below - same
    return math.nan


@step
def middle(values: Numbers) -> float:
    """The upper median."""
    return ranked(values, 0.5)


@kernel
def median(values: Floats1) -> float:
    return (ranked(values, 0.5) + ranked(values, 0.5 - 1e-12)) / 2


def column_middles(rows: Floats) -> Floats:
    """The upper median of each column, which is a value that one of the rows has."""
    middles: Floats = np.sort(rows, axis=0)[len(rows) // 2]
    return middles


def running_median(values: Floats, count: int) -> Floats:
    """Of the `count` values around each one, an odd number, mirrored at the ends."""
    around = values.take(_places_around(len(values), count))
    around.sort()
    return around[:, count // 2].copy()


@lru_cache(maxsize=256)
def _places_around(length: int, count: int) -> NDArray[np.intp]:
    """SciPy's `median_filter` is slower on so few values, and reads beyond fewer than `count`."""
    if not length:
        return np.empty((0, count), np.intp)
    return sliding_window_view(np.pad(np.arange(length), count // 2, "reflect"), count).copy()
