"""Rows as Arrow tables, with the same column types in every file."""

from collections.abc import Sequence
from typing import Any

import pyarrow as pa

from bus.messages.records import NS, Event, Packet, Row
from bus.messages.tables import SHOWN, TABLES
from bus.plumbing.limits import MAX_TIME_NS

TIME = pa.timestamp("ns", "UTC")
SIGNAL_SCHEMA = pa.schema([("time", TIME), ("value", pa.float64())])
_TYPES = {"text": pa.string(), "time": TIME, "number": pa.float64(), "bytes": pa.binary()}


def schema_of(table: str) -> pa.Schema:
    """The fixed columns of a table. One that a user's node fills has `subject` and `time`."""
    columns = TABLES.get(table.removeprefix(SHOWN), {"subject": "text", "time": "time"})
    return pa.schema([(name, _TYPES[kind]) for name, kind in columns.items()])


def rows_to_table(table: str, rows: Sequence[Row]) -> pa.Table:
    """The fixed columns, then any that nodes added: as numbers, flags or lists, or else as text."""
    schema = schema_of(table)
    columns = {f.name: _fixed([row.get(f.name) for row in rows], f.type) for f in schema}
    names: dict[str, None] = {}
    for keys in dict.fromkeys(tuple(row) for row in rows):
        names.update(dict.fromkeys(keys))
    for name in names:
        if name not in columns:
            columns[str(name)] = _added([row.get(name) for row in rows])
    return pa.table(columns)


def _fixed(values: list[Any], kind: pa.DataType) -> pa.Array:
    try:
        return pa.array(values, kind, from_pandas=True)
    except (pa.ArrowException, OverflowError, UnicodeError):
        # A node's wrong value costs its own cell, never the rows around it.
        if len(values) == 1:
            return pa.nulls(1, kind)
        return pa.concat_arrays([_fixed([value], kind) for value in values])


def _added(values: list[Any]) -> pa.Array:
    try:
        column = pa.array(values, from_pandas=True)
        if pa.types.is_integer(column.type) or pa.types.is_floating(column.type):
            return column.cast(pa.float64(), safe=False)
        if column.type in (pa.null(), pa.bool_(), pa.string(), pa.list_(pa.float64())):
            return column
    except (pa.ArrowException, OverflowError, UnicodeError):
        pass
    return _fixed([None if value is None else str(value) for value in values], pa.string())


def common_schema(schemas: Sequence[pa.Schema]) -> pa.Schema:
    """All columns of these schemas. One whose type differs between them becomes text."""
    types: dict[str, pa.DataType] = {}
    for field in (field for schema in schemas for field in schema):
        known = types.setdefault(field.name, field.type)
        if known == pa.null():
            types[field.name] = field.type
        elif field.type not in (known, pa.null()):
            types[field.name] = pa.string()
    return pa.schema(types.items())


def conform(table: pa.Table, schema: pa.Schema) -> pa.Table:
    """The table with the columns of a schema that `common_schema` made from its own."""
    if table.schema == schema:
        return table
    columns = []
    for field in schema:
        if field.name not in table.column_names:
            columns.append(pa.nulls(len(table), field.type))
        elif (column := table[field.name]).type in (field.type, pa.null()):
            columns.append(column.cast(field.type))
        else:
            texts = [None if value is None else str(value) for value in column.to_pylist()]
            columns.append(pa.array(texts, pa.string()))
    return pa.table(columns, schema=schema)


def table_to_rows(table: pa.Table) -> list[Row]:
    """Rows as nodes make them, with `time` in nanoseconds."""
    at = table.schema.get_field_index("time")
    rows: list[Row] = table.set_column(at, "time", table["time"].cast(pa.int64())).to_pylist()
    return rows


def event_row(subject: str, event: Event, origin_ns: int | None) -> Row:
    return {
        "subject": subject,
        "time": event.time_ns,
        "time_s": None if origin_ns is None else (event.time_ns - origin_ns) / 1e9,
        "kind": event.kind,
        "text": event.text,
        "key": event.key,
        "state": event.state,
        "duration_s": event.duration_s,
        "value": event.value,
        "severity": event.severity or None,
    }


def row_event(row: Row) -> Event:
    kind, text, key, state = (row.get(name) or "" for name in ("kind", "text", "key", "state"))
    numbers = duration_of(row), row.get("value")
    return Event(row["time"], kind, text, key, state, *numbers, row.get("severity") or "")


def duration_of(row: Row) -> float | None:
    """An event's duration, unless it is an impossible one, which the first release let in."""
    duration_s: float | None = row.get("duration_s")
    return duration_s if 0 <= (duration_s or 0) <= (MAX_TIME_NS - row["time"]) / NS else None


def packet_row(subject: str, packet: Packet) -> Row:
    return {
        "subject": subject,
        "time": packet.time_ns,
        "device": packet.device,
        "source": packet.source,
        "data": packet.data,
        "error": packet.error,
    }
