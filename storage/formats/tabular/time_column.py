"""Which column of a table is its time, and what its numbers mean."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from bus.errors import InputError
from bus.records import NS, Floats
from storage.formats.channels.naming import find_column
from storage.formats.channels.shapes import shape_of
from storage.formats.labels import role_of, without_unit, words_of
from storage.formats.options import ReadOptions
from storage.formats.tabular.packet_times import rows_to_a_time
from storage.formats.tabular.sheet import Sheet
from storage.formats.tabular.spool import Spool
from storage.formats.tabular.stamps import (
    DAY_NS,
    UNITS_NS,
    is_time_label,
    spreadsheet_ns,
    unit_of_time,
)

_EPOCH_S = (6e8, 4.2e9)  # 1989 to 2103: a number in here is a date, in s, ms, us or ns
_LIKELY_HZ = (7.9, 4100.0)  # under a thousandfold, so that only one of s, ms, us and ns fits
_DECIMAL_UNITS = ("s", "ms", "us", "ns")
_ROWS_TO_A_TIME = 20  # with more rows than this to each time, times are rounded
_COARSEST_NS = 5 * NS  # rounded further, they no longer give the rate
_ROLLOVER_NS = 0.25 * NS  # the longest step across an overflow; more would let a restart pass
_MOST_CHECKS = 100
_RAREST_S = 960  # between a logger's readings
_READINGS = ("spo2", "perfusion", "temperature", "battery")
_FROM_ZERO_S = 60  # beats that begin within this of 0 count from the start of their recording
_COUNTER = re.compile(r"|samples?( (no|nr|number|index))?|index|idx|n|row|frame|unnamed 0")


@dataclass(eq=False)
class TimeColumn:
    """A row's time is `base_ns` + (its value - `first`) * `unit_ns`."""

    at: int
    unit_ns: float
    first: float
    base_ns: int = 0
    dated: bool = False
    zoned: bool = False
    date_at: int | None = None  # a column of days, to which this one adds the time of day
    clock_ns: int = 0  # the time of day in the first row, where there is such a column

    def of(self, rows: Floats) -> Floats:
        times: Floats = (rows[:, self.at] - self.first) * self.unit_ns
        if self.date_at is None:
            return times
        return (times + self.clock_ns) % DAY_NS - self.clock_ns + rows[:, self.date_at]


class Rollover:
    """Undoes the overflows of a clock that counts in 16, 24 or 32 bits, a stretch at a time."""

    def __init__(self, unit_ns: float) -> None:
        self._turns_ns = [unit_ns * 2**bits for bits in (16, 24, 32)]
        self._last_ns, self._turned_ns = np.nan, 0.0

    def __call__(self, times: Floats) -> Floats:
        present = np.flatnonzero(np.isfinite(times))
        steps, turned = np.diff(times[present], prepend=self._last_ns), np.zeros(len(times))
        for turn_ns in self._turns_ns:
            if turn_ns > 20 * _ROLLOVER_NS:
                turned[present[(steps > -turn_ns) & (steps < _ROLLOVER_NS - turn_ns)]] = turn_ns
        turned = self._turned_ns + np.cumsum(turned)
        if len(present):
            self._last_ns, self._turned_ns = times[present[-1]], float(turned[-1])
        return times + turned


def time_places(sheet: Sheet, head: Floats, options: ReadOptions) -> list[int]:
    """Every column that tells time or counts rows; none of them is a signal."""
    places = list(sheet.clocks)
    numbers = range(1, len(sheet.labels) + 1)
    chosen = [find_column(word, sheet.labels, numbers) for word in options.channels.values()]
    for at in (at for at in sheet.numbers if at not in chosen):
        role, values = role_of(sheet.labels[at]), head[:, at]
        if is_time_label(sheet.labels[at]):
            plainly = role in ("", "other") and len(without_unit(sheet.labels[at])) > 2
            is_time = _rises(values) or (plainly and not _wanders(values))
        elif (
            at == 0 and len(sheet.numbers) > 1 and (_rises(values) or _is_shuffled(sheet, head, 0))
        ):
            is_time = not role or (role == "other" and _is_counter(sheet, at, head))
        else:
            is_time = False
        places += [at] * is_time
    if not options.rate_hz and all(_is_counter(sheet, at, head) for at in places):
        unknown = (
            at for at in sheet.numbers[1:] if at not in chosen and not role_of(sheet.labels[at])
        )
        places += [at for at in unknown if at not in places and _ticks(head[:, at])][:1]
    return sorted(places)


