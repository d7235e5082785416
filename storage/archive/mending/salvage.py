"""Reading a journal with no trust in it: whether it is sound, and what can be saved if not."""

import json
import sqlite3
import struct
from collections.abc import Iterator
from contextlib import closing, suppress
from functools import cache
from pathlib import Path
from typing import Any

from bus.messages.records import Row
from bus.plumbing.database import DiskError
from bus.plumbing.errors import NewerFormatError
from storage.archive.bookkeeping import journal
from storage.archive.bookkeeping.ledger_file import KINDS, Facts, check_facts, is_inside

_NOT_DAMAGE = ("CANTOPEN", "FULL", "IOERR", "PERM", "BUSY", "LOCKED", "PROTOCOL")
_PROBES = 50_000  # rows asked for one by one, on either side of a page that cannot be read
_WAL_HEAD, _FRAME_HEAD = 32, 24
_LAYOUT = "SELECT type, name, tbl_name, sql FROM sqlite_master ORDER BY name"
# SQLite quotes damaged text in its errors, and Python fails to decode them.
_FAILURES = (sqlite3.Error, UnicodeDecodeError, MemoryError)


def read_only(path: Path) -> sqlite3.Connection:
    """Unlike any other connection, it leaves the log as it is when it closes."""
    return sqlite3.connect(f"{path.absolute().as_uri()}?mode=ro", uri=True, isolation_level=None)


class Salvage:
    """A journal that nobody is writing to. Close it when done."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.damaged = False
        counted = journal.rows_counted(path)
        self.cut_short = counted is None and _log_breaks_off(Path(f"{path}-wal"))
        try:
            self._db = read_only(path)
        except sqlite3.Error as error:
            raise DiskError(path, error) from None
        self._db.text_factory = bytes
        try:
            self._examine(counted)
        except BaseException:
            self.close()
            raise

    def _examine(self, counted: int | None) -> None:
        version = self._value("PRAGMA user_version") or 0
        if version > journal.JOURNAL_VERSION:
            raise NewerFormatError(f"The journal {self.path}", version, journal.JOURNAL_VERSION)
        layout = list(self._rows(_LAYOUT))
        self.facts: Facts = {kind: {} for kind in KINDS}
        self.facts_whole = self._blank = not (version or layout or self.damaged)
        if not self._blank:
            with self.path.open("rb") as file:
                logged = file.read(20)[18:] == b"\2\2"
            if not (logged and version == 1 and layout in _layouts()):
                self.damaged = True
            if self._value("PRAGMA integrity_check(1)") != b"ok":
                self.damaged = True
            if self.damaged:  # makes SQLite go on where the schema or the file's length is wrong
                self._value("PRAGMA writable_schema = ON")
            self._read_facts()
        self._has_crcs = len(list(self._rows("PRAGMA table_info(events)"))) > 2
        taken = 0 if self._blank else self._value(journal.TAKEN)
        self.cut_short |= taken is None or taken < (counted or 0)

    def close(self) -> None:
        self._db.close()

    def _rows(self, sql: str, *values: object) -> Iterator[Any]:
        """As many rows as can be read."""
        try:
            yield from self._db.execute(sql, values)
        except _FAILURES as error:
            name = getattr(error, "sqlite_errorname", "").removeprefix("SQLITE_")
            if name.startswith(_NOT_DAMAGE) and name != "IOERR_SHORT_READ":
                raise DiskError(self.path, error) from None
            self.damaged = True

    def _value(self, sql: str) -> Any:
        rows = list(self._rows(sql))
        return rows[0][0] if rows else None

    def _read_facts(self) -> None:
        columns = ", ".join(f"CAST({name} AS BLOB)" for name in ("kind", "key", "value"))
        rows = {(kind, key): v for kind, key, v in self._rows(f"SELECT {columns} FROM facts")}
        suffix = journal.CRC_KIND.encode()
        summed = any(kind and kind.endswith(suffix) for kind, _ in rows)
        good = 0
        for (kind, key), value in rows.items():
            with suppress(ValueError, KeyError, TypeError, AttributeError):
                if not summed or int(rows[kind + suffix, key]) == journal.crc(key, value):
                    self.facts[kind.decode()][key.decode()] = json.loads(value)
                    good += 1 + summed
        self.facts_whole = good == len(rows) and not self.damaged
        if rows and self.facts_whole:
            try:
                check_facts(self.facts)
            except ValueError:
                self.facts_whole = False
        self.facts_whole &= all(map(is_inside, self.facts["files"]))
        self.damaged |= not self.facts_whole or not self._moves_agree()

    def _moves_agree(self) -> bool:
        """A move has no CRC, but only a listed file is put in place, and only another deleted."""
        for path, staged in self._rows(
            "SELECT CAST(path AS BLOB), CAST(staged AS BLOB) FROM moves"
        ):
            name = (path or b"").decode(errors="replace")
            if not is_inside(name) or (name in self.facts["files"]) != (staged is not None):
                return False
            if staged is not None and not staged.isalnum():
                return False
        return True

    def _table(self, name: str, *columns: str) -> Iterator[Any]:
        """Each row that can be reached, from either end or by its number, with its CRC."""
        if self._blank:
            return
        fields = ", ".join(f"CAST({column} AS BLOB)" for column in columns)
        select = f"SELECT id, {fields}, {'crc' if self._has_crcs else 'NULL'} FROM {name}"
        seen: set[int] = set()

        def unseen(clause: str, *values: int) -> Iterator[Any]:
            for row in self._rows(f"{select} {clause}", *values):
                if isinstance(row[0], int) and row[0] not in seen:
                    seen.add(row[0])
                    yield row

        yield from unseen("ORDER BY id")
        if not self.damaged:
            return
        reached = max(seen, default=None)
        yield from unseen("ORDER BY id DESC")
        beyond = min((n for n in seen if reached is None or n > reached), default=None)
        above = range(0) if reached is None else range(reached + 1, reached + _PROBES)
        below = range(0) if beyond is None else range(max(beyond - _PROBES, 1), beyond)
        for number in {*above, *below}:
            if (reached or 0) < number < (beyond or 2**63):
                yield from unseen("WHERE id = ?", number)

    def messages(self) -> Iterator[tuple[int, bytes, bytes, object]]:
        """Number, subject, payload and CRC, as stored."""
        for number, subject, data, stored in self._table("messages", "subject", "payload"):
            yield number, subject or b"", data or b"", stored

    def events(self) -> tuple[list[Row], bool]:
        """The whole ones, and whether that is all of them."""
        was_damaged, self.damaged = self.damaged, False
        found = sorted(self._table("events", "row"), key=lambda row: row[0])
        rows = [row for _, text, stored in found if (row := journal.event_of(text, stored))]
        complete = not self.damaged and len(rows) == len(found)
        self.damaged |= was_damaged
        return rows, complete


@cache
def _layouts() -> list[list[Any]]:
    """What SQLite says of a journal's tables, without CRCs and with them."""
    with closing(sqlite3.connect(":memory:")) as db:
        db.text_factory = bytes
        layouts = []
        for script in (journal.SCHEMA, ";".join(journal.CRC_COLUMNS)):
            db.executescript(script)
            layouts.append(db.execute(_LAYOUT).fetchall())
        return layouts


