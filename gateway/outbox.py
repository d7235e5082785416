"""The gateway's messages on disk, from when they are made until the recorder confirms them."""

import uuid
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from filelock import FileLock, Timeout

from bus.database import Database
from bus.errors import InputError

OUTBOX_VERSION = 1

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
                if db.execute("SELECT id FROM outbox").fetchone() is None:
                    db.execute("INSERT INTO outbox VALUES (?)", (uuid.uuid4().hex[:12],))
                self.id: str = db.execute("SELECT id FROM outbox").fetchone()[0]
        except BaseException:
            self._lock.release()
            raise

    def streams(self) -> list[Stream]:
        rows = self._db.query("SELECT * FROM streams")
        return [Stream(subject, id_, bool(live), *rest) for subject, id_, live, *rest in rows]

    def commit(self, updates: Sequence[Update]) -> None:
        """Add new messages and drop confirmed ones, for any number of packs in one write."""
        with self._db.transaction() as db:
            for stream, payloads, replaces in updates:
                db.execute(
                    "DELETE FROM messages WHERE subject = ? AND seq <= ?",
                    (stream.subject, 2**62 if replaces else stream.confirmed),
                )
                numbered = enumerate(payloads, stream.last - len(payloads) + 1)
                db.executemany(
                    "INSERT INTO messages VALUES (?, ?, ?)",
                    [(stream.subject, seq, payload) for seq, payload in numbered],
                )
                db.execute("INSERT OR REPLACE INTO streams VALUES (?, ?, ?, ?, ?, ?)", stream)

    def read(self, subject: str, after: int, limit: int) -> list[bytes]:
        sql = "SELECT payload FROM messages WHERE subject = ? AND seq > ? ORDER BY seq LIMIT ?"
        return [payload for (payload,) in self._db.query(sql, subject, after, limit)]

    def shrink(self) -> None:
        self._db.shrink()

    def close(self) -> None:
        self._db.close()
        self._lock.release()
