"""The recorder's journal: what is durable but not yet in Parquet, and the list of files that are.

SQLite notices neither a changed byte in a row nor the loss of its newest transactions. So every
row has a CRC, and a file beside the journal counts the rows that it has taken.
"""

import json
import sqlite3
import threading
import zlib
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from bus.messages.records import Row
from bus.plumbing.database import Database
from storage.archive.bookkeeping.ledger_file import Facts
from storage.archive.layout.manifest import JOURNAL

JOURNAL_VERSION = 1

SCHEMA = """
CREATE TABLE messages (id INTEGER PRIMARY KEY AUTOINCREMENT, subject TEXT, payload BLOB);
CREATE INDEX messages_by_subject ON messages (subject, id);
CREATE TABLE events (id INTEGER PRIMARY KEY AUTOINCREMENT, row TEXT);
CREATE TABLE facts (kind TEXT, key TEXT, value TEXT, PRIMARY KEY (kind, key)) WITHOUT ROWID;
CREATE TABLE moves (id INTEGER PRIMARY KEY, path TEXT, staged TEXT)
"""
# Added on opening, since a journal of the first release has no CRCs.
CRC_COLUMNS = tuple(f"ALTER TABLE {name} ADD COLUMN crc INTEGER" for name in ("messages", "events"))
CRC_KIND = " crc"  # after a kind: the facts that hold its CRCs
TAKEN = "SELECT total(seq) FROM sqlite_sequence"


def journal_path(root: Path, writer: str) -> Path:
    return root / JOURNAL / f"{writer}.sqlite"


def has_journal(root: Path, writer: str) -> bool:
    return journal_path(root, writer).exists()


def files_of_journal(path: Path) -> list[Path]:
    """In an order in which they can be deleted, with a kill at any point."""
    return [path.with_suffix(end) for end in (".count", ".sqlite", ".sqlite-wal", ".sqlite-shm")]


def rows_counted(path: Path) -> int | None:
    """The journal has taken at least this many messages and events, if that is known."""
    try:
        count, again = map(int, path.with_suffix(".count").read_bytes().split())
    except (OSError, ValueError):
        return None
    return count if count == again else None


def crc(*parts: str | bytes) -> int:
    value = 0
    for part in parts:
        value = zlib.crc32(part.encode() if isinstance(part, str) else part, value)
    return value


def event_of(text: bytes | None, stored_crc: object) -> Row | None:
    """None if the row is damaged."""
    if not text or stored_crc not in (None, crc(text)):
        return None
    try:
        row = json.loads(text)
        whole = isinstance(row["subject"], str) and 0 <= row["time"] < 2**63 and row["kind"]
    except (ValueError, KeyError, TypeError):
        return None
    return row if whole else None


@dataclass
class Change:
    """One step from the journal into Parquet. It happens whole or not at all."""

    facts: Facts = field(default_factory=dict)  # a value of None removes the fact
    moves: list[tuple[str, str | None]] = field(default_factory=list)  # staged None: delete path
    messages_upto: tuple[str, int] | None = None
    events_upto: int | None = None


