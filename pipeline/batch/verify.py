"""Recovering an interrupted archive, and checking every file of it."""

import logging
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bus.messages.records import Row
from bus.messages.tables import FILL
from bus.plumbing.errors import BreathlineError
from storage.archive.bookkeeping.journal import has_journal
from storage.archive.bookkeeping.ledger import is_whole, parquet_files, set_aside
from storage.archive.bookkeeping.ledger_file import (
    author_of,
    inside,
    read_ledger,
    unanalysed,
    writers_among,
    writers_of,
)
from storage.archive.layout.manifest import (
    DAMAGED,
    JOURNAL,
    MANIFEST,
    Manifest,
    aside_path,
    read_manifest,
    signal_folder,
)
from storage.archive.layout.parquet import UNREADABLE, note_of, open_parquet
from storage.archive.layout.schema import duration_of, table_to_rows
from storage.archive.reading.reader import Archive
from storage.archive.writing.target import SOLE_WRITER, mend_manifest
from storage.archive.writing.writer import ArchiveWriter

if TYPE_CHECKING:
    from pipeline.graph import GraphPlan

log = logging.getLogger("breathline.verify")

Progress = Callable[[str, int, int], None]


@dataclass
class Verdict:
    mended: list[str] = field(default_factory=list)
    faults: list[str] = field(default_factory=list)
    files: int = 0
    samples: dict[str, int] = field(default_factory=dict)  # by subject
    gaps: list[Row] = field(default_factory=list)
    fills: list[Row] = field(default_factory=list)
    unanalysed: list[str] = field(default_factory=list)  # whose fills have no results
    losses: list[str] = field(default_factory=list)  # the causes of gaps that damage left


def verify(root: Path, progress: Progress = lambda step, done, of: None) -> Verdict:
    manifest, paths = read_manifest(root) or Manifest(), parquet_files(root)
    writers = writers_of(root)
    if not writers or manifest.writers:  # one with files can be rebuilt from them
        authors = {author[0] for path in paths if (author := author_of(path))}
        known = set(writers_among(f"{writer}.json" for writer in manifest.writers))
        writers = sorted({*writers, *(authors & known or authors), *(known & {SOLE_WRITER})})
    if not writers and (root / JOURNAL).is_dir() and not (root / MANIFEST).exists():
        writers = [SOLE_WRITER]  # killed before it had a journal
    if manifest.reprocessed_from and not read_ledger(root, SOLE_WRITER):
        raise BreathlineError(
            f"The results in {root} are unfinished, or their ledger is damaged or missing. Run "
            "`breathline reprocess` again."
        )
    verdict = Verdict()
    for writer in writers:
        if _needs_recovery(root, writer, manifest):
            rebuilt = _recover(root, writer, progress)
            verdict.mended.append(
                f"Recovered the {'damaged' if rebuilt else 'interrupted'} recording."
            )
        elif analysed := _analyse_fills(root, writer, progress):
            verdict.mended.append(f"Analysed the filled spans of {', '.join(analysed)}.")
    if writers and mend_manifest(root):
        verdict.mended.append(f"{MANIFEST} was damaged or incomplete: rebuilt it from the ledger.")
    ledgers = [listing for writer in writers if (listing := read_ledger(root, writer))]
    listed = {path: e for listing in ledgers for path, e in listing.facts["files"].items()}
    for done, (path, entry) in enumerate(listed.items()):
        progress("Checking", done, len(listed))
        verdict.faults += _check_file(root, path, entry)
    verdict.files = len(listed)
    _check_unlisted(root, listed, verdict)
    archive = Archive(root, quiet=True)
    verdict.faults += [
        f"The share {writer} has no ledger. Copy in all of its recorder's folder."
        for writer in archive.manifest.writers
        if writer not in writers
    ]
    if any(path.endswith(f"/{MANIFEST}") for path in archive.damaged):
        verdict.faults.append(
            f"{MANIFEST} and the ledger disagree, so one of them is damaged. Restore both from a "
            "copy, or delete the wrong one and run verify again to rebuild it."
        )
    if not archive.manifest.reprocessed_from:
        _count_samples(archive, listed, verdict)
    events = table_to_rows(archive.table("events"))
    verdict.gaps = [{**e, "duration_s": duration_of(e)} for e in events if e["kind"] == "gap"]
    verdict.fills = [row for row in events if row["kind"] == FILL]
    verdict.unanalysed, verdict.losses = archive.unanalysed, archive.manifest.losses
    return verdict


