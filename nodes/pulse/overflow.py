"""A PPG that outgrows its counter, and leaps from one end of its range to the other."""

import math

import numpy as np

from nodes.frame import Signal, tick_edges
from nodes.kernels import Floats1, Integers1, kernel
from nodes.kernels.arithmetic import changes, extent
from nodes.signals.medians import median

_LEAP = 0.85  # of a stretch's range: no pulse moves that far in one sample
_SMOOTH = 0.1  # of the range: with larger steps as a rule, it is noise or hum


def overflows(ppg: Signal) -> bool:
    """Whether it leaps across its range both ways. One way alone is a change of gain."""
    return _leaps_both_ways(ppg.values)


@kernel
def _leaps_both_ways(values: Floats1) -> bool:
    (low, high), (fall, rise) = extent(values), changes(values)
    return 0 < _LEAP * (high - low) < min(fall, rise)


class Unwrapper:
    """Takes the leaps out of one channel, tick by tick. Good for a rate, too rough for timing."""

    def __init__(self) -> None:
        self._last = np.full(2, math.nan)
        self._offset = 0.0

    def __call__(self, signal: Signal, start_s: float, end_s: float) -> Signal:
        if signal.rate_hz < 1:
            return signal
        edges = tick_edges(signal, start_s, end_s)
        known = np.concatenate((self._last, signal.values))
        self._last = known[-2:]
        values, self._offset = _unwrapped(known, edges, self._offset)
        return signal.with_values(values)


@kernel
def _unwrapped(known: Floats1, edges: Integers1, offset: float) -> tuple[Floats1, float]:
    """`known` begins two samples before the ticks that `edges` part."""
    values = known[2:].copy()
    for tick in range(len(edges) - 1):
        first, end = edges[tick], edges[tick + 1]
        (low, high), (fall, rise) = extent(values[first:end]), changes(known[first + 1 : end + 2])
        span = high - low
        leaping = max(fall, rise) > _LEAP * span
        if leaping:
            sizes = np.empty(end - first)
            for i in range(first, end):
                sizes[i - first] = abs(known[i + 2] - known[i + 1])
            leaping = median(sizes) < _SMOOTH * span
        for i in range(first, end if leaping or offset else first):
            before, change = known[i + 1] - known[i], known[i + 2] - known[i + 1]
            if leaping and abs(change) > span / 2:
                offset += (before if abs(before) < span / 2 else 0.0) - change
            values[i] += offset
    return values, offset
