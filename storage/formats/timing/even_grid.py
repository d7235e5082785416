"""The even grid behind a column of times that may be rounded, jittered, bunched or broken.

Take from each time its row number times the period. What is left is level but for noise, and
steps up for good where samples are missing. Rounding and late delivery also make it jump, but it
comes back. So gaps are the steps that last; between them a straight line gives the rate.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from bus.messages.records import NS, Floats, Times
from bus.plumbing.errors import InputError
from storage.formats.timing.spool import Spool

_NEAR_ROWS = 64  # looked at on each side of a step: more withstands noise, but needs a truer period
_FAR_ROWS = 8192  # the most that are looked at around a long step
_PIECE_ROWS = 256  # averaged where times wander: more is smoother, fewer follows them closer
SLOW_NS = 0.3 * NS  # rows further apart are readings, which keep their own times
_MAX_STALL_NS = 2 * NS  # the longest delay in delivery that is expected to be made up
MAX_BACK_NS = 2 * NS  # further back is a reset clock or a second recording, not jitter
MAX_GAP_NS = 31 * 86_400 * NS  # longer is a wrong time; each window of a gap costs a row
_APART_NS = 1000  # between rows that share a time


@dataclass(frozen=True)
class EvenGrid:
    """`place(first_row, times_ns)` gives the rows' true times. All count from the first row."""

    rate_hz: float  # 0 for readings that come when they come
    length_ns: int
    place: Callable[[int, Floats], Times]
    lead_ns: int = 0  # from the first row's stamp to its true time

    def rising(self, spool: Spool) -> Iterator[tuple[Times, Floats]]:
        """The spool's rows with their true times, which rise strictly."""
        floor_ns = -_APART_NS
        for first, rows in spool.chunks():
            ramp = _APART_NS * np.arange(1, len(rows) + 1)
            times = np.maximum(self.place(first, rows[:, 0]) - ramp, floor_ns)
            times = np.maximum.accumulate(times) + ramp
            floor_ns = int(times[-1])
            yield times, rows


def fit_grid(spool: Spool, hint_hz: float | None = None) -> EvenGrid:
    """Column 0 of the spool holds nanoseconds from the first row."""
    last_ns = round(spool.rows(len(spool) - 1, len(spool))[0, 0])
    as_written = EvenGrid(0.0, last_ns + NS, lambda _, times: np.rint(times).astype(np.int64))
    steps = _some_steps(spool)
    if last_ns <= 0 or not (steps > 0).any():
        return as_written
    period_ns, gaps = _period_and_gaps(spool, steps)
    long_ns = steps[steps <= _MAX_STALL_NS].max(initial=0)  # a piece must span several of them
    fit = _Fit(spool, gaps, period_ns, int(np.clip(8 * long_ns / period_ns, _PIECE_ROWS, 1 << 16)))
    if fit.period_ns > SLOW_NS and (fit.noise_ns > 0.01 * fit.period_ns or len(gaps) > 2):
        return as_written
    if fit.scatter_ns <= 1.25 * fit.noise_ns + 0.25 * fit.period_ns:
        doubt_ns = (1.5 * fit.scatter_ns + 2) / fit.longest_rows
        rate_hz = plainest_rate(fit.period_ns, doubt_ns, hint_hz)
        place = fit.on_grid(rate_hz)
    else:
        rate_hz = float(f"{NS / fit.period_ns:.4g}")
        place = as_written.place if steps.min() > 0.5 * fit.period_ns else fit.smoothed()
    end_ns = int(place(len(spool) - 1, np.array([float(last_ns)]))[0])
    return EvenGrid(rate_hz, end_ns + round(NS / rate_hz), place)


def steps_in(spool: Spool) -> Iterator[tuple[int, Floats]]:
    for first, last in spool.spans():
        yield first, np.diff(spool.rows(first, last + 1)[:, 0])


