"""The phase of the heart between its beats."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter

from bus.records import Floats


class Heartbeat(NamedTuple):
    """The beats of a window, numbered so that a missing one is counted."""

    time_s: Floats
    numbers: Floats

    @classmethod
    def of(cls, time_s: Floats) -> "Heartbeat":
        spacings = np.diff(time_s)
        steps = np.maximum(np.rint(spacings / median_filter(spacings, 9, mode="mirror")), 1)
        return cls(time_s, np.concatenate(([0], steps.cumsum())))

    @property
    def rate_bpm(self) -> float:
        return float(60 * self.numbers[-1] / (self.time_s[-1] - self.time_s[0]))

    def phase(self, time_s: Floats) -> Floats:
        inside = np.clip(time_s, self.time_s[0], self.time_s[-1])
        beyond = (time_s - inside) * (self.rate_bpm / 60)
        return np.asarray(2 * np.pi * (np.interp(inside, self.time_s, self.numbers) + beyond))
