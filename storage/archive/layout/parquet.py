"""How the archive's Parquet files are encoded."""

import json
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from bus.plumbing.limits import MAX_TIME_NS
from storage.archive.layout.manifest import SIGNALS
from storage.archive.layout.schema import SIGNAL_SCHEMA, schema_of

# What pyarrow raises for a damaged file. A name in its footer may not even be UTF-8.
UNREADABLE = (OSError, pa.ArrowException, ValueError, KeyError, IndexError)

ROW_GROUP_ROWS = 65_536  # a reader holds one group a channel; larger ones compress a little better
_NOTE = "breathline"
_ZSTD_LEVEL = 6
_REPEATS_FOR_DICTIONARY = 4  # below this many uses of each value, byte planes are smaller


def signal_table(time_ns: Any, values: Any) -> pa.Table:
    """Built on the arrays' own buffers, since `pyarrow.array` would import pandas."""
    columns = [
        pa.Array.from_buffers(
            field.type, len(data), [None, pa.py_buffer(np.ascontiguousarray(data))]
        )
        for field, data in zip(SIGNAL_SCHEMA, (time_ns, values), strict=True)
    ]
    return pa.Table.from_arrays(columns, schema=SIGNAL_SCHEMA)


def samples_of(table: pa.Table) -> tuple[Any, Any]:
    """A signal's times and values."""
    times = np.from_dlpack(table["time"].combine_chunks().view(pa.int64()))
    return times, np.from_dlpack(table["value"].combine_chunks())


def write_parquet(
    target: Any, tables: Iterable[pa.Table], note: Mapping[str, Any] | None = None
) -> int:
    """Write one or more tables of one schema to a path or an open file. Returns the rows.

    The `note` goes into the footer, and says what a lost ledger would have said of the file.
    """
    groups = _regrouped(tables)
    first = next(groups)
    encodings = {"time": "DELTA_BINARY_PACKED"}
    if first.schema == SIGNAL_SCHEMA:
        distinct = len(np.unique(np.from_dlpack(first["value"].combine_chunks())))
        if distinct * _REPEATS_FOR_DICTIONARY > len(first):
            encodings["value"] = "BYTE_STREAM_SPLIT"
    rows = 0
    with pq.ParquetWriter(
        target,
        first.schema,
        compression="zstd",
        compression_level=_ZSTD_LEVEL,
        use_dictionary=[name for name in first.column_names if name not in encodings],
        column_encoding=encodings,
        data_page_size=8 * ROW_GROUP_ROWS,
        write_page_checksum=True,
    ) as writer:
        for group in chain([first], groups):
            writer.write_table(group)
            rows += len(group)
        if note:
            writer.add_key_value_metadata({_NOTE: json.dumps(note, separators=(",", ":"))})
    return rows


def open_parquet(source: Any) -> pq.ParquetFile:
    return pq.ParquetFile(source, page_checksum_verification=True)


def note_of(file: pq.ParquetFile) -> dict[str, Any]:
    with suppress(*UNREADABLE, TypeError):
        note = dict(json.loads(file.metadata.metadata[_NOTE.encode()]))
        return {**note, "replaces": [str(name) for name in note.get("replaces", ())]}
    return {}


def time_range(file: pq.ParquetFile, groups: Iterable[int] | None = None) -> tuple[int, int] | None:
    """The first and the last time in these row groups, if they have any rows."""
    at, ends = file.schema_arrow.get_field_index("time"), []
    for number in range(file.num_row_groups) if groups is None else groups:
        times = file.metadata.row_group(number).column(at).statistics
        if times is not None and times.has_min_max:
            ends += [times.min_raw, times.max_raw]
    return (min(ends), max(ends)) if ends else None


def sound_groups(file: pq.ParquetFile, folder: str) -> list[int]:
    """The row groups that can be trusted in a file that no checksum vouches for."""
    signal = folder.startswith(f"{SIGNALS}/")
    sound = []
    for number in range(file.num_row_groups):
        with suppress(*UNREADABLE):
            if _is_sound(file, number, SIGNAL_SCHEMA if signal else schema_of(folder)):
                sound.append(number)
    return sound


def _is_sound(file: pq.ParquetFile, number: int, schema: pa.Schema) -> bool:
    """A page's CRC covers neither its header nor the footer, so those must agree with the rows."""
    table, described = (
        file.read_row_group(number, use_threads=False),
        file.metadata.row_group(number),
    )
    table.validate(full=True)
    types = dict(zip(table.column_names, table.schema.types, strict=True))
    needed = list(schema)[:2]
    if any(types.get(f.name) != f.type or table[f.name].null_count for f in needed):
        return False
    if any(types.get(f.name, f.type) != f.type for f in schema) or len(table) != described.num_rows:
        return False
    for at in range(described.num_columns):
        chunk = described.column(at)
        name, stated = chunk.path_in_schema, chunk.statistics
        if len(table) and (name == "time" or types.get(name) == pa.float64()):
            column = table[name].cast(pa.int64()) if name == "time" else table[name]
            low, high = (end.as_py() for end in pc.min_max(column).values())
            known = stated is not None and stated.has_min_max
            if (low, high) != ((stated.min_raw, stated.max_raw) if known else (None, None)):
                return False
            if name == "time" and not 0 <= low <= high <= MAX_TIME_NS:
                return False
    return True


def _regrouped(tables: Iterable[pa.Table]) -> Iterator[pa.Table]:
    """Whole row groups; if there are no rows at all, one empty table."""
    held, given = None, False
    for table in tables:
        held = table if held is None else pa.concat_tables([held, table])
        while len(held) >= ROW_GROUP_ROWS:
            yield held.slice(0, ROW_GROUP_ROWS)
            held, given = held.slice(ROW_GROUP_ROWS), True
    if held is not None and (len(held) or not given):
        yield held
