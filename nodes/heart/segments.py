"""Eight-second stretches of waveforms at one low rate, cut only when they are needed."""

import numpy as np

from bus.records import Floats
from nodes.frame import TICK_S, Signal

RATE_HZ = 25
WINDOW_S = 8
LENGTH = WINDOW_S * RATE_HZ
HOP = TICK_S * RATE_HZ


def averaged(signal: Signal, start_s: int, end_s: int) -> Floats:
    """The mean of the signal over each period of `RATE_HZ`; NaN where a sample is missing.

    Averaging is deaf at multiples of the new rate, which is just what would fold into the band of
    the pulse. It has no state, so stretches that nobody asks for cost nothing.
    """
    ratio = signal.rate_hz / RATE_HZ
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


def segments(signals: list[Signal], first_end_s: int, count: int) -> Floats:
    """By window, channel and sample: `count` windows a tick apart."""
    start_s, end_s = first_end_s - WINDOW_S, first_end_s + (count - 1) * TICK_S
    rows = np.array([averaged(signal, start_s, end_s) for signal in signals])
    rows = rows.reshape(len(signals), (end_s - start_s) * RATE_HZ)
    return rows[:, HOP * np.arange(count)[:, None] + np.arange(LENGTH)].swapaxes(0, 1)
