"""The summary's rows by person and day, as the report of a study looks at them."""

import copy
import statistics
from collections.abc import Collection, Sequence
from datetime import date, timedelta
from typing import NamedTuple

from breathline.reporting.document import natural
from breathline.studies.drills import Values
from breathline.studies.summary import repeats_in
from bus.messages.records import Row

EVERYONE, UNGROUPED = "Everyone", "No group"
_TRUSTED_SHARE = 0.9  # a load that has seen less of the time, or of the hard effort, is marked


class Load(NamedTuple):
    value: float
    low: bool  # too much of its time had no heart rate


class Grid:
    """A recording that several archives hold is here once."""

    def __init__(self, rows: Sequence[Row]) -> None:
        repeated = {id(row) for row, _ in repeats_in(rows)}
        self.rows = [row for row in rows if id(row) not in repeated]
        self.on: dict[str, list[Row]] = {}
        self.of: dict[str, list[Row]] = {}
        for row in self.rows:
            self.on.setdefault(row["archive"], []).append(row)
            self.of.setdefault(row["subject"], []).append(row)
        self.days = list(self.on)
        self.dates: dict[str, date | None] = {
            day: min(filter(None, (row.get("date") for row in own)), default=None)
            for day, own in self.on.items()
        }
        latest = {row["subject"]: row["group"] for row in self.rows if row["group"]}
        names = sorted(set(latest.values()), key=natural)
        self.groups: dict[str, list[str]] = {name: [] for name in names}
        for person in sorted(self.of, key=natural):
            group = latest.get(person, UNGROUPED if latest else EVERYONE)
            self.groups.setdefault(group, []).append(person)

    def only(self, days: Collection[str]) -> "Grid":
        """For a chart of these days, with the same groups and headings."""
        fewer = copy.copy(self)
        fewer.days = [day for day in self.days if day in days]
        return fewer

    def heading(self, day: str) -> str:
        """The date, if that tells the days apart."""
        dates, own = set(self.dates.values()) - {None}, self.dates[day]
        return f"{own.day} {own:%b}" if own and len(dates) == len(self.dates) else day

    def values(self, column: str) -> Values:
        return {
            person: {row["archive"]: row[column] for row in own if row.get(column) is not None}
            for person, own in self.of.items()
        }

    def weeks(self) -> list[date]:
        """The Mondays of those with a recording."""
        return sorted({monday_of(row["date"]) for row in self.rows if row.get("date")})


def monday_of(day: date) -> date:
    return day - timedelta(days=day.weekday())


def load_of(rows: Sequence[Row]) -> Load | None:
    """The sum over these visits."""
    known = [row["load"] for row in rows if row.get("load") is not None]
    if not known:
        return None
    seen = (
        sum((row.get(share) or 0) * (row.get(time) or 0) for row in rows)
        >= _TRUSTED_SHARE * sum(row.get(time) or 0 for row in rows)
        for share, time in (("load_share", "worn_s"), ("vigorous_share", "vigorous_s"))
    )
    return Load(sum(known), not all(seen))


def daily_medians(values: Values, people: Collection[str]) -> dict[str, float]:
    by_day: dict[str, list[float]] = {}
    for person in people:
        for day, value in values.get(person, {}).items():
            by_day.setdefault(day, []).append(value)
    return {day: statistics.median(own) for day, own in by_day.items()}