def _rises(values: Floats) -> bool:
    """Steadily, from start to end: a drifting signal also falls, or rises in fits."""
    values = values[np.isfinite(values)]
    if len(values) < 3 or np.mean(np.diff(values) >= 0) < 0.9:
        return False
    strides = np.diff(values[:: len(values) // 8 + 1])
    return bool(strides.min() >= 0 and np.median(strides) > 0)


def _ticks(values: Floats) -> bool:
    """Whether it rises as evenly as only a clock does, and is no mere count of the rows."""
    strides = np.diff(values[:: len(values) // 8 + 1])
    if len(values) < 100 or not _rises(values) or np.median(np.diff(values)) == 1:
        return False
    return bool(np.median(np.abs(strides - np.median(strides))) < 0.01 * np.median(strides))


def _wanders(values: Floats) -> bool:
    """Whether it goes up and down as a signal does."""
    steps = np.diff(values[np.isfinite(values)][::50])
    return bool(min(np.sum(steps < 0), np.sum(steps > 0)) > max(len(steps) / 4, 2))


def choose_time(
    sheet: Sheet, head: Floats, options: ReadOptions, rate_hz: float | None
) -> TimeColumn | None:
    """`head` is the first rows of one series. None means that rows are to be counted."""
    said, at = options.time_column, _place(sheet, head, options)
    if at is None:
        return None
    if said is None and not options.time_unit and _is_counter(sheet, at, head):
        usable = (np.diff(head[:, at]) > 0).all() or _is_shuffled(sheet, head, at)
        return TimeColumn(at, NS / rate_hz, head[0, at]) if usable and rate_hz else None
    timed = head[np.isfinite(head[:, at])]
    column = None
    if _distinct(timed[:, at]) > 1 or len(timed) <= _ROWS_TO_A_TIME:
        step = _typical_step(timed[:, at]) / _samples_to_a_time(sheet, head, at)
        column = _of_clock(sheet, at) or _of_readings(sheet, timed, at, step, options, rate_hz)
        column = column or _of_numbers(sheet, at, timed[0, at], step, options, rate_hz)
    if column is None or _is_coarse(column.of(timed)):
        if rate_hz and said is None:
            sheet.notes.append(f"Column {at + 1} cannot time the samples, so the rate does.")
            return None
        raise InputError(
            f"the times in column {at + 1} are too coarse to time the samples; a spreadsheet may "
            "have rounded them. Give the rate: --rate HZ."
        )
    _add_date(sheet, column, timed[:1], overrule=said is not None)
    return column


def time_of_beats(
    sheet: Sheet, head: Floats, options: ReadOptions, usual_s: float
) -> TimeColumn | None:
    """For a table with a row for each heartbeat, `usual_s` apart. None if it has no times."""
    said, at = options.time_column, _place(sheet, head, options)
    if at is None:
        return None
    timed = head[np.isfinite(head[:, at])]
    first, step = float(timed[0, at]), _typical_step(timed[:, at])
    unit = options.time_unit or unit_of_time(sheet.units[at]) or unit_of_time(sheet.labels[at])
    counts = (np.diff(timed[:, at]) == 1).all() and first < _EPOCH_S[0]
    if said is None and not unit and at not in sheet.clocks and counts:
        return None
    unit = unit or _unit_of_date(first, step)
    unit = unit or min(_DECIMAL_UNITS, key=lambda u: abs(np.log(step * UNITS_NS[u] / NS / usual_s)))
    column = _of_clock(sheet, at) or _in_unit(at, first, unit)
    if _is_coarse(column.of(timed)) or (len(timed) > 3 and _distinct(timed[:, at]) == 1):
        sheet.notes.append(f"Column {at + 1} cannot time the beats, so the intervals do.")
        return None
    _add_date(sheet, column, timed[:1], overrule=said is not None)
    return column


def beat_time_column(at: int, first: float, tick_s: float) -> TimeColumn:
    first = 0.0 if 0 < first * tick_s < _FROM_ZERO_S else first
    unit = next((unit for unit, ns in UNITS_NS.items() if ns == round(tick_s * NS)), None)
    return _in_unit(at, first, unit) if unit else TimeColumn(at, tick_s * NS, first)


def own_times(
    sheet: Sheet, head: Floats, options: ReadOptions, signals: Sequence[int]
) -> dict[int, TimeColumn]:
    """Each signal's time, in a table of time, signal, time, signal whose times differ."""
    places = [at for at in time_places(sheet, head, options) if not _is_counter(sheet, at, head)]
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
    steps = [_typical_step(t[np.isfinite(t)]) for t in (time.of(head) for time in times.values())]
    if len({time.dated for time in times.values()}) > 1 or max(steps) < 1.01 * min(steps):
        return {}
    return {at: times[place] for at, place in before.items()}


def _place(sheet: Sheet, head: Floats, options: ReadOptions) -> int | None:
    if (said := options.time_column) is None:
        return _found(sheet, head, options)
    return None if said.lower() == "none" else _named(sheet, head, said)


def _found(sheet: Sheet, head: Floats, options: ReadOptions) -> int | None:
    """The finest time: dates where they are as fine as the numbers, and a counter only if alone."""
    return max(
        (at for at in time_places(sheet, head, options) if _distinct(head[:, at])),
        key=lambda at: (
            not _is_counter(sheet, at, head),
            at in sheet.shuffled,
            _distinct(head[:, at]),
            at in sheet.clocks,
        ),
        default=None,
    )


def shuffled_clocks(sheet: Sheet, spool: Spool, head: Floats, options: ReadOptions) -> list[int]:
    """Of several time columns, those that step back only where packets came late or twice."""
    places, found = time_places(sheet, head, options), []
    for at in places if len(places) > 1 else ():
        backs = (
            first + int(row)
            for first, last in spool.spans()
            for row in np.flatnonzero(np.diff(spool.rows(first, last + 1)[:, at]) < 0)
        )
        arounds = (spool.rows(row - 3000, row + 1000) for row in islice(backs, _MOST_CHECKS))
        verdicts = (_is_shuffled(sheet, rows, at) for rows in arounds)
        found += [at] * (next(verdicts, False) and all(verdicts))
    return found


def _is_shuffled(sheet: Sheet, head: Floats, at: int) -> bool:
    """Whether it is a sensor's even clock or count, with packets out of order or repeated.

    A time of arrival hides both. A count that starts again has other values at the same number.
    """
    times = head[:, at]
    steps = np.diff(times)
    if len(steps) < 100 or not np.isfinite(times).all() or not 0 < np.mean(steps < 0) < 0.1:
        return False
    distinct, firsts, places = np.unique(times, return_index=True, return_inverse=True)
    signals = [c for c in sheet.numbers if c != at and not is_time_label(sheet.labels[c])]
    values = head[:, signals]
    if 2 * len(distinct) < len(times) or not (np.abs(np.diff(values, axis=0)) > 0).any():
        return False
    usual = np.median(steps)
    even = usual > 0 and np.mean(np.abs(np.diff(distinct) - usual) < 0.3 * usual) > 0.95
    whole = np.ptp(distinct) < 1.5 * usual * len(distinct)  # unlike a clock that was set back
    return bool(even and whole and np.array_equal(values, values[firsts][places], equal_nan=True))


def _named(sheet: Sheet, head: Floats, word: str) -> int:
    at = find_column(word, sheet.labels, range(1, len(sheet.labels) + 1))
    if at is None or at in sheet.words or not _distinct(head[:, at]):
        names = ", ".join(f"{n} '{label}'" for n, label in enumerate(sheet.labels[:12], 1))
        raise InputError(f"--time-column: '{word}' is no column of times. It has {names}.")
    return at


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


def _distinct(values: Floats) -> int:
    return len(np.unique(values[np.isfinite(values)]))


def _is_counter(sheet: Sheet, at: int, head: Floats) -> bool:
    steps = np.diff(head[:, at])
    steps = steps[np.isfinite(steps)]
    named = is_time_label(sheet.labels[at]) and not _COUNTER.fullmatch(words_of(sheet.labels[at]))
    if at in sheet.clocks or named or not len(steps):
        return False
    return bool(np.median(steps) == 1 and head[0, at] < _EPOCH_S[0])


def _of_clock(sheet: Sheet, at: int) -> TimeColumn | None:
    if (clock := sheet.clocks.get(at)) is None:
        return None
    return TimeColumn(at, 1, 0.0, clock.base_ns or 0, clock.dated, clock.zoned)


def _of_readings(
    sheet: Sheet, head: Floats, at: int, step: float, options: ReadOptions, rate_hz: float | None
) -> TimeColumn | None:
    """Times with no unit, in a table of heart rates and the like, which come seconds apart."""
    label, first = sheet.labels[at], float(head[0, at])
    if rate_hz or options.time_unit or unit_of_time(sheet.units[at]) or unit_of_time(label):
        return None
    if _unit_of_date(first, step) or not _holds_only_readings(sheet, head, at):
        return None
    for unit in _DECIMAL_UNITS:
        if _is_epoch(first, unit) and step * UNITS_NS[unit] < _RAREST_S * NS:
            return _in_unit(at, first, unit)
    fast = step < 60 and len(head) * step > 8000 and _could_be_fast(sheet, head, at)
    if not fast and (1 < step <= 15 or (step % 30 == 0 and step < _RAREST_S)):
        unit = "s"
    elif 200 <= step < 1000 * _RAREST_S:
        unit = "ms"
    else:
        return None
    sheet.notes.append(_assumed(f"'{label}'" if label else f"column {at + 1}", unit))
    return _in_unit(at, first, unit)


def _holds_only_readings(sheet: Sheet, head: Floats, time_at: int) -> bool:
    """A pulse wave may be called `hr` or `pulse` too, but then it swings."""
    found = False
    for at in sheet.numbers:
        role, values = role_of(sheet.labels[at], sheet.units[at]), head[head[:, at] > 0, at]
        if at == time_at or is_time_label(sheet.labels[at]) or role == "other":
            continue
        is_rate = role == "heart_rate" or words_of(without_unit(sheet.labels[at])) == "pulse"
        if role and not is_rate and not role.endswith(_READINGS):
            return False
        if (is_rate or not role) and any(shape_of(head[:, at], hz) for hz in (25, 100, 400)):
            return False
        found |= bool(role) and (not is_rate or bool(len(values) and 25 < np.median(values) < 250))
    return found


def _could_be_fast(sheet: Sheet, head: Floats, time_at: int) -> bool:
    """Readings that are written many times a second hold their values from row to row."""
    places = [at for at in sheet.numbers if at != time_at and role_of(sheet.labels[at])]
    return bool(np.mean(np.diff(head[:, places], axis=0) == 0, axis=0).min() > 0.9)


def _assumed(name: str, unit: str) -> str:
    return (
        f"The time is taken from {name}, in {unit}. If that is wrong, give --time-unit or "
        "--time-column."
    )


def _of_numbers(
    sheet: Sheet, at: int, first: float, step: float, options: ReadOptions, rate_hz: float | None
) -> TimeColumn | None:
    """None for a column that only looked like time, and does not agree with the rate."""
    label = sheet.labels[at]
    unit = options.time_unit or unit_of_time(sheet.units[at]) or unit_of_time(label)
    unit = unit or _unit_of_date(first, step)
    if unit is None and rate_hz:
        fitting = (
            u for u, unit_ns in UNITS_NS.items() if 0.7 < step * unit_ns * rate_hz / NS < 1.4
        )
        unit = next(fitting, None)
        if unit is None and step == 1:  # it counts samples
            return TimeColumn(at, NS / rate_hz, first)
        if unit is None and not is_time_label(label) and not options.time_column:
            return None
    if unit is None:
        name = f"'{label}'" if label else f"column {at + 1}"
        unit = _unit_from_step(step, name)
        if unit != "s" or not is_time_label(label):
            sheet.notes.append(_assumed(name, unit))
    return _in_unit(at, float(first), unit)


def _in_unit(at: int, first: float, unit: str) -> TimeColumn:
    if unit == "days" and (base_ns := spreadsheet_ns(first)):
        return TimeColumn(at, DAY_NS, first, base_ns, dated=True)
    if _is_epoch(first, unit):
        base_ns = round(first * (UNITS_NS[unit] / 1000)) * 1000
        return TimeColumn(at, UNITS_NS[unit], first, base_ns, dated=True, zoned=True)
    return TimeColumn(at, UNITS_NS[unit], first)


def _is_epoch(value: float, unit: str) -> bool:
    return _EPOCH_S[0] < value * UNITS_NS[unit] / NS < _EPOCH_S[1]


def _typical_step(values: Floats) -> float:
    """Roughly, whether times are rounded or have gaps."""
    reach = max(len(values) // 8, 1)
    if len(values) < 2:
        return 1.0
    steps = np.abs(np.diff(values))
    if np.mean(np.abs(steps - np.median(steps)) < 0.01 * np.median(steps)) > 0.9:
        return float(np.median(steps))
    spans = np.abs(values[reach:] - values[:-reach]) / reach
    return float(np.median(spans) or spans.mean() or 1.0)


def _unit_of_date(first: float, step: float) -> str | None:
    if spreadsheet_ns(first) and step < 2e-5:
        return "days"
    # A device's own clock may pass through the same numbers, but then its steps are far too long.
    dates = (u for u in _DECIMAL_UNITS if _is_epoch(first, u) and step * UNITS_NS[u] < 2 * NS)
    return next(dates, None)


def _unit_from_step(step: float, name: str) -> str:
    if step < 0.9:  # seconds, unless they would be a whole number of samples a second in minutes
        hz_if_minutes = 1 / (60 * step)
        if hz_if_minutes < 16 or abs(hz_if_minutes - round(hz_if_minutes)) > 0.05:
            fitting = ["s"] * (1 / step >= _LIKELY_HZ[0])
        else:
            fitting = ["min"] * (1 / step > _LIKELY_HZ[1])
    else:
        rates = {unit: NS / (step * UNITS_NS[unit]) for unit in _DECIMAL_UNITS if step != 1}
        fitting = [unit for unit, hz in rates.items() if _LIKELY_HZ[0] <= hz <= _LIKELY_HZ[1]]
    if fitting:
        return fitting[0]
    raise InputError(
        f"the times in {name} go up by {step:.3g} a row and name no unit. Give it (--time-unit s, "
        "ms, us, ns or min), or the samples per second (--rate HZ)."
    )
