"""The phase of the heart between its beats."""

from typing import NamedTuple

import numpy as np

from bus.records import Floats
from nodes.medians import running_median


class Heartbeat(NamedTuple):
    """The beats of a window, numbered so that a missing one is counted."""

    time_s: Floats
    numbers: Floats

    @classmethod
    def of(cls, time_s: Floats) -> "Heartbeat":
        spacings = time_s[1:] - time_s[:-1]
        steps = np.maximum(np.rint(spacings / running_median(spacings, 9)), 1)
        return cls(time_s, np.concatenate(([0], steps.cumsum())))

    @property
    def rate_bpm(self) -> float:
        return float(60 * self.numbers[-1] / (self.time_s[-1] - self.time_s[0]))

    def phase(self, time_s: Floats) -> Floats:
        inside = np.minimum(np.maximum(time_s, self.time_s[0]), self.time_s[-1])
        beyond = (time_s - inside) * (self.rate_bpm / 60)
        return np.asarray(2 * np.pi * (np.interp(inside, self.time_s, self.numbers) + beyond))