class Journal:
    def __init__(self, path: Path) -> None:
        self._db = Database(path, "journal", JOURNAL_VERSION, SCHEMA)
        self._count_lock = threading.Lock()
        try:
            if "crc" not in (column[1] for column in self._db.query("PRAGMA table_info(events)")):
                self._add_crcs()
            self._count = path.with_suffix(".count").open("wb", buffering=0)
        except BaseException:
            self._db.close()
            raise
        self._note_count(self._db.query(TAKEN)[0][0])

    def _add_crcs(self) -> None:
        with self._db.transaction() as db:
            for statement in CRC_COLUMNS:
                db.execute(statement)
            for kind, key, value in db.execute("SELECT kind, key, value FROM facts").fetchall():
                _set_facts(db, {kind: {key: json.loads(value)}})

    def _note_count(self, rows: float) -> None:
        """After the commit and with no sync, so it may lag but is never ahead."""
        with self._count_lock, suppress(OSError, ValueError):
            self._count.seek(0)
            self._count.write(b"%19d\n" % rows * 2)

    def append(
        self,
        messages: Sequence[tuple[str, bytes]] = (),
        events: Iterable[Row] = (),
        links: Mapping[str, Any] | None = None,
    ) -> None:
        """Make messages and events durable, together with the sequence numbers they reach."""
        with self._db.transaction() as db:
            db.executemany(
                "INSERT INTO messages (subject, payload, crc) VALUES (?, ?, ?)",
                [(*message, crc(*message)) for message in messages],
            )
            db.executemany(
                "INSERT INTO events (row, crc) VALUES (?, ?)",
                [(text, crc(text)) for text in map(json.dumps, events)],
            )
            _set_facts(db, {"links": dict(links or {})})
            (rows,) = db.execute(TAKEN).fetchone()
        self._note_count(rows)

    def restore(self, messages: Iterable[tuple[int, str, bytes]]) -> None:
        """Take messages from another journal, in any order, under the numbers they had there."""
        with self._db.transaction() as db:
            db.executemany(
                "INSERT OR IGNORE INTO messages VALUES (?, ?, ?, ?)",
                ((number, name, data, crc(name, data)) for number, name, data in messages),
            )

    def commit(self, change: Change) -> None:
        with self._db.transaction() as db:
            _set_facts(db, change.facts)
            db.executemany("INSERT INTO moves (path, staged) VALUES (?, ?)", change.moves)
            if change.messages_upto:
                db.execute(
                    "DELETE FROM messages WHERE subject = ? AND id <= ?", change.messages_upto
                )
            if change.events_upto:
                db.execute("DELETE FROM events WHERE id <= ?", (change.events_upto,))

    def moves(self) -> list[tuple[str, str | None]]:
        """Renames and deletions that are committed but may not have been carried out."""
        return self._db.query("SELECT path, staged FROM moves ORDER BY id")

    def forget_moves(self) -> None:
        with self._db.transaction() as db:
            db.execute("DELETE FROM moves")

    def subjects_waiting(self) -> list[str]:
        return [subject for (subject,) in self._db.query("SELECT DISTINCT subject FROM messages")]

    def messages(self, subject: str, after: int, limit: int) -> list[tuple[int, bytes]]:
        """A message that fails its CRC comes as no bytes."""
        sql = (
            "SELECT id, CAST(payload AS BLOB), crc FROM messages "
            "WHERE subject = ? AND id > ? ORDER BY id LIMIT ?"
        )
        return [
            (number, data if data and stored in (None, crc(subject, data)) else b"")
            for number, data, stored in self._db.query(sql, subject, after, limit)
        ]

    def events(self) -> list[tuple[int, Row | None]]:
        """A damaged one comes as None."""
        rows = self._db.query("SELECT id, CAST(row AS BLOB), crc FROM events ORDER BY id")
        return [(number, event_of(text, stored)) for number, text, stored in rows]

    def facts(self, kind: str) -> dict[str, Any]:
        return {key: json.loads(value) for key, value in self.facts_as_json(kind)}

    def facts_as_json(self, kind: str) -> list[tuple[str, str]]:
        return self._db.query("SELECT key, value FROM facts WHERE kind = ?", kind)

    def close(self) -> None:
        self._db.close()
        with self._count_lock:
            self._count.close()


def _set_facts(db: sqlite3.Connection, facts: Facts) -> None:
    for kind, values in facts.items():
        for key, value in values.items():
            if value is None:
                sql = "DELETE FROM facts WHERE kind IN (?, ?) AND key = ?"
                db.execute(sql, (kind, kind + CRC_KIND, key))
            else:
                text = json.dumps(value)
                rows = (kind, key, text), (kind + CRC_KIND, key, str(crc(key, text)))
                db.executemany("INSERT OR REPLACE INTO facts VALUES (?, ?, ?)", rows)
