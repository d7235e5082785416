"""The steps that a window's accelerometer feels. They are found once, for all nodes."""

import math

import numpy as np

from nodes.frame import Window
from nodes.movement.steps.stride import STRIDES_BPM, Steps, find_steps
from nodes.signals.averaging import means_around
from nodes.signals.bands import SLOW_HZ, slow_grid_s
from nodes.signals.regression import trends, without

LOWEST_RATE_HZ = 10.0  # holds the fastest steps with room to spare
_SHORTEST_S = 3.0  # of a window: two slow strides
_NOTE = "steps"
# Half and twice the stride fit the lines too. So a runner's stride is unlikely under the first RMS
# acceleration, and a walker's over the second, each at a cost in `Steps.clarity`.
_GAIT_G, _COST = (0.55, 0.7), 3.0


def felt_steps(window: Window) -> Steps | None:
    """The best line of steps, however faint. None if no accelerometer is fast enough for any."""
    if _NOTE not in window.notes:
        window.notes[_NOTE] = _found(window)
    steps: Steps | None = window.notes[_NOTE]
    return steps


def _found(window: Window) -> Steps | None:
    axes = [axis for axis in window.raw_of("acc") if axis.rate_hz >= LOWEST_RATE_HZ]
    if not axes or window.end_s - window.start_s < _SHORTEST_S:
        return None
    axes = [axis for axis in axes if axis.rate_hz == axes[0].rate_hz]
    grid_s = slow_grid_s(window.end_s - window.start_s)
    rows = means_around(axes, window.start_s + grid_s, 1 / SLOW_HZ)
    swings = without(rows.astype(np.float32), trends(grid_s, len(grid_s) / SLOW_HZ))
    size_g = math.sqrt(np.vdot(swings, swings) / len(grid_s))
    unlikely = STRIDES_BPM > 85 if size_g < _GAIT_G[0] else STRIDES_BPM < 55
    return find_steps(swings, unlikely, 0.0 if _GAIT_G[0] <= size_g <= _GAIT_G[1] else _COST)
