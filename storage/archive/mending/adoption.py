"""Listing the files that a writer stored after its list was last saved, each row once."""

from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from bus.messages.records import NS, Event
from storage.archive.bookkeeping import losses
from storage.archive.bookkeeping.journal import Change
from storage.archive.bookkeeping.ledger import Ledger, entry_of, set_aside
from storage.archive.bookkeeping.ledger_file import by_folder, inside
from storage.archive.bookkeeping.repeats import Held
from storage.archive.layout.manifest import (
    DAMAGED,
    Manifest,
    StoredChannel,
    StoredSubject,
    read_manifest,
    signal_folder,
    signal_of,
)
from storage.archive.layout.parquet import (
    UNREADABLE,
    note_of,
    open_parquet,
    samples_of,
    sound_groups,
)
from storage.archive.layout.schema import event_row, rows_to_table, table_to_rows
from storage.archive.mending.rebuild import END_UNKNOWN


@dataclass
class _Unlisted:
    path: str
    note: dict[str, Any] = field(default_factory=dict)
    groups: list[int] = field(default_factory=list)  # those that can be trusted
    whole: bool = False
    rows: int = 0


def adopt(ledger: Ledger) -> list[str]:
    """Returns what was done. Whatever is not listed afterwards is in `damaged/`."""
    listed = ledger.files()
    unlisted = {path: None for path in ledger.on_disk() if path not in listed}
    if not unlisted and not ledger.journal.facts("writer").get("mending"):
        return []
    with ledger.change() as change:
        adoption = _Adoption(ledger, change, listed)
        for folder, paths in by_folder(unlisted).items():
            adoption.take_folder(folder, list(paths))
        adoption.finish()
    ledger.settle()
    left = [path for path in unlisted if path not in change.facts["files"]]
    for path in left:
        with suppress(OSError):
            set_aside(ledger.root, path)
    done = [f"Took in {adoption.taken} files that no journal knew."] if adoption.taken else []
    return done + [
        f"{path} is damaged or repeats other files, and was set aside in {DAMAGED}/."
        for path in left
    ]


def _examine(root: Path, path: str) -> _Unlisted:
    try:
        with open_parquet(inside(root, path)) as file:
            groups = sound_groups(file, path.rpartition("/")[0])
            whole = len(groups) == file.num_row_groups
            return _Unlisted(path, note_of(file), groups, whole, file.metadata.num_rows)
    except UNREADABLE:
        return _Unlisted(path)


