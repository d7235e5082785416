"""Merging the many small files of a recording into a few."""

import logging
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from bus.messages.tables import TABLES
from storage.archive.bookkeeping.ledger import Ledger, is_whole
from storage.archive.bookkeeping.ledger_file import by_folder, inside
from storage.archive.layout.manifest import SIGNALS
from storage.archive.layout.parquet import note_of, open_parquet
from storage.archive.layout.schema import common_schema, conform, schema_of

log = logging.getLogger("breathline.storage")

FILE_ROWS = 16_000_000  # fewer rows mean more files, and less lost with a damaged one
_SORTED_ROWS = 250_000  # result tables up to this size are sorted in memory by subject and time


def compact(ledger: Ledger, progress: Callable[[int, int], None] = lambda done, of: None) -> None:
    """Leaves every standard table with at least one file, so that any reader finds its columns."""
    folders: dict[str, dict[str, Any]] = {table: {} for table in TABLES}
    folders.update(by_folder(ledger.files()))
    for done, (folder, files) in enumerate(folders.items()):
        progress(done, len(folders))
        if not files:
            with ledger.change() as change:
                ledger.add_file(change, folder, [schema_of(folder).empty_table()])
            ledger.settle()
        for run in _runs(ledger.root, files):
            paths = [inside(ledger.root, path) for path in run]
            with ledger.change() as change:
                if folder.startswith(f"{SIGNALS}/"):
                    tables = _groups(paths)
                else:
                    tables = _results(folder, paths, sum(files[path]["rows"] for path in run))
                with open_parquet(paths[-1]) as newest:
                    note = {**note_of(newest), "replaces": [path.name for path in paths]}
                ledger.add_file(change, folder, tables, note)
                for path in run:
                    ledger.drop_file(change, path)
            ledger.settle()


def _runs(root: Path, files: dict[str, Any]) -> list[list[str]]:
    """Groups of files to merge. A damaged file stays apart, or it would get a fresh checksum."""
    if len(files) < 2:
        return []
    runs: list[list[str]] = [[]]
    rows = 0
    for path, entry in files.items():
        if not is_whole(root, path, entry):
            place = inside(root, path)
            log.warning("%s is damaged or missing. Run `breathline verify` on the archive.", place)
            continue
        if runs[-1] and rows + entry["rows"] > FILE_ROWS:
            runs.append([])
            rows = 0
        runs[-1].append(path)
        rows += entry["rows"]
    return [run for run in runs if len(run) > 1]


def _groups(paths: list[Path]) -> Iterator[pa.Table]:
    for path in paths:
        with open_parquet(path) as file:
            for group in range(file.num_row_groups):
                yield file.read_row_group(group, use_threads=False)


def _results(table: str, paths: list[Path], rows: int) -> Iterator[pa.Table]:
    schema = common_schema([schema_of(table), *(pq.read_schema(path) for path in paths)])
    tables = (conform(table, schema) for table in _groups(paths))
    if rows > _SORTED_ROWS:
        yield from tables
    else:
        merged = pa.concat_tables([schema.empty_table(), *tables])
        yield merged.sort_by([("subject", "ascending"), ("time", "ascending")])
