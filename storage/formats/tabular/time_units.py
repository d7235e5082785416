"""What the numbers in a column of times mean."""

from dataclasses import dataclass, replace

import numpy as np

from bus.messages.records import NS, Floats
from bus.plumbing.errors import InputError
from bus.plumbing.limits import MAX_RATE_HZ
from storage.formats.channels.shapes import shape_of
from storage.formats.labels import (
    SIGNAL_KINDS,
    role_of,
    ticks_a_second,
    unit_in,
    without_unit,
    words_of,
)
from storage.formats.options import ReadOptions
from storage.formats.tabular.sheet import Sheet
from storage.formats.tabular.stamps import (
    DAY_NS,
    UNITS_NS,
    is_time_label,
    spreadsheet_ns,
    unit_of_time,
)

EPOCH_S = (6e8, 4.2e9)  # 1989 to 2103: a number in here is a date, in s, ms, us or ns
_LIKELY_HZ = (7.9, 4100.0)  # under a thousandfold, so that only one of s, ms, us and ns fits
DECIMAL_UNITS = ("s", "ms", "us", "ns")
_ROLLOVER_NS = 0.25 * NS  # the longest step across an overflow; more would let a restart pass
_RAREST_S = 960  # between a logger's readings
_READINGS = ("spo2", "perfusion", "temperature", "battery")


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


def with_plain_times(sheet: Sheet) -> Sheet:
    """In seconds, where a time's label gives it in parts of one, as `time [s/256]` does."""
    ticks, units = np.ones(len(sheet.labels)), list(sheet.units)
    for at in (at for at in sheet.numbers if is_time_label(sheet.labels[at])):
        if count := ticks_a_second(units[at] or unit_in(sheet.labels[at])):
            ticks[at], units[at] = count, "s"
    if (ticks == 1).all():
        return sheet
    return replace(sheet, units=units, chunks=lambda: (rows / ticks for rows in sheet.chunks()))


def of_clock(sheet: Sheet, at: int) -> TimeColumn | None:
    if (clock := sheet.clocks.get(at)) is None:
        return None
    return TimeColumn(at, 1, 0.0, clock.base_ns or 0, clock.dated, clock.zoned)


def of_readings(
    sheet: Sheet, head: Floats, at: int, step: float, options: ReadOptions, rate_hz: float | None
) -> TimeColumn | None:
    """Times with no unit, in a table of heart rates and the like, which come seconds apart."""
    label, first = sheet.labels[at], float(head[0, at])
    if rate_hz or options.time_unit or unit_of_time(sheet.units[at]) or unit_of_time(label):
        return None
    if unit_of_date(first, step) or not _holds_only_readings(sheet, head, at):
        return None
    for unit in DECIMAL_UNITS:
        if _is_epoch(first, unit) and step * UNITS_NS[unit] < _RAREST_S * NS:
            return in_unit(at, first, unit)
    fast = step < 60 and len(head) * step > 8000 and _could_be_fast(sheet, head, at)
    if not fast and (1 < step <= 15 or (step % 30 == 0 and step < _RAREST_S)):
        unit = "s"
    elif 200 <= step < 1000 * _RAREST_S:
        unit = "ms"
    else:
        return None
    sheet.notes.append(_assumed(f"'{label}'" if label else f"column {at + 1}", unit))
    return in_unit(at, first, unit)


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


def of_numbers(
    sheet: Sheet, at: int, first: float, step: float, options: ReadOptions, rate_hz: float | None
) -> TimeColumn | None:
    """None for a column that only looked like time, and does not agree with the rate."""
    label = sheet.labels[at]
    unit = options.time_unit or unit_of_time(sheet.units[at]) or unit_of_time(label)
    unit = unit or unit_of_date(first, step)
    if unit is None and rate_hz:
        fitting = (
            u for u, unit_ns in UNITS_NS.items() if 0.7 < step * unit_ns * rate_hz / NS < 1.4
        )
        unit = next(fitting, None)
        if unit is None and step == 1:  # it counts samples
            return TimeColumn(at, NS / rate_hz, first)
        plain_seconds = is_time_label(label) and step < 1 / _LIKELY_HZ[0]
        if unit is None and not plain_seconds and not options.time_column:
            return None
    if unit is None:
        name = f"'{label}'" if label else f"column {at + 1}"
        roles = (role_of(sheet.labels[other]) for other in sheet.numbers)
        unit = _unit_from_step(step, name, any(role.startswith(SIGNAL_KINDS) for role in roles))
        if unit != "s" or not is_time_label(label):
            sheet.notes.append(_assumed(name, unit))
    return in_unit(at, float(first), unit)


def in_unit(at: int, first: float, unit: str) -> TimeColumn:
    if unit == "days" and (base_ns := spreadsheet_ns(first)):
        return TimeColumn(at, DAY_NS, first, base_ns, dated=True)
    if _is_epoch(first, unit):
        base_ns = round(first * (UNITS_NS[unit] / 1000)) * 1000
        return TimeColumn(at, UNITS_NS[unit], first, base_ns, dated=True, zoned=True)
    return TimeColumn(at, UNITS_NS[unit], first)


def _is_epoch(value: float, unit: str) -> bool:
    return EPOCH_S[0] < value * UNITS_NS[unit] / NS < EPOCH_S[1]


def typical_step(values: Floats) -> float:
    """Roughly, whether times are rounded or have gaps."""
    reach = max(len(values) // 8, 1)
    if len(values) < 2:
        return 1.0
    steps = np.abs(np.diff(values))
    if np.mean(np.abs(steps - np.median(steps)) < 0.01 * np.median(steps)) > 0.9:
        return float(np.median(steps))
    spans = np.abs(values[reach:] - values[:-reach]) / reach
    return float(np.median(spans) or spans.mean() or 1.0)


def unit_of_date(first: float, step: float) -> str | None:
    if spreadsheet_ns(first) and step < 2e-5:
        return "days"
    # A device's own clock may pass through the same numbers, but then its steps are far too long.
    dates = (u for u in DECIMAL_UNITS if _is_epoch(first, u) and step * UNITS_NS[u] < 2 * NS)
    return next(dates, None)


def _unit_from_step(step: float, name: str, has_waves: bool) -> str:
    if step < 0.9:  # seconds, unless they would be a whole number of samples a second in minutes
        hz_if_minutes = 1 / (60 * step)
        if hz_if_minutes < 16 or abs(hz_if_minutes - round(hz_if_minutes)) > 0.05:
            fitting = ["s"] * (1 / step >= _LIKELY_HZ[0])
        else:
            fitting = ["min"] * (1 / step > _LIKELY_HZ[1])
    else:
        rates = {unit: NS / (step * UNITS_NS[unit]) for unit in DECIMAL_UNITS if step != 1}
        fitting = [unit for unit, hz in rates.items() if _LIKELY_HZ[0] <= hz <= _LIKELY_HZ[1]]
    if fitting:
        return fitting[0]
    slowest_hz = _LIKELY_HZ[0] if has_waves else 1 / _RAREST_S
    units = (u for u, ns in UNITS_NS.items() if slowest_hz <= NS / (step * ns) <= MAX_RATE_HZ)
    flags = [*(f"--time-unit {unit}" for unit in units), "--time-column none --rate HZ"]
    raise InputError(
        f"the times in {name} go up by {step:.3g} a row and name no unit. Give it, or the samples "
        f"per second: {', or '.join(flags)}."
    )
