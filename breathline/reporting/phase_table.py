"""The before, during and after table, for the group and for each subject."""

from collections.abc import Iterable, Mapping, Sequence

from breathline.reporting import words
from breathline.reporting.comparison import PHASES, Phase
from breathline.reporting.markup import Content, Html, framed, tag
from breathline.reporting.study import BEYOND, Measure

_MAX_MEASURES = 4  # more do not fit a printed page
_SHORT_REASONS = {"low_snr": "noise", "no_rhythm": "unclear"}

Line = tuple[Sequence[Content], Mapping[Measure, Sequence[Phase]]]


def phase_table(
    heads: Sequence[str], measures: Sequence[Measure], lines: Iterable[Line]
) -> Content:
    """Each line is the cells under `heads`, and each measure's three phases."""
    listed, half = list(lines), (len(measures) + 1) // 2

    def part(shown: Sequence[Measure]) -> Html:
        filled = (
            (cells, [[_cell(phases.get(m), i, m) for i in range(len(PHASES))] for m in shown])
            for cells, phases in listed
        )
        return measures_table(heads, shown, PHASES, filled)

    if len(measures) <= _MAX_MEASURES:
        return part(measures)
    return [part(measures[:half]), part(measures[half:])]


def measures_table(
    heads: Sequence[str],
    measures: Sequence[Measure],
    columns: Sequence[str],
    lines: Iterable[tuple[Sequence[Content], Sequence[Sequence[Content]]]],
) -> Html:
    """The same few columns under each measure."""
    top = [
        (tag("th", head, rowspan=2) for head in heads),
        (
            tag("th.group", m.title, " ", tag("small", m.unit), colspan=len(columns))
            for m in measures
        ),
    ]
    names = [tag("th.n" if i else "th.n.first", name) for i, name in enumerate(columns)]
    body = (
        tag(
            "tr",
            (tag("td.tight" if i else "td.label", cell) for i, cell in enumerate(cells)),
            (tag("td.n" if i else "td.n.first", c) for own in figures for i, c in enumerate(own)),
        )
        for cells, figures in lines
    )
    return framed([tag("tr", top), tag("tr.phases", names * len(measures))], body)


def withheld(status: str) -> Html:
    short = _SHORT_REASONS.get(status, status.replace("_", " "))
    return tag("i.beyond" if status in BEYOND else "i", short, title=words.reason(status))


def _cell(phases: Sequence[Phase] | None, at: int, measure: Measure) -> Content:
    if phases is None or not (phase := phases[at]).windows:
        return "–"
    if phase.median is None:
        return withheld(phase.reason or "no_signal")
    signs = "!" * phase.beyond + "*" * phase.sparse + "†" * (not phase.whole)
    sup = tag("sup.beyond" if phase.beyond else "sup", signs) if signs else None
    return [f"{phase.median:.{measure.digits}f}", sup]
