"""Recovering an interrupted archive, and checking every file of it."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from bus.records import Row
from storage.archive import durable
from storage.archive.ledger import JournalLost, has_journal, inside, resting_facts, writers_of
from storage.archive.manifest import DAMAGED, JOURNAL, MANIFEST, signal_folder
from storage.archive.reader import Archive
from storage.archive.schema import table_to_rows
from storage.archive.writer import SOLE_WRITER, ArchiveWriter, check_version, mend_manifest

Progress = Callable[[str, int, int], None]


@dataclass
class Verdict:
    mended: list[str] = field(default_factory=list)
    faults: list[str] = field(default_factory=list)
    files: int = 0
    samples: dict[str, int] = field(default_factory=dict)  # by subject
    gaps: list[Row] = field(default_factory=list)


def verify(root: Path, progress: Progress = lambda step, done, of: None) -> Verdict:
    writers = writers_of(root)
    if not writers and (root / JOURNAL).is_dir() and not (root / MANIFEST).exists():
        writers = [SOLE_WRITER]  # killed before it had a journal
    if not writers:
        Archive(root, quiet=True)
        raise JournalLost(root)
    check_version(root)
    verdict = Verdict()
    for writer in writers:
        if has_journal(root, writer) or not resting_facts(root, writer):
            _recover(root, writer, progress)
            verdict.mended.append("Recovered the interrupted recording.")
    if mend_manifest(root):
        verdict.mended.append(f"Rebuilt {MANIFEST} from the ledger.")
    listed = {p: e for w in writers for p, e in resting_facts(root, w)["files"].items()}
    for done, (path, entry) in enumerate(listed.items()):
        progress("Checking", done, len(listed))
        verdict.faults += _check_file(root, path, entry)
    verdict.files = len(listed)
    for found in sorted(root.glob("*/**/*.parquet")):
        if (path := found.relative_to(root).as_posix()) not in listed:
            verdict.faults.append(f"{path} is not in the ledger, so it cannot be checked.")
    archive = Archive(root, quiet=True)
    verdict.faults += [
        f"The share {writer} has no ledger. Copy in all of its recorder's folder."
        for writer in archive.manifest.writers
        if writer not in writers
    ]
    if not archive.manifest.reprocessed_from:
        _count_samples(archive, listed, verdict)
    events = table_to_rows(archive.table("events"))
    verdict.gaps = [event for event in events if event["kind"] == "gap"]
    return verdict


def _recover(root: Path, name: str, progress: Progress) -> None:
    """Empty the journal, compute the results that the kill took, and close."""
    from pipeline.recorder.flusher import store_outcomes
    from pipeline.recorder.subject_graphs import SubjectGraphs
    from pipeline.settings.file import GraphSettings

    writer = ArchiveWriter(root, name)
    try:
        writer.flush_all()
        if writer.subjects:
            graph = GraphSettings.checked(writer.settings.get("graph", {}), f"The graph of {root}")
            plan, archive = graph.plan(), Archive(root, quiet=True)
            cursors = writer.journal.facts("cursors")
            for done, subject in enumerate(writer.subjects):
                progress("Recovering", done, len(writer.subjects))
                graphs = SubjectGraphs(plan)
                outcome = graphs.resume(archive, subject, cursors.get(subject, {}))
                store_outcomes(writer, [outcome])
                while outcome.more:
                    store_outcomes(writer, [outcome := graphs.go_on(subject)])
        writer.close(lambda done, of: progress("Compacting", done, of))
    finally:
        writer.release()


def _check_file(root: Path, path: str, entry: dict[str, Any]) -> list[str]:
    """A damaged file is set aside, since other programs would refuse its whole table."""
    place, aside = inside(root, path), inside(root, f"{DAMAGED}/{path}.damaged")
    if place.is_file():
        if durable.checksum(place) == entry["sha256"]:
            return []
        try:
            durable.make_folder(aside.parent)
            place.replace(aside)
        except OSError:
            return [f"{path} is damaged ({entry['rows']} rows). Restore it from a copy."]
    if aside.is_file():
        return [
            f"{path} is damaged ({entry['rows']} rows) and was set aside in {DAMAGED}/, so that "
            "the rest can be read. Restore it from a copy."
        ]
    return [f"{path} is missing ({entry['rows']} rows). Restore it from a copy."]


def _count_samples(archive: Archive, listed: dict[str, Any], verdict: Verdict) -> None:
    rows: Counter[str] = Counter()
    for path, entry in listed.items():
        rows[path.rpartition("/")[0]] += entry["rows"]
    for subject in archive.subjects:
        counts = archive.sample_counts(subject)
        verdict.samples[subject] = sum(counts.values())
        for channel, count in counts.items():
            if (found := rows[signal_folder(subject, channel)]) != count:
                verdict.faults.append(
                    f"{subject}/{channel} has {found} samples, and {MANIFEST} says {count}. "
                    f"Delete {MANIFEST} and run verify again to rebuild it."
                )
