"""Which missing samples are a short hole, costing only their own beats, and which are a gap."""

import numpy as np
from numpy.typing import NDArray

from bus.records import Floats
from nodes.frame import Signal

# A few packets in a row. Across more, a rate would rest on a guess of how many breaths were missed.
LONGEST_HOLE_S = 3.0
_MOST_MISSING = 0.25  # of a window


def runs(mask: NDArray[np.bool_]) -> NDArray[np.intp]:
    """A row for each run of true values: its first place, and the place after its last."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)


def has_gap(signal: Signal, longest_s: float = LONGEST_HOLE_S) -> bool:
    """Whether more of a window is missing than short holes account for."""
    if not (count := np.count_nonzero(missing := np.isnan(signal.values))):
        return False
    longest = np.diff(runs(missing)).max()
    return bool(count > _MOST_MISSING * len(missing) or longest > longest_s * signal.rate_hz)


def bridged(values: Floats) -> Floats:
    """With straight lines across what is missing, for filters only; zeros if all is."""
    missing = np.isnan(values)
    if not missing.any():
        return values
    if not len(real := np.flatnonzero(~missing)):
        return np.zeros(len(values))
    return np.interp(np.arange(len(values)), real, values[real])
