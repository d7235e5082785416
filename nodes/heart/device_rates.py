"""A window's heart rate from a device's own figures."""

import numpy as np

from nodes.frame import Readings
from nodes.heart.estimate import RANGE_BPM, Estimate, checked

FRESH_S = 5.0  # a device that usually reports more often, and now has not, has no rate

# Devices say "none" with 0, or with all bits of a field set.
_POSSIBLE_BPM, _FULL_BYTE = (10.0, 300.0), 255.0


def from_reports(reports: Readings, start_s: float, end_s: float) -> Estimate:
    """The mean of the window's reports. `reports` should reach back `FRESH_S` before it."""
    inside = reports.between(start_s, end_s)
    rates = inside.values.tolist()
    if not rates or (inside.time_s[-1] < end_s - FRESH_S and not sparse(reports, start_s, end_s)):
        return Estimate("gap")
    if not _POSSIBLE_BPM[0] <= rates[-1] <= _POSSIBLE_BPM[1] or rates[-1] == _FULL_BYTE:
        return Estimate("no_signal")
    within = [rate for rate in rates if RANGE_BPM[0] <= rate <= RANGE_BPM[1]]
    rate_bpm = sum(within) / len(within) if rates[-1] in within else rates[-1]
    return checked(rate_bpm, "device", None)


def sparse(reports: Readings, start_s: float, end_s: float) -> bool:
    """Whether each of the window's reports came after a silence, as from a logger."""
    return bool((np.diff(reports.between(start_s - FRESH_S, end_s).time_s) > FRESH_S).all())


def frozen_since(reports: Readings, since_s: float, end_s: float) -> bool:
    """Whether a device has only repeated one figure, as a strap does when it finds no beats."""
    rates = reports.between(since_s, end_s).values.tolist()
    return len(rates) > 2 and min(rates) == max(rates)
