"""Writing an archive: from the journal into Parquet, and closing it."""

import time
import uuid
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from filelock import FileLock

from bus import payload
from bus.control import iso_time
from bus.errors import InputError
from bus.records import NS, Batch, Event, Row
from storage.archive import durable
from storage.archive.compaction import compact
from storage.archive.ledger import Ledger, has_journal, resting_facts, writers_of, writing_to
from storage.archive.manifest import (
    JOURNAL,
    MANIFEST,
    DamagedManifest,
    Manifest,
    State,
    StoredSubject,
    parse_manifest,
    signal_folder,
    table_folder,
)
from storage.archive.parquet import signal_table
from storage.archive.schema import event_row, packet_row, rows_to_table

SOLE_WRITER = "all"
_FLUSH_SAMPLES = 1_000_000  # of one subject in one step, which bounds the memory
_READ_MESSAGES = 64


def check_target(
    root: Path, writer: str = SOLE_WRITER, carry_on: bool = False, resume: bool = False
) -> None:
    """Raises InputError unless this writer may record here. Changes nothing.

    `carry_on` admits an interrupted or stopped archive, and `resume` a finished one too.
    """
    remedy = "It is never overwritten: choose another --out."
    if not root.exists():
        return
    # A recorder killed as it began, or one with another share, may have made only the journal.
    entries = {path.name for path in root.iterdir()} - {JOURNAL} if root.is_dir() else {root.name}
    if not entries:
        return
    if not (root / MANIFEST).is_file():
        raise InputError(f"{root} already exists and is not an archive. {remedy}")
    manifest = parse_manifest((root / MANIFEST).read_bytes(), root)
    if not carry_on and not resume:
        raise InputError(f"The archive {root} already exists. {remedy}")
    if manifest.reprocessed_from:
        raise InputError(f"{root} already exists and holds results only. {remedy}")
    finished = manifest.writers.get(writer) == "finished" and not has_journal(root, writer)
    if finished and not resume:
        raise InputError(
            f"The archive {root} already exists and is finished. Add --resume to carry it on, or "
            "choose another --out."
        )
    for other in manifest.writers:
        if other.partition("of")[2] != writer.partition("of")[2]:
            raise InputError(
                f"The subjects of {root} were shared out differently (as '{other}'). "
                "Use the same number of shares, or choose another --out."
            )


def check_version(root: Path) -> None:
    """Raises NewerFormatError for an archive of a later release."""
    with suppress(FileNotFoundError, DamagedManifest):
        parse_manifest((root / MANIFEST).read_bytes(), root)


