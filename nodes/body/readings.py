"""One value from what a device reported lately."""

import math
from collections.abc import Sequence
from statistics import median

from nodes.frame import Readings

OVERDUE_SPACINGS = 2  # a device has stopped once it is silent for this many of its usual spacings


def reported(
    channels: Sequence[Readings], from_s: float, lowest: float, highest: float
) -> tuple[float | None, str]:
    """The median since `from_s` on the first of these channels that has one, and a status.

    Values out of range are how devices say that they have no reading, and count as none.
    """
    status = "no_signal"
    for readings in sorted(channels, key=lambda r: r.channel.name):
        values = readings.values.tolist()
        first = readings.time_s.searchsorted(from_s)
        if recent := [value for value in values[first:] if lowest <= value <= highest]:
            return float(median(recent)), "ok"
        if any(lowest <= value <= highest for value in values):
            status = "gap"
    return None, status


class Pace:
    """Tells a device that reports seldom from one that has stopped, over consecutive windows."""

    def __init__(self) -> None:
        self._spacings_s: dict[str, float] = {}

    def reach_s(self, channels: Sequence[Readings], from_s: float, end_s: float) -> float:
        """`from_s`, or the time of a window's last reading before it if no other is overdue."""
        current_s = []
        for readings in channels:
            name, time_s = readings.channel.name, readings.time_s.tolist()
            if not time_s:
                self._spacings_s.pop(name, None)
                continue
            if len(time_s) > 1:
                self._spacings_s[name] = (time_s[-1] - time_s[0]) / (len(time_s) - 1)
            due_s = time_s[-1] + OVERDUE_SPACINGS * self._spacings_s.get(name, math.inf)
            if end_s <= due_s or time_s[-1] >= from_s:
                current_s.append(time_s[-1])
        return min(from_s, max(current_s, default=from_s))
