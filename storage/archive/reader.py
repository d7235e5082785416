"""Reading an archive, finished or still growing, on any storage that pyarrow or fsspec reaches."""

import logging
import time
from collections.abc import Collection, Iterator
from os import PathLike
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import fs

from bus.errors import InputError
from bus.options import did_you_mean
from bus.records import NS, Batch, Channel
from bus.tables import DERIVED_EVENTS, TABLES
from storage.archive.location import locate
from storage.archive.manifest import (
    MANIFEST,
    RESERVED_FOLDERS,
    Manifest,
    StoredSubject,
    parse_manifest,
    signal_folder,
)
from storage.archive.parquet import open_parquet
from storage.archive.schema import TIME, common_schema, conform, row_event, schema_of, table_to_rows
from storage.archive.signal_reader import ChannelReader
from storage.recording import BATCH_S, Recording

log = logging.getLogger("breathline.storage")

_MERGE_LOOKS = 40  # for the file that takes the place of one that has gone


class Archive:
    """An archive as it stood when it was opened.

    A file that cannot be read is named in a warning and in `damaged`, and the rest is read.
    """

    def __init__(self, path: str | PathLike[str], quiet: bool = False) -> None:
        self.location = str(path)
        self.path = Path(path)
        self.damaged: set[str] = set()
        self._fs, self._root = locate(path)
        try:
            with self._fs.open_input_stream(f"{self._root}/{MANIFEST}") as file:
                self.manifest: Manifest = parse_manifest(file.read(), path)
        except (FileNotFoundError, NotADirectoryError):
            raise InputError(
                f"{path} is not an archive: there is no {MANIFEST} in it. Give the folder that a "
                "recording wrote."
            ) from None
        if self.manifest.state == "recording" and not quiet:
            log.warning(
                "%s is still being recorded or was interrupted, so its last minutes are not shown. "
                "If no recorder is running, `breathline verify` brings them in.",
                path,
            )

    @property
    def info(self) -> dict[str, Any]:
        """The content of `archive.json`."""
        return self.manifest.model_dump(mode="json")

    @property
    def subjects(self) -> list[str]:
        return list(self.manifest.subjects)

    @property
    def tables(self) -> list[str]:
        """The result tables, with any that a user's nodes wrote."""
        found = self._fs.get_file_info(fs.FileSelector(self._root))
        folders = {i.base_name for i in found if i.type == fs.FileType.Directory}
        added = folders - {*TABLES, *RESERVED_FOLDERS}
        return [*TABLES, *sorted(name for name in added if self._files(name))]

    def _subject(self, subject: str) -> StoredSubject:
        if subject not in self.manifest.subjects:
            remedy = did_you_mean(subject, self.subjects) if self.subjects else "it has none"
            raise InputError(f"There is no subject '{subject}' in {self.location} ({remedy}).")
        return self.manifest.subjects[subject]

    def channels(self, subject: str) -> tuple[Channel, ...]:
        return tuple(c.channel(name) for name, c in self._subject(subject).channels.items())

    def span(self, subject: str) -> tuple[int, int]:
        """The time of the first sample, and the time up to which the samples are complete."""
        stored = self._subject(subject)
        origin_ns = stored.end_ns if stored.origin_ns is None else stored.origin_ns
        return origin_ns, max(origin_ns, stored.end_ns)

    def sample_counts(self, subject: str) -> dict[str, int]:
        return {name: c.samples for name, c in self._subject(subject).channels.items()}

    def _files(self, folder: str) -> list[str]:
        selector = fs.FileSelector(f"{self._root}/{folder}", allow_not_found=True)
        found = self._fs.get_file_info(selector)
        return sorted(i.path for i in found if i.is_file and _is_part(i.base_name))

    def _on_failure(self, path: str, error: Exception) -> list[str] | None:
        """A recorder that closes replaces a folder's files with one that has a higher number."""
        folder = path.rpartition("/")[0].removeprefix(f"{self._root}/")
        writer = path.rpartition("-")[0]
        for _ in range(_MERGE_LOOKS if isinstance(error, FileNotFoundError) else 0):
            paths = self._files(folder)
            if path not in paths and any(p > path and p.startswith(writer) for p in paths):
                return paths
            time.sleep(0.05)
        if path not in self.damaged:
            self.damaged.add(path)
            log.warning("%s cannot be read and is left out. Run `breathline verify`.", path)
            log.debug("The failure in full", exc_info=error)
        return None

    def table(
        self,
        name: str,
        subjects: Collection[str] | None = None,
        start_ns: int | None = None,
        end_ns: int | None = None,
    ) -> pa.Table:
        """A result table, by subject and time, from `start_ns` up to `end_ns`."""
        if name not in TABLES and name not in self.tables:
            raise InputError(
                f"There is no table '{name}' in {self.location} "
                f"({did_you_mean(name, self.tables)})."
            )
        parts = []
        for path in self._files(name):
            try:
                with self._fs.open_input_file(path) as source, open_parquet(source) as file:
                    for group in range(file.num_row_groups):
                        part = file.read_row_group(group, use_threads=False)
                        parts.append(_chosen(part, subjects, start_ns, end_ns))
            except (OSError, pa.ArrowException) as error:
                if self._on_failure(path, error):
                    return self.table(name, subjects, start_ns, end_ns)
        schema = common_schema([schema_of(name), *(part.schema for part in parts)])
        whole = pa.concat_tables([schema.empty_table(), *(conform(p, schema) for p in parts)])
        return whole.sort_by([("subject", "ascending"), ("time", "ascending")])

    def recording(
        self,
        subject: str,
        start_ns: int | None = None,
        end_ns: int | None = None,
        channels: Collection[str] | None = None,
    ) -> Recording:
        """A subject's signals, with the markers, gaps and link changes that belong to them."""
        stored = self._subject(subject)
        if self.manifest.reprocessed_from:
            raise InputError(
                f"{self.location} holds results only. The signals are in "
                f"{self.manifest.reprocessed_from}."
            )
        first_ns, last_ns = self.span(subject)
        # An end that is not cut also takes what lies beyond it, such as a marker before sample 1.
        from_ns = start_ns if start_ns is not None and start_ns > first_ns else None
        to_ns = end_ns if end_ns is not None and end_ns < last_ns else None
        first_ns = first_ns if from_ns is None else from_ns
        last_ns = max(first_ns, last_ns if to_ns is None else to_ns)
        chosen = tuple(c for c in self.channels(subject) if channels is None or c.name in channels)
        files = {c.name: self._files(signal_folder(subject, c.name)) for c in chosen}

        def batches() -> Iterator[Batch]:
            readers = [
                ChannelReader(
                    self._fs, paths, name, stored.channels[name], from_ns, self._on_failure
                )
                for name, paths in files.items()
            ]
            rows = table_to_rows(self.table("events", [subject], from_ns, to_ns))
            events = [row_event(row) for row in rows if row["kind"] not in DERIVED_EVENTS]
            at_ns = first_ns
            while True:
                upcoming = [ns for reader in readers if (ns := reader.next_ns()) is not None]
                at_ns = max(at_ns, min(upcoming, default=last_ns)) + BATCH_S * NS
                last = at_ns >= last_ns
                cut_ns = to_ns if last else at_ns
                due = sum(cut_ns is None or event.time_ns < cut_ns for event in events)
                read_ns = stored.last_ns + 1 if cut_ns is None else cut_ns
                blocks = tuple(block for reader in readers for block in reader.read(read_ns))
                yield Batch(min(at_ns, last_ns), blocks, tuple(events[:due]))
                del events[:due]
                if last:
                    return

        return Recording(subject, "archive", chosen, first_ns, last_ns, True, batches)


def _is_part(name: str) -> bool:
    return name.endswith(".parquet") and not name.startswith((".", "_"))


def _chosen(
    table: pa.Table, subjects: Collection[str] | None, start_ns: int | None, end_ns: int | None
) -> pa.Table:
    if subjects is not None:
        table = table.filter(pc.is_in(table["subject"], pa.array(list(subjects), pa.string())))
    if start_ns is not None:
        table = table.filter(pc.greater_equal(table["time"], pa.scalar(start_ns, TIME)))
    if end_ns is not None:
        table = table.filter(pc.less(table["time"], pa.scalar(end_ns, TIME)))
    return table
