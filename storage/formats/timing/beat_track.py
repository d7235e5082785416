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
from storage.formats.timing.even_grid import MAX_GAP_NS, plainest_rate

_LONGEST_S = 3600  # a longer interval is no measurement, not even of a dropout
_AHEAD = 30  # beats among which one is expected to be stamped promptly
_EXACT_NS = 0.003 * NS  # stamps that follow the intervals this closely are the beats' own times
_LEAST_LOSS_NS = 0.2 * NS  # shorter than any beat
_TOGETHER_NS = 0.05 * NS  # stamps closer than this are one batch's
_MOST_EARLY_NS = 1.0 * NS  # by which a stamp may precede its beat, being rounded down
_SLEW = 0.1  # share of an interval by which a beat is moved up where the sum runs ahead
_MAX_BACK_NS = 30 * NS
_APART_NS = 1000
_TICKS_PER_MS = 1.024
_FILLER_S = 5.0  # Garmin's watches write exactly this, again and again, while the strap is away
_DRIFT = 0.03  # the most by which a strap's clock gains on the stamps


def unit_s(values: Floats) -> float:
    """Intervals are in seconds or in milliseconds, and their size leaves no doubt which."""
    return 1.0 if np.median(values) < 20 else 1e-3


def are_fillers(values: Floats) -> NDArray[np.bool_]:
    return np.isin(values, (_FILLER_S, 1000 * _FILLER_S))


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
    """A table's column. `stamps_ns` count from `base_ns`. None if these are no single beats.

    Intervals that stand `alone` start the recording at the beat that begins the first of them.
    First rows with no interval are part of it too.
    """
    measured = _measured(values)
    if not measured.any():
        return None
    from_ns = np.inf if measured[0] else stamps_ns[0]
    stamps_ns, values = stamps_ns[measured], values[measured]
    steps = np.diff(stamps_ns)
    if (steps < -_MAX_BACK_NS).any() or (steps > MAX_GAP_NS).any():
        row = np.argmax((steps < -_MAX_BACK_NS) | (steps > MAX_GAP_NS)) + 1
        raise InputError(
            f"its time jumps after beat {row}. Split or mend the file there, or go by the "
            "intervals alone: --time-column none."
        )
    if tick_ms := _tick_ms(stamps_ns, values):
        values, column = values * tick_ms, replace(column, unit="ms")
        notes.append(f"By its times, '{column.label}' is in 1/{1000 / tick_ms:.4g} s.")
    intervals_ns = values * unit_s(values) * NS
    if _are_samples(steps, intervals_ns):
        notes.append(
            f"'{column.label}' has values at a fixed rate, not one for each beat, and is not "
            "analysed. Export the beats' own intervals."
        )
        return None
    ends_ns = beat_times(stamps_ns, intervals_ns)
    from_ns = min(ends_ns[0] - alone * intervals_ns[0], from_ns)
    return track_of_beats(column, ends_ns, values, base_ns, from_ns)


def track_of_beats(
    column: Column, ends_ns: Floats, values: Floats, base_ns: int, from_ns: float = np.inf
) -> Track:
    """Intervals whose times are settled. Fillers pass their time, and are then left out."""
    ramp = _APART_NS * np.arange(len(values))
    ends = np.maximum.accumulate(np.rint(ends_ns) - ramp) + ramp
    start_ns = round(min(ends[0], from_ns))
    times = ends.astype(np.int64) - start_ns
    values = np.where(are_fillers(values), np.nan, values)

    def read(_: Sequence[int]) -> Iterator[Chunk]:
        yield [(times, values)]

    beats = replace(column, rate_hz=0.0, role="beat_interval")
    return Track([beats], base_ns + start_ns, int(times[-1]) + _APART_NS, read)


def _tick_ms(stamps_ns: Floats, values: Floats) -> float | None:
    """The true unit, where the stamps show that it is neither ms nor s."""
    reach = min(len(values) // 2, 300)
    if reach < _AHEAD:
        return None
    taken_ms = 1000 * unit_s(values)
    ratios = np.diff(stamps_ns) / 1e6 / values[1:]
    ratio, usual = float(np.median(ratios)), float(np.median(values))
    varies = np.median(np.abs(np.diff(values))) > 0.005 * usual
    follow = varies and np.median(np.abs(ratios - ratio)) < 0.003 * ratio
    if follow and abs(ratio / taken_ms - 1) > 0.05 and 220 < ratio * usual < 2600:
        return 1000 / plainest_rate(ratio * 1e6, ratio * 1e3)
    # Bluetooth's ticks add up to 2.4 % more than the time that passed, as no strap's clock would.
    sums = np.cumsum(values) * taken_ms * 1e6
    shares = (stamps_ns[reach:] - stamps_ns[:-reach]) / (sums[reach:] - sums[:-reach])
    ticks = abs(np.median(shares) * _TICKS_PER_MS - 1) < 0.005
    return taken_ms / _TICKS_PER_MS if ticks else None


def _are_samples(steps: Floats, intervals_ns: Floats) -> bool:
    """Whether they are far more than the time has room for, or come at a rate of their own."""
    if len(steps) < _AHEAD:
        return False
    usual_ns = np.median(steps)
    even = np.mean(np.abs(steps - usual_ns) < 0.01 * usual_ns) > 0.98
    later = slice(int(np.argmax(steps > _LEAST_LOSS_NS)), None)  # the first batch has no start
    fills = float(steps[later].sum() / intervals_ns[1:][later].sum())
    return bool(fills < 0.7 or (even and abs(usual_ns / intervals_ns.mean() - 1) > 0.03))


def beat_times(stamps: Floats, intervals: Floats) -> Floats:
    """When each interval ended, all in ns. A stamp may be late, and be shared by any number."""
    steps = np.diff(stamps)
    at_end, at_start = steps - intervals[1:], steps - intervals[:-1]
    if len(stamps) < 3:
        return stamps
    if np.median(np.abs(at_start)) < min(np.median(np.abs(at_end)), _EXACT_NS):
        stamps, at_end = stamps + intervals, at_start
    if np.percentile(np.abs(at_end), 75) < _EXACT_NS and np.percentile(at_end, 1) > -_EXACT_NS:
        return stamps
    # Of beats that were stamped together, only the last says when it happened.
    sums, lasts = np.cumsum(intervals), np.flatnonzero(np.append(steps > _TOGETHER_NS, True))
    level = (stamps - sums)[lasts[lasts.searchsorted(np.arange(len(sums)))]]
    floor = sliding_window_view(np.pad(level, (0, _AHEAD - 1), "edge"), _AHEAD).min(axis=1)
    batch_ns = (np.percentile(np.diff(lasts, prepend=-1), 75) - 1) * np.median(intervals)
    slack = max(1.25 * float(np.percentile((level - floor)[lasts], 98)), batch_ns, _LEAST_LOSS_NS)
    # Beats that were kept back, as through a pause, are late for long. They are not lost.
    ever = np.minimum.accumulate((level + _DRIFT * sums)[::-1])[::-1] - _DRIFT * sums
    offsets, offset = np.empty(len(level)), float(floor[0])
    rows = zip(floor.tolist(), np.minimum(floor, ever).tolist(), intervals.tolist(), strict=True)
    for at, (lowest, lasting, interval) in enumerate(rows):
        if lasting > offset + slack:
            offset = lasting
        elif lowest < offset - min(slack, _MOST_EARLY_NS):
            offset -= _SLEW * interval
        offsets[at] = offset
    return sums + offsets
