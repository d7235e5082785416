"""Each subject's course from before a marker to after it, as a small chart for each label."""

import statistics
from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from breathline.reporting.charts import height_of, value_axis, value_grid
from breathline.reporting.comparison import PHASES, Comparison, subject_medians
from breathline.reporting.markup import Content, Html, note, tag
from breathline.reporting.study import BREATHING, HEART, Measure

_MAX_LABELS = 12
_PLACES = ("12%", "50%", "88%")

_Medians = list[dict[str, float]]  # for each phase, by subject


def slopes(groups: dict[str, list[Comparison]]) -> Content:
    """All labels share a scale for each measure, so that they can be compared."""
    labels = list(groups)[:_MAX_LABELS]
    charts: dict[str, list[Html]] = {label: [] for label in labels}
    for measure in (BREATHING, HEART):
        medians = {
            label: [subject_medians(groups[label], measure, i) for i in range(len(PHASES))]
            for label in labels
        }
        values = [v for phases in medians.values() for phase in phases for v in phase.values()]
        for label in labels if values else ():
            charts[label] += _chart(measure, medians[label], *value_axis(np.array(values), measure))
    if not any(charts.values()):
        return None
    names = [
        tag("text", p, x=x, y=12, text_anchor="middle")
        for p, x in zip(PHASES, _PLACES, strict=True)
    ]
    figures = (
        tag("figure", tag("h3", label), drawn, tag("svg", names, height=16))
        for label, drawn in charts.items()
    )
    rest = f" The first {_MAX_LABELS} labels are drawn." if len(groups) > _MAX_LABELS else ""
    return [
        tag("div.slopes", figures),
        note(
            "Thin lines are subjects and the bold one is their median. A dashed line passes a "
            f"phase that has no value.{rest}"
        ),
    ]


def _chart(
    measure: Measure, medians: _Medians, low: float, high: float, ticks: list[float]
) -> list[Html]:
    def course(values: Sequence[float | None]) -> Iterator[Html]:
        points = [(i, height_of(v, low, high)) for i, v in enumerate(values) if v is not None]
        for (i, y1), (j, y2) in pairwise(points):
            yield tag(
                "line" if j == i + 1 else "line.leap", x1=_PLACES[i], y1=y1, x2=_PLACES[j], y2=y2
            )
        yield from (tag("circle", cx=_PLACES[i], cy=y, r=2) for i, y in points)

    subjects = dict.fromkeys(name for phase in medians for name in phase)
    middle = [statistics.median(phase.values()) if phase else None for phase in medians]
    drawn = [
        value_grid(low, high, ticks),
        (
            tag("g.one", tag("title", s), course([phase.get(s) for phase in medians]))
            for s in subjects
        ),
        tag("g.all", course(middle)),
    ]
    title = f"{measure.title} {measure.unit}"
    chart = tag(f"svg.chart.{measure.column}", drawn, height=78, role="img", aria_label=title)
    return [tag("small", title), chart]
