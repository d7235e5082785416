"""Putting the report together."""

import re
from collections.abc import Callable, Sequence
from datetime import tzinfo
from importlib.resources import files
from pathlib import Path

from breathline.reporting import group_sections, words
from breathline.reporting.charts import HATCHING
from breathline.reporting.comparison import Comparison, by_label, compare, write_csv
from breathline.reporting.grave_alerts import grave_alerts
from breathline.reporting.markup import Content, Html, join, tag
from breathline.reporting.provenance import provenance
from breathline.reporting.recovery_table import group_recovery
from breathline.reporting.study import Subject, load_subjects
from breathline.reporting.subject_section import subject_section
from breathline.reporting.zones import zones_section
from storage.archive.reading.reader import Archive
from storage.archive.reading.redaction import names_in
from storage.exports.replacement import replacing

HEAD = Html(
    '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
    '<meta http-equiv="Content-Security-Policy" '
    "content=\"default-src 'none'; style-src 'unsafe-inline'; img-src data:\">"
    '<link rel="icon" href="data:,">'
)
_MAX_NAMED = 20  # damaged files
_SECTIONS = {
    "grave": "Grave alerts",
    "group": "Group",
    "zones": "Zones",
    "markers": "Before, during and after",
    "recovery": "Recovery",
    "quality": "Signal quality",
    "subject-1": "Subjects",
    "settings": "Settings",
}


def write_report(
    archive: Archive,
    out: Path,
    csv: Path | None = None,
    *,
    subjects: Sequence[str] = (),
    before_s: float = 120.0,
    after_s: float = 120.0,
    zone: tzinfo | None = None,
    completed: Callable[[Subject], Subject] = lambda subject: subject,
) -> None:
    """Write the report on `subjects` (by default all), with times in `zone` (this machine's)."""
    if subjects:
        archive.narrow_to(subjects)
    studied = load_subjects(archive, sorted(set(subjects or archive.subjects), key=natural))
    studied = [completed(subject) for subject in studied]
    compared = [compare(subject, before_s, after_s) for subject in studied]
    comparisons: list[Comparison] = [each for own in compared for each in own]
    groups = by_label([c for c in comparisons if not (c.is_simulated and _is_mixed(studied))])
    title = " · ".join(filter(None, ["Breathline report", archive.manifest.site]))
    optional = {"zones": zones_section(studied), "recovery": group_recovery(groups)}
    optional["grave"] = grave_alerts(studied, zone)
    sections = {place: name for place, name in _SECTIONS.items() if optional.get(place, True)}
    body = [
        HATCHING,
        tag(
            "header",
            tag("h1", title),
            tag("p", _when(studied, zone)),
            tag("nav", (tag("a", name, href=f"#{place}") for place, name in sections.items())),
        ),
        _damage(archive),
        (tag("p.caution", text) for text in _cautions(archive, studied)),
        group_sections.headline(studied),
        optional["grave"],
        group_sections.overview(studied),
        optional["zones"],
        group_sections.around_markers(groups, before_s, after_s),
        optional["recovery"],
        group_sections.signal_quality(groups, studied),
        (
            subject_section(number, subject, own, words.Clock(subject, zone))
            for number, (subject, own) in enumerate(zip(studied, compared, strict=True), 1)
        ),
        provenance(archive),
        tag("footer", "Breathline is a research tool, not a medical device."),
    ]
    style = Html((files("breathline.reporting") / "report.css").read_text(encoding="utf-8"))
    head = tag("head", HEAD, tag("title", title), tag("style", style))
    page = join([Html("<!doctype html>"), tag("html", head, tag("body", body), lang="en")])
    with replacing(out) as scratch:
        scratch.write_text(page, encoding="utf-8", errors="replace")
    if csv:
        with replacing(csv) as scratch, scratch.open("w", encoding="utf-8", newline="") as file:
            write_csv(file, comparisons)


def natural(name: str) -> list[tuple[str, int]]:
    """S2 before S10."""
    return [(text, int(digits or -1)) for text, digits in re.findall(r"(\D*)(\d*)", name)]


def _when(subjects: Sequence[Subject], zone: tzinfo | None) -> Content:
    clocks = [words.Clock(subject, zone) for subject in subjects if words.is_dated(subject)]
    if not clocks:
        return "The recordings have no date. Times count from each one's start."
    first = min(clock.moment(0) for clock in clocks)
    last = max(clock.moment(clock.subject.duration_s) for clock in clocks)
    until = f"{last:%H:%M}" if first.date() == last.date() else f"{last:%d %B %Y, %H:%M}"
    offset = f" (UTC{first:%z})" if first.utcoffset() else ""
    return f"{first:%A %d %B %Y, %H:%M} to {until} {first:%Z}{offset}"


def _is_mixed(subjects: Sequence[Subject]) -> bool:
    simulated = any(subject.simulated for subject in subjects)
    return simulated and not all(subject.is_wholly_simulated for subject in subjects)


def _cautions(archive: Archive, subjects: Sequence[Subject]) -> list[str]:
    cautions = []
    if not subjects:
        cautions.append("Nothing was recorded in this archive.")
    invented = [subject.name for subject in subjects if subject.simulated]
    if _is_mixed(subjects):
        cautions.append(
            f"This archive holds simulated data, under the names {', '.join(invented)}. Those "
            "values are invented, and are left out of the group's figures around markers."
        )
    elif invented:
        cautions.append("This archive holds simulated data. All of its values are invented.")
    if archive.manifest.state == "recording":
        cautions.append(
            "The archive was still being recorded, or had been interrupted, so its last minutes "
            "are missing here. Once no recorder is running, `breathline verify` brings them in."
        )
    elif late := [s.name for s in subjects if s.name in archive.unanalysed]:
        cautions.append(
            f"Samples that filled the gaps of {', '.join(late)} are not analysed yet, so a fall or "
            "another emergency in them is not shown here. Run `breathline verify`."
        )
    known = names_in(archive.manifest, archive.table("events"))
    if unheard := sorted(known - {subject.name for subject in subjects if subject.held}):
        cautions.append(f"No sample was recorded of {', '.join(unheard)}.")
    return cautions


def _damage(archive: Archive) -> Content:
    """Call it once everything has been read."""
    found = [archive.shown(text) for text in archive.damage()]
    if found[_MAX_NAMED:]:
        found[_MAX_NAMED:] = [f"And {len(found) - _MAX_NAMED:,} more."]
    found += [f"Earlier damage left gaps: {cause}." for cause in archive.manifest.losses]
    if not found:
        return None
    return tag(
        "div.caution.damage",
        tag("b", "This archive is damaged or incomplete, and so is this report."),
        " What is missing may have held alerts. Restore it from a copy, and run "
        "`breathline verify`.",
        tag("ul", (tag("li", text) for text in found)),
    )
