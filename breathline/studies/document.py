"""Putting the report of a study together."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from importlib.resources import files
from pathlib import Path

from breathline.reporting import words, write_report
from breathline.reporting.document import HEAD
from breathline.reporting.markup import Content, Html, join, note, table, tag
from breathline.studies import overview, persons
from breathline.studies.drills import MARKER_COLUMNS, Drills, compared, marker_rows
from breathline.studies.grid import Grid
from breathline.studies.summary import notes_on, repeats_in, row_of
from breathline.studies.visits import Study, Visit, own_alerts
from bus.messages.records import Row
from bus.version import __version__
from pipeline.batch.days import damage_in
from storage.exports.csv_text import CsvWriter
from storage.exports.replacement import replacing

_MAX_LISTED = 12  # grave alerts, and damaged files
_SECTIONS = {
    "groups": "Groups",
    "people": "People",
    "load": "Weekly load",
    "drills": "Drills",
    "days": "Days",
}
_STYLES = {"breathline.reporting": "report.css", "breathline.studies": "study.css"}


def write_any_report(
    study: Study, out: Path, csv: Path | None, before_s: float, after_s: float, several: bool
) -> None:
    """The report of the study if it was given `several` archives, or else that of its one day."""
    if several:
        _write_study_report(study, out, csv, before_s, after_s)
        return
    write_report(
        study.days[0].archive,
        out,
        csv,
        before_s=before_s,
        after_s=after_s,
        zone=study.zone,
        completed=study.completed,
    )


def _write_study_report(
    study: Study, out: Path, csv: Path | None, before_s: float, after_s: float
) -> None:
    rows: list[Row] = []
    alerts: list[tuple[Row, list[Content]]] = []
    real, invented = Drills(), Drills()
    with ExitStack() as stack:
        markers = None
        if csv:
            file = stack.enter_context(replacing(csv)).open("w", encoding="utf-8", newline="")
            markers = CsvWriter(stack.enter_context(file), MARKER_COLUMNS)
        for visit in study.visits():
            rows.append(row_of(visit, study.people))
            alerts += [(rows[-1], line) for line in _grave_alerts(study, visit)]
            comparisons = compared(visit, before_s, after_s)
            (invented if visit.simulated else real).add(visit, comparisons)
            if markers:
                markers.write(marker_rows(visit, comparisons))
        repeated = {id(row) for row, _ in repeats_in(rows)}
        drills = invented if _all_simulated(rows) else real
        page = _page(study, rows, [line for row, line in alerts if id(row) not in repeated], drills)
        with replacing(out) as scratch:
            scratch.write_text(page, encoding="utf-8", errors="replace")


def _all_simulated(rows: Sequence[Row]) -> bool:
    return all(row["simulated"] for row in rows)


def _page(study: Study, rows: list[Row], alerts: list[list[Content]], drills: Drills) -> Html:
    grid = Grid(rows if _all_simulated(rows) else [row for row in rows if not row["simulated"]])
    sites = dict.fromkeys(day.archive.manifest.site for day in study.days)
    title = " · ".join(filter(None, ["Breathline study", ", ".join(list(sites)[:3])]))
    links = (tag("a", name, href=f"#{place}") for place, name in _SECTIONS.items() if rows)
    body: list[Content] = [
        tag("header", tag("h1", title), tag("p", _when(grid)), tag("nav", links)),
        _damage(study),
        (tag("p.caution", text) for text in _cautions(study, rows)),
    ]
    if rows:
        body += [
            overview.headline(grid, Grid(rows).rows),
            _alerts_section(alerts),
            overview.groups_section(grid),
            persons.people_section(grid),
            persons.load_section(grid),
            overview.drills_section(grid, drills.repeated()),
            overview.days_section(grid),
        ]
    versions = ", ".join(sorted({day.archive.manifest.software_version for day in study.days}))
    made = f"Results by Breathline {versions}; report by {__version__}. "
    body.append(tag("footer", made, "Breathline is a research tool, not a medical device."))
    styles = ((files(home) / name).read_text(encoding="utf-8") for home, name in _STYLES.items())
    head = tag("head", HEAD, tag("title", title), tag("style", Html("".join(styles))))
    return join([Html("<!doctype html>"), tag("html", head, tag("body", body), lang="en")])


def _when(grid: Grid) -> str:
    dates = sorted(filter(None, grid.dates.values()))
    texts = (f"{day:%A} {day.day} {day:%B %Y}" for day in dates[:1] + dates[-1:])
    return " to ".join(dict.fromkeys(texts)) or "The recordings have no date."


def _grave_alerts(study: Study, visit: Visit) -> Iterator[list[Content]]:
    for part in visit.parts:
        for alert in (alert for alert in own_alerts(part) if alert.severity == "grave"):
            start_s, end_s = part.extent_s(alert)
            yield [
                visit.day.label,
                words.Clock(part, study.zone).text(start_s),
                [visit.name, tag("i", " simulated") if part.is_simulated(start_s, end_s) else None],
                tag("span.grave", alert.text),
                words.length(part, alert),
                words.ending(alert),
            ]


def _alerts_section(alerts: Sequence[list[Content]]) -> Content:
    if not alerts:
        return None
    more = len(alerts) - _MAX_LISTED
    return tag(
        "section",
        tag("h2", "Grave alerts"),
        table(
            ["Archive", "Time", "Person", "Alert", "Lasted", "How it ended"], alerts[-_MAX_LISTED:]
        ),
        note(f"And {more:,} before these. Each day's own report has all.") if more > 0 else None,
        id="alerts",
    )


def _cautions(study: Study, rows: Sequence[Row]) -> Iterator[str]:
    def named(labels: Iterator[str]) -> str:
        return ", ".join(dict.fromkeys(labels))

    if rows and _all_simulated(rows):
        yield "These days are simulated: their values are invented."
    elif some := named(f"{r['subject']} in {r['archive']}" for r in rows if r["simulated"]):
        yield f"Wholly or partly simulated, and so left out of all but the grave alerts: {some}."
    if empty := named(day.label for day in study.days if not day.names):
        yield f"There are no samples or results in {empty}."
    if opened := named(d.label for d in study.days if d.archive.manifest.state == "recording"):
        yield (
            f"Still being recorded, or interrupted: {opened}. The last minutes are missing here. "
            "Once no recorder is running, `breathline verify` brings them in."
        )
    if late := named(day.label for day in study.days if day.archive.unanalysed):
        yield (
            f"Samples that filled gaps in {late} are not analysed yet, so an emergency in them is "
            "not shown here. Run `breathline verify`."
        )
    if strangers := study.people.note_on(row["subject"] for row in rows):
        yield strangers.replace(f" {study.people.path},", ",")
    yield from notes_on(rows)
    if repeats_in(rows):
        yield "A recording that several archives hold counts once here."


def _damage(study: Study) -> Content:
    """Call it once everything has been read."""
    found = damage_in(study.days)
    for day in study.days:
        found += [
            f"{day.label}: earlier damage left gaps: {c}." for c in day.archive.manifest.losses
        ]
    if found[_MAX_LISTED:]:
        found[_MAX_LISTED:] = [f"And {len(found) - _MAX_LISTED:,} more."]
    return found and tag(
        "div.caution.damage",
        tag("b", "An archive is damaged or incomplete, and so is this report."),
        " What is missing may have held alerts. Restore it from a copy, and run "
        "`breathline verify`.",
        tag("ul", (tag("li", text) for text in found)),
    )
