"""Medians of a few hundred values. Kernels need their own, since sorting is slow to compile."""

import math

import numpy as np
from scipy.ndimage import median_filter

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
    middles: Floats = np.partition(rows, len(rows) // 2, axis=0)[len(rows) // 2]
    return middles


def running_median(values: Floats, count: int) -> Floats:
    """Of the `count` values around each one, an odd number, mirrored at the ends."""
    if 0 < len(values) < count:  # SciPy would read beyond them
        return running_median(np.pad(values, count, "reflect"), count)[count:-count]
    return np.asarray(median_filter(values, count, mode="mirror"))