def _needs_recovery(root: Path, writer: str, manifest: Manifest) -> bool:
    listing = read_ledger(root, writer)
    if listing is None or has_journal(root, writer):
        return True
    if "recording" in (listing.state, manifest.writers.get(writer)):
        return True
    # A copy of an archive that was carried on may have the ledger of its first part.
    return manifest.seal == "whole" and any(
        name in manifest.subjects and manifest.subjects[name].end_ns > stored["end_ns"]
        for name, stored in listing.facts["subjects"].items()
    )


def _plan_of(root: Path, settings: dict[str, Any]) -> "GraphPlan":
    from pipeline.settings.file import GraphSettings

    graph = GraphSettings.checked(settings.get("graph", {}), f"The graph of {root}")
    return graph.plan(stored=True)


def _analyse_fills(root: Path, name: str, progress: Progress) -> list[str]:
    """Try again what failed when the archive was closed. Returns for whom it has worked."""
    listing = read_ledger(root, name)
    if listing is None or not (due := unanalysed(listing.facts["files"])):
        return []
    from pipeline.recorder.fills.analysis import close_with_fills

    try:
        plan = _plan_of(root, listing.facts["writer"]["settings"])
        writer = ArchiveWriter(root, name)
    except (BreathlineError, OSError) as error:  # as on a disk that can only be read
        log.warning("The filled spans cannot be analysed here: %s", error)
        return []
    try:
        close_with_fills(writer, plan, progress)
    finally:
        writer.release()
    left = Archive(root, quiet=True).unanalysed
    return [subject for subject in due if subject not in left]


def _recover(root: Path, name: str, progress: Progress) -> bool:
    """Empty the journal, compute the results that the kill took, and close. Returns whether
    there was damage to mend."""
    from pipeline.recorder.fills.analysis import close_with_fills
    from pipeline.recorder.flusher import store_outcomes
    from pipeline.recorder.subject_graphs import SubjectGraphs

    writer = ArchiveWriter(root, name)
    try:
        writer.flush_all()
        if writer.subjects:
            plan, archive = _plan_of(root, writer.settings), Archive(root, quiet=True)
            cursors = writer.journal.facts("cursors")
            for done, subject in enumerate(writer.subjects):
                progress("Recovering", done, len(writer.subjects))
                graphs = SubjectGraphs(plan)
                outcome = graphs.resume(archive, subject, cursors.get(subject, {}))
                store_outcomes(writer, [outcome])
                while outcome.more:
                    store_outcomes(writer, [outcome := graphs.go_on(subject)])
            close_with_fills(writer, plan, progress)
        else:
            writer.close()
        return bool(writer.mended)
    finally:
        writer.release()


def _check_file(root: Path, path: str, entry: dict[str, Any]) -> list[str]:
    if is_whole(root, path, entry):
        return []
    if inside(root, path).is_file():
        try:
            set_aside(root, path)
        except OSError:
            return [f"{path} is damaged ({entry['rows']} rows). Restore it from a copy."]
    if inside(root, aside_path(path)).is_file():
        return [
            f"{path} is damaged ({entry['rows']} rows) and was set aside in {DAMAGED}/, so that "
            "the rest can be read. Restore it from a copy."
        ]
    return [f"{path} is missing ({entry['rows']} rows). Restore it from a copy."]


def _check_unlisted(root: Path, listed: dict[str, Any], verdict: Verdict) -> None:
    """What a merged file holds too is set aside. Anything else is for the user to judge."""
    unlisted = [path for path in parquet_files(root) if path not in listed]
    folders = {path.rpartition("/")[0] for path in unlisted}
    merged = set()
    for path in listed:
        if (folder := path.rpartition("/")[0]) in folders:
            with suppress(*UNREADABLE), open_parquet(inside(root, path)) as file:
                merged |= {f"{folder}/{name}" for name in note_of(file).get("replaces", ())}
    for path in unlisted:
        if path in merged:
            with suppress(OSError):
                set_aside(root, path)
                verdict.mended.append(f"Set aside in {DAMAGED}/ what merged files hold already.")
                continue
        verdict.faults.append(
            f"{path} is not in the ledger. Breathline leaves it out, but other programs would "
            "read it: move it out of the archive."
        )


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
