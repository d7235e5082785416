"""Dates and clock times in text, and the units of time columns that hold plain numbers."""

import math
import re
from collections.abc import Callable, Iterable, Sequence
from datetime import date
from functools import lru_cache
from itertools import pairwise

import numpy as np

from bus.messages.records import NS, Floats
from bus.plumbing.errors import InputError
from storage.formats.labels import words_of

DAY_NS = 86_400 * NS
UNITS_NS = {
    "s": NS,
    "ms": 10**6,
    "us": 1000,
    "ns": 1,
    "min": 60 * NS,
    "h": 3600 * NS,
    "days": DAY_NS,
}

_SPREADSHEET_DAYS = (32_000, 75_000)  # 1987 to 2105, in days from 1899-12-30
_SPREADSHEET_1970 = 25_569
_UNIT_WORDS = {
    "ms": r"ms|msecs?|milli ?(s|secs?|seconds?)",
    "us": r"us|usecs?|micro ?(s|secs?|seconds?)",
    "ns": r"ns|nsecs?|nano ?(s|secs?|seconds?)",
    "s": r"s|secs?|seconds?|sek|sekunden",
    "min": r"mins?|minutes?",
    "h": r"h|hrs|hours?",
    "days": r"days?",
}
_TIME_WORDS = re.compile(
    r"\b(time\w*|\w*time|\w*stamp|zeit\w*|temps|tiempo|tempo|tijd|tid|czas|elapsed|epoch|unix|utc|"
    r"date|datum|ts|millis|micros|clock|ticks?)\b|^(t|x value)\b"
)
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_DATE = (
    r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](?:\d{4}|\d\d)|"
    r"\d\d?\.?[- /]?[a-z]{3,9}\.?[- /]?(?:\d{4}|\d\d)|[a-z]{3,9}\.? \d\d?,? \d{4}"
)
_AROUND = re.compile(
    rf"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
    rf"(?:(?P<date>{_DATE})|(?P<days>\d{{1,5}}) days?)?"
    r"[t_, ]*(?:(?P<first>\d{1,7}):(?:(?P<second>\d\d?):)?)?\|\s*(?P<half>[ap])?(?:\.?m\.?)?\s*"
    rf"(?P<zone>z|utc|gmt)?(?P<offset>[-+]\d\d(?::?\d\d)?)?(?: (?P<after>{_DATE}))?"
)
# What changes from row to row is the seconds. All around them is parsed once a minute.
_SECONDS = re.compile(r"([^:]*:(?:\d\d?:)?)(\d\d?)(?:[.,:](\d+))?(.*)")
_WRAPPING = " \t\n'\"[]="


def unit_of_time(text: str) -> str | None:
    """The unit that a label such as `Time (ms)` or `t_min` names."""
    if re.search(r"\w:\w", text):  # hh:mm:ss is a layout
        return None
    words = words_of(text)
    found = (unit for unit, names in _UNIT_WORDS.items() if re.search(rf"\b({names})\b", words))
    return next(found, None)


def is_time_label(label: str) -> bool:
    words = words_of(label)
    only_unit = any(re.fullmatch(names, words) for names in _UNIT_WORDS.values())
    return only_unit or bool(_TIME_WORDS.search(words))


def _split(cell: str) -> tuple[str, int]:
    """The cell with a bar for its seconds, and those seconds in nanoseconds."""
    text = cell.strip(_WRAPPING)
    if found := _SECONDS.match(text):
        before, seconds, fraction, after = found.groups("")
        return f"{before}|{after}", int(seconds + fraction[:9].ljust(9, "0"))
    return f"{text}|", 0


@lru_cache(maxsize=256)
def _parts(frame: str) -> re.Match[str] | None:
    found = _AROUND.fullmatch(" ".join(frame.lower().split()))
    return found if found and (found["date"] or found["first"]) else None


def is_stamp(cell: str) -> bool:
    return _parts(_split(cell)[0]) is not None


def date_in(cell: str) -> str:
    found = _parts(_split(cell)[0])
    return (found["date"] or found["after"] or "") if found else ""


def _day_number(text: str, order: str) -> int:
    """Days from 1970. Raises ValueError if there is no such day."""
    numbers = re.findall(r"\d+", text)
    if name := re.search("[a-z]{3}", text):
        day, month, year = int(numbers[0]), _MONTHS.index(name[0]) + 1, int(numbers[1])
    else:
        order = "ymd" if len(numbers[0]) == 4 else order
        day, month, year = (int(numbers[order.index(part)]) for part in "dmy")
    year += 0 if year >= 100 else 2000 if year < 70 else 1900
    return (date(year, month, day) - date(1970, 1, 1)).days


