"""One value from what a device reported lately."""

import numpy as np

from nodes.frame import Window


def reported(
    window: Window, kind: str, from_s: float, lowest: float, highest: float
) -> tuple[float | None, str]:
    """The median since `from_s` on the first channel of a kind that has one, and a status.

    Values out of range are how devices say that they have no reading, and count as none.
    """
    status = "no_signal"
    for readings in sorted(window.readings_of(kind), key=lambda r: r.channel.name):
        plausible = (readings.values >= lowest) & (readings.values <= highest)
        recent = readings.values[plausible & (readings.time_s >= from_s)]
        if len(recent):
            return float(np.median(recent)), "ok"
        if plausible.any():
            status = "gap"
    return None, status