class ArchiveWriter:
    """One recorder's part of an archive. Opening it takes up whatever a kill left behind.

    `journal.append` may be called from any thread; everything else from one at a time. A write
    that fails raises DiskError and can be tried again.
    """

    def __init__(
        self,
        root: Path,
        writer: str = SOLE_WRITER,
        site: str = "",
        settings: Mapping[str, Any] | None = None,
    ) -> None:
        self.root = root
        self._ledger = Ledger(root, writer)
        self.journal = self._ledger.journal
        try:
            self._about = self.journal.facts("writer")
            self._about.setdefault("id", uuid.uuid4().hex[:16])
            self._about.setdefault("created", iso_time(time.time_ns()))
            self._about.setdefault("site", site)
            self._about.setdefault("settings", {})
            if settings is not None:
                self._about["settings"] = dict(settings)
            self.subjects = {
                name: StoredSubject.model_validate(stored)
                for name, stored in self.journal.facts("subjects").items()
            }
            self._set_state("recording")
            self.describe()
        except BaseException:
            self._ledger.release()
            raise

    @property
    def id(self) -> str:
        return str(self._about["id"])

    @property
    def settings(self) -> dict[str, Any]:
        return dict(self._about["settings"])

    def flush_signals(self, subject: str) -> bool:
        """Move a subject's oldest messages into Parquet. Returns whether more are waiting."""
        self._ledger.settle()
        batches, last_id, samples = [], 0, 0
        while samples < _FLUSH_SAMPLES:
            if not (messages := self.journal.messages(subject, last_id, _READ_MESSAGES)):
                break
            for number, message in messages:
                batches.append(batch := payload.decode(message))
                last_id = number
                samples += batch.samples + 20 * (1 + len(batch.events) + len(batch.packets))
                if samples >= _FLUSH_SAMPLES:
                    break
        if batches:
            self._store(subject, Batch.join(batches), last_id)
        return samples >= _FLUSH_SAMPLES

    def _store(self, subject: str, batch: Batch, last_id: int) -> None:
        stored = self.subjects.get(subject, StoredSubject()).model_copy(deep=True)
        # As in the graph, the first sample is settled once the promise has passed it.
        if batch.blocks and (stored.origin_ns is None or stored.end_ns <= stored.origin_ns):
            firsts = [int(block.time_ns[0]) for block in batch.blocks]
            stored.origin_ns = min(firsts + [c.first_ns for c in stored.channels.values()])
        stored.end_ns = max(stored.end_ns, batch.until_ns)
        events = [event for event in batch.events if not _before_start(event, stored.origin_ns)]
        extras = {
            "events": [event_row(subject, event, stored.origin_ns) for event in events],
            "packets": [packet_row(subject, packet) for packet in batch.packets],
        }
        with self._ledger.change() as change:
            for block in batch.blocks:
                folder = signal_folder(subject, stored.take(block))
                self._ledger.add_file(change, folder, [signal_table(block.time_ns, block.values)])
            for table, rows in extras.items():
                if rows:
                    self._ledger.add_file(change, table, [rows_to_table(table, rows)])
            change.facts["subjects"] = {subject: stored.model_dump(mode="json")}
            change.messages_upto = (subject, last_id)
        self.subjects[subject] = stored
        self._ledger.settle()

    def flush_results(self, rows: Mapping[str, Sequence[Row]], cursors: Mapping[str, Any]) -> None:
        """Store result rows with the cursors that say how far they reach, and journaled events.

        If it raises, the rows are not stored.
        """
        self._ledger.settle()
        events = self.journal.events()
        tables = {**rows, "events": [*rows.get("events", ()), *(row for _, row in events)]}
        with self._ledger.change() as change:
            for table, table_rows in tables.items():
                if table_rows:
                    folder = table_folder(table)
                    self._ledger.add_file(change, folder, [rows_to_table(table, table_rows)])
            change.facts["cursors"] = dict(cursors)
            change.events_upto = events[-1][0] if events else None

    def flush_all(self) -> None:
        """Empty the journal into Parquet."""
        for subject in self.journal.subjects_waiting():
            while self.flush_signals(subject):
                pass
        self.flush_results({}, {})
        self.describe()

    def describe(self) -> None:
        """Put committed files in place, and bring `archive.json` up to date."""
        self._ledger.settle()
        with writing_to(self.root), FileLock(self.root / JOURNAL / "manifest.lock"):
            manifest = _current_manifest(self.root)
            _merge(manifest, self._ledger.writer, self._about, self.subjects)
            content = manifest.model_dump(mode="json")
            durable.write_json(self.root / MANIFEST, content, self._ledger.scratch())

    def _set_state(self, state: State) -> None:
        self._about["state"] = state
        with self._ledger.change() as change:
            change.facts["writer"] = self._about

    def close(self, progress: Callable[[int, int], None] = lambda done, of: None) -> State:
        """Empty the journal, compact and unlock. It is finished if every pack has ended."""
        self.flush_all()
        compact(self._ledger, progress)
        links = self.journal.facts("links").values()
        state: State = "finished" if links and all(link["ended"] for link in links) else "stopped"
        self._set_state(state)
        self._ledger.rest()
        self.describe()
        self._ledger.remove_journal()
        self.release()
        return state

    def release(self) -> None:
        """Unlock, leaving the archive as a kill would."""
        self._ledger.release()


def _before_start(event: Event, origin_ns: int | None) -> bool:
    """A gateway that was down since an earlier recording reports a gap that is not this one's."""
    if event.kind != "gap" or origin_ns is None or event.time_ns >= origin_ns:
        return False
    return event.time_ns + (event.duration_s or 0) * NS < origin_ns + NS


def _merge(
    manifest: Manifest, writer: str, about: Mapping[str, Any], subjects: Mapping[str, StoredSubject]
) -> None:
    manifest.created = manifest.created or about["created"]
    manifest.site = manifest.site or about["site"]
    if manifest.settings != about["settings"]:
        if manifest.settings and manifest.settings not in manifest.earlier_settings:
            manifest.earlier_settings.append(manifest.settings)
        manifest.settings = about["settings"]
    manifest.subjects = dict(sorted({**manifest.subjects, **subjects}.items()))
    manifest.set_writer(writer, about["state"])


def _current_manifest(root: Path) -> Manifest:
    """`archive.json`, completed from the ledgers of closed writers that it does not know."""
    try:
        manifest = parse_manifest((root / MANIFEST).read_bytes(), root)
    except (FileNotFoundError, DamagedManifest):
        manifest = Manifest()
    for writer in writers_of(root):
        if writer not in manifest.writers and (facts := resting_facts(root, writer)):
            subjects = {n: StoredSubject.model_validate(s) for n, s in facts["subjects"].items()}
            _merge(manifest, writer, facts["writer"], subjects)
    return manifest


def mend_manifest(root: Path) -> bool:
    """Rebuild `archive.json` if it is lost, or lacks a share that was copied in."""
    manifest, path = _current_manifest(root), root / MANIFEST
    with suppress(FileNotFoundError, DamagedManifest):
        if parse_manifest(path.read_bytes(), root) == manifest:
            return False
    durable.write_json(path, manifest.model_dump(mode="json"), root / f".{MANIFEST}")
    return True
