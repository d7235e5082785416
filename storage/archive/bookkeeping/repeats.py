"""Telling what an archive holds already, after a rebuild has put that in doubt."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from bus.messages.records import Block, Row, Times
from storage.archive.bookkeeping.ledger_file import by_folder, inside
from storage.archive.layout.parquet import UNREADABLE, open_parquet, samples_of
from storage.archive.layout.schema import table_to_rows

_IDENTITY = ("subject", "time", "source", "kind", "key", "state", "text", "data")


def first_times(time_ns: Any, values: Any) -> NDArray[np.bool_]:
    """For each sample, whether no earlier one has both its time and its value."""
    order = np.lexsort((values, time_ns))
    first = np.ones(len(order), bool)
    first[order[1:]] = (np.diff(time_ns[order]) != 0) | (values[order[1:]] != values[order[:-1]])
    return first


def identity(row: Row) -> tuple[Any, ...]:
    if row.get("kind") == "alert":  # computed again, it may come a moment apart and reworded
        return row["subject"], "alert", row.get("key"), row.get("state")
    return tuple(str(row.get(name) or "") for name in _IDENTITY)


def distinct(table: pa.Table) -> pa.Table:
    """A table that is sorted by subject and time, with each row once."""
    times = table["time"].cast(pa.int64()).to_numpy()
    tied = np.flatnonzero(np.diff(times) == 0)
    suspects = np.union1d(tied, tied + 1)
    keep, seen = np.ones(len(table), bool), set()
    for at, row in zip(suspects, table_to_rows(table.take(suspects)), strict=True):
        keep[at] = (key := (row["time"], identity(row))) not in seen
        seen.add(key)
    return table.filter(keep)


class Held:
    """The listed files, to compare new rows with."""

    def __init__(self, root: Path, files: Mapping[str, Any]) -> None:
        self._root = root
        self.folders = by_folder(files)
        self.places: dict[str, Path] = {}  # of files that are not in their place yet

    def _groups(self, folder: str, first_ns: int, last_ns: int = 2**63) -> Iterator[pa.Table]:
        for path, entry in self.folders.get(folder, {}).items():
            if entry.get("last_ns", first_ns) < first_ns or entry.get("first_ns", 0) > last_ns:
                continue
            place = self.places.get(path) or inside(self._root, path)
            with suppress(*UNREADABLE), open_parquet(place) as file:
                at = file.schema_arrow.get_field_index("time")
                for number in range(file.num_row_groups):
                    times = file.metadata.row_group(number).column(at).statistics
                    known = times is not None and times.has_min_max
                    if not known or (times.max_raw >= first_ns and times.min_raw <= last_ns):
                        yield file.read_row_group(number, use_threads=False)

    def times(self, folder: str, first_ns: int, last_ns: int) -> Iterator[Times]:
        """Of a signal's samples in this stretch and around it, a row group at a time."""
        return (samples_of(group)[0] for group in self._groups(folder, first_ns, last_ns))

    def new_samples(self, folder: str, time_ns: Any, values: Any) -> NDArray[np.bool_]:
        held = [samples_of(g) for g in self._groups(folder, int(time_ns.min()), int(time_ns.max()))]
        columns = (np.concatenate(parts) for parts in zip(*held, (time_ns, values), strict=True))
        return first_times(*columns)[-len(time_ns) :]

    def new_block(self, folder: str, block: Block) -> Block:
        return block[self.new_samples(folder, block.time_ns, block.values)]

    def new_rows(self, folder: str, rows: Sequence[Row]) -> list[bool]:
        """For each row, whether it is neither held nor earlier among these."""
        times = [row["time"] for row in rows]
        stretch = (0,) if folder == "events" else (min(times, default=0), max(times, default=0))
        seen = {identity(r) for g in self._groups(folder, *stretch) for r in table_to_rows(g)}
        new = []
        for key in map(identity, rows):
            new.append(key not in seen)
            seen.add(key)
        return new

    def later_rows(self, folder: str, rows: Iterable[Row], from_ns: int) -> list[Row]:
        """Results computed again need not equal the held ones, so those count by their time."""
        reached = self.reached(folder, from_ns)
        return [r for r in rows if r["time"] > reached.get((r["subject"], r.get("source")), -1)]

    def reached(self, folder: str, from_ns: int) -> dict[tuple[Any, Any], int]:
        """The time of the last row, by subject and source."""
        reached: dict[tuple[Any, Any], int] = {}
        for group in self._groups(folder, from_ns):
            keys = [name for name in ("subject", "source") if name in group.column_names]
            times = group.select(keys).append_column("ns", group["time"].cast(pa.int64()))
            for row in times.group_by(keys).aggregate([("ns", "max")]).to_pylist():
                key = row["subject"], row.get("source")
                reached[key] = max(reached.get(key, 0), row["ns_max"])
        return reached
