"""Marked spans that come again: each person's figures in each, from day to day."""

import statistics
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field

import pyarrow as pa

from breathline.reporting import comparison
from breathline.reporting.comparison import Comparison
from breathline.reporting.recovery import AFTER_S
from breathline.reporting.study import BREATHING, HEART
from breathline.studies.effort import falls_after
from breathline.studies.visits import Visit
from bus.messages.records import Row
from bus.plumbing.names import name_key, tidy
from storage.archive.layout.schema import TIME

MARKER_COLUMNS = ("archive", *comparison.COLUMNS[:1], "group", *comparison.COLUMNS[1:])
_TEXTS = ("archive", "subject", "group", "marker", "key", "measure")
FIGURES = ("heart", "breathing", "recovery")

Values = dict[str, dict[str, float]]  # by person, and by day


@dataclass
class Drill:
    label: str
    lengths_s: dict[str, list[float]] = field(default_factory=dict)  # by each day that had it
    values: dict[str, Values] = field(default_factory=lambda: {name: {} for name in FIGURES})


def compared(visit: Visit, before_s: float, after_s: float) -> list[Comparison]:
    return [each for part in visit.parts for each in comparison.compare(part, before_s, after_s)]


def marker_rows(visit: Visit, comparisons: Iterable[Comparison]) -> list[Row]:
    tags = {"archive": visit.day.label, "group": visit.group}
    return [tags | row for each in comparisons for row in comparison.rows_of(each)]


def as_table(rows: Iterable[Row]) -> pa.Table:
    """A column that is empty throughout holds text or numbers all the same."""
    every, columns = list(rows), {}
    for name in MARKER_COLUMNS:
        values = [row.get(name) for row in every]
        is_text = name in _TEXTS or name.endswith(("_basis", "_withheld"))
        kind = TIME if name == "time" else pa.string() if is_text else None
        column = pa.array(values, kind)
        columns[name] = column.cast(pa.float64()) if column.type == pa.null() else column
    return pa.table(columns)


class Drills:
    """Case and spacing do not tell labels apart."""

    def __init__(self) -> None:
        self._by_label: dict[str, Drill] = {}

    def add(self, visit: Visit, comparisons: Sequence[Comparison]) -> None:
        day, spans = visit.day.label, dict[str, list[Comparison]]()
        for each in comparisons:
            if each.marker.end_ns is not None and not each.marker.cut_short:
                spans.setdefault(name_key(each.marker.text), []).append(each)
        for key, repeats in spans.items():
            drill = self._by_label.setdefault(key, Drill(tidy(repeats[0].marker.text)))
            extents_s = (each.subject.extent_s(each.marker) for each in repeats)
            drill.lengths_s.setdefault(day, []).extend(end - start for start, end in extents_s)
            found = [pair for each in repeats for pair in _figures(each, visit.max_bpm)]
            for figure in dict(found):
                median = statistics.median(value for name, value in found if name == figure)
                drill.values[figure].setdefault(visit.name, {})[day] = median

    def repeated(self) -> list[Drill]:
        """Those that someone gave a figure in on two days or more, the most frequent first."""
        drills = [
            drill
            for drill in self._by_label.values()
            if any(len(own) > 1 for values in drill.values.values() for own in values.values())
        ]
        return sorted(drills, key=lambda drill: -len(drill.lengths_s))


def _figures(span: Comparison, max_bpm: float | None) -> Iterator[tuple[str, float]]:
    """Only what describes the whole span: no median of a few windows, or of the milder ones."""
    for name, measure in (("heart", HEART), ("breathing", BREATHING)):
        if measure in span.phases:
            during = span.phases[measure][1]
            if during.whole and not (during.sparse or during.beyond) and during.median is not None:
                yield name, during.median
    if (fall := falls_after(span, max_bpm).get(AFTER_S[0])) is not None:
        yield "recovery", fall