def date_order(first: str, later: Callable[[], Iterable[str]]) -> str:
    """Whether the day or the month comes first, if the file's dates allow only one of them."""
    if not re.fullmatch(r"\d\d?[-/]\d\d?[-/]\d+", first):
        return "dmy"  # with dots the day comes first; other forms leave no doubt

    def possible(dates: Sequence[str]) -> dict[str, list[int]]:
        days = {}
        for order in ("dmy", "mdy"):
            try:
                days[order] = [_day_number(text, order) for text in dates]
            except ValueError:
                continue
        return days

    if len(days := possible([first])) == 2:
        days = possible(list(dict.fromkeys(filter(None, later()))))
    if len(days) == 2 and days["dmy"] != days["mdy"]:  # midnight moves the date on by one day
        days = {o: d for o, d in days.items() if {b - a for a, b in pairwise(d)} == {1}}
    if not days:
        raise InputError(
            f"the date {first} could have its day or its month first. Say which: "
            "--date-order dmy or --date-order mdy."
        )
    return next(iter(days))


class Stamps:
    """One column's dates or clock times as nanoseconds after `base_ns`, its first."""

    def __init__(self, order: str = "dmy") -> None:
        self.base_ns: int | None = None
        self.dated = self.zoned = self.has_clock = False
        self._order = order
        self._frame: tuple[str, tuple[int, int] | None] = ("", None)
        self._turn_ns = DAY_NS  # after which a clock with no date starts again
        self._last_ns = self._turned_ns = 0.0

    def __call__(self, cells: Iterable[str]) -> Floats:
        """NaN for a cell that is no time."""
        times = np.array([self._one(cell) for cell in cells], np.float64)
        present = np.isfinite(times)
        if not self.dated and present.any():
            steps = np.diff(times[present], prepend=self._last_ns)
            self._last_ns = times[present][-1]
            # Only a step of nearly a whole turn is midnight; any other is left to `fit_grid`.
            turns = np.where(np.abs(steps) > 0.75 * self._turn_ns, -np.sign(steps), 0)
            turned = self._turned_ns + np.cumsum(turns) * self._turn_ns
            times[present] += turned
            self._turned_ns = turned[-1]
        return times

    def _one(self, cell: str) -> float:
        frame, seconds_ns = _split(cell)
        if frame != self._frame[0]:
            self._frame = frame, self._read_frame(frame)
        if self._frame[1] is None:
            return math.nan
        time_ns = self._frame[1][0] + seconds_ns * self._frame[1][1]
        if self.base_ns is None:
            self.base_ns = time_ns
        return float(time_ns - self.base_ns)

    def _read_frame(self, frame: str) -> tuple[int, int] | None:
        """The time but for its last field, and how many seconds one of that field is."""
        if (found := _parts(frame)) is None:
            return None
        day = found["date"] or found["after"]
        try:
            days = _day_number(day, self._order) if day else int(found["days"] or 0)
        except (ValueError, IndexError):
            return None
        first, last_is = int(found["first"] or 0), 1
        if found["half"]:
            first = first % 12 + 12 * (found["half"] == "p")
        if found["second"]:
            minutes = first * 60 + int(found["second"])
        elif day or found["half"]:
            minutes, last_is = first * 60, 60
        else:
            minutes, self._turn_ns = first, 3600 * NS
        if offset := found["offset"]:
            size = int(offset[1:3]) * 60 + int(offset[3:].lstrip(":") or 0)
            minutes -= size if offset[0] == "+" else -size
        self.dated |= bool(day)
        self.zoned |= bool(offset or found["zone"])
        self.has_clock |= bool(found["first"])
        return days * DAY_NS + minutes * 60 * NS, last_is


def spreadsheet_ns(days: float) -> int | None:
    """A date as spreadsheets count it, to the millisecond."""
    if not _SPREADSHEET_DAYS[0] < days < _SPREADSHEET_DAYS[1]:
        return None
    return round((days - _SPREADSHEET_1970) * 86_400e3) * 10**6


def moment_ns(text: str) -> int | None:
    """One date and time, as a file's header gives it."""
    stamps = Stamps()
    stamps([text])
    return stamps.base_ns if stamps.dated else None
