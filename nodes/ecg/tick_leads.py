"""The ECG as each tick sees it: its own samples, after the last of those before."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from bus.messages.records import Floats
from nodes.frame import TICK_S
from nodes.signals.holes import has_nan, runs
from nodes.signals.short_windows import bridged
from nodes.signals.sizes import in_own_units

RATE_HZ = 250
HELD = 460  # samples of earlier ticks that are looked at again
_TICK = TICK_S * RATE_HZ
LENGTH = HELD + _TICK

# In a view's unit, which takes in this share of its level, less than this is only rounding error.
_LEVEL_SHARE, LEAST = 3e-3, 3e-5
_PINHOLE = 10  # samples: a hole no longer than this can hide no beat


class Views:
    """The views of a frame's ticks. `values` is by tick, lead and sample.

    Holes are bridged in each view alone, since what follows it was not known at the time. Each
    view has a unit of its own.
    """

    def __init__(self, leads: Floats, start_s: float) -> None:
        """`leads` has a row for each lead, which begins `HELD` samples before `start_s`."""
        count = (leads.shape[1] - HELD) // _TICK
        self.ends_s = [start_s + TICK_S * (tick + 1) for tick in range(count)]
        self.starts_s = [end_s - LENGTH / RATE_HZ for end_s in self.ends_s]
        # By lead, tick and sample, if any tick is holed. The second forgives pinholes.
        self.real = self.present = np.empty((0, 0, 0), bool)
        self.holed: set[int] = set()  # ticks that miss any sample
        self.empty: set[int] = set()  # and all samples
        stride = _TICK
        if has_nan(leads.ravel()):
            views, self.real = bridged(sliding_window_view(leads, LENGTH, axis=1)[:, ::_TICK])
            leads, stride = views.reshape(len(leads), -1), LENGTH
            self._find_holes()
        self.values, self.units = in_own_units(leads, 0, stride, LENGTH, _LEVEL_SHARE)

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