def _some_steps(spool: Spool) -> Floats:
    """Runs of steps from all along the table. Refuses steps that no recording has."""
    kept, share = [], max(200_000 // len(spool.spans()), 64)
    for first, steps in steps_in(spool):
        for at in np.flatnonzero((steps < -MAX_BACK_NS) | (steps > MAX_GAP_NS))[:1]:
            size_s = abs(steps[at]) / NS
            how = f"back by {size_s:g} s" if steps[at] < 0 else f"on by {size_s / 86_400:.0f} days"
            raise InputError(
                f"its time jumps {how} after row {first + at + 1} of the samples. Split, sort or "
                "mend the file there, or go by the rate alone: --time-column none --rate HZ."
            )
        kept.append(steps[:share].copy())
    return np.concatenate(kept)


def _period_and_gaps(spool: Spool, steps: Floats) -> tuple[float, Times]:
    usual = float(np.median(steps))
    long_at = np.flatnonzero(steps > 1.5 * usual)
    spacing = np.diff(long_at)
    # 750 Hz in whole milliseconds goes 1, 1, 2: too regular for lost samples.
    rounded = (
        len(spacing) > 20
        and np.median(steps[long_at]) < 2.5 * usual
        and np.mean(np.abs(spacing - np.median(spacing)) <= 1) > 0.9
    )
    if usual > 0 and not rounded and 4 * np.sum(steps < 0.5 * usual) <= len(long_at):
        period_ns = float(steps[(steps >= 0.5 * usual) & (steps <= 1.5 * usual)].mean())
        return period_ns, _gaps(spool, period_ns)[0]
    # Short steps make up for long ones, so only the mean tells the period. Gaps that are still in
    # it make it too long; each round finds more of them.
    limit_ns = max(3 * float(np.percentile(steps[steps > 0], 90)), _MAX_STALL_NS)
    sums = [(s[s <= limit_ns].sum(), np.sum(s <= limit_ns)) for _, s in steps_in(spool)]
    total_ns, count = np.sum(sums, axis=0)
    period_ns = max(float(total_ns / count), 1.0)
    for _ in range(5):
        gaps, better_ns = _gaps(spool, period_ns)
        settled = abs(better_ns - period_ns) * _NEAR_ROWS < 0.05 * period_ns
        period_ns = better_ns
        if settled:
            break
    return period_ns, gaps


def _gaps(spool: Spool, period_ns: float) -> tuple[Times, float]:
    """The rows that follow a gap, and the mean of the other steps."""
    found: list[int] = []
    total_ns = 0.0
    for first, last in spool.spans():
        start = max(first - _FAR_ROWS, 0)
        times = spool.rows(start, last + _FAR_ROWS)[:, 0]
        steps = np.diff(times, prepend=times[0])
        level = times - np.arange(len(times)) * period_ns
        rows = first - start + np.flatnonzero(steps[first - start : last - start] > 1.5 * period_ns)
        near = sliding_window_view(np.pad(level, _NEAR_ROWS, mode="edge"), _NEAR_ROWS)
        rows = rows[near[rows + _NEAR_ROWS].min(axis=1) - near[rows].min(axis=1) > 0.25 * period_ns]
        rows = rows[[_lasts(level, steps, row, period_ns) for row in rows.tolist()]]
        found += (rows + start).tolist()
        total_ns += steps[first - start : last - start].sum() - steps[rows].sum()
    others = len(spool) - 1 - len(found)
    return np.array(found, np.int64), total_ns / others if total_ns > 0 and others else period_ns


def _lasts(level: Floats, steps: Floats, row: int, period_ns: float) -> bool:
    reach = int(min(max(6 * steps[row] / period_ns, _NEAR_ROWS), _FAR_ROWS))
    around = slice(max(row - reach, 0), row + reach)
    before, after = level[around.start : row], level[row : around.stop]
    low, high, next_low, next_high = before.min(), before.max(), after.min(), after.max()
    if next_low - high > 0.25 * period_ns:
        return True
    # A gap no larger than the noise shows as a shift of the whole band, at the longest step.
    shift, band = min(next_low - low, next_high - high), max(high - low, next_high - next_low)
    return bool(shift > 0.25 * period_ns + 0.5 * band and steps[row] >= steps[around].max())


class _Fit:
    """One slope through all the stretches between gaps, from sums over short pieces of them."""

    def __init__(self, spool: Spool, gaps: Times, period_ns: float, piece_rows: int) -> None:
        self._starts = np.concatenate(([0], gaps))
        self._ends = np.concatenate((gaps, [len(spool)]))
        pieces = [
            self._sums(first, rows[:, 0], period_ns, piece_rows) for first, rows in spool.chunks()
        ]
        self._counts, self._rows, level, xx, xy, yy = np.concatenate(pieces, axis=1)
        self._times = level + self._rows * period_ns
        self._stretch = self._starts.searchsorted(self._rows, side="right") - 1
        x = self._rows - self._mean(self._rows)[self._stretch]
        y = level - self._mean(level)[self._stretch]
        spread = xx.sum() + self._counts @ (x * x)
        slope = (xy.sum() + self._counts @ (x * y)) / spread if spread else 0.0
        within = max(float((yy - 2 * slope * xy + slope**2 * xx).sum()), 0.0)
        self.period_ns = float(max(period_ns + slope, 1.0))
        self.longest_rows = int((self._ends - self._starts).max())
        self.noise_ns = (within / len(spool)) ** 0.5  # within pieces
        self.scatter_ns = float((within + self._counts @ (y - slope * x) ** 2) / len(spool)) ** 0.5

    def _sums(self, first: int, times: Floats, period_ns: float, piece_rows: int) -> Floats:
        rows = np.arange(first, first + len(times), dtype=np.float64)
        inside = self._starts[slice(*self._starts.searchsorted((first, first + len(times))))]
        cuts = np.union1d(inside - first, np.arange(0, len(times), piece_rows))
        counts = np.diff(cuts, append=len(times))
        level = times - rows * period_ns
        mean_row, mean_level = (np.add.reduceat(v, cuts) / counts for v in (rows, level))
        x, y = rows - mean_row.repeat(counts), level - mean_level.repeat(counts)
        moments = [np.add.reduceat(product, cuts) for product in (x * x, x * y, y * y)]
        return np.array([counts, mean_row, mean_level, *moments])

    def _mean(self, of_pieces: Floats) -> Floats:
        sums = np.bincount(self._stretch, of_pieces * self._counts)
        return np.asarray(sums / (self._ends - self._starts), np.float64)

    def on_grid(self, rate_hz: float) -> Callable[[int, Floats], Times]:
        """After a gap, samples go on along the same grid unless their times clearly leave it."""
        period_ns, starts = NS / rate_hz, self._starts
        offsets = self._mean(self._times - self._rows * period_ns)
        offsets -= offsets[np.argmax(self._ends - starts)]
        skipped = np.rint(offsets / period_ns)
        aside = offsets - skipped * period_ns
        aside[np.abs(aside) <= 3 * self.scatter_ns + 1e-3 * period_ns] = 0
        skipped, aside = skipped - skipped[0], np.rint(aside - aside[0])

        def place(first: int, times: Floats) -> Times:
            rows = np.arange(first, first + len(times))
            at = starts.searchsorted(rows, side="right") - 1
            placed: Times = (np.rint((rows + skipped[at]) * period_ns) + aside[at]).astype(np.int64)
            return placed

        return place

    def smoothed(self) -> Callable[[int, Floats], Times]:
        """Through the middle of each piece, for a clock that wanders as well as jitters."""
        level = self._times - self._rows * self.period_ns
        numbers = np.arange(len(self._starts))
        # Very short pieces are mostly noise; they count only where their stretch has no other.
        sure = (self._counts >= _PIECE_ROWS / 2) | (
            (self._ends - self._starts)[self._stretch] < 2 * _PIECE_ROWS
        )
        rows, level, stretch = self._rows[sure], level[sure], self._stretch[sure]
        heads, tails = stretch.searchsorted(numbers), stretch.searchsorted(numbers, "right") - 1
        knots = np.concatenate((self._starts - 0.25, rows, self._ends - 0.75))
        levels = np.concatenate((level[heads], level, level[tails])) - level[0]
        order = knots.argsort()

        def place(first: int, times: Floats) -> Times:
            at = np.arange(first, first + len(times))
            smooth: Floats = at * self.period_ns + np.interp(at, knots[order], levels[order])
            return np.rint(smooth).astype(np.int64)

        return place


def plainest_rate(period_ns: float, doubt_ns: float, hint_hz: float | None = None) -> float:
    """The plainest rate that the times cannot tell from the measured one."""
    rate_hz = NS / period_ns
    choices = [hint_hz or 0.0]
    for digits in range(7):
        period_ms = round(period_ns / 1e6, digits)
        choices += [round(rate_hz, digits), 1000 / period_ms if period_ms else 0.0]
    return next((r for r in choices if r and abs(NS / r - period_ns) <= doubt_ns), rate_hz)
