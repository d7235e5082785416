"""Which columns of a table tell time or count its rows."""

import re
from itertools import islice

import numpy as np

from bus.messages.records import Floats
from bus.plumbing.errors import InputError
from storage.formats.channels.naming import find_column
from storage.formats.labels import role_of, without_unit, words_of
from storage.formats.options import ReadOptions
from storage.formats.tabular.sheet import Sheet
from storage.formats.tabular.stamps import (
    is_time_label,
)
from storage.formats.tabular.time_units import (
    EPOCH_S,
)
from storage.formats.timing.spool import Spool

_MOST_CHECKS = 100
_COUNTER = re.compile(r"|samples?( (no|nr|number|index))?|index|idx|n|row|frame|unnamed 0")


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
        elif at == 0 and len(sheet.numbers) > 1 and (_rises(values) or is_shuffled(sheet, head, 0)):
            is_time = not role or (role == "other" and is_counter(sheet, at, head))
        else:
            is_time = False
        places += [at] * is_time
    if not options.rate_hz and all(is_counter(sheet, at, head) for at in places):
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


def time_place(sheet: Sheet, head: Floats, options: ReadOptions) -> int | None:
    if (said := options.time_column) is None:
        return _found(sheet, head, options)
    return None if said.lower() == "none" else _named(sheet, head, said)


def _found(sheet: Sheet, head: Floats, options: ReadOptions) -> int | None:
    """The finest time: dates where they are as fine as the numbers, and a counter only if alone."""
    return max(
        (at for at in time_places(sheet, head, options) if count_distinct(head[:, at])),
        key=lambda at: (
            not is_counter(sheet, at, head),
            at in sheet.shuffled,
            count_distinct(head[:, at]),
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
        verdicts = (is_shuffled(sheet, rows, at) for rows in arounds)
        found += [at] * (next(verdicts, False) and all(verdicts))
    return found


def is_shuffled(sheet: Sheet, head: Floats, at: int) -> bool:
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
    if at is None or at in sheet.words or not count_distinct(head[:, at]):
        names = ", ".join(f"{n} '{label}'" for n, label in enumerate(sheet.labels[:12], 1))
        raise InputError(f"--time-column: '{word}' is no column of times. It has {names}.")
    return at


def count_distinct(values: Floats) -> int:
    return len(np.unique(values[np.isfinite(values)]))


def is_counter(sheet: Sheet, at: int, head: Floats) -> bool:
    steps = np.diff(head[:, at])
    steps = steps[np.isfinite(steps)]
    named = is_time_label(sheet.labels[at]) and not _COUNTER.fullmatch(words_of(sheet.labels[at]))
    if at in sheet.clocks or named or not len(steps):
        return False
    return bool(np.median(steps) == 1 and head[0, at] < EPOCH_S[0])