class _Adoption:
    def __init__(self, ledger: Ledger, change: Change, listed: dict[str, Any]) -> None:
        self.taken = 0
        self._ledger, self._change, self._root = ledger, change, ledger.root
        self._files = change.facts["files"] = dict[str, Any]()
        self._held = Held(ledger.root, listed)
        self._about = ledger.journal.facts("writer")
        self._manifest = read_manifest(ledger.root) or Manifest()
        stored = ledger.journal.facts("subjects")
        self._subjects = {name: StoredSubject.model_validate(s) for name, s in stored.items()}
        self._spoilt: set[str] = set()  # folders in which a file could not be read
        self._results_s: dict[str, int] = {}

    def take_folder(self, folder: str, paths: list[str]) -> None:
        held = self._held.folders.setdefault(folder, {})
        # A merged file comes before its parts, which then add nothing.
        for file in sorted((_examine(self._root, p) for p in paths), key=lambda f: -f.rows):
            ours = self._about.get("id")
            if ours and file.note.get("archive", ours) != ours:
                continue
            if not file.whole:
                self._spoilt.add(folder)
            if signal_of(folder) and not self._channel(folder, file.note):
                self._spoilt.add(folder)
                continue
            for name in file.note.get("replaces", ()) if file.whole else ():
                if (part := f"{folder}/{name}") in held:
                    del held[part]
                    self._ledger.drop_file(self._change, part)
            if file.groups:
                self._take_file(folder, file, held)
        if signal := signal_of(folder):
            self._recount(*signal, held)

    def _take_file(self, folder: str, file: _Unlisted, held: dict[str, Any]) -> None:
        place = inside(self._root, file.path)
        with open_parquet(place) as source:
            groups = [source.read_row_group(n, use_threads=False) for n in file.groups]
        new = [group.filter(self._new(folder, group)) if len(group) else group for group in groups]
        count = sum(map(len, new))
        if file.whole and count == file.rows and (count or not held):
            held[file.path] = self._files[file.path] = entry_of(place, count)
        elif count:
            note = {key: value for key, value in file.note.items() if key != "replaces"}
            path = self._ledger.add_file(self._change, folder, new, note)
            held[path] = self._files[path]
            self._held.places[path] = self._ledger.staged(self._change, path)
        else:
            return
        self.taken += 1
        if "archive" in file.note:
            self._about.setdefault("id", file.note["archive"])
        if folder in ("vitals", "heart"):
            for row in (row for group in new for row in table_to_rows(group)):
                reached_s = self._results_s.get(row["subject"], 0)
                self._results_s[row["subject"]] = max(reached_s, int(row["window_end_s"] or 0))

    def _new(self, folder: str, group: pa.Table) -> Any:
        if signal_of(folder):
            return self._held.new_samples(folder, *samples_of(group))
        return np.array(self._held.new_rows(folder, table_to_rows(group)))

    def _channel(self, folder: str, note: dict[str, Any]) -> bool:
        """Find out what a folder's values mean. Returns False if nothing says."""
        subject, name = signal_of(folder) or ("", "")
        described = self._manifest.subjects.get(subject, StoredSubject())
        channel = described.channels.get(name)
        stored = self._subjects.get(subject) or StoredSubject(origin_ns=described.origin_ns)
        with suppress(ValueError, KeyError):
            noted = StoredChannel.model_validate(note["channel"])
            channel = noted if channel is None or noted.samples > channel.samples else channel
        known = stored.channels.get(name)
        if channel and (known is None or len(channel.rate_changes) > len(known.rate_changes)):
            stored.channels[name] = channel.model_copy(deep=True)
        if stored.channels:
            self._subjects[subject] = stored
        return name in stored.channels

    def _recount(self, subject: str, name: str, held: dict[str, Any]) -> None:
        stored = self._subjects.get(subject)
        if stored is None or name not in stored.channels:
            return
        channel = stored.channels[name]
        channel.samples = sum(entry["rows"] for entry in held.values())
        channel.last_ns = max((entry.get("last_ns", 0) for entry in held.values()), default=0)
        stored.last_ns = max(stored.last_ns, channel.last_ns)
        described = self._manifest.subjects.get(subject)
        if described and described.last_ns == stored.last_ns:
            stored.end_ns = max(stored.end_ns, described.end_ns)

    def finish(self) -> None:
        about, change = self._about, self._change
        for subject, stored in self._subjects.items():
            self._settle_span(subject, stored)
        gaps = [event_row(s, gap, self._subjects[s].origin_ns) for s, gap in self._gaps()]
        if gaps:
            self._ledger.add_file(change, "events", [rows_to_table("events", gaps)])
        if self._spoilt and about.get("mending"):
            gaps.append({"kind": "gap", "text": losses.FILE_LOST})
        if self.taken:
            about.setdefault("mending", END_UNKNOWN)
        change.facts["writer"] = losses.with_causes(about, losses.causes_in(gaps))
        change.facts["subjects"] = {n: s.model_dump(mode="json") for n, s in self._subjects.items()}
        # An older cursor is kept, so that rows which only some tables lack are computed again.
        cursors = self._ledger.journal.facts("cursors")
        if "id" not in self._ledger.journal.facts("writer"):
            change.facts["cursors"] = {
                subject: {"position_s": reached_s, "memo": {}}
                for subject, reached_s in self._results_s.items()
                if subject not in cursors
            }

    def _settle_span(self, subject: str, stored: StoredSubject) -> None:
        """Unless `archive.json` knows better, the samples reach as far as their files do."""
        channels = stored.channels.items()
        if stored.origin_ns is None and channels:
            stored.origin_ns = min(channel.first_ns for _, channel in channels)
        if described := self._manifest.subjects.get(subject):
            order = [name for name in described.channels if name in stored.channels]
            stored.channels = {name: stored.channels[name] for name in (*order, *stored.channels)}
        if stored.last_ns > stored.end_ns + losses.STAGGER_NS or not (stored.end_ns or described):
            ends = [c.last_ns + losses.period_ns(c.channel(n)) for n, c in channels]
            stored.end_ns = max([stored.end_ns, *(min(e, stored.last_ns + NS // 10) for e in ends)])

    def _gaps(self) -> list[tuple[str, Event]]:
        """Where `archive.json` counts samples that no file holds, or a file was unreadable."""
        gaps = []
        for subject, described in self._manifest.subjects.items():
            stored = self._subjects.get(subject)
            if stored is None or not self._about.get("mending"):
                continue
            for name, channel in described.channels.items():
                folder, own = signal_folder(subject, name), stored.channels.get(name)
                if own and own.samples >= channel.samples:
                    continue
                entries = self._held.folders.get(folder, {}).values()
                held = [(e["first_ns"], e["last_ns"]) for e in entries if "first_ns" in e]
                whole = channel.first_ns, (channel.last_ns or described.last_ns) + 1
                holes = losses.uncovered(whole, held, channel.channel(name))
                gaps += [(subject, losses.gap(losses.FILE_LOST, *hole, name)) for hole in holes]
        return gaps
