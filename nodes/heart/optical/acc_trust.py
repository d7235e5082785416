"""Whether a window's accelerometer can be relied on to tell of steps."""

from enum import Enum, auto

import numpy as np
from numpy.typing import NDArray

from bus.messages.records import Floats
from nodes.signals.short_windows import enough

_SAME_G = 1e-9  # a smaller change is a rounding error
_FROZEN = 40  # samples without a change, on any axis
_LAST = 15  # samples before it stood still, which show what it was doing: a step and a half
_MOVING_G = 0.05  # their standard deviation, on the liveliest axis


class Witness(Enum):
    SOUND = auto()
    SILENT = auto()  # absent, or constant: a coarse one at rest is that too
    FAILED = auto()  # it ended, froze or has a gap, in the middle of movement


def witnesses(acc: Floats, seen: NDArray[np.bool_]) -> list[Witness]:
    """`acc` is by window, axis and sample, and bridged; `seen` says which samples are real."""
    if not acc.shape[1]:
        return [Witness.SILENT] * len(acc)
    changes = np.asarray((np.abs(acc[..., 1:] - acc[..., :-1]) > _SAME_G).any(axis=1))
    sound = np.asarray(changes[:, -_FROZEN:].any(axis=1) & enough(seen).all(axis=1)).tolist()
    return [Witness.SOUND if good else _why_not(acc[k], changes[k]) for k, good in enumerate(sound)]


def _why_not(window: Floats, changed: NDArray[np.bool_]) -> Witness:
    if not changed.any():
        return Witness.SILENT
    end = int(changed.nonzero()[0][-1]) + 1
    moved = window[:, max(end - _LAST, 0) : end].std(axis=1).max() > _MOVING_G
    return Witness.FAILED if moved else Witness.SILENT
