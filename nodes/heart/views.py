"""The ECG as each tick sees it: its own samples, after the last of those before."""

import math
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from bus.records import Floats
from nodes.frame import TICK_S
from nodes.heart.segments import bridged
from nodes.holes import runs

Singles = NDArray[np.float32]

RATE_HZ = 250
HELD = 460  # samples of earlier ticks that are looked at again
_TICK = TICK_S * RATE_HZ
LENGTH = HELD + _TICK

_RUN = math.gcd(HELD, _TICK)  # samples that are copied together, which is faster than singly
# In a view's unit, which takes in this share of its level, less than this is only rounding error.
_LEVEL_SHARE, LEAST = 3e-3, 3e-5
_PINHOLE = 10  # samples: a hole no longer than this can hide no beat


class Views:
    """The views of a frame's ticks. Arrays are by lead, tick and sample.

    Holes are bridged in each view alone, since what follows it was not known at the time. Each
    view has a unit of its own.
    """

    def __init__(self, leads: Floats, start_s: float) -> None:
        """`leads` has a row for each lead, which begins `HELD` samples before `start_s`."""
        count = (leads.shape[1] - HELD) // _TICK
        self.ends_s = [start_s + TICK_S * (tick + 1) for tick in range(count)]
        self.starts_s = np.array(self.ends_s) - LENGTH / RATE_HZ
        views = leads.reshape(len(leads), -1, _RUN).take(_runs(count), axis=1)
        views = views.reshape(len(leads), count, LENGTH)
        self.real = np.isfinite(views)
        self.present = self.real  # the same, but for pinholes
        self.holed: set[int] = set()  # ticks that miss any sample
        self.empty: set[int] = set()  # and all samples
        if not self.real.all():
            views = bridged(views)[0]
            self._find_holes()
        # Single precision is twice as fast, and ample once a view's level and size are out.
        levels = views[..., :1].copy()
        views -= levels
        sizes = np.sqrt(np.vecdot(views, views) / LENGTH)[..., None]
        self.units = sizes + _LEVEL_SHARE * np.abs(levels) + 1e-30
        self.values = np.multiply(views, 1 / self.units, out=np.empty(views.shape, np.float32))

    def _find_holes(self) -> None:
        self.present = self.real.copy()
        self.empty = set(np.flatnonzero(~self.real.any(axis=(0, 2))).tolist())
        for lead, tick in np.argwhere(~self.real.all(axis=2)).tolist():
            self.holed.add(tick)
            for first, last in runs(~self.real[lead, tick]).tolist():
                self.present[lead, tick, first:last] = last - first <= _PINHOLE and first > 0

    def hole_ends_s(self, lead: int, earlier_s: float) -> Floats:
        """The end of the last hole before each view, and before the view that will follow."""
        ends_s = np.full(len(self.ends_s) + 1, earlier_s)
        for tick in sorted(self.holed):
            if len(lost := np.flatnonzero(~self.present[lead, tick, :_TICK])):
                ends_s[tick + 1 :] = self.starts_s[tick] + lost[-1] / RATE_HZ
        return ends_s


@lru_cache(maxsize=4)
def _runs(count: int) -> NDArray[np.intp]:
    """Those of each view."""
    return _TICK // _RUN * np.arange(count)[:, None] + np.arange(LENGTH // _RUN)
