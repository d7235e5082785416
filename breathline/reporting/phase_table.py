"""The before, during and after table, for the group and for each subject."""

from collections.abc import Iterable, Mapping, Sequence

from breathline.reporting import words
from breathline.reporting.comparison import PHASES, Phase
from breathline.reporting.markup import Content, Html, framed, tag
from breathline.reporting.study import Measure

_SHORT_REASONS = {"low_snr": "noise", "no_rhythm": "unclear"}

Line = tuple[Sequence[Content], Mapping[Measure, Sequence[Phase]]]


def phase_table(heads: Sequence[str], measures: Sequence[Measure], lines: Iterable[Line]) -> Html:
    """Each line is the cells under `heads`, and each measure's three phases."""
    top = [
        (tag("th", head, rowspan=2) for head in heads),
        (tag("th.group", m.title, " ", tag("small", m.unit), colspan=3) for m in measures),
    ]
    names = [tag("th.n" if i else "th.n.first", name) for i, name in enumerate(PHASES)]
    body = (
        tag(
            "tr",
            (tag("td.tight" if i else "td.label", cell) for i, cell in enumerate(cells)),
            (_cell(phases.get(m), i, m) for m in measures for i in range(len(PHASES))),
        )
        for cells, phases in lines
    )
    return framed([tag("tr", top), tag("tr.phases", names * len(measures))], body)


def _cell(phases: Sequence[Phase] | None, at: int, measure: Measure) -> Html:
    cell = "td.n" if at else "td.n.first"
    if phases is None or not (phase := phases[at]).windows:
        return tag(cell, "–")
    if phase.median is None:
        status = phase.reason or "no_signal"
        short = _SHORT_REASONS.get(status, status.replace("_", " "))
        return tag(cell, tag("i", short, title=words.reason(status)))
    signs = "*" * phase.sparse + "†" * (not phase.whole)
    return tag(cell, f"{phase.median:.{measure.digits}f}", tag("sup", signs) if signs else None)
