"""Which column of a table is its time, and what its numbers mean."""

import re
from dataclasses import dataclass

import numpy as np

from bus.errors import InputError
from bus.records import NS, Floats
from storage.formats.channels import find_column
from storage.formats.labels import role_of, words_of
from storage.formats.options import ReadOptions
from storage.formats.tabular.sheet import Sheet
from storage.formats.tabular.stamps import DAY_NS, UNITS_NS, is_time_label, unit_of_time

_EPOCH_S = (6e8, 4.2e9)  # 1989 to 2103: a number in here is a date, in s, ms, us or ns
_SPREADSHEET_DAYS = (32_000, 75_000)  # the same years in days from 1899-12-30
_SPREADSHEET_1970 = 25_569
_LIKELY_HZ = (7.9, 4100.0)  # under a thousandfold, so that only one of s, ms, us and ns fits
_COUNTER = re.compile(r"|samples?( (no|nr|number|index))?|index|idx|n|row|frame|unnamed 0")


@dataclass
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


def time_places(sheet: Sheet, head: Floats) -> list[int]:
    """Every column that tells time or counts rows; none of them is a signal."""
    places = list(sheet.clocks)
    for at in sheet.numbers:
        label = sheet.labels[at]
        if is_time_label(label):
            signal = role_of(label) not in ("", "other") and not _rises(head[:, at])
            places += [] if signal or _wanders(head[:, at]) else [at]
        elif at == 0 and len(sheet.numbers) > 1 and role_of(label) in ("", "other"):
            places += [at] if _rises(head[:, at]) else []
    return sorted(places)


def _rises(values: Floats) -> bool:
    values = values[np.isfinite(values)]
    marks = values[:: len(values) // 12 + 1]
    return len(values) > 2 and bool(
        (np.diff(marks) >= 0).all() and len(set(marks)) > len(marks) / 2
    )


def _wanders(values: Floats) -> bool:
    """Whether it goes up and down as a signal does, as `T` for temperature would."""
    steps = np.diff(values[np.isfinite(values)][::50])
    return bool(min(np.sum(steps < 0), np.sum(steps > 0)) > max(len(steps) / 4, 2))


def choose_time(
    sheet: Sheet, head: Floats, options: ReadOptions, rate_hz: float | None
) -> TimeColumn | None:
    """`head` is the first rows of one series. None means that rows are to be counted."""
    said = options.time_column
    if said is not None and said.lower() == "none":
        return None
    if said is None:
        places = [at for at in time_places(sheet, head) if np.isfinite(head[:, at]).any()]
        counters = [at for at in places if _is_counter(sheet, at, head)]
        if not (places := [at for at in places if at not in counters]):
            if counters and rate_hz and (np.diff(head[:, counters[0]]) > 0).all():
                return TimeColumn(counters[0], NS / rate_hz, head[0, counters[0]])
            if not counters or not options.time_unit:
                return None
            places = counters
        # The finest of them; dates where they are as fine as the numbers.
        at = max(places, key=lambda at: (_distinct(head[:, at]), at in sheet.clocks))
    else:
        found = find_column(said, sheet.labels, range(1, len(sheet.labels) + 1))
        if found is None or not np.isfinite(head[:, found]).any() or found in sheet.words:
            names = ", ".join(f"{n} '{label}'" for n, label in enumerate(sheet.labels[:12], 1))
            raise InputError(f"--time-column: '{said}' is no column of times. It has {names}.")
        at = found
    if _distinct(head[:, at]) == 1 and len(head) > 20:
        if rate_hz and said is None:
            return None
        raise InputError(
            f"the times in column {at + 1} do not advance; a spreadsheet may have rounded them. "
            "Give the rate: --rate HZ."
        )
    row = head[np.isfinite(head[:, at])][0]
    column = (
        _of_clock(sheet, at)
        if at in sheet.clocks
        else _of_numbers(sheet, at, head, options, rate_hz)
    )
    for other, clock in sheet.clocks.items():
        if other != at and clock.dated and np.isfinite(row[other]) and clock.base_ns is not None:
            if at in sheet.clocks and not column.dated and not clock.has_clock:
                column.date_at, column.clock_ns = other, column.base_ns
                column.base_ns, column.dated = column.base_ns + clock.base_ns, True
            elif clock.has_clock and (not column.dated or said is not None):
                column.base_ns = clock.base_ns + round(row[other] - column.of(row[None])[0])
                column.dated, column.zoned = True, clock.zoned
    return column


def _distinct(values: Floats) -> int:
    return len(np.unique(values[np.isfinite(values)]))


def _is_counter(sheet: Sheet, at: int, head: Floats) -> bool:
    steps = np.diff(head[:, at])
    steps = steps[np.isfinite(steps)]
    named = is_time_label(sheet.labels[at]) and not _COUNTER.fullmatch(words_of(sheet.labels[at]))
    if at in sheet.clocks or named or not len(steps):
        return False
    return (
        bool(np.median(steps) == 1 and head[0, at] < _EPOCH_S[0])
        or role_of(sheet.labels[at]) == "other"
    )


def _of_clock(sheet: Sheet, at: int) -> TimeColumn:
    clock = sheet.clocks[at]
    return TimeColumn(at, 1, 0.0, clock.base_ns or 0, clock.dated, clock.zoned)


def _of_numbers(
    sheet: Sheet, at: int, head: Floats, options: ReadOptions, rate_hz: float | None
) -> TimeColumn:
    values = head[np.isfinite(head[:, at]), at]
    first, step = float(values[0]), _typical_step(values)
    name = f"'{sheet.labels[at]}'" if sheet.labels[at] else f"column {at + 1}"
    unit = options.time_unit or unit_of_time(sheet.units[at]) or unit_of_time(sheet.labels[at])
    if unit is None and _SPREADSHEET_DAYS[0] < first < _SPREADSHEET_DAYS[1] and step < 2e-5:
        unit = "days"
    for choice in ("s", "ms", "us", "ns"):
        if unit is None and _is_epoch(first, choice) and step * UNITS_NS[choice] < 60 * NS:
            unit = choice if choice != "s" or step < 2 else None
    if unit is None:
        unit = _unit_from_step(step, rate_hz, name)
        if unit is None and rate_hz:  # it counts samples
            return TimeColumn(at, NS / rate_hz / step, first)
        if unit != "s" and not rate_hz:
            sheet.notes.append(
                f"The times in {name} name no unit and are taken as {unit}. If they are not, "
                "say so with --time-unit."
            )
    assert unit is not None
    if unit == "days" and _SPREADSHEET_DAYS[0] < first < _SPREADSHEET_DAYS[1]:
        base_ns = round((first - _SPREADSHEET_1970) * 86_400e3) * 10**6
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


def _unit_from_step(step: float, rate_hz: float | None, name: str) -> str | None:
    rates = {unit: NS / (step * unit_ns) for unit, unit_ns in UNITS_NS.items()}
    if rate_hz:
        fitting = [unit for unit, rate in rates.items() if 0.7 < rate / rate_hz < 1.4]
        if fitting or step == 1:
            return fitting[0] if fitting else None
    if step != 1:
        for unit in ("s", "ms", "us", "ns"):
            if _LIKELY_HZ[0] <= rates[unit] <= _LIKELY_HZ[1] and (unit == "s" or step >= 0.9):
                return unit
    raise InputError(
        f"the times in {name} go up by {step:.3g} a row and name no unit. Give it (--time-unit s, "
        "ms, us, ns or min), or the samples per second (--rate HZ)."
    )
