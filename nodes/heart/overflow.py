"""A PPG that outgrows its counter, and leaps from one end of its range to the other."""

import math

import numpy as np

from nodes.frame import TICK_S, Signal, grid_index

_LEAP = 0.85  # of a stretch's range: no pulse moves that far in one sample
_SMOOTH = 0.1  # of the range: with larger steps as a rule, it is noise or hum


def overflows(ppg: Signal) -> bool:
    """Whether it leaps across its range both ways. One way alone is a change of gain."""
    steps = ppg.values[1:] - ppg.values[:-1]
    leap = min(np.fmax.reduce(steps, initial=0.0), -np.fmin.reduce(steps, initial=0.0))
    span = np.fmax.reduce(ppg.values, initial=-np.inf) - np.fmin.reduce(ppg.values, initial=np.inf)
    return bool(0 < _LEAP * span < leap)


class Unwrapper:
    """Takes the leaps out of one channel, tick by tick. Good for a rate, too rough for timing."""

    def __init__(self) -> None:
        self._last = np.full(2, math.nan)
        self._offset = 0.0

    def __call__(self, signal: Signal, start_s: float, end_s: float) -> Signal:
        if signal.rate_hz < 1:
            return signal
        ticks_s = range(int(start_s), int(end_s), TICK_S)
        starts = [grid_index(tick_s, signal.rate_hz) - signal.index for tick_s in ticks_s]
        known = np.concatenate((self._last, signal.values))
        self._last, steps = known[-2:], known[1:] - known[:-1]
        sizes = np.abs(steps[1:])
        spans = np.fmax.reduceat(signal.values, starts) - np.fmin.reduceat(signal.values, starts)
        leaping = (np.fmax.reduceat(sizes, starts) > _LEAP * spans).nonzero()[0].tolist()
        if not leaping and not self._offset:
            return signal
        mends, ends = np.zeros(len(sizes)), [*starts[1:], len(sizes)]
        for tick in leaping:
            inside = sizes[starts[tick] : ends[tick]]
            if np.nanmedian(inside) < _SMOOTH * spans[tick]:
                for at in (starts[tick] + (inside > spans[tick] / 2).nonzero()[0]).tolist():
                    before = steps[at] if abs(steps[at]) < spans[tick] / 2 else 0.0
                    mends[at] = before - steps[at + 1]
        mends[0] += self._offset
        offsets = mends.cumsum()
        self._offset = float(offsets[-1])
        return signal.with_values(signal.values + offsets)
