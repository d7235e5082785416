"""The normal beats among those that a heart-rate strap reports."""

from typing import NamedTuple

import numpy as np

from bus.messages.records import Floats
from nodes.frame import Window
from nodes.heart.rhythm import rhythm_of
from nodes.pulse.detector import MIN_INTERVAL_S

_FEWEST = 6
_STUCK_S = 0.0005  # a strap that has lost the heart may repeat its last interval


class StrapBeats(NamedTuple):
    time_s: Floats
    interval_s: Floats


def strap_beats(window: Window) -> StrapBeats | None:
    """From the strap that has most of them; None if they are few, or the rhythm is irregular."""
    rhythm = rhythm_of(window, "device")
    if rhythm is None or rhythm.irregular:
        return None
    kept = rhythm.normal
    kept[1:] &= np.diff(rhythm.time_s) > MIN_INTERVAL_S / 2
    intervals_s = rhythm.interval_s[kept]
    if len(intervals_s) < _FEWEST or np.ptp(intervals_s) < _STUCK_S:
        return None
    return StrapBeats(rhythm.time_s[kept], intervals_s)
