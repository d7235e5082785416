"""One writer's hold on an archive: its lock, its journal, and its files with their checksums.

A file enters the archive in three steps: it is written and synced under `journal/`, one
transaction lists it and drops what it replaces, and it is renamed into place. After a kill at any
point, `settle` finishes what was committed and discards what was not. So a reader never sees a
half-written file, nor a row twice.
"""

import logging
import shutil
import time
import uuid
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import pyarrow as pa
from filelock import FileLock, Timeout

from bus.plumbing import durable
from bus.plumbing.database import DiskError
from bus.plumbing.errors import InputError
from bus.plumbing.limits import MAX_TIME_NS
from storage.archive.bookkeeping.journal import Change, Journal, journal_path
from storage.archive.bookkeeping.ledger_file import (
    FILLED,
    KINDS,
    author_of,
    growing_ledger_bytes,
    inside,
    is_inside,
    last_number,
    ledger_bytes,
    ledger_path,
    read_ledger,
)
from storage.archive.layout.manifest import DAMAGED, JOURNAL, aside_path
from storage.archive.layout.parquet import note_of, open_parquet, time_range, write_parquet
from storage.archive.mending.rebuild import make_sound, remove_journal

log = logging.getLogger("breathline.storage")

# A crowd's list of files is too long to write out at every flush. Beyond this many, it waits for
# so long a file, which keeps its cost for each second the same however long the day gets.
_LONG_LIST, _WAIT_A_FILE_S = 10_000, 0.001


class ArchiveBusy(InputError):
    def __init__(self, root: Path) -> None:
        super().__init__(
            f"A recorder is already writing to {root}. Stop it first, or use another archive."
        )


def is_locked(root: Path, writer: str) -> bool:
    if not (lock := root / JOURNAL / f"{writer}.lock").exists():
        return False
    try:
        with FileLock(lock, timeout=0.3):
            return False
    except Timeout:
        return True
    except OSError:  # on a disk that cannot be written to, nobody records
        return False


def entry_of(path: Path, rows: int) -> dict[str, Any]:
    """What the ledger says of a file."""
    entry = {"sha256": durable.checksum(path), "bytes": path.stat().st_size, "rows": rows}
    with open_parquet(path) as file:
        times = time_range(file)
        if note_of(file).get(FILLED):
            entry[FILLED] = True
    if times and 0 <= times[0] <= times[1] <= MAX_TIME_NS:
        entry["first_ns"], entry["last_ns"] = times
    return entry


def is_whole(root: Path, path: str, entry: Mapping[str, Any]) -> bool:
    try:
        return bool(durable.checksum(inside(root, path)) == entry["sha256"])
    except OSError:
        return False


def set_aside(root: Path, path: str) -> None:
    """Other programs would read a surplus file, and refuse the whole table of a damaged one."""
    aside = inside(root, aside_path(path))
    durable.make_folder(aside.parent)
    inside(root, path).replace(aside)


def parquet_files(root: Path) -> list[str]:
    """All that other programs would take for a part of a table."""
    found = (path.relative_to(root) for path in root.glob("*/**/*.parquet"))
    return sorted(
        path.as_posix()
        for path in found
        if path.parts[0] not in (JOURNAL, DAMAGED) and not path.name.startswith((".", "_"))
    )


@contextmanager
def writing_to(path: Path) -> Iterator[None]:
    """Turns the operating system's failure to write into a DiskError."""
    try:
        yield
    except OSError as error:
        raise DiskError(path, error) from None


