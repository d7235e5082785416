"""Heartbeat intervals as a track: each is a reading at the time of the beat that ends it.

Intervals time the beats far better than a phone's stamps do, but only the stamps show a loss.
Take the running sum from the stamps. What is left is level but for late delivery, and steps up for
good where beats are missing.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from bus.messages.records import NS, Floats
from bus.plumbing.errors import InputError
from storage.formats.content import Chunk, Column, Track
from storage.formats.tabular.even_grid import MAX_GAP_NS
from storage.formats.tabular.interval_column import unit_s

_LONGEST_S = 3600  # a longer interval is no measurement, not even of a dropout
_AHEAD = 30  # beats among which one is expected to be stamped promptly
_EXACT_NS = 0.003 * NS  # stamps that follow the intervals this closely are the beats' own times
_LEAST_LOSS_NS = 0.2 * NS  # shorter than any beat
_SLEW = 0.1  # share of an interval by which a beat is moved up where the sum runs ahead
_MAX_BACK_NS = 30 * NS
_APART_NS = 1000
_TICKS_PER_MS = 1.024


def _measured(values: Floats) -> NDArray[np.bool_]:
    positive = values > 0
    return (
        positive & (values * unit_s(values[positive]) < _LONGEST_S) if positive.any() else positive
    )


def running_sum(values: Floats) -> Floats:
    """The beats' times in ns. An empty cell is a beat left out, as long as the one before it."""
    measured = _measured(values)
    if not measured.any():
        return np.full(len(values), np.nan)
    latest = np.maximum.accumulate(np.where(measured, np.arange(len(values)), measured.argmax()))
    return np.cumsum(np.where(values == 0, 0, values[latest])) * unit_s(values[measured]) * NS


def beat_track(
    column: Column, stamps_ns: Floats, values: Floats, base_ns: int, alone: bool, notes: list[str]
) -> Track | None:
    """`stamps_ns` count from `base_ns`. None if these are samples of a curve, not single beats.

    Intervals that stand `alone` start the recording at the beat that begins the first of them.
    First rows with no interval are part of it too.
    """
    measured = _measured(values)
    if not measured.any():
        return None
    from_ns = np.inf if measured[0] else stamps_ns[0]
    stamps_ns, values = stamps_ns[measured], values[measured]
    if _are_ticks(stamps_ns, values):
        values = values / _TICKS_PER_MS
        notes.append(f"By its times, '{column.label}' is in Bluetooth's 1/1024 s, and not in ms.")
    intervals_ns = values * unit_s(values) * NS
    steps = np.diff(stamps_ns)
    if (steps < -_MAX_BACK_NS).any() or (steps > MAX_GAP_NS).any():
        row = np.argmax((steps < -_MAX_BACK_NS) | (steps > MAX_GAP_NS)) + 1
        raise InputError(
            f"its time jumps after beat {row}. Split or mend the file there, or go by the "
            "intervals alone: --time-column none."
        )
    if _are_samples(steps, intervals_ns):
        notes.append(
            f"'{column.label}' has values at a fixed rate, not one for each beat, and is not "
            "analysed. Export the beats' own intervals."
        )
        return None
    ramp = _APART_NS * np.arange(len(values))
    ends = np.maximum.accumulate(np.rint(_beat_times(stamps_ns, intervals_ns)) - ramp) + ramp
    start_ns = round(min(ends[0] - alone * intervals_ns[0], from_ns))
    times = ends.astype(np.int64) - start_ns

    def read(_: Sequence[int]) -> Iterator[Chunk]:
        yield [(times, values)]

    beats = replace(column, rate_hz=0.0, role="beat_interval")
    return Track([beats], base_ns + start_ns, int(times[-1]) + _APART_NS, read)


def _are_ticks(stamps_ns: Floats, values: Floats) -> bool:
    """Whether they add up to 2.4 % more than the time that passed, as no strap's clock would."""
    reach = min(len(values) // 2, 300)
    if reach < _AHEAD:
        return False
    sums = np.cumsum(values) * unit_s(values) * NS
    shares = (stamps_ns[reach:] - stamps_ns[:-reach]) / (sums[reach:] - sums[:-reach])
    return bool(abs(np.median(shares) * _TICKS_PER_MS - 1) < 0.005)


def _are_samples(steps: Floats, intervals_ns: Floats) -> bool:
    if len(steps) < _AHEAD:
        return False
    fills = float(np.minimum(steps, 3 * NS + intervals_ns[1:]).sum() / intervals_ns[1:].sum())
    even = np.mean(np.abs(steps - np.median(steps)) < 0.01 * np.median(steps)) > 0.98
    return bool(fills < 0.7 or (even and abs(fills - 1) > 0.03))


def _beat_times(stamps: Floats, intervals: Floats) -> Floats:
    if len(stamps) < 3:
        return stamps
    steps = np.diff(stamps)
    at_end, at_start = steps - intervals[1:], steps - intervals[:-1]
    if np.median(np.abs(at_start)) < min(np.median(np.abs(at_end)), _EXACT_NS):
        stamps, at_end = stamps + intervals, at_start
    if np.percentile(np.abs(at_end), 75) < _EXACT_NS and np.percentile(at_end, 1) > -_EXACT_NS:
        return stamps
    sums = np.cumsum(intervals)
    level = stamps - sums
    floor = sliding_window_view(np.pad(level, (0, _AHEAD - 1), "edge"), _AHEAD).min(axis=1)
    slack = max(1.25 * float(np.percentile(level - floor, 98)), _LEAST_LOSS_NS)
    offsets, offset = np.empty(len(level)), float(floor[0])
    for at, (lowest, interval) in enumerate(zip(floor.tolist(), intervals.tolist(), strict=True)):
        if lowest > offset + slack:
            offset = lowest
        elif lowest < offset - _LEAST_LOSS_NS:
            offset -= _SLEW * interval
        offsets[at] = offset
    return sums + offsets
