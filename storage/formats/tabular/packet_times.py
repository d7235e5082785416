"""Times for every row of a table that gives one only for each packet of samples."""

from dataclasses import dataclass

import numpy as np

from bus.messages.records import Floats, Times

REACH_ROWS = 4096  # the longest packet


def rows_to_a_time(times: Floats) -> float:
    spacing = np.diff(np.flatnonzero(np.isfinite(times)))
    return float(np.median(spacing)) if len(spacing) else 1.0


@dataclass(frozen=True)
class PacketTimes:
    period_ns: float
    on_last_row: bool

    @classmethod
    def of(cls, times: Floats, valued: Times) -> "PacketTimes | None":
        """From the first rows, and the places of those that hold samples."""
        stamped = np.flatnonzero(np.isfinite(times))
        if len(stamped) < 2 or len(stamped) > 0.6 * len(valued):
            return None
        steps, rows = np.diff(times[stamped]), np.diff(stamped)
        usual_ns = np.median(steps / rows)
        unbroken = np.abs(steps / rows - usual_ns) < 0.5 * usual_ns
        if np.median(rows) < 2 or not unbroken.any():
            return None
        period_ns = float(steps[unbroken].sum() / rows[unbroken].sum())
        return cls(period_ns, bool(stamped[0] - valued[0] + 1 == np.median(rows)))

    def filled(self, times: Floats) -> Floats:
        """Each row counts on from its packet's time, so a lost packet is a gap between packets."""
        stamped, rows = np.flatnonzero(np.isfinite(times)), np.arange(len(times))
        if not len(stamped):
            return times
        own = stamped.searchsorted(rows + (not self.on_last_row)) - (not self.on_last_row)
        at = stamped[np.clip(own, 0, len(stamped) - 1)]
        filled: Floats = times[at] + (rows - at) * self.period_ns
        return np.where(np.abs(rows - at) < REACH_ROWS, filled, np.nan)
