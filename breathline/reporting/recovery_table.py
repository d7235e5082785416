"""The recovery table, for the group and for each subject."""

import statistics
from collections.abc import Callable, Iterable, Sequence

from breathline.reporting.comparison import RECOVERING, Comparison
from breathline.reporting.markup import Content, Html, note, tag
from breathline.reporting.phase_table import measures_table, withheld
from breathline.reporting.recovery import AFTER_S, Recovery
from breathline.reporting.study import Measure

_COLUMNS = ("at the end", *(f"after {delay_s} s" for delay_s in AFTER_S))
_DAGGER = tag("sup", "†")
_NOTE = (
    "The last value inside each span, and how it had changed one and two minutes later, whatever "
    "was done then. "
)
_LATE = "† From just after the span, as none was given at its end: the fall is understated."


def own_recovery(comparisons: Sequence[Comparison], time_text: Callable[[int], str]) -> Content:
    lines = [
        (
            [c.marker.text, time_text(c.marker.start_ns)],
            [_own_cells(c.recoveries.get(measure), measure) for measure in RECOVERING],
        )
        for c in comparisons
        if c.recoveries
    ]
    if not lines:
        return None
    late = any(recovery.late for c in comparisons for recovery in c.recoveries.values())
    return [
        tag("h3", "Recovery"),
        measures_table(["Span", "Start"], RECOVERING, _COLUMNS, lines),
        note(_LATE) if late else None,
    ]


def group_recovery(groups: dict[str, list[Comparison]]) -> Content:
    lines = [
        ([label], [_group_cells(group, measure) for measure in RECOVERING])
        for label, group in groups.items()
        if any(comparison.recoveries for comparison in group)
    ]
    if not lines:
        return None
    return tag(
        "section",
        tag("h2", "Recovery"),
        measures_table(["Span"], RECOVERING, _COLUMNS, lines),
        note(
            _NOTE,
            "Medians over the subjects that gave a value, whose number is in brackets. ",
            _LATE,
        ),
        id="recovery",
    )


def _change(fall: float, measure: Measure) -> str:
    text = f"{abs(fall):.{measure.digits}f}"
    return text if not float(text) else ("−" if fall > 0 else "+") + text


def _own_cells(recovery: Recovery | None, measure: Measure) -> list[Content]:
    if recovery is None:
        return ["–"] * len(_COLUMNS)
    cells: list[Content] = []
    for (value, reason), fall in zip(
        (recovery.at_end, *recovery.after), (None, *recovery.falls), strict=True
    ):
        if value is None:
            cells.append(withheld(reason) if reason else "–")
        else:
            change = None if fall is None else [" ", tag("b", _change(fall, measure))]
            cells.append([f"{value:.{measure.digits}f}", change])
    return [[cells[0], _DAGGER if recovery.late else None], *cells[1:]]


def _group_cells(group: Sequence[Comparison], measure: Measure) -> list[Content]:
    own = [(c.subject.name, c.recoveries[measure]) for c in group if measure in c.recoveries]
    cells: list[Content] = []
    for column in range(len(_COLUMNS)):
        values = _by_subject((name, (r.at_end.value, *r.falls)[column]) for name, r in own)
        if not values:
            cells.append("–")
            continue
        median = statistics.median(values)
        text = tag("b", _change(median, measure)) if column else f"{median:.{measure.digits}f}"
        cells.append([text, _count(len(values))])
    return [[cells[0], _DAGGER if any(r.late for _, r in own) else None], *cells[1:]]


def _by_subject(values: Iterable[tuple[str, float | None]]) -> list[float]:
    given: dict[str, list[float]] = {}
    for name, value in values:
        if value is not None:
            given.setdefault(name, []).append(value)
    return [statistics.median(each) for each in given.values()]


def _count(subjects: int) -> Html:
    return tag("small", f" ({subjects})")
