"""How the archive's Parquet files are encoded."""

from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from storage.archive.schema import SIGNAL_SCHEMA

ROW_GROUP_ROWS = 65_536  # a reader holds one group a channel; larger ones compress a little better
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


def write_parquet(target: Any, tables: Iterable[pa.Table]) -> int:
    """Write one or more tables of one schema to a path or an open file. Returns the rows."""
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
    return rows


def open_parquet(source: Any) -> pq.ParquetFile:
    return pq.ParquetFile(source, page_checksum_verification=True)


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
