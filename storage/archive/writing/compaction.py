"""Merging the many small files of a recording into a few."""

import logging
from collections.abc import Callable, Iterable, Iterator
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from bus.messages.tables import TABLES
from storage.archive.bookkeeping.ledger import Ledger, is_whole
from storage.archive.bookkeeping.ledger_file import FILLED, by_folder, inside
from storage.archive.layout.manifest import SIGNALS
from storage.archive.layout.parquet import (
    note_of,
    open_parquet,
    samples_of,
    signal_table,
    time_range,
)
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
        signal = folder.startswith(f"{SIGNALS}/")
        files = {path: entry for path, entry in files.items() if FILLED not in entry}
        mixed = signal and _are_mixed(files)
        for run in _runs(ledger.root, files, mixed):
            paths = [inside(ledger.root, path) for path in run]
            with ledger.change() as change:
                if signal:
                    tables = _in_time_order(paths) if mixed else groups_of(paths)
                else:
                    rows = sum(files[path]["rows"] for path in run)
                    tables = as_one(schema_across(folder, paths), groups_of(paths), rows)
                with open_parquet(max(paths)) as newest:
                    note = {**note_of(newest), "replaces": [path.name for path in paths]}
                note.pop(FILLED, None)
                ledger.add_file(change, folder, tables, note)
                for path in run:
                    ledger.drop_file(change, path)
            ledger.settle()


def _are_mixed(files: dict[str, Any]) -> bool:
    """Whether a later file has earlier samples, as one that filled a gap has."""
    timed = (entry for entry in files.values() if "first_ns" in entry)
    return any(later["first_ns"] < earlier["last_ns"] for earlier, later in pairwise(timed))


def _runs(root: Path, files: dict[str, Any], mixed: bool) -> list[list[str]]:
    """Groups of files to merge. A damaged file stays apart, or it would get a fresh checksum.

    If they are `mixed`, all are written again, so that their names too are in time order.
    """
    if len(files) < 2:
        return []
    runs: list[list[str]] = [[]]
    rows = reached_ns = 0
    if mixed:
        files = dict(sorted(files.items(), key=lambda item: item[1].get("first_ns", 0)))
    for path, entry in files.items():
        if not is_whole(root, path, entry):
            place = inside(root, path)
            log.warning("%s is damaged or missing. Run `breathline verify` on the archive.", place)
            continue
        overlaps = mixed and entry.get("first_ns", reached_ns) < reached_ns
        reached_ns = max(reached_ns, entry.get("last_ns", 0))
        if runs[-1] and rows + entry["rows"] > FILE_ROWS and not overlaps:
            runs.append([])
            rows = 0
        runs[-1].append(path)
        rows += entry["rows"]
    return [run for run in runs if len(run) > (0 if mixed else 1)]


def groups_of(paths: Iterable[Path]) -> Iterator[pa.Table]:
    for path in paths:
        with open_parquet(path) as file:
            for group in range(file.num_row_groups):
                yield file.read_row_group(group, use_threads=False)


def _in_time_order(paths: list[Path]) -> Iterator[pa.Table]:
    """A signal's samples. Only row groups that overlap are in memory together."""
    groups = []
    for path in paths:
        with open_parquet(path) as file:
            spans = ((time_range(file, [n]), n) for n in range(file.num_row_groups))
            groups += [(span[0], path, number) for span, number in spans if span]
    time_ns, values = np.empty(0, np.int64), np.empty(0)
    for first_ns, path, number in sorted(groups):
        cut = time_ns.searchsorted(first_ns)
        yield signal_table(time_ns[:cut], values[:cut])
        with open_parquet(path) as file:
            new_ns, new = samples_of(file.read_row_group(number, use_threads=False))
        time_ns, values = np.append(time_ns[cut:], new_ns), np.append(values[cut:], new)
        order = time_ns.argsort(kind="stable")
        time_ns, values = time_ns[order], values[order]
    yield signal_table(time_ns, values)


def schema_across(table: str, paths: Iterable[Path]) -> pa.Schema:
    return common_schema([schema_of(table), *(pq.read_schema(path) for path in paths)])


def as_one(schema: pa.Schema, parts: Iterable[pa.Table], rows: int) -> Iterator[pa.Table]:
    """Parts of a result table, with at most so many `rows`, as the content of one file."""
    tables = (conform(part, schema) for part in parts)
    if rows > _SORTED_ROWS:
        yield schema.empty_table()
        yield from tables
    else:
        merged = pa.concat_tables([schema.empty_table(), *tables])
        yield merged.sort_by([("subject", "ascending"), ("time", "ascending")])
