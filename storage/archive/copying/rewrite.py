"""A new, closed archive with what can be read of another. Every file is written afresh."""

import uuid
from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from pathlib import Path
from typing import Any

import pyarrow as pa

from bus.messages.records import NS, Row
from storage.archive.bookkeeping import losses
from storage.archive.bookkeeping.ledger import entry_of, writing_to
from storage.archive.bookkeeping.ledger_file import Facts, ledger_bytes, ledger_path
from storage.archive.layout import durable
from storage.archive.layout.manifest import MANIFEST, Manifest, StoredChannel, signal_folder
from storage.archive.layout.parquet import signal_table, write_parquet
from storage.archive.layout.schema import common_schema, conform, event_row, rows_to_table
from storage.archive.mending.tails import UNKNOWN_LINK
from storage.archive.reading.reader import Archive
from storage.archive.reading.redaction import Redaction
from storage.archive.reading.signal_reader import ChannelReader
from storage.archive.writing.compaction import FILE_ROWS
from storage.archive.writing.writer import SOLE_WRITER

_STEP_NS = 600 * NS  # of one channel in memory


class Rewrite:
    def __init__(self, archive: Archive, redaction: Redaction, root: Path) -> None:
        self._archive, self._redaction, self._root = archive, redaction, root
        self._files: dict[str, Any] = {}
        ids = {facts["writer"].get("id") for facts in archive.ledgers.values()}
        # A whole copy can take the original's place, and its gateways will know it.
        self._id = (len(ids) == 1 and not redaction.names and ids.pop()) or uuid.uuid4().hex[:16]

    def run(self, progress: Callable[[int, int], None]) -> Manifest:
        archive = self._archive
        manifest = self._redaction.manifest(archive.manifest)
        names = {old: self._redaction.names.get(old, old) for old in archive.subjects}
        kept = {old: new for old, new in names.items() if new and not manifest.reprocessed_from}
        gaps: list[Row] = []
        with writing_to(self._root):
            for done, (old, new) in enumerate(kept.items()):
                progress(done, len(kept) + 1)
                stored = manifest.subjects[new]
                pairs = zip(archive.channels(old), stored.channels.items(), strict=True)
                for source, (name, channel) in pairs:
                    reader = archive.channel_reader(old, source.name)
                    self._write_signal(signal_folder(new, name), reader, channel)
                    gaps += [event_row(old, gap, stored.origin_ns) for gap in reader.gaps]
            progress(len(kept), len(kept) + 1)
            for table in archive.tables:
                rows = archive.table(table)
                if table == "events":
                    rows = self._with_gaps(rows, gaps)
                self._write(table, [self._redaction.table(table, rows)], {})
            if archive.damaged:
                events = [losses.EVENTS_LOST] if archive.has_lost("events") else []
                manifest.losses = sorted({*manifest.losses, losses.FILE_LOST, *events})
            self._close(manifest)
        return manifest

    def _with_gaps(self, events: pa.Table, gaps: list[Row]) -> pa.Table:
        if self._archive.has_lost("events"):
            subjects = self._archive.manifest.subjects.values()
            gaps = [*gaps, losses.events_lost(stored.end_ns for stored in subjects)]
        parts = [events, rows_to_table("events", gaps)]
        schema = common_schema([part.schema for part in parts])
        whole = pa.concat_tables(conform(part, schema) for part in parts)
        return whole.sort_by([("subject", "ascending"), ("time", "ascending")])

    def _write(self, folder: str, tables: Iterable[pa.Table], note: dict[str, Any]) -> int:
        path = f"{folder}/{SOLE_WRITER}-{len(self._files) + 1:08d}.parquet"
        place = self._root / path
        durable.make_folder(place.parent)
        rows = write_parquet(place, tables, {"archive": self._id, **note})
        durable.sync_file(place)
        durable.sync_folder(place.parent)
        self._files[path] = entry_of(place, rows)
        return rows

    def _write_signal(self, folder: str, reader: ChannelReader, channel: StoredChannel) -> None:
        tables, note = _tables(reader), {"channel": channel.model_dump()}
        channel.samples = 0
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
        for new in self._redaction.names.values():
            if new in facts["links"]:  # its stream would tie the pseudonym to a gateway's outbox
                facts["links"][new] |= UNKNOWN_LINK
        writers = (each["writer"] for each in self._archive.ledgers.values())
        if held_ns := max((writer.get("held_until_ns", 0) for writer in writers), default=0):
            facts["writer"]["held_until_ns"] = held_ns
        scratch = self._root / ".scratch"
        durable.write_file(self._root / ledger_path(SOLE_WRITER), ledger_bytes(facts), scratch)
        durable.write_file(self._root / MANIFEST, manifest.as_bytes(), scratch)

    def _by_subject(self, kind: str) -> dict[str, Any]:
        return {
            new: self._redaction.facts(value)
            for facts in self._archive.ledgers.values()
            for old, value in facts[kind].items()
            if (new := self._redaction.names.get(old, old))
        }


def _tables(reader: ChannelReader) -> Iterator[pa.Table]:
    while (next_ns := reader.next_ns()) is not None:
        for block in reader.read(next_ns + _STEP_NS):
            yield signal_table(block.time_ns, block.values)


def _up_to(rows: int, tables: Iterator[pa.Table]) -> Iterator[pa.Table]:
    for table in tables:
        yield table
        if (rows := rows - len(table)) <= 0:
            return
