"""The gateway's messages on disk, from when they are made until the recorder confirms them."""

import contextlib
import random
import shutil
import sqlite3
import uuid
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from filelock import FileLock, Timeout

from bus.plumbing.database import Database, DiskError
from bus.plumbing.errors import InputError

OUTBOX_VERSION = 1

_RESERVE_BYTES = 4 << 20  # deleting needs room too: for SQLite's log, and to empty it

_SCHEMA = """
CREATE TABLE outbox (id TEXT);
CREATE TABLE streams (
    subject TEXT PRIMARY KEY, stream TEXT, live INTEGER, last INTEGER, confirmed INTEGER, state TEXT
);
CREATE TABLE messages (subject TEXT, seq INTEGER, payload BLOB, UNIQUE (subject, seq))
"""


class Stream(NamedTuple):
    """The outbox holds this subject's messages after `confirmed`, up to `last`."""

    subject: str
    id: str
    live: bool
    last: int
    confirmed: int
    state: str  # the pack's, as JSON


class Update(NamedTuple):
    stream: Stream
    payloads: Sequence[bytes]  # new messages; the last one is number `stream.last`
    replaces: bool  # the subject's earlier stream is dropped


def unused(folder: Path) -> FileLock:
    """Entering it raises Timeout if a gateway has this outbox."""
    return FileLock(folder / "outbox.lock", timeout=0)


def unconfirmed(folder: Path) -> int:
    """The messages in an outbox that no gateway is using."""
    with contextlib.suppress(OSError, Timeout, sqlite3.Error):
        if (path := folder / "outbox.sqlite").is_file():
            with unused(folder), contextlib.closing(sqlite3.connect(path)) as db:
                return int(db.execute("SELECT total(last - confirmed) FROM streams").fetchone()[0])
    return 0


class Outbox:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        try:
            folder.mkdir(parents=True, exist_ok=True)
            self._lock = FileLock(folder / "outbox.lock", thread_local=False)
            self._lock.acquire(timeout=1)
        except Timeout:
            raise InputError(
                f"Another gateway is using the outbox {folder}. Stop it, or give this one its own "
                "[gateway] outbox."
            ) from None
        except OSError as error:
            raise InputError(
                f"Cannot use {folder} as the outbox: {error.strerror}. Change [gateway] outbox."
            ) from None
        try:
            self._db = Database(folder / "outbox.sqlite", "outbox", OUTBOX_VERSION, _SCHEMA)
            with self._db.transaction() as db:
                db.execute("CREATE TABLE IF NOT EXISTS facts (name TEXT PRIMARY KEY, value TEXT)")
                if db.execute("SELECT id FROM outbox").fetchone() is None:
                    db.execute("INSERT INTO outbox VALUES (?)", (uuid.uuid4().hex[:12],))
                self.id: str = db.execute("SELECT id FROM outbox").fetchone()[0]
        except BaseException:
            self._lock.release()
            raise
        self._reserve, self._cramped = folder / "reserve", False
        self._take_reserve()

    def _take_reserve(self) -> bool:
        try:
            if shutil.disk_usage(self.folder).free > 2 * _RESERVE_BYTES:
                self._reserve.write_bytes(random.randbytes(_RESERVE_BYTES))  # does not compress
                return True
        except OSError:
            self._reserve.unlink(missing_ok=True)
        return False

    def streams(self) -> list[Stream]:
        rows = self._db.query("SELECT * FROM streams")
        return [Stream(subject, id_, bool(live), *rest) for subject, id_, live, *rest in rows]

    def fact(self, name: str) -> str:
        rows = self._db.query("SELECT value FROM facts WHERE name = ?", name)
        return str(rows[0][0]) if rows else ""

    def set_facts(self, facts: Mapping[str, str]) -> None:
        with self._db.transaction() as db:
            db.executemany("INSERT OR REPLACE INTO facts VALUES (?, ?)", facts.items())

    def commit(self, updates: Sequence[Update]) -> None:
        """Add new messages and drop confirmed ones, for any number of packs in one write.

        On a full disk it raises DiskError, but still drops what is confirmed: the reserve makes
        room for that, and new messages then take the place of old ones.
        """
        if self._cramped and self._take_reserve():
            self._cramped = False
            self._db.limit_growth(None)
        try:
            self._write(updates)
        except DiskError:
            if not self._cramped:
                self._cramped = True
                self._reserve.unlink(missing_ok=True)
                self._db.limit_growth(_RESERVE_BYTES // 4)
            with self._db.transaction() as db:
                for stream in (update.stream for update in updates if not update.replaces):
                    place = stream.confirmed, stream.subject
                    db.execute("DELETE FROM messages WHERE seq <= ? AND subject = ?", place)
                    db.execute("UPDATE streams SET confirmed = ? WHERE subject = ?", place)
            raise

    def _write(self, updates: Sequence[Update]) -> None:
        done = [(s.subject, 2**62 if replaces else s.confirmed) for s, _, replaces in updates]
        new = [
            (stream.subject, seq, payload)
            for stream, payloads, _ in updates
            for seq, payload in enumerate(payloads, stream.last - len(payloads) + 1)
        ]
        streams = [update.stream for update in updates]
        with self._db.transaction() as db:
            db.executemany("DELETE FROM messages WHERE subject = ? AND seq <= ?", done)
            db.executemany("INSERT INTO messages VALUES (?, ?, ?)", new)
            db.executemany("INSERT OR REPLACE INTO streams VALUES (?, ?, ?, ?, ?, ?)", streams)

    def read(self, subject: str, after: int, limit: int) -> list[bytes]:
        sql = "SELECT payload FROM messages WHERE subject = ? AND seq > ? ORDER BY seq LIMIT ?"
        return [payload for (payload,) in self._db.query(sql, subject, after, limit)]

    def shrink(self) -> None:
        self._db.shrink()

    def close(self) -> None:
        self._db.close()
        self._reserve.unlink(missing_ok=True)
        self._lock.release()
