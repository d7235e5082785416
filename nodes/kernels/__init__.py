"""Numerical functions that numba compiles. docs/guides/contributing.md says how to write one.

A window's arrays are so small that numpy spends its time on being called. A kernel does the same
steps in plain loops.
"""

import functools
from collections.abc import Callable
from typing import Annotated, Any, ParamSpec, TypeVar

import numpy as np
from numpy.typing import NDArray

from nodes.kernels import compiler

# What a kernel takes: the kind of number, and how many axes.
Floats1 = Annotated[NDArray[np.float64], np.float64, 1]
Floats2 = Annotated[NDArray[np.float64], np.float64, 2]
Floats3 = Annotated[NDArray[np.float64], np.float64, 3]
Singles1 = Annotated[NDArray[np.float32], np.float32, 1]
Singles2 = Annotated[NDArray[np.float32], np.float32, 2]
Singles3 = Annotated[NDArray[np.float32], np.float32, 3]
Complexes1 = Annotated[NDArray[np.complex128], np.complex128, 1]
Complexes2 = Annotated[NDArray[np.complex128], np.complex128, 2]
Complexes3 = Annotated[NDArray[np.complex128], np.complex128, 3]
Integers1 = Annotated[NDArray[np.int64], np.int64, 1]
Mask1 = Annotated[NDArray[np.bool_], np.bool_, 1]
Mask2 = Annotated[NDArray[np.bool_], np.bool_, 2]
Numbers = Any  # what a step takes if either precision will do, or a tuple

_P = ParamSpec("_P")
_R = TypeVar("_R")


def kernel(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """For Python to call, without keywords, and for other kernels.

    It is compiled for the annotated types alone, so nothing is left to compile in mid-recording.
    An array of another type or layout is passed as a copy, so one that it changes must conform.
    """

    plain: Any = function
    compiled: Any = None

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        nonlocal compiled
        if compiled is None:
            if compiler.interpreting.get():
                return plain(*arguments)
            compiled = compiler.loaded(function)
        try:
            return compiled(*arguments)
        except TypeError:
            return compiled(*compiler.conformed(function, arguments))

    compiler.declare(call, function)
    compiler.ENTRIES.append(function)
    return call  # type: ignore[return-value]


def step(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """For kernels to call. As in a kernel, an index out of range raises IndexError."""
    compiler.declare(function, function)
    return function


def vectorised(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """A step whose loops take several numbers at once, so its sums may be added in any order.

    Its indices are not checked: it must assert the sizes that it relies on.
    """
    compiler.declare(function, function, boundscheck=False, fastmath={"reassoc", "contract"})
    return function