def _log_breaks_off(path: Path) -> bool:
    """Whether SQLite would silently pass over a part of its log that was written whole.

    The layout and the checksum are those of sqlite.org/fileformat.html, section 4.
    """
    data = path.read_bytes() if path.is_file() else b""
    if len(data) < _WAL_HEAD:
        return bool(data)
    step = _FRAME_HEAD + int.from_bytes(data[8:12])
    order = ">" if data[3] & 1 else "<"
    sums = _log_sums(order, data[:24], (0, 0))
    if sums != struct.unpack_from(">2I", data, 24) or step % 8:
        return True
    broken = False
    for at in range(_WAL_HEAD, len(data) - step + 1, step):
        frame = data[at : at + step]
        stored = struct.unpack_from(">2I", frame, 16)
        ours, fits = frame[8:16] == data[16:24], False
        if not broken:
            fits = (sums := _log_sums(order, frame[:8] + frame[_FRAME_HEAD:], sums)) == stored
        broken |= not (ours and fits)
        if broken and (ours or fits) and any(frame[4:8]):  # the end of a transaction
            return True
        # Each restart of the log adds one to the first salt, and leaves older frames behind.
        age = (int.from_bytes(data[16:20]) - int.from_bytes(frame[8:12])) % 2**32
        if age > int.from_bytes(data[12:16]):
            return True
    # A kill can fall between a frame's head and its page, but nowhere else.
    return not broken and (len(data) - _WAL_HEAD) % step not in (0, _FRAME_HEAD)


def _log_sums(order: str, data: bytes, sums: tuple[int, int]) -> tuple[int, int]:
    first, second = sums
    for even, odd in struct.iter_unpack(f"{order}2I", data):
        first = (first + even + second) & 0xFFFFFFFF
        second = (second + odd + first) & 0xFFFFFFFF
    return first, second
