"""The SQLite set-up that the outbox and the journal share: durable, versioned, one owner."""

import errno
import sqlite3
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from bus.plumbing.errors import BreathlineError, NewerFormatError

_WAL_PAGES = 250  # 1 MB; fewer cost more syncs, and more need more room on a full disk
_WAL_LIMIT_BYTES = 8 << 20
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, None)


class DiskError(BreathlineError):
    """A write failed, most often for want of space. What was committed before is intact."""

    def __init__(self, path: Path, cause: object) -> None:
        remedy = "Free some space on that disk."
        if isinstance(cause, PermissionError):
            remedy = "Close any other program that has its files open, and check your rights."
        elif isinstance(cause, OSError) and cause.errno not in _NO_ROOM:
            remedy = "Check that the disk is still there and can be written to."
        elif getattr(cause, "sqlite_errorname", "").startswith(("SQLITE_READONLY", "SQLITE_BUSY")):
            remedy = "Close any other program that has it open, and check your rights."
        why = getattr(cause, "strerror", None) or cause
        super().__init__(f"Cannot write to {path}: {why}. {remedy}")


class Database:
    """One connection that any thread may use, a transaction at a time."""

    def __init__(self, path: Path, what: str, version: int, schema: str) -> None:
        self.path = path
        self._lock = threading.Lock()
        with self._explained():
            self._db = sqlite3.connect(path, isolation_level=None, check_same_thread=False)
            try:
                self._prepare(what, version, schema)
            except BaseException:
                self._db.close()
                raise

    def _prepare(self, what: str, version: int, schema: str) -> None:
        found = self._db.execute("PRAGMA user_version").fetchone()[0]
        if found > version:
            raise NewerFormatError(f"The {what} {self.path}", found, version)
        if not found:
            self._db.execute("PRAGMA auto_vacuum = INCREMENTAL")
        self._db.execute("PRAGMA journal_mode = WAL")
        self._db.execute("PRAGMA synchronous = FULL")
        self._db.execute(
            "PRAGMA fullfsync = ON"
        )  # on macOS, a plain sync stops at the drive's cache
        self._db.execute("PRAGMA secure_delete = OFF")  # or deleting would need as much room again
        self._db.execute(f"PRAGMA wal_autocheckpoint = {_WAL_PAGES}")
        self._db.execute(f"PRAGMA journal_size_limit = {_WAL_LIMIT_BYTES}")
        if not found:
            self._db.executescript(f"BEGIN; {schema}; PRAGMA user_version = {version}; COMMIT")

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.OperationalError as error:
            raise DiskError(self.path, error) from None
        except sqlite3.DatabaseError as error:
            if type(error) is not sqlite3.DatabaseError:
                raise
            raise BreathlineError(
                f"{self.path} is damaged ({error}). A journal is rebuilt when the same command is "
                "run again. For an outbox, use another one; `sqlite3 FILE .recover` may save this."
            ) from None

    @contextmanager
    def transaction(self) -> Iterator[sqlite3.Connection]:
        """All or nothing, and on the disk when the block ends."""
        with self._lock, self._explained():
            self._db.execute("BEGIN")
            try:
                yield self._db
                self._db.execute("COMMIT")
            except BaseException:
                if self._db.in_transaction:
                    self._db.execute("ROLLBACK")
                with suppress(sqlite3.Error):  # lets the next try reuse the log's space
                    self._db.execute("PRAGMA wal_checkpoint(RESTART)")
                raise

    def query(self, sql: str, *values: object) -> list[Any]:
        with self._lock, self._explained():
            return self._db.execute(sql, values).fetchall()

    def limit_growth(self, by_bytes: int | None) -> None:
        """Beyond that, only the space of deleted rows is used. None lifts the limit."""
        (pages,), (size,) = self.query("PRAGMA page_count") + self.query("PRAGMA page_size")
        limit = 2**30 if by_bytes is None else pages + by_bytes // size
        self.query(f"PRAGMA max_page_count = {limit}")
        with suppress(DiskError):
            self.query("PRAGMA wal_checkpoint(RESTART)")

    def shrink(self) -> None:
        """Give the space of deleted rows back to the disk."""
        with self._lock, self._explained():
            self._db.executescript("PRAGMA incremental_vacuum")

    def close(self) -> None:
        with self._lock:
            self._db.close()
