"""Eight-second stretches of waveforms at one low rate, cut only when they are needed."""

import math

import numpy as np
from numpy.typing import NDArray

from bus.messages.records import Floats
from nodes.frame import TICK_S, Signal
from nodes.kernels import Floats2, Floats3, Integers1, Mask2, kernel
from nodes.kernels.arithmetic import changes, put
from nodes.signals import holes
from nodes.signals.averaging import averaged

RATE_HZ = 25
WINDOW_S = 8
LENGTH = WINDOW_S * RATE_HZ
HOP = TICK_S * RATE_HZ
LOOK_BACK_S = 20  # holds the few beats that show a heart to be too slow for a window
# A window is measured around holes that are each no longer than the first figure, and together take
# no more of it than the second: two half-second packets in a row, and three in all.
_SHORT_HOLE_S, _MOST_LOST_S = 1.2, 1.8


def segments(signals: list[Signal], ends_s: list[int], length_s: int = WINDOW_S) -> Floats:
    """The windows that end at these moments, by window, channel and sample."""
    if not signals:
        return np.empty((len(ends_s), 0, length_s * RATE_HZ))
    first, end = (ends_s[0] - length_s) * RATE_HZ, ends_s[-1] * RATE_HZ
    rows = np.array([averaged(signal, RATE_HZ, first, end) for signal in signals])
    firsts = (np.array(ends_s) - ends_s[0]) * RATE_HZ
    return _cut(rows, firsts, length_s * RATE_HZ)


@kernel
def _cut(rows: Floats2, firsts: Integers1, length: int) -> Floats3:
    windows = np.empty((len(firsts), len(rows), length))
    for k in range(len(firsts)):
        for channel in range(len(rows)):
            put(windows[k, channel], rows[channel, firsts[k] : firsts[k] + length])
    return windows


def bridged(values: Floats) -> tuple[Floats, NDArray[np.bool_]]:
    """Each row with straight lines across its holes; and which samples are real."""
    seen = np.isfinite(values)
    if seen.all():
        return values, seen
    values = values.copy()
    for row in map(tuple, np.argwhere(~seen.all(axis=-1))):
        values[row] = holes.bridged(values[row])
    return values, seen


def lost_s(seen: NDArray[np.bool_], rate_hz: float) -> float:
    """How much is missing of the window at the end of `seen`; infinite if that is too much."""
    first = len(seen) - int(WINDOW_S * rate_hz)
    spans = [(start, end) for start, end in holes.runs(~seen).tolist() if end > first]
    total_s = sum(end - max(start, first) for start, end in spans) / rate_hz
    long = any(end - start > _SHORT_HOLE_S * rate_hz for start, end in spans)
    return math.inf if long or first < 0 or total_s > _MOST_LOST_S else total_s


def enough(seen: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """By window and channel: whether it has at most short holes. `seen` may begin before it."""
    good = np.asarray(seen[..., -LENGTH:].all(axis=2))
    for row in () if good.all() else map(tuple, np.argwhere(~good)):
        good[row] = lost_s(seen[row], RATE_HZ) < math.inf
    return good


@kernel
def pulsing(windows: Floats3) -> Mask2:
    """By window and channel: whether it both rises and falls in each of the ticks of its last
    `WINDOW_S`, as any pulse does."""
    both = np.empty(windows.shape[:2], np.bool_)
    for k in range(len(windows)):
        for channel in range(windows.shape[1]):
            both[k, channel] = True
            for first in range(windows.shape[2] - LENGTH, windows.shape[2], HOP):
                tick = windows[k, channel, first : first + HOP]
                fall, rise = changes(tick)
                both[k, channel] &= min(fall, rise) > 1e-11 * abs(tick[0])  # or it is rounding
    return both
