"""Trends as inline SVG. Widths are percentages and text is not scaled, so they fit any page."""

import math
from collections.abc import Iterator
from itertools import groupby

import numpy as np

from breathline.reporting import words
from breathline.reporting.markup import Content, Html, tag
from breathline.reporting.study import BEYOND, BREATHING, CHARTED, Measure, Series, Subject
from bus.messages.records import Floats
from bus.messages.tables import FOUND

_UNITS = 4000  # across a chart: finer than any printer, and short to write
_LANE_PX = 18
_MAX_LANES = 3
_MAX_RULES = 40  # with more markers than this, lines through the charts would hide the trends
_CHAR_SHARE = 0.0075  # of a chart's width on a laptop, for one character of a label
_LABEL_CHARS = 36
_PHONE_FACTOR = 2.5  # a label takes this much more of a phone's width
_BREAK_STEPS = 2.5  # rows further apart than this many steps have rows missing between them
_TIME_STEPS_S = (10, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 14_400, 21_600, 43_200, 86_400)
_SHADES = {"gap": "absent", "no_signal": "absent", **dict.fromkeys(BEYOND, "beyond")}

HATCHING = tag(
    "svg.patterns",
    tag(
        "pattern",
        tag("rect", width=5, height=5, fill="#fdf1d3"),
        tag("path", d="M0 0V5", stroke="#d9a93c", stroke_width=1.5),
        id="withheld",
        width=5,
        height=5,
        patternUnits="userSpaceOnUse",
        patternTransform="rotate(45)",
    ),
    aria_hidden="true",
)


def trends(subject: Subject, clock: words.Clock) -> Html:
    """A subject's markers, alerts and measures, one above the other on one time axis."""
    wanted_s = subject.duration_s / 6
    step_s = next(
        (s for s in _TIME_STEPS_S if s >= wanted_s), math.ceil(wanted_s / 86_400) * 86_400
    )
    ticks_s = clock.round_times_s(step_s)
    markers = subject.of_kind("marker")
    rules = [_rule("grid", _x(subject, at_s)) for at_s in ticks_s]
    if len(markers) <= _MAX_RULES:
        edges_s = {round(at_s, 1) for marker in markers for at_s in subject.extent_s(marker)}
        rules += [
            _rule("edge", _x(subject, s)) for s in sorted(edges_s) if 0 < s < subject.duration_s
        ]
    labels = (
        tag("text", clock.text(s, step_s < 60), x=_x(subject, s), y=13, text_anchor="middle")
        for s in ticks_s
    )
    beyond = any(set(BEYOND).intersection(series.statuses) for series in subject.series.values())
    return tag(
        "figure",
        _lanes(subject, clock, "marker", "Markers"),
        _lanes(subject, clock, "alert", "Alerts"),
        _lanes(subject, clock, FOUND, "Found afterwards"),
        (_chart(subject, measure, rules) for measure in CHARTED if measure in subject.series),
        _strip("", tag("svg", labels, height=18)),
        tag(
            "figcaption",
            tag("span.key.withheld", "withheld: motion, noise or no clear rhythm"),
            tag("span.key.absent", "no signal, or samples missing"),
            tag("span.key.beyond", "outside what can be measured") if beyond else None,
            tag("span.key.away", "signed out") if subject.away else None,
            tag("span.key.filled", "filled from the device's memory") if subject.filled else None,
        ),
    )


def sparkline(subject: Subject, measure: Measure) -> Content:
    series = subject.series.get(measure)
    if series is None or not len(series.given):
        return None
    line = _line(subject, series, *value_axis(series.given, measure)[:2], units=300)
    return tag(f"svg.spark.{measure.column}", line, aria_hidden="true")


def _strip(title: Content, chart: Html) -> Html:
    return tag("div.strip", tag("div", title), chart)


def _x(subject: Subject, at_s: float) -> str:
    return f"{100 * min(max(at_s / subject.duration_s, 0), 1):.2f}%"


def _rule(kind: str, x: str) -> Html:
    return tag(f"line.{kind}", x1=x, x2=x, y2="100%")


def _lanes(subject: Subject, clock: words.Clock, kind: str, title: str) -> Content:
    """Spans as bars and instants as pins, moved down a lane where they would collide."""
    episodes = subject.of_kind(kind)
    free_s: list[float] = []
    shapes = []
    for episode in episodes:
        start_s, end_s = subject.extent_s(episode)
        needed_s = min(len(episode.text) + 1, _LABEL_CHARS) * _CHAR_SHARE * subject.duration_s
        room_s = end_s - start_s
        if len(episodes) <= _MAX_RULES and (kind != "marker" or not room_s):
            room_s = max(room_s, needed_s)  # the label stands beside it
        lane = next((i for i, at_s in enumerate(free_s) if at_s <= start_s + 0.01), len(free_s))
        crowded, lane = lane >= _MAX_LANES, min(lane, _MAX_LANES - 1)
        free_s[lane : lane + 1] = [max([start_s + room_s, *free_s[lane : lane + 1]])]
        place = {"x": _x(subject, start_s), "y": lane * _LANE_PX, "height": _LANE_PX - 2}
        parts = [
            tag("title", f"{episode.text}, {clock.text(start_s)}"),
            tag("rect.span", width=_x(subject, end_s - max(start_s, 0)), **place),
            tag("rect.pin", width=1 if end_s > start_s else 2, **place),
        ]
        if room_s >= needed_s and not crowded:
            clipped = "svg" if room_s >= _PHONE_FACTOR * needed_s else "svg.minor"
            label = tag("text", episode.text, x=4, y=12)
            parts.append(tag(clipped, label, width=_x(subject, room_s), **place))
        shapes.append(tag(f"g.{episode.severity}" if episode.severity else "g", parts))
    look = "alert" if kind == FOUND else kind
    return shapes and _strip(title, tag(f"svg.{look}", shapes, height=len(free_s) * _LANE_PX))


