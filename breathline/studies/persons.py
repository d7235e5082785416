"""The study report's sections with a row for each person."""

import statistics
from collections.abc import Callable, Iterator, Sequence
from datetime import date
from typing import NamedTuple

from breathline.reporting import words
from breathline.reporting.markup import Content, Html, framed, note, tag
from breathline.reporting.study import Measure
from breathline.reporting.zones import zones_bar
from breathline.studies import charts
from breathline.studies.grid import Grid, Load, load_of, monday_of
from breathline.studies.overview import RECOVERY, RESTING, RMSSD, grave_count, share_of
from breathline.studies.summary import ZONES
from bus.messages.records import Row

_MAX_COLUMNS = 16  # more do not fit a printed page
_SHADES = 5
_ZONE_NAMES = ("below 50%", "50–60%", "60–70%", "70–80%", "80–90%", "from 90%", "no rate")
_TRENDS = (RESTING, RMSSD, RECOVERY)


def people_section(grid: Grid) -> Html:
    loads = grid.values("load")
    top = max((value for own in loads.values() for value in own.values()), default=0)
    trends = [(measure, grid.values(measure.column)) for measure in _TRENDS]
    heads = [tag("th", "Person"), tag("th.n", "Days"), tag("th", "Load each day")]
    heads += [tag("th", "Time in zones"), *(tag("th", m.title, f", {m.unit}") for m in _TRENDS)]
    heads += [tag("th.n", "Heart rate given"), tag("th.n", "Grave alerts")]
    body: list[Content] = []
    for group, people in grid.groups.items():
        if len(grid.groups) > 1:
            body.append(tag("tr.band", tag("td", group, colspan=len(heads))))
        for person in people:
            rows, known = grid.of[person], loads[person]
            cells = [
                tag("td", person),
                tag("td.n", str(len(rows))),
                tag("td.load", charts.bars(grid, known, top) if known else _no_load(rows)),
                tag("td", _zones(rows) if known else "–"),
                *(_trend(grid, rows, values[person], measure) for measure, values in trends),
                tag("td.n", words.percent(share_of(rows, "heart_rate_share"))),
                tag("td.n", grave_count(rows)),
            ]
            body.append(tag("tr", cells))
    keys = (tag(f"span.key.zone-{number}", name) for number, name in enumerate(_ZONE_NAMES))
    return tag(
        "section",
        tag("h2", "Each person across the days"),
        tag("p.legend.zoned", "Zones, as shares of the maximum:", keys),
        framed(tag("tr", heads), body),
        note(
            "The bars of load have one scale for everyone. Each line has its own, and its first "
            "and last value beside it. The resting figures are from each day's calmest minute or "
            "more of stillness. Recovery is how far the heart rate fell after marked efforts."
        ),
        id="people",
    )


def _no_load(rows: Sequence[Row]) -> Html:
    return tag("i", "no rate" if any(row["max_heart_rate_bpm"] for row in rows) else "no maximum")


def _zones(rows: Sequence[Row]) -> Html:
    times_s = [sum(row.get(zone) or 0 for row in rows) for zone in ZONES]
    return zones_bar([*times_s, max(sum(row["worn_s"] for row in rows) - sum(times_s), 0)])


def _trend(grid: Grid, rows: Sequence[Row], line: dict[str, float], measure: Measure) -> Html:
    if not line:
        return tag("td", "–")
    values = [f"{value:.0f}" for value in line.values()]
    ends = " → ".join(values[:1] + values[1:][-1:])
    listed = measure is RESTING and rows[-1].get("listed_resting_heart_rate_bpm")
    beside = tag("span", ends, tag("small.below", f"listed {listed:g}") if listed else None)
    return tag(
        f"td.{measure.column}", tag("div.pace", charts.sparkline(grid, line, measure), beside)
    )


class _Column(NamedTuple):
    heading: Content
    holds: Callable[[Row], bool]
    is_week: bool


def _day(grid: Grid, day: str) -> _Column:
    heading, own = grid.heading(day), grid.dates[day]
    above = tag("small.below", f"{own:%a}") if own and heading != day else None
    return _Column([above, heading], lambda row: row["archive"] == day, False)


def _week(monday: date) -> _Column:
    def holds(row: Row) -> bool:
        return "date" in row and monday_of(row["date"]) == monday

    return _Column([tag("small.below", "Week of"), f"{monday.day} {monday:%b}"], holds, True)


def load_section(grid: Grid) -> Html:
    if not any(row.get("load") is not None for row in grid.rows):
        hint = "This needs heart rates, and each person's age or maximum in a list of people."
        return tag("section", tag("h2", "Weekly load"), note(hint), id="load")
    columns = [_week(monday) for monday in grid.weeks()]
    if len(columns) + len(grid.days) <= _MAX_COLUMNS or not columns:
        columns[:0] = [_day(grid, day) for day in grid.days]
    parts = (columns[at : at + _MAX_COLUMNS] for at in range(0, len(columns), _MAX_COLUMNS))
    return tag(
        "section",
        tag("h2", "Weekly load"),
        (_load_table(grid, part) for part in parts),
        note(
            "Edwards' load: the minutes in each zone, weighted from 1 at 50–60% of the maximum to "
            "5 from 90%. A week runs from Monday, and its number of recordings is in brackets. A "
            "group's row has its medians. * Too low: over a tenth of the time, or of the vigorous "
            "movement, had no heart rate. ? Present, with no load. – Absent."
        ),
        id="load",
    )


def _load_table(grid: Grid, columns: Sequence[_Column]) -> Html:
    visits = {
        person: [[row for row in rows if column.holds(row)] for column in columns]
        for person, rows in grid.of.items()
    }
    loads = {person: list(map(load_of, own)) for person, own in visits.items()}
    tops = {False: 0.0, True: 0.0}  # of days, and of weeks
    for own in loads.values():
        for column, load in zip(columns, own, strict=True):
            tops[column.is_week] = max(tops[column.is_week], load.value if load else 0)

    def cells(person: str) -> Iterator[Html]:
        for column, rows, load in zip(columns, visits[person], loads[person], strict=True):
            shade = int((_SHADES - 0.01) * load.value / (tops[column.is_week] or 1)) if load else 0
            count = tag("small", f" ({len(rows)})") if rows and column.is_week else None
            text = _amount(load) if load else "?" if rows else "–"
            yield tag(f"td.n.shade-{shade}{'.week' * column.is_week}", text, count)

    def medians(people: Sequence[str]) -> Iterator[Html]:
        for at, column in enumerate(columns):
            known = [load.value for person in people if (load := loads[person][at])]
            text = f"{statistics.median(known):,.0f}" if known else "–"
            yield tag(f"td.n{'.week' * column.is_week}", text)

    body: list[Content] = []
    for group, people in grid.groups.items():
        body.append(tag("tr.band", tag("td", group), medians(people)))
        body += [tag("tr", tag("td", person), cells(person)) for person in people]
    heads = (tag(f"th.n{'.week' * column.is_week}", column.heading) for column in columns)
    return framed(tag("tr", tag("th", "Person"), heads), body)


def _amount(load: Load) -> Content:
    return [f"{load.value:,.0f}", tag("sup", "*") if load.low else None]
