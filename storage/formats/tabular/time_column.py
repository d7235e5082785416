"""The column that times a table's samples or beats, with its unit and its date."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bus.messages.records import NS, Floats
from bus.plumbing.errors import InputError
from storage.formats.options import ReadOptions
from storage.formats.tabular.packet_times import rows_to_a_time
from storage.formats.tabular.sheet import Sheet
from storage.formats.tabular.stamps import (
    UNITS_NS,
    unit_of_time,
)
from storage.formats.tabular.time_places import (
    count_distinct,
    is_counter,
    is_shuffled,
    time_place,
    time_places,
)
from storage.formats.tabular.time_units import (
    DECIMAL_UNITS,
    EPOCH_S,
    TimeColumn,
    in_unit,
    of_clock,
    of_numbers,
    of_readings,
    typical_step,
    unit_of_date,
)

_ROWS_TO_A_TIME = 20  # with more rows than this to each time, times are rounded
_COARSEST_NS = 5 * NS  # rounded further, they no longer give the rate
_FROM_ZERO_S = 60  # beats that begin within this of 0 count from the start of their recording


def choose_time(
    sheet: Sheet, head: Floats, options: ReadOptions, rate_hz: float | None
) -> TimeColumn | None:
    """`head` is the first rows of one series. None means that rows are to be counted."""
    said, at = options.time_column, time_place(sheet, head, options)
    if at is None:
        return None
    if said is None and not options.time_unit and is_counter(sheet, at, head):
        usable = (np.diff(head[:, at]) > 0).all() or is_shuffled(sheet, head, at)
        return TimeColumn(at, NS / rate_hz, head[0, at]) if usable and rate_hz else None
    timed = head[np.isfinite(head[:, at])]
    column = None
    if count_distinct(timed[:, at]) > 1 or len(timed) <= _ROWS_TO_A_TIME:
        step = typical_step(timed[:, at]) / _samples_to_a_time(sheet, head, at)
        column = of_clock(sheet, at) or of_readings(sheet, timed, at, step, options, rate_hz)
        column = column or of_numbers(sheet, at, timed[0, at], step, options, rate_hz)
    if column is None or _is_coarse(column.of(timed)):
        if rate_hz and said is None:
            sheet.notes.append(f"Column {at + 1} cannot time the samples, so the rate does.")
            return None
        raise InputError(
            f"the times in column {at + 1} are too coarse to time the samples; a spreadsheet may "
            "have rounded them. Go by the rate alone: --time-column none --rate HZ."
        )
    _add_date(sheet, column, timed[:1], overrule=said is not None)
    return column


def time_of_beats(
    sheet: Sheet, head: Floats, options: ReadOptions, usual_s: float
) -> TimeColumn | None:
    """For a table with a row for each heartbeat, `usual_s` apart. None if it has no times."""
    said, at = options.time_column, time_place(sheet, head, options)
    if at is None:
        return None
    timed = head[np.isfinite(head[:, at])]
    first, step = float(timed[0, at]), typical_step(timed[:, at])
    unit = options.time_unit or unit_of_time(sheet.units[at]) or unit_of_time(sheet.labels[at])
    counts = (np.diff(timed[:, at]) == 1).all() and first < EPOCH_S[0]
    if said is None and not unit and at not in sheet.clocks and counts:
        return None
    unit = unit or unit_of_date(first, step)
    unit = unit or min(DECIMAL_UNITS, key=lambda u: abs(np.log(step * UNITS_NS[u] / NS / usual_s)))
    column = of_clock(sheet, at) or in_unit(at, first, unit)
    if _is_coarse(column.of(timed)) or (len(timed) > 3 and count_distinct(timed[:, at]) == 1):
        sheet.notes.append(f"Column {at + 1} cannot time the beats, so the intervals do.")
        return None
    _add_date(sheet, column, timed[:1], overrule=said is not None)
    return column


def beat_time_column(at: int, first: float, tick_s: float) -> TimeColumn:
    first = 0.0 if 0 < first * tick_s < _FROM_ZERO_S else first
    unit = next((unit for unit, ns in UNITS_NS.items() if ns == round(tick_s * NS)), None)
    return in_unit(at, first, unit) if unit else TimeColumn(at, tick_s * NS, first)


def own_times(
    sheet: Sheet, head: Floats, options: ReadOptions, signals: Sequence[int]
) -> dict[int, TimeColumn]:
    """Each signal's time, in a table of time, signal, time, signal whose times differ."""
    places = [at for at in time_places(sheet, head, options) if not is_counter(sheet, at, head)]
    before = {at: max((place for place in places if place < at), default=-1) for at in signals}
    if options.time_column or -1 in before.values() or len(set(before.values())) < 2:
        return {}
    times = {}
    for place in set(before.values()):
        named = options.model_copy(update={"time_column": str(place + 1)})
        try:
            time = choose_time(replace(sheet, notes=[]), head, named, options.rate_hz)
        except InputError:
            return {}
        assert time is not None
        times[place] = time if time.dated else replace(time, first=0.0)
    steps = [typical_step(t[np.isfinite(t)]) for t in (time.of(head) for time in times.values())]
    if len({time.dated for time in times.values()}) > 1 or max(steps) < 1.01 * min(steps):
        return {}
    return {at: times[place] for at, place in before.items()}


def _samples_to_a_time(sheet: Sheet, head: Floats, at: int) -> float:
    """More than one where only one row of each packet has a time."""
    each = [rows_to_a_time(head[:, other]) for other in sheet.numbers if other != at]
    return max(rows_to_a_time(head[:, at]) / min(each, default=np.inf), 1.0)


def _is_coarse(times_ns: Floats) -> bool:
    steps = np.diff(np.unique(times_ns))
    return 0 < len(steps) < len(times_ns) / _ROWS_TO_A_TIME and steps.min() > _COARSEST_NS


def _add_date(sheet: Sheet, column: TimeColumn, first_row: Floats, overrule: bool) -> None:
    """Take the day, or the moment of the first row, from another column."""
    for at, clock in sheet.clocks.items():
        if at == column.at or not clock.dated or clock.base_ns is None:
            continue
        if column.at in sheet.clocks and not column.dated and not clock.has_clock:
            column.date_at, column.clock_ns = at, column.base_ns
            column.base_ns, column.dated = column.base_ns + clock.base_ns, True
        elif clock.has_clock and (overrule or not column.dated) and np.isfinite(first_row[0, at]):
            column.base_ns = clock.base_ns + round(first_row[0, at] - column.of(first_row)[0])
            column.dated, column.zoned = True, clock.zoned
