"""A new, closed archive with what can be read of another. Every file is written afresh."""

import math
import uuid
from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from bus.messages.records import NS, Row
from bus.plumbing import durable
from storage.archive.bookkeeping import losses
from storage.archive.bookkeeping.ledger import entry_of, writing_to
from storage.archive.bookkeeping.ledger_file import FILLED, Facts, ledger_bytes, ledger_path
from storage.archive.copying.merging import Merged
from storage.archive.layout.manifest import MANIFEST, Manifest, StoredChannel, signal_folder
from storage.archive.layout.parquet import signal_table, write_parquet
from storage.archive.layout.schema import common_schema, conform, event_row, rows_to_table
from storage.archive.mending.tails import UNKNOWN_LINK
from storage.archive.reading.reader import Archive
from storage.archive.reading.redaction import Redaction, names_in
from storage.archive.reading.signal_reader import ChannelReader
from storage.archive.writing.compaction import FILE_ROWS
from storage.archive.writing.target import SOLE_WRITER

_STEP_NS = 600 * NS  # of one channel in memory
_ORDER = [("subject", "ascending"), ("time", "ascending")]
_WINDOW_STEP_S = 10


class Rewrite:
    def __init__(self, archive: Archive, redaction: Redaction, root: Path) -> None:
        self._archive, self._redaction, self._root = archive, redaction, root
        self._files: dict[str, Any] = {}
        ids = {facts["writer"].get("id") for facts in archive.ledgers.values()}
        # A whole copy can take the original's place, and its gateways will know it.
        self._id = (len(ids) == 1 and not redaction.names and ids.pop()) or uuid.uuid4().hex[:16]
        parts: dict[str, list[str]] = {}
        stored = archive.manifest.subjects
        for old in sorted(names_in(archive.manifest, archive.table("events"))):
            if new := redaction.names.get(old, old):
                parts.setdefault(new, []).append(old)
        self._parts = {
            new: olds for new, olds in parts.items() if olds[1:] and stored.keys() & olds
        }
        self._merged = {
            new: Merged({old: redaction.subject(stored[old]) for old in olds if old in stored})
            for new, olds in self._parts.items()
        }

    def run(self, progress: Callable[[int, int], None]) -> Manifest:
        archive = self._archive
        manifest = self._redaction.manifest(archive.manifest)
        names = {old: self._redaction.names.get(old, old) for old in archive.subjects}
        kept = {old: new for old, new in names.items() if new and not manifest.reprocessed_from}
        # In the order of the old names, the files' numbers would hint at who is who.
        kept = dict(sorted(kept.items(), key=lambda pair: pair[1]))
        manifest.subjects.update({new: merged.stored for new, merged in self._merged.items()})
        for new in kept.values():
            for channel in manifest.subjects[new].channels.values():
                channel.samples = 0
        gaps: list[Row] = []
        unanalysed = archive.unanalysed  # their filled samples stay apart, for `verify` to find
        with writing_to(self._root):
            for done, (old, new) in enumerate(kept.items()):
                progress(done, len(kept) + 1)
                stored = manifest.subjects[new]
                own = self._merged[new].channels[old] if new in self._merged else stored.channels
                for source, name in zip(archive.channels(old), own, strict=True):
                    folder, channel = signal_folder(new, name), stored.channels[name]
                    for filled in (True, False) if old in unanalysed else (None,):
                        reader = archive.channel_reader(old, source.name, filled=filled)
                        self._write_signal(folder, reader, channel, bool(filled))
                    gaps += [event_row(old, gap, archive.span(old)[0]) for gap in reader.gaps]
            progress(len(kept), len(kept) + 1)
            for table in archive.tables:
                rows = archive.table(table)
                if table == "events":
                    rows = self._events(rows, gaps)
                for merged in self._merged.values():
                    rows = merged.retimed(rows)
                self._write(table, [self._redaction.table(table, rows).sort_by(_ORDER)], {})
            if archive.damaged:
                events = [losses.EVENTS_LOST] if archive.has_lost("events") else []
                manifest.losses = sorted({*manifest.losses, losses.FILE_LOST, *events})
            self._close(manifest)
        return manifest

    def _events(self, events: pa.Table, gaps: list[Row]) -> pa.Table:
        if self._archive.has_lost("events"):
            subjects = self._archive.manifest.subjects.values()
            gaps = [*gaps, losses.events_lost(stored.end_ns for stored in subjects)]
        parts = [rows_to_table("events", gaps)]
        for new, olds in self._parts.items():
            events = events.filter(pc.invert(pc.is_in(events["subject"], pa.array(olds))))
            parts.append(rows_to_table("events", self._merged[new].events(self._archive, olds)))
        parts.insert(0, events)
        schema = common_schema([part.schema for part in parts])
        return pa.concat_tables(conform(part, schema) for part in parts)

    def _write(self, folder: str, tables: Iterable[pa.Table], note: dict[str, Any]) -> int:
        path = f"{folder}/{SOLE_WRITER}-{len(self._files) + 1:08d}.parquet"
        place = self._root / path
        durable.make_folder(place.parent)
        rows = write_parquet(place, tables, {"archive": self._id, **note})
        durable.sync_file(place)
        durable.sync_folder(place.parent)
        self._files[path] = entry_of(place, rows)
        return rows

    def _write_signal(
        self, folder: str, reader: ChannelReader, channel: StoredChannel, filled: bool
    ) -> None:
        tables, note = _tables(reader), dict[str, Any](channel=channel.model_dump())
        note |= {FILLED: True} if filled else {}
        for first in tables:
            channel.samples += self._write(folder, _up_to(FILE_ROWS, chain([first], tables)), note)

    def _close(self, manifest: Manifest) -> None:
        manifest.writers = {}
        manifest.set_writer(SOLE_WRITER, "finished" if manifest.state == "finished" else "stopped")
        facts: Facts = {
            "writer": {**manifest.as_writer(), "id": self._id},
            "subjects": manifest.model_dump(mode="json")["subjects"],
            "links": self._by_subject("links"),
            "cursors": self._by_subject("cursors"),
            "files": dict(sorted(self._files.items())),
        }
        for new, merged in self._merged.items():
            if cursor := facts["cursors"].get(new):  # its nodes' memories count from another start
                position_s = cursor.get("position_s", 0) + merged.shifts_s.get(merged.latest, 0)
                position_s = math.ceil(position_s / _WINDOW_STEP_S) * _WINDOW_STEP_S
                facts["cursors"][new] = {"position_s": position_s, "memo": {}}
        for new in facts["links"].keys() & self._redaction.names.values():
            facts["links"][new] |= UNKNOWN_LINK  # it would tie the pseudonym to a gateway's outbox
        writers = (each["writer"] for each in self._archive.ledgers.values())
        if held_ns := max((writer.get("held_until_ns", 0) for writer in writers), default=0):
            facts["writer"]["held_until_ns"] = held_ns
        scratch = self._root / ".scratch"
        durable.write_file(self._root / ledger_path(SOLE_WRITER), ledger_bytes(facts), scratch)
        durable.write_file(self._root / MANIFEST, manifest.as_bytes(), scratch)

    def _by_subject(self, kind: str) -> dict[str, Any]:
        named = {
            new: self._redaction.facts(value)
            for facts in self._archive.ledgers.values()
            for old, value in facts[kind].items()
            if (new := self._redaction.names.get(old, old))
            and (new not in self._merged or old == self._merged[new].latest)
        }
        return dict(sorted(named.items()))


def _tables(reader: ChannelReader) -> Iterator[pa.Table]:
    while (next_ns := reader.next_ns()) is not None:
        for block in reader.read(next_ns + _STEP_NS):
            yield signal_table(block.time_ns, block.values)


def _up_to(rows: int, tables: Iterator[pa.Table]) -> Iterator[pa.Table]:
    for table in tables:
        yield table
        if (rows := rows - len(table)) <= 0:
            return
