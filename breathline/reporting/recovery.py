"""How far heart rate and breathing have come down one and two minutes after a marked span."""

import math
from typing import NamedTuple

import numpy as np

from breathline.reporting.study import BEYOND, Indices, Series

AFTER_S = (60, 120)

# How far from the moment the nearest value may be. Heart rate falls by up to a beat a second, so
# more would answer more often, and less truly. Half the step of `vitals` is the least that works.
_NEAR_S = 5.0
_LAST_S = 10.0  # likewise before the end, within which one window of `vitals` always ends


class Reading(NamedTuple):
    value: float | None = None
    reason: str | None = None  # why there is none, if there was a window


class Recovery(NamedTuple):
    at_end: Reading
    after: tuple[Reading, ...]  # for each of AFTER_S
    late: bool  # `at_end` is from just after the span, so the falls are too small

    @property
    def falls(self) -> list[float | None]:
        """Positive if the rate has come down."""
        first = self.at_end.value
        return [None if first is None or r.value is None else first - r.value for r in self.after]


def recovery_of(series: Series, start_s: float, end_s: float) -> Recovery:
    """From the last window inside the span to those centred on each later moment.

    Effort often withholds the last one. The first window after the span then stands in.
    """
    inside = series.inside(start_s, end_s)
    last = inside[series.end_s[inside] >= end_s - _LAST_S][::-1]
    after = []
    for delay_s in AFTER_S:
        distance_s = np.abs(series.middles_s - end_s - delay_s)
        near = np.flatnonzero(distance_s <= _NEAR_S)
        after.append(_first_given(series, near[distance_s[near].argsort(kind="stable")]))
    at_end, following = _first_given(series, last), series.inside(end_s, math.inf)
    following = following[series.start_s[following] < end_s + min(_LAST_S, 2 * series.step_s)]
    stand_in = _first_given(series, following)
    late = at_end.value is None and at_end.reason not in BEYOND and stand_in.value is not None
    return Recovery(stand_in if late else at_end, tuple(after), late)


def _first_given(series: Series, windows: Indices) -> Reading:
    for at in windows:
        if np.isfinite(series.values[at]):
            return Reading(float(series.values[at]))
    return Reading(None, (series.statuses[windows[0]] or "no_signal") if len(windows) else None)
