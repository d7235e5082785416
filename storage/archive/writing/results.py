"""A folder of results computed again from an archive, on any storage.

It is laid out as an archive without signals, so `export`, `report` and `verify` work on it.
"""

import hashlib
import io
import json
import uuid
from collections.abc import Mapping, Sequence
from typing import Any

import pyarrow as pa
from pyarrow import fs

from bus.messages.tables import TABLES
from bus.plumbing.errors import InputError
from storage.archive.bookkeeping import losses
from storage.archive.bookkeeping.ledger_file import ledger_bytes, ledger_path
from storage.archive.layout.location import locate, read_bytes
from storage.archive.layout.manifest import (
    MANIFEST,
    Manifest,
    parse_manifest,
    table_folder,
)
from storage.archive.layout.parquet import write_parquet
from storage.archive.layout.schema import common_schema, conform, schema_of
from storage.archive.writing.target import SOLE_WRITER

_WORK = "_unfinished"  # each finished subject's list of files, and files being written
_LACKING = "incomplete.txt"  # what was damaged or missing in the archive


class ResultFolder:
    """Any number of workers may store subjects at once. A subject stored twice is stored once."""

    def __init__(self, location: str) -> None:
        self.location = location
        self._fs, self._root = locate(location)

    def _read(self, path: str) -> bytes | None:
        return read_bytes(self._fs, f"{self._root}/{path}")

    def _write(self, path: str, content: bytes) -> None:
        target, scratch = f"{self._root}/{path}", f"{self._root}/{_WORK}/{uuid.uuid4().hex}"
        for place in (scratch, target):
            self._fs.create_dir(place.rpartition("/")[0])
        with self._fs.open_output_stream(scratch) as file:
            file.write(content)
        self._fs.move(scratch, target)

    def begin(self, manifest: Manifest) -> bool:
        """Start, or go on with the same job. Returns False if it is already finished.

        Results from damaged files do not count as finished, since those may have been restored.
        """
        if (stored := self._read(MANIFEST)) is None:
            kind = self._fs.get_file_info(self._root).type
            if kind == fs.FileType.NotFound or (kind == fs.FileType.Directory and self._is_empty()):
                self._write(MANIFEST, manifest.as_bytes())
                return True
        else:
            found = parse_manifest(stored, self.location)
            job = {"settings", "subjects"}
            if found.reprocessed_from and found.model_dump(include=job) == manifest.model_dump(
                include=job
            ):
                whole = found.state == "finished" and self._read(ledger_path(SOLE_WRITER))
                return not whole or self._read(_LACKING) is not None
        raise InputError(
            f"{self.location} already holds something else, and is never overwritten. Choose "
            "another --out."
        )

    def _is_empty(self) -> bool:
        return all(
            i.base_name == _WORK for i in self._fs.get_file_info(fs.FileSelector(self._root))
        )

    def _files_of(self, subject: str) -> dict[str, Any] | None:
        try:
            return dict(json.loads(self._read(f"{_WORK}/{_stem(subject)}.json") or b""))
        except ValueError:
            return None

    def damage(self, subject: str) -> list[str]:
        """What was damaged or missing when a subject's results were computed."""
        return (self._read(f"{_WORK}/{_stem(subject)}.txt") or b"").decode().splitlines()

    def has(self, subject: str) -> bool:
        """Whether a subject's files are all there, whole, as after a power cut they may not be."""
        files = self._files_of(subject)
        if files is None or self.damage(subject):
            return False
        return all(
            hashlib.sha256(self._read(path) or b"").hexdigest() == entry["sha256"]
            for path, entry in files.items()
        )

    def store(
        self, subject: str, tables: Mapping[str, Sequence[pa.Table]], damage: Sequence[str] = ()
    ) -> None:
        files = {}
        for name in {*TABLES, *tables}:
            parts = tables.get(name, ())
            schema = common_schema([schema_of(name), *(part.schema for part in parts)])
            whole = pa.concat_tables([schema.empty_table(), *(conform(p, schema) for p in parts)])
            path, buffer = f"{table_folder(name)}/{_stem(subject)}.parquet", io.BytesIO()
            rows = write_parquet(buffer, [whole.sort_by("time")])
            self._write(path, content := buffer.getvalue())
            digest = hashlib.sha256(content).hexdigest()
            files[path] = {"sha256": digest, "bytes": len(content), "rows": rows}
        self._write(f"{_WORK}/{_stem(subject)}.txt", "\n".join(damage).encode())
        self._write(f"{_WORK}/{_stem(subject)}.json", json.dumps(files).encode())

    def finish(self, manifest: Manifest) -> None:
        files = {p: e for s in manifest.subjects for p, e in (self._files_of(s) or {}).items()}
        if damage := sorted({text for s in manifest.subjects for text in self.damage(s)}):
            manifest.losses = sorted({*manifest.losses, losses.FILE_LOST})
            self._write(_LACKING, "\n".join([*damage, ""]).encode())
        elif self._read(_LACKING) is not None:
            self._fs.delete_file(f"{self._root}/{_LACKING}")
        manifest.set_writer(SOLE_WRITER, "finished")
        content = manifest.model_dump(mode="json")
        ledger = {
            "writer": manifest.as_writer(),
            "subjects": content["subjects"],
            "links": {},
            "cursors": {},
            "files": dict(sorted(files.items())),
        }
        self._write(ledger_path(SOLE_WRITER), ledger_bytes(ledger))
        self._write(MANIFEST, manifest.as_bytes())
        self._fs.delete_dir(f"{self._root}/{_WORK}")


def _stem(subject: str) -> str:
    return "subject-" + hashlib.sha256(subject.encode()).hexdigest()[:16]
