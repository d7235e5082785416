"""Eight-second stretches of waveforms at one low rate, cut only when they are needed."""

import math

import numpy as np
from numpy.typing import NDArray

from bus.records import Floats
from nodes import holes
from nodes.frame import TICK_S, Signal

RATE_HZ = 25
WINDOW_S = 8
LENGTH = WINDOW_S * RATE_HZ
HOP = TICK_S * RATE_HZ
LOOK_BACK_S = 20  # holds the few beats that show a heart to be too slow for a window
# A window is measured around holes that are each no longer than the first figure, and together take
# no more of it than the second: two half-second packets in a row, and three in all.
_SHORT_HOLE_S, _MOST_LOST_S = 1.2, 1.8


def averaged(signal: Signal, start_s: int, end_s: int) -> Floats:
    """The mean of the signal over each period of `RATE_HZ`; NaN where a sample is missing.

    Averaging is deaf at multiples of the new rate, which is just what would fold into the band of
    the pulse. It has no state, so stretches that nobody asks for cost nothing.
    """
    ratio = signal.rate_hz / RATE_HZ
    first, count = round(start_s * signal.rate_hz) - signal.index, (end_s - start_s) * RATE_HZ
    if ratio.is_integer() and 0 <= first <= len(signal.values) - count * ratio:
        inside = signal.values[first : first + count * int(ratio)]
        return np.add.reduceat(inside, np.arange(0, len(inside), int(ratio))) / ratio
    edges = np.arange(start_s * RATE_HZ, end_s * RATE_HZ + 1) * ratio
    whole = np.floor(edges + 1e-6)
    parts = edges - whole
    values = np.concatenate(([np.nan], signal.values, [np.nan]))
    at = np.clip(whole.astype(np.intp) - signal.index + 1, 0, len(values) - 1)
    sums = np.add.reduceat(values[: at[-1] + 1], at)[:-1]
    sums[whole[1:] == whole[:-1]] = 0.0
    shared = np.where(parts > 1e-6, parts * values[at], 0.0)
    means: Floats = (sums + shared[1:] - shared[:-1]) / ratio
    return means


def segments(signals: list[Signal], ends_s: list[int], length_s: int = WINDOW_S) -> Floats:
    """The windows that end at these moments, by window, channel and sample."""
    if not signals:
        return np.empty((len(ends_s), 0, length_s * RATE_HZ))
    rows = np.array([averaged(signal, ends_s[0] - length_s, ends_s[-1]) for signal in signals])
    ticks = (np.array(ends_s)[:, None] - ends_s[0]) // TICK_S + np.arange(length_s // TICK_S)
    windows = rows.reshape(len(rows), -1, HOP).take(ticks, axis=1).swapaxes(0, 1)
    return np.ascontiguousarray(windows).reshape(len(ends_s), len(rows), -1)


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


def pulsing(windows: Floats) -> NDArray[np.bool_]:
    """By window and channel: whether it both rises and falls in every tick, as any pulse does."""
    ticks = windows.reshape(*windows.shape[:2], -1, HOP)
    steps = ticks[..., 1:] - ticks[..., :-1]
    least = 1e-11 * np.abs(ticks[..., 0])  # anything smaller is a rounding error
    both: NDArray[np.bool_] = (np.minimum(steps.max(axis=3), -steps.min(axis=3)) > least).all(
        axis=2
    )
    return both
