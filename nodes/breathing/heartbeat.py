"""The phase of the heart between its beats."""

import math
from typing import NamedTuple

import numpy as np

from bus.messages.records import Floats
from nodes.kernels import Floats1, kernel
from nodes.kernels.arithmetic import interpolated
from nodes.signals.medians import running_median


class Heartbeat(NamedTuple):
    """The beats of a window, numbered so that a missing one is counted."""

    time_s: Floats
    numbers: Floats

    @classmethod
    def of(cls, time_s: Floats) -> "Heartbeat":
        spacings_s = time_s[1:] - time_s[:-1]
        return cls(time_s, _numbered(spacings_s, running_median(spacings_s, 9)))

    @property
    def rate_bpm(self) -> float:
        return float(60 * self.numbers[-1] / (self.time_s[-1] - self.time_s[0]))

    def phase(self, time_s: Floats) -> Floats:
        return _phase(time_s, self.time_s, self.numbers, self.rate_bpm)


@kernel
def _numbered(spacings_s: Floats1, usual_s: Floats1) -> Floats1:
    numbers = np.zeros(len(spacings_s) + 1)
    for i in range(len(spacings_s)):
        numbers[i + 1] = numbers[i] + max(np.rint(spacings_s[i] / usual_s[i]), 1.0)
    return numbers


@kernel
def _phase(time_s: Floats1, beats_s: Floats1, numbers: Floats1, rate_bpm: float) -> Floats1:
    """Beyond the first and last beat it goes on at the mean rate."""
    phase = interpolated(time_s, beats_s, numbers)
    for i in range(len(time_s)):
        beyond_s = min(time_s[i] - beats_s[0], 0.0) + max(time_s[i] - beats_s[-1], 0.0)
        phase[i] = 2 * math.pi * (phase[i] + beyond_s * rate_bpm / 60)
    return phase
