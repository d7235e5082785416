"""Computing again the results of those whose gaps were filled, as if their packs had stayed."""

import logging
from collections.abc import Callable, Sequence

from bus.messages.control import iso_time
from bus.messages.records import NS, Event, Row
from bus.messages.tables import FILL, FOUND
from bus.plumbing.database import DiskError
from bus.plumbing.errors import BreathlineError
from bus.plumbing.names import printable
from nodes.signals.align import Aligner
from pipeline.graph import GraphPlan
from pipeline.recorder.fills.findings import findings, is_finding, is_grave_finding
from pipeline.recorder.fills.spans import Runs, extent, fills_in, left_of
from storage.archive.layout.manifest import State
from storage.archive.layout.schema import event_row, row_event, table_to_rows
from storage.archive.reading.reader import Archive
from storage.archive.writing.revision import Revised, Revision
from storage.archive.writing.writer import ArchiveWriter

log = logging.getLogger("breathline.recorder")

Progress = Callable[[str, int, int], None]

_STEP = "Analysing the filled spans"


def close_with_fills(writer: ArchiveWriter, plan: GraphPlan, progress: Progress) -> State:
    """If the analysis fails, the archive is closed all the same: with every sample, the results
    as they were shown, and the mark that makes readers warn and `verify` try again."""

    def analyse(revision: Revision) -> None:
        archive, done_s = Archive(writer.root, quiet=True), 0
        spans = {subject: archive.span(subject) for subject in revision.subjects}
        whole_s = sum((end_ns - origin_ns) // NS for origin_ns, end_ns in spans.values())
        for subject, (origin_ns, end_ns) in spans.items():

            def on_reached(at_s: int, before_s: int = done_s) -> None:
                progress(_STEP, before_s + at_s, whole_s)

            try:
                with revision.of(subject) as revised:
                    _analyse(archive, subject, plan, revised, on_reached)
            except (DiskError, OSError):
                raise
            except Exception as error:
                _warn(writer, [subject], error)
            done_s += (end_ns - origin_ns) // NS

    def revise() -> None:
        try:
            writer.revise(analyse)
        except Exception as error:
            _warn(writer, writer.unanalysed, error)

    return writer.close(lambda done, of: progress("Compacting", done, of), revise)


def _warn(writer: ArchiveWriter, subjects: Sequence[str], error: Exception) -> None:
    log.debug("The failure in full", exc_info=error)
    log.warning(
        "The filled spans of %s could not be analysed: %s Their samples are safe, and "
        "`breathline verify %s` tries again.",
        ", ".join(subjects),
        error if isinstance(error, BreathlineError) else f"{error!r}.",
        writer.root,
    )


def _analyse(
    archive: Archive,
    subject: str,
    plan: GraphPlan,
    revised: Revised,
    on_reached: Callable[[int], None],
) -> None:
    """From the first sample, since a node may remember for any length of time."""
    stored, origin_ns = archive.manifest.subjects[subject], archive.span(subject)[0]
    held, filled = Runs(stored), Runs(stored)
    computed: list[Row] = []
    for batch in archive.recording(subject, filled=True).batches():
        filled.add(batch)
    graph = plan.build(Aligner(subject, origin_ns), contain=True)
    for batch in archive.recording(subject).batches():
        held.add(batch)
        for frame in graph.push(batch):
            computed += frame.rows.pop("events", ())
            revised.add(frame.rows)
        on_reached((batch.until_ns - origin_ns) // NS)
    revised.position_s = end_s = graph.aligner.position_s

    rows = table_to_rows(archive.table("events", [subject]))
    earlier = [row_event(row) for row in rows if row["kind"] == FILL]
    fills = list(filled.as_fills())
    revised.events += (event_row(subject, f, origin_ns) for f in fills if f not in earlier)
    _mend_gaps(subject, origin_ns, rows, fills, held, revised)

    revised.dropped += filter(is_finding, rows)  # those of an earlier closing are found again
    live = [row for row in rows if not is_finding(row)]
    from_ns = min(fill.time_ns for fill in (*earlier, *fills))
    end = {"time": origin_ns + end_s * NS, "time_s": float(end_s)}
    revised.events += (found := findings(computed, live, from_ns, end))
    _tell_of_grave(found, {row["key"] for row in rows if row["kind"] == FOUND})


def _tell_of_grave(found: list[Row], told: set[str]) -> None:
    """The operator may never open the report, and the trainee may still be at hand."""
    for row in found:
        if is_grave_finding(row) and row["key"] not in told:
            text = printable(f"{row['subject']}: {row['text']}, at {iso_time(row['time'])[:19]}Z")
            log.warning("%s. No alarm sounded for it, so check on them.", text)


def _mend_gaps(
    subject: str, origin_ns: int, rows: list[Row], fills: list[Event], held: Runs, revised: Revised
) -> None:
    filled: list[Event] = []
    others: list[Event] = []
    for row in (row for row in rows if row["kind"] == "gap"):
        if fills_in(gap := row_event(row), fills):
            filled.append(gap)
            revised.dropped.append(row)
            # What an earlier closing left of a gap was never shown.
            if not any(_is_cut_from(gap, row_event(whole)) for whole in revised.shown_before):
                revised.shown.append(row)
        else:
            others.append(gap)
    left = left_of(filled, others, fills, held)
    revised.events += (event_row(subject, gap, origin_ns) for gap in left)


def _is_cut_from(gap: Event, whole: Event) -> bool:
    (start_ns, end_ns), (first_ns, last_ns) = extent(gap), extent(whole)
    return gap.text == whole.text and first_ns <= start_ns and end_ns <= last_ns