def _chart(subject: Subject, measure: Measure, rules: list[Html]) -> Html:
    series = subject.series[measure]
    drawn: list[Content] = [_shading(subject, series), _away(subject), _filled(subject), rules]
    if len(series.given):
        low, high, ticks = value_axis(series.given, measure)
        drawn.append(value_grid(low, high, ticks))
        drawn.append(_line(subject, series, low, high, _UNITS))
    chart = tag(
        f"svg.chart.{measure.column}",
        drawn,
        height=120 if measure is BREATHING else 76,
        role="img",
        aria_label=f"{measure.title} of {subject.name} over time",
    )
    return _strip([measure.title, tag("small", measure.unit)], chart)


def value_axis(values: Floats, measure: Measure) -> tuple[float, float, list[float]]:
    """The lowest and highest value shown, and round ones in between."""
    middle = float(values.max() + values.min()) / 2
    half = max(float(np.ptp(values)) * 0.56, measure.least_range / 2)
    power = 10.0 ** math.floor(math.log10(half / 2))
    step = next(factor * power for factor in (1, 2, 5, 10) if factor * power >= half / 2)
    first, last = math.ceil((middle - half * 0.9) / step), math.floor((middle + half * 0.9) / step)
    return middle - half, middle + half, [i * step for i in range(first, last + 1)]


def value_grid(low: float, high: float, ticks: list[float]) -> Iterator[Html]:
    for value in ticks:
        y = height_of(value, low, high)
        yield tag("line.grid", x2="100%", y1=y, y2=y)
        yield tag("text", f"{value:g}", x=-5, y=y, dy=4, text_anchor="end")


def height_of(value: float, low: float, high: float) -> str:
    return f"{100 * (high - value) / (high - low):.1f}%"


def _line(subject: Subject, series: Series, low: float, high: float, units: int) -> Html:
    given = np.isfinite(series.values)
    at_s = series.middles_s[given]  # a value describes its whole window
    x = np.rint(at_s / subject.duration_s * units).astype(int)
    y = np.rint((high - series.values[given]) / (high - low) * units / 10).astype(int)
    joined = np.diff(np.flatnonzero(given), prepend=-2) == 1
    joined &= np.diff(at_s, prepend=0) <= _BREAK_STEPS * series.step_s
    steps = zip(
        *(a.tolist() for a in (joined, x, y, np.diff(x, prepend=0), np.diff(y, prepend=0))),
        strict=True,
    )
    # `h0` makes a dot of a value that has no neighbours.
    path = "".join(
        (f"l{dx} {dy}" if dx or dy else "") if goes_on else f"M{at_x} {at_y}h0"
        for goes_on, at_x, at_y, dx, dy in steps
    )
    box = f"0 0 {units} {units // 10}"
    return tag("svg", tag("path.trend", d=path), viewBox=box, preserveAspectRatio="none")


def _away(subject: Subject) -> Iterator[Html]:
    for start_s, end_s in subject.away:
        place = {"x": _x(subject, start_s), "width": _x(subject, end_s - start_s)}
        yield tag("rect.away", tag("title", "signed out"), height="100%", **place)


def _filled(subject: Subject) -> Iterator[Html]:
    """A bar along the top, since windows within it may still be withheld."""
    for start_s, end_s, _ in subject.filled:
        place = {"x": _x(subject, start_s), "width": _x(subject, end_s - start_s)}
        yield tag("rect.filled", tag("title", "filled afterwards"), height=4, **place)


def _shading(subject: Subject, series: Series) -> Iterator[Html]:
    half_s, middles_s = series.step_s / 2, series.middles_s.tolist()
    withheld = np.isnan(series.values).tolist()
    reasons = (
        (s or "no_signal") if w else None for s, w in zip(series.statuses, withheld, strict=True)
    )
    stretches = []
    first = 0
    unbroken = np.cumsum(np.diff(middles_s, prepend=middles_s[0]) > _BREAK_STEPS * 2 * half_s)
    for (status, _), run in groupby(zip(reasons, unbroken.tolist(), strict=True)):
        length = len(list(run))
        if status:
            stretches.append((middles_s[first], middles_s[first + length - 1], status))
        first += length
    for hole in np.flatnonzero(np.diff(middles_s) > _BREAK_STEPS * 2 * half_s):
        stretches.append((middles_s[hole] + 2 * half_s, middles_s[hole + 1] - 2 * half_s, "gap"))
    if subject.duration_s - series.end_s[-1] > _BREAK_STEPS * 2 * half_s:
        stretches.append((middles_s[-1] + 2 * half_s, subject.duration_s - half_s, "gap"))
    for first_s, last_s, status in stretches:
        yield tag(
            f"rect.{_SHADES.get(status, 'withheld')}",
            tag("title", words.reason(status)),
            x=_x(subject, first_s - half_s),
            width=_x(subject, last_s - first_s + 2 * half_s),
            height="100%",
        )
