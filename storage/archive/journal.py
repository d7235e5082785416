"""The recorder's journal: what is durable but not yet in Parquet, and the list of files that are.

Between recordings the same bookkeeping rests in `ledger/<writer>.json`, and there is no journal.
"""

import json
import sqlite3
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from bus.database import Database
from bus.records import Row

JOURNAL_VERSION = 1

_SCHEMA = """
CREATE TABLE messages (id INTEGER PRIMARY KEY AUTOINCREMENT, subject TEXT, payload BLOB);
CREATE INDEX messages_by_subject ON messages (subject, id);
CREATE TABLE events (id INTEGER PRIMARY KEY AUTOINCREMENT, row TEXT);
CREATE TABLE facts (kind TEXT, key TEXT, value TEXT, PRIMARY KEY (kind, key)) WITHOUT ROWID;
CREATE TABLE moves (id INTEGER PRIMARY KEY, path TEXT, staged TEXT)
"""

# By kind and key: `files` by path; `subjects`, `links` and `cursors` by subject; `writer`.
Facts = dict[str, dict[str, Any]]


@dataclass
class Change:
    """One step from the journal into Parquet. It happens whole or not at all."""

    facts: Facts = field(default_factory=dict)  # a value of None removes the fact
    moves: list[tuple[str, str | None]] = field(default_factory=list)  # staged None: delete path
    messages_upto: tuple[str, int] | None = None
    events_upto: int | None = None


class Journal:
    def __init__(self, path: Path) -> None:
        self._db = Database(path, "journal", JOURNAL_VERSION, _SCHEMA)

    def append(
        self,
        messages: Sequence[tuple[str, bytes]] = (),
        events: Iterable[Row] = (),
        links: Mapping[str, Any] | None = None,
    ) -> None:
        """Make messages and events durable, together with the sequence numbers they reach."""
        with self._db.transaction() as db:
            db.executemany("INSERT INTO messages (subject, payload) VALUES (?, ?)", messages)
            db.executemany(
                "INSERT INTO events (row) VALUES (?)", [(json.dumps(e),) for e in events]
            )
            _set_facts(db, {"links": dict(links or {})})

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
        sql = "SELECT id, payload FROM messages WHERE subject = ? AND id > ? ORDER BY id LIMIT ?"
        return self._db.query(sql, subject, after, limit)

    def events(self) -> list[tuple[int, Row]]:
        rows = self._db.query("SELECT id, row FROM events ORDER BY id")
        return [(number, json.loads(row)) for number, row in rows]

    def facts(self, kind: str) -> dict[str, Any]:
        rows = self._db.query("SELECT key, value FROM facts WHERE kind = ?", kind)
        return {key: json.loads(value) for key, value in rows}

    def close(self) -> None:
        self._db.close()


def _set_facts(db: sqlite3.Connection, facts: Facts) -> None:
    for kind, values in facts.items():
        gone = [(kind, key) for key, value in values.items() if value is None]
        kept = [(kind, k, json.dumps(value)) for k, value in values.items() if value is not None]
        db.executemany("DELETE FROM facts WHERE kind = ? AND key = ?", gone)
        db.executemany("INSERT OR REPLACE INTO facts VALUES (?, ?, ?)", kept)
