"""Charts with a place for each day, as inline SVG that fits any width."""

import math
from collections.abc import Iterator, Mapping

import numpy as np

from breathline.reporting.charts import height_of, value_axis, value_grid
from breathline.reporting.markup import Content, Html, tag
from breathline.reporting.study import Measure
from breathline.studies.drills import Values
from breathline.studies.grid import Grid, daily_medians

_STYLES = 6  # of lines, in study.css
_LABELS = 5  # of days under a chart
_LABEL_CHARS = 12
_MAX_DOTTED = 20  # days, beyond which dots would hide a line

Line = Mapping[str, float]  # by day
Axis = tuple[float, float]


def style_of(grid: Grid, group: str) -> str:
    return f"group-{list(grid.groups).index(group) % _STYLES}"


def legend(grid: Grid) -> Content:
    keys = (
        tag(f"span.{style_of(grid, g)}", tag("svg", tag("line", x2=26, y1=6, y2=6)), g)
        for g in grid.groups
    )
    return tag("p.legend", keys) if len(grid.groups) > 1 else None


def across_days(grid: Grid, values: Values, measure: Measure, remark: Content = None) -> Html:
    """A thin line for each person, and a thick one for each group's median."""
    title = tag("h4", measure.title, " ", tag("small", measure.unit))
    given = np.array([value for own in values.values() for value in own.values()])
    if not len(given):
        return tag("div.panel", title, tag("p.note", "No value on any day."))
    low, high, ticks = value_axis(given, measure)
    if len(ticks) < 2:  # one alone gives no scale
        ticks = [round(low + share * (high - low)) for share in (0.15, 0.85)]
    drawn: list[Content] = [value_grid(low, high, ticks), _day_labels(grid)]
    for group, people in grid.groups.items():
        drawn += [
            tag(f"g.person.{style_of(grid, group)}", tag("title", p), _line(grid, own, (low, high)))
            for p in people
            if (own := values.get(p))
        ]
    for group, people in grid.groups.items():
        line = _line(grid, daily_medians(values, people), (low, high), measure)
        drawn.append(tag(f"g.median.{style_of(grid, group)}", line))
    chart = tag("svg", drawn, role="img", aria_label=f"{measure.title} from day to day")
    return tag("div.panel", title, chart, tag("p.note", remark) if remark else None)


def sparkline(grid: Grid, line: Line, measure: Measure) -> Html:
    axis = value_axis(np.array(list(line.values())), measure)[:2]
    return tag("svg.days", _line(grid, line, axis, measure), aria_hidden="true")


def bars(grid: Grid, line: Line, top: float) -> Html:
    """A day that they missed has not even a stub."""
    width, shapes = 100 / len(grid.days), []
    for place, day in enumerate(grid.days):
        if day in line:
            height = max(100 * line[day] / (top or 1), 4)
            box = {"x": (place + 0.1) * width, "width": 0.8 * width}
            box |= {"y": 100 - height, "height": height}
            title = tag("title", f"{grid.heading(day)}: {line[day]:.0f}")
            shapes.append(tag("rect", title, **{name: f"{pct:.1f}%" for name, pct in box.items()}))
    return tag("svg.days", shapes, aria_hidden="true")


def _x(grid: Grid, place: int) -> str:
    return f"{100 * (place + 0.5) / len(grid.days):.1f}%"


def _day_labels(grid: Grid) -> Iterator[Html]:
    headings = [grid.heading(day) for day in grid.days]
    room = _LABELS if max(map(len, headings)) <= _LABEL_CHARS // 2 else _LABELS - 2
    for place in range(0, len(headings), math.ceil(len(headings) / room)):
        text = headings[place]
        short = text if len(text) <= _LABEL_CHARS else f"…{text[1 - _LABEL_CHARS :]}"
        yield tag("text", short, x=_x(grid, place), y="100%", dy=13, text_anchor="middle")


def _line(grid: Grid, line: Line, axis: Axis, dotted: Measure | None = None) -> Iterator[Html]:
    """It breaks at a day without a value. A value without neighbours is a dot."""
    points = {
        place: (_x(grid, place), height_of(line[day], *axis))
        for place, day in enumerate(grid.days)
        if day in line
    }
    for place, (x, y) in points.items():
        if after := points.get(place + 1):
            yield tag("line", x1=x, y1=y, x2=after[0], y2=after[1])
        day = grid.days[place]
        if (dotted and len(grid.days) <= _MAX_DOTTED) or not (after or place - 1 in points):
            title = f"{grid.heading(day)}: {line[day]:.{dotted.digits if dotted else 0}f}"
            yield tag("circle", tag("title", title), cx=x, cy=y, r=2)
