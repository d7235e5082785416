"""Which missing samples are a short hole, costing only their own beats, and which are a gap."""

import math

import numpy as np
from numpy.typing import NDArray

from bus.messages.records import Floats
from nodes.frame import Signal
from nodes.kernels import Floats1, kernel
from nodes.kernels.arithmetic import total

# A few packets in a row. Across more, a rate would rest on a guess of how many breaths were missed.
LONGEST_HOLE_S = 3.0
_MOST_MISSING = 0.25  # of a window


def runs(mask: NDArray[np.bool_]) -> NDArray[np.intp]:
    """A row for each run of true values: its first place, and the place after its last."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)


@kernel
def has_nan(values: Floats1) -> bool:
    return math.isnan(total(values))


def has_gap(signal: Signal, longest_s: float = LONGEST_HOLE_S) -> bool:
    """Whether more of a window is missing than short holes account for."""
    if not has_nan(signal.values):
        return False
    lengths = np.diff(runs(np.isnan(signal.values)))
    too_many = lengths.sum() > _MOST_MISSING * len(signal.values)
    return bool(too_many or lengths.max(initial=0) > longest_s * signal.rate_hz)


def bridged(values: Floats) -> Floats:
    """With straight lines across what is missing, for filters only; zeros if all is."""
    if not has_nan(values):
        return values
    if not len(real := np.flatnonzero(~np.isnan(values))):
        return np.zeros(len(values))
    return np.interp(np.arange(len(values)), real, values[real])
