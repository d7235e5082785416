"""Medians of a few hundred values, for kernels and for Python."""

import math

import numpy as np

from nodes.kernels import Floats1, Floats2, Numbers, kernel, step, vectorised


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


@kernel
def column_middles(rows: Floats2) -> Floats1:
    middles, column = np.empty(rows.shape[1]), np.empty(len(rows))
    for k in range(len(middles)):
        for row in range(len(rows)):
            column[row] = rows[row, k]
        middles[k] = middle(column)
    return middles


@kernel
def running_median(values: Floats1, count: int) -> Floats1:
    """Of the `count` values around each one, an odd number, mirrored at the ends."""
    result, ordered = np.empty(len(values)), np.empty(count)
    for k in range(count if len(values) else 0):
        _insert(ordered[: k + 1], k, _mirrored(values, k - count // 2))
    for i in range(len(values)):
        result[i] = ordered[count // 2]
        going, place = _mirrored(values, i - count // 2), 0
        while place < count - 1 and ordered[place] < going:
            place += 1
        _insert(ordered, place, _mirrored(values, i + 1 + count // 2))
    return result


@step
def _mirrored(values: Floats1, place: int) -> float:
    last = len(values) - 1
    if not 0 <= place <= last:
        place = last - abs(place % max(2 * last, 1) - last)
    return float(values[place])


@step
def _insert(ordered: Floats1, vacant: int, value: float) -> None:
    while vacant > 0 and ordered[vacant - 1] > value:
        ordered[vacant] = ordered[vacant - 1]
        vacant -= 1
    while vacant + 1 < len(ordered) and ordered[vacant + 1] < value:
        ordered[vacant] = ordered[vacant + 1]
        vacant += 1
    ordered[vacant] = value
