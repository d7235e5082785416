"""The ordinary beats among those that a heart-rate strap reports."""

from typing import NamedTuple

import numpy as np

from bus.messages.records import Floats
from nodes.frame import Window
from nodes.pulse.detector import MAX_INTERVAL_S, MIN_INTERVAL_S
from nodes.signals.medians import running_median

_RATIOS = (0.75, 1.35)  # of the neighbours' median: sinus arrhythmia stays inside
_FEWEST = 6
_STUCK_S = 0.0005  # a strap that has lost the heart may repeat its last interval


class StrapBeats(NamedTuple):
    time_s: Floats
    interval_s: Floats


def strap_beats(window: Window) -> StrapBeats | None:
    """From the strap that has most of them."""
    best = None
    for strap in window.readings_of("beat_interval"):
        intervals_s = strap.values / 1000
        if len(intervals_s) < _FEWEST or np.ptp(intervals_s) < _STUCK_S:
            continue
        usual_s = running_median(intervals_s, 7)
        kept = (intervals_s >= MIN_INTERVAL_S) & (intervals_s <= MAX_INTERVAL_S)
        kept &= (intervals_s > _RATIOS[0] * usual_s) & (intervals_s < _RATIOS[1] * usual_s)
        kept[1:] &= np.diff(strap.time_s) > MIN_INTERVAL_S / 2
        if np.count_nonzero(kept) >= (len(best.time_s) + 1 if best else _FEWEST):
            best = StrapBeats(strap.time_s[kept], intervals_s[kept])
    return best
