"""Results that were computed again, put in place of those that the operator was shown.

It is one change of the ledger, so after a kill either all of it is there or none. New rows wait in
scratch files meanwhile, and the tables pass through memory a row group at a time.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from bus.messages.records import Row
from bus.messages.tables import SHOWN
from bus.plumbing.errors import BreathlineError
from storage.archive.bookkeeping.journal import Change
from storage.archive.bookkeeping.ledger import Ledger, is_whole
from storage.archive.bookkeeping.ledger_file import FILLED, by_folder, inside, unanalysed
from storage.archive.bookkeeping.repeats import Held
from storage.archive.layout.manifest import signal_of, table_folder
from storage.archive.layout.parquet import write_parquet
from storage.archive.layout.schema import rows_to_table, table_to_rows
from storage.archive.writing.compaction import as_one, groups_of, schema_across

_COMPUTED = ("vitals", "heart", "beats")  # and any other table to which the graph gives a row
_HELD_ROWS = 20_000  # of one table in memory


class Revised:
    """One subject's new results, and what changes among their events."""

    def __init__(self, scratch: Callable[[], Path], shown_before: list[Row]) -> None:
        self.shown_before = shown_before  # the events that earlier closings displaced
        self.events: list[Row] = []  # to be added
        self.dropped: list[Row] = []
        self.shown: list[Row] = []  # those of the dropped that stay on record
        self.position_s = 0  # how far the results reach
        self.files: dict[str, dict[Path, int]] = {name: {} for name in _COMPUTED}  # their rows
        self._scratch = scratch
        self._waiting: dict[str, list[Row]] = {}

    def add(self, rows: Mapping[str, Iterable[Row]], most: int = _HELD_ROWS) -> None:
        for table, new in rows.items():
            self._waiting.setdefault(table_folder(table), []).extend(new)
        for table, waiting in self._waiting.items():
            if len(waiting) > most:
                count = write_parquet(path := self._scratch(), [rows_to_table(table, waiting)])
                self.files.setdefault(table, {})[path] = count
                waiting.clear()


class Revision:
    """`subjects` are those with filled samples that are not analysed yet."""

    def __init__(self, ledger: Ledger, change: Change, archive_id: str) -> None:
        self._ledger, self._change, self._note = ledger, change, {"archive": archive_id}
        self._files = ledger.files()
        self._folders = by_folder(self._files)
        self._revised: dict[str, Revised] = {}
        self.subjects = unanalysed(self._files)
        for folder in self._folders:
            if not signal_of(folder) and folder != "packets":
                self._check(folder)
        groups = groups_of(self._places(f"{SHOWN}events"))
        self._shown_events = [row for group in groups for row in table_to_rows(group)]

    def _check(self, folder: str) -> None:
        """Results from what is left would take the place of better ones, for good."""
        for path, entry in self._folders[folder].items():
            if not is_whole(self._ledger.root, path, entry):
                raise BreathlineError(
                    f"{path} is damaged or missing. Restore it from a copy, or let `breathline "
                    "reprocess` analyse the rest."
                )

    def _places(self, folder: str) -> list[Path]:
        return [inside(self._ledger.root, path) for path in self._folders.get(folder, ())]

    def _signals(self, subject: str) -> list[str]:
        return [folder for folder in self._folders if (signal_of(folder) or ("",))[0] == subject]

    @contextmanager
    def of(self, subject: str) -> Iterator[Revised]:
        """If the block raises, this subject's rows stay as they are."""
        for folder in self._signals(subject):
            self._check(folder)
        shown = [row for row in self._shown_events if row["subject"] == subject]
        yield (revised := Revised(self._ledger.scratch, shown))
        revised.add({}, most=0)
        self._revised[subject] = revised

    def finish(self) -> None:
        if not self._revised:
            return
        for table in dict.fromkeys(name for own in self._revised.values() for name in own.files):
            self._replace_results(table)
        self._replace_events()
        facts, cursors = self._change.facts, self._ledger.journal.facts("cursors")
        for subject, revised in self._revised.items():
            for folder in self._signals(subject):
                for path, entry in self._folders[folder].items():
                    if FILLED in entry:
                        facts["files"][path] = {k: v for k, v in entry.items() if k != FILLED}
            # The memo stays the live graph's: it knows which of its alerts are open.
            cursor = cursors.get(subject, {"position_s": 0, "memo": {}})
            position_s = max(cursor["position_s"], revised.position_s)
            facts.setdefault("cursors", {})[subject] = {**cursor, "position_s": position_s}

    def _replace_results(self, table: str) -> None:
        owners = {
            name: own.files[table] for name, own in self._revised.items() if table in own.files
        }
        new = {path: rows for files in owners.values() for path, rows in files.items()}
        names, old = pa.array(list(owners), pa.string()), self._places(table)

        def rows_of(theirs: bool) -> Iterator[pa.Table]:
            for group in groups_of(old):
                yield group.filter(pc.equal(pc.is_in(group["subject"], names), theirs))

        # Up to where an earlier closing has put rows on record, the table's own were never shown.
        reached = Held(self._ledger.root, self._files).reached(SHOWN + table, 0)
        shown = filter(len, (_later(group, reached) for group in rows_of(theirs=True)))
        if (first := next(shown, None)) is not None:
            rows = as_one(schema_across(table, old), chain([first], shown), self._count(table))
            self._ledger.add_file(self._change, SHOWN + table, rows, self._note)
        self._rewrite(table, rows_of(theirs=False), new)

    def _replace_events(self) -> None:
        everyone = self._revised.values()
        dropped = {_identity(row) for own in everyone for row in own.dropped}
        kept = (
            group.filter(pa.array([_identity(r) not in dropped for r in table_to_rows(group)]))
            for group in filter(len, groups_of(self._places("events")))
        )
        new = rows_to_table("events", [row for own in everyone for row in own.events])
        count = write_parquet(path := self._ledger.scratch(), [new])
        self._rewrite("events", kept, {path: count})
        if shown := [row for own in everyone for row in own.shown]:
            table = rows_to_table("events", shown)
            self._ledger.add_file(self._change, f"{SHOWN}events", [table], self._note)

    def _count(self, table: str) -> int:
        return sum(entry["rows"] for entry in self._folders.get(table, {}).values())

    def _rewrite(self, table: str, kept: Iterable[pa.Table], new: Mapping[Path, int]) -> None:
        """As one file that names those it replaces, which readers and a rebuild go by."""
        old = self._places(table)
        schema, parts = schema_across(table, [*old, *new]), chain(kept, groups_of(new))
        rows = as_one(schema, parts, self._count(table) + sum(new.values()))
        note = {**self._note, "replaces": [path.name for path in old]}
        self._ledger.add_file(self._change, table, rows, note)
        for path in self._folders.get(table, ()):
            self._ledger.drop_file(self._change, path)


def _identity(row: Row) -> tuple[Any, ...]:
    return tuple(row[name] for name in ("subject", "time", "kind", "key", "state", "text"))


def _later(group: pa.Table, reached: Mapping[tuple[Any, Any], int]) -> pa.Table:
    if not reached or not len(group):
        return group
    rows = table_to_rows(group)
    later = [row["time"] > reached.get((row["subject"], row.get("source")), -1) for row in rows]
    return group.filter(pa.array(later))
