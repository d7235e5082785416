"""The ECG as each tick sees it: its own samples, after the last of those before."""

import math
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from bus.records import Floats
from nodes.frame import TICK_S
from nodes.heart.segments import bridged
from nodes.holes import runs

RATE_HZ = 250
HELD = 456  # samples of earlier ticks that are looked at again
_TICK = TICK_S * RATE_HZ
LENGTH = HELD + _TICK

_PINHOLE = 10  # samples: a hole no longer than this can hide no beat


class Views:
    """The views of a frame's ticks. Arrays are by lead, tick and sample.

    Holes are bridged in each view alone, since what follows it was not known at the time.
    """

    def __init__(self, leads: Floats, start_s: float) -> None:
        """`leads` has a row for each lead, which begins `HELD` samples before `start_s`."""
        count = (leads.shape[1] - HELD) // _TICK
        self.ends_s = [start_s + TICK_S * (tick + 1) for tick in range(count)]
        self.starts_s = np.array(self.ends_s) - LENGTH / RATE_HZ
        self.values, self.real = bridged(leads.take(_places(count), axis=1))
        self.present = self.real  # the same, but for pinholes
        self.holed: set[int] = set()  # ticks that miss any sample
        self.empty: set[int] = set()  # and all samples
        if math.isnan(leads.sum()):
            self._find_holes()

    def _find_holes(self) -> None:
        self.present = self.real.copy()
        self.empty = set(np.flatnonzero(~self.real.any(axis=(0, 2))).tolist())
        for lead, tick in np.argwhere(~self.real.all(axis=2)).tolist():
            self.holed.add(tick)
            for first, last in runs(~self.real[lead, tick]).tolist():
                self.present[lead, tick, first:last] = last - first <= _PINHOLE and first > 0

    def hole_ends_s(self, lead: int, earlier_s: float) -> list[float]:
        """The end of the last hole before each view, and before the view that will follow."""
        ends_s = [earlier_s] * (len(self.ends_s) + 1)
        for tick in sorted(self.holed):
            if len(lost := np.flatnonzero(~self.present[lead, tick, :_TICK])):
                end_s = float(self.starts_s[tick] + lost[-1] / RATE_HZ)
                ends_s[tick + 1 :] = [end_s] * (len(self.ends_s) - tick)
        return ends_s


@lru_cache(maxsize=4)
def _places(count: int) -> NDArray[np.intp]:
    return _TICK * np.arange(count)[:, None] + np.arange(LENGTH)
