"""Medians of a few hundred values without NaN, many times faster than numpy's and scipy's."""

from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bus.records import Floats


def median(values: Floats) -> float:
    ordered, middle = values.copy(), len(values) // 2
    ordered.sort()
    return (ordered.item(middle) + ordered.item(-1 - middle)) / 2


def middles(values: NDArray[Any]) -> NDArray[Any]:
    """The upper median along the last axis."""
    return np.sort(values)[..., values.shape[-1] // 2]


def running_median(values: NDArray[Any], count: int) -> NDArray[Any]:
    """Of the `count` values around each one, mirrored at the ends."""
    return middles(values.take(_neighbours(len(values), count)))


@lru_cache(maxsize=256)
def _neighbours(length: int, count: int) -> NDArray[np.intp]:
    places = np.pad(np.arange(length), count // 2, "reflect")
    return np.asarray(places[np.arange(length)[:, None] + np.arange(count)])