class Ledger:
    """Holds the lock until `release`. Only `journal.append` is for other threads."""

    def __init__(self, root: Path, writer: str) -> None:
        self.root, self.writer = root, writer
        self._staging = root / JOURNAL / f"{writer}.staging"
        self._journal_path = journal_path(root, writer)
        self._publish_at_s = 0.0
        durable.make_folder(root / JOURNAL)
        self._lock = FileLock(root / JOURNAL / f"{writer}.lock", thread_local=False)
        try:
            self._lock.acquire(timeout=0.5)
        except Timeout:
            raise ArchiveBusy(root) from None
        try:
            with writing_to(root):
                self._open()
        except BaseException:
            self._lock.release()
            raise

    def _open(self) -> None:
        durable.make_folder(self._staging)
        self.mended = make_sound(self.root, self.writer, self._staging)
        self.journal = Journal(self._journal_path)
        try:
            if not self.journal.facts("writer") and (closed := read_ledger(self.root, self.writer)):
                self.journal.commit(Change(closed.facts))
            self.settle()
        except BaseException:
            self.journal.close()
            raise
        self._number = last_number([*self.files(), *self.on_disk()])

    def on_disk(self) -> list[str]:
        """The files that bear this writer's name, listed or not."""
        authors = {path: author_of(path) for path in parquet_files(self.root) if is_inside(path)}
        return [path for path, author in authors.items() if author and author[0] == self.writer]

    def files(self) -> dict[str, Any]:
        """Each file's `sha256`, `bytes` and `rows`, by path, in the order of writing per folder."""
        return dict(sorted(self.journal.facts("files").items()))

    def scratch(self) -> Path:
        return self._staging / uuid.uuid4().hex

    @contextmanager
    def change(self) -> Iterator[Change]:
        """Collects files and facts, commits them at the end of the block, and leaves the moves to
        `settle`. If the block raises, nothing has happened."""
        change = Change()
        with writing_to(self.root):
            try:
                yield change
                durable.sync_folder(self._staging)
                self.journal.commit(change)
            except BaseException:
                with suppress(DiskError, OSError):
                    self.settle()
                raise

    def add_file(
        self,
        change: Change,
        folder: str,
        tables: Iterable[pa.Table],
        note: Mapping[str, Any] | None = None,
    ) -> str:
        self._number += 1
        path, staged = f"{folder}/{self.writer}-{self._number:08d}.parquet", self.scratch()
        rows = write_parquet(staged, tables, note)
        durable.sync_file(staged)
        change.facts.setdefault("files", {})[path] = entry_of(staged, rows)
        change.moves.append((path, staged.name))
        return path

    def staged(self, change: Change, path: str) -> Path:
        """Where a file of this change is until it has settled."""
        return self._staging / str(dict(change.moves)[path])

    def drop_file(self, change: Change, path: str) -> None:
        change.facts.setdefault("files", {})[path] = None
        change.moves.append((path, None))

    def settle(self) -> None:
        """Carry out committed moves, and discard staged files that were never committed."""
        moves = self.journal.moves()
        with writing_to(self.root):
            # Deletions go first: for a moment a reader may miss rows, but never sees them twice.
            for relative, staged in sorted(moves, key=lambda move: move[1] is not None):
                path = inside(self.root, relative)
                if staged is None:
                    _delete(path)
                elif (source := inside(self._staging, staged)).exists():
                    durable.make_folder(path.parent)
                    source.replace(path)
            for folder in {inside(self.root, relative).parent for relative, _ in moves}:
                if folder.is_dir():
                    durable.sync_folder(folder)
            for stray in self._staging.iterdir():
                with suppress(PermissionError):
                    stray.unlink()
        if moves:
            self.journal.forget_moves()

    def publish(self, now: bool = True) -> None:
        """Write the bookkeeping to the ledger file, for readers and against a lost journal."""
        if not now and time.monotonic() < self._publish_at_s:
            return
        facts = {kind: self.journal.facts(kind) for kind in KINDS if kind != "files"}
        files = self.journal.facts_as_json("files")
        if facts["writer"]["state"] == "recording":
            content = growing_ledger_bytes(facts, files)
        else:
            content = ledger_bytes({**facts, "files": self.files()})
        with writing_to(self.root):
            durable.write_file(self.root / ledger_path(self.writer), content, self.scratch())
        wait_s = len(files) * _WAIT_A_FILE_S if len(files) > _LONG_LIST else 0
        self._publish_at_s = time.monotonic() + wait_s

    def remove_journal(self) -> None:
        self.journal.close()
        remove_journal(self._journal_path)
        shutil.rmtree(self._staging, ignore_errors=True)

    def release(self) -> None:
        self.journal.close()
        self._lock.release()


def _delete(path: Path) -> None:
    """Windows refuses while another program has it open. Being unlisted, it is not read again."""
    try:
        path.unlink(missing_ok=True)
    except PermissionError:
        log.warning(
            "%s is in use and cannot be deleted, so other programs would read its rows twice. "
            "Close the program that has it, and run `breathline verify`.",
            path,
        )
