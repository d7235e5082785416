"""Stretches of a waveform without their level and size. Single precision is then ample."""

import math
from typing import NamedTuple

import numpy as np

from nodes.kernels import Floats1, Floats2, Singles1, Singles3, kernel, vectorised


class Scaled(NamedTuple):
    """By stretch and row."""

    changes: Singles3  # since its first sample
    units: Floats2  # their root mean square, and a share of that sample


@kernel
def in_own_units(rows: Floats2, first: int, hop: int, length: int, level_share: float) -> Scaled:
    """Of each row, the stretches of `length` that begin at `first` and every `hop` after it."""
    count = (rows.shape[1] - first - length) // hop + 1
    changes, units = np.empty((count, len(rows), length), np.float32), np.empty((count, len(rows)))
    for k in range(count):
        for row in range(len(rows)):
            stretch = rows[row, first + k * hop :][:length]
            units[k, row] = _to_unit_size(stretch, level_share, changes[k, row])
    return Scaled(changes, units)


@vectorised
def _to_unit_size(values: Floats1, level_share: float, into: Singles1) -> float:
    assert 0 < len(values) == len(into)
    level, energy = values[0], 0.0
    for i in range(len(values)):
        energy += (values[i] - level) ** 2
    unit = math.sqrt(energy / len(values)) + level_share * abs(level) + 1e-150
    inverse = 1 / unit
    for i in range(len(values)):
        into[i] = (values[i] - level) * inverse
    return float(unit)
