"""One writer's hold on an archive: its lock, its journal, and its files with their checksums.

A file enters the archive in three steps: it is written and synced under `journal/`, one
transaction lists it and drops what it replaces, and it is renamed into place. After a kill at any
point, `settle` finishes what was committed and discards what was not. So a reader never sees a
half-written file, nor a row twice.
"""

import json
import shutil
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path, PurePosixPath
from typing import Any

import pyarrow as pa
from filelock import FileLock, Timeout

from bus.database import DiskError
from bus.errors import InputError, NewerFormatError
from storage.archive import durable
from storage.archive.journal import Change, Facts, Journal
from storage.archive.manifest import ARCHIVE_VERSION, JOURNAL, LEDGER
from storage.archive.parquet import write_parquet

_KINDS = ("writer", "subjects", "links", "cursors", "files")


class ArchiveBusy(InputError):
    def __init__(self, root: Path) -> None:
        super().__init__(
            f"A recorder is already writing to {root}. Stop it first, or use another archive."
        )


class JournalLost(InputError):
    def __init__(self, root: Path) -> None:
        super().__init__(
            f"{root} has lost its journal or ledger, so it cannot be checked or carried on. Its "
            "files can still be read, and `breathline replay` copies them into a sound archive."
        )


def is_locked(root: Path, writer: str) -> bool:
    if not (lock := root / JOURNAL / f"{writer}.lock").exists():
        return False
    try:
        with FileLock(lock, timeout=0.3):
            return False
    except Timeout:
        return True


def inside(root: Path, relative: str) -> Path:
    """A listed file's place. Ledgers travel with archives, so their paths are not trusted."""
    parts = PurePosixPath(relative).parts
    if not parts or parts[0] == "/" or ".." in parts or "\\" in relative or ":" in relative:
        raise InputError(f"The ledger of {root} lists {relative!r}, which is outside the archive.")
    return root.joinpath(*parts)


def writers_of(root: Path) -> list[str]:
    found = [*root.glob(f"{LEDGER}/*.json"), *root.glob(f"{JOURNAL}/*.sqlite")]
    return sorted({path.stem for path in found})


def has_journal(root: Path, writer: str) -> bool:
    return (root / JOURNAL / f"{writer}.sqlite").exists()


def resting_facts(root: Path, writer: str) -> Facts:
    """The bookkeeping of a writer that has closed; empty if it never has."""
    path = root / LEDGER / f"{writer}.json"
    try:
        content = json.loads(path.read_bytes())
        if content["format_version"] > ARCHIVE_VERSION:
            raise NewerFormatError(str(path), content["format_version"], ARCHIVE_VERSION)
        return {kind: dict(content[kind]) for kind in _KINDS}
    except FileNotFoundError:
        return {}
    except (ValueError, KeyError, TypeError):
        raise InputError(
            f"{path} is damaged, so the files cannot be checked. They can still be read; restore "
            "the ledger from a copy."
        ) from None


@contextmanager
def writing_to(path: Path) -> Iterator[None]:
    """Turns the operating system's failure to write into a DiskError."""
    try:
        yield
    except OSError as error:
        raise DiskError(path, error.strerror or error) from None


class Ledger:
    """Holds the lock until `release`. Only `journal.append` is for other threads."""

    def __init__(self, root: Path, writer: str) -> None:
        self.root, self.writer = root, writer
        self._staging = root / JOURNAL / f"{writer}.staging"
        self._journal_path = root / JOURNAL / f"{writer}.sqlite"
        durable.make_folder(root / JOURNAL)
        self._lock = FileLock(root / JOURNAL / f"{writer}.lock", thread_local=False)
        try:
            self._lock.acquire(timeout=0.5)
        except Timeout:
            raise ArchiveBusy(root) from None
        try:
            self._open()
        except BaseException:
            self._lock.release()
            raise

    def _open(self) -> None:
        if not self._journal_path.exists():  # SQLite would replay the log of a deleted journal
            self._remove_journal()
        self.journal = Journal(self._journal_path)
        durable.make_folder(self._staging)
        if not self.journal.facts("writer"):
            facts = resting_facts(self.root, self.writer)
            self._check_none_unlisted(facts.get("files", {}))
            self.journal.commit(Change(facts))
        self.settle()
        numbers = (PurePosixPath(path).stem.rpartition("-")[2] for path in self.files())
        self._number = max((int(n) for n in numbers if n.isdigit()), default=0)

    def _check_none_unlisted(self, listed: dict[str, Any]) -> None:
        """Going on without their list would write over these files, and double their rows."""
        for path in self.root.glob(f"*/**/{self.writer}-*.parquet"):
            if path.relative_to(self.root).as_posix() not in listed:
                self.remove_journal()
                raise JournalLost(self.root)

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

    def add_file(self, change: Change, folder: str, tables: Iterable[pa.Table]) -> None:
        self._number += 1
        path, staged = f"{folder}/{self.writer}-{self._number:08d}.parquet", self.scratch()
        rows = write_parquet(staged, tables)
        durable.sync_file(staged)
        entry = {"sha256": durable.checksum(staged), "bytes": staged.stat().st_size, "rows": rows}
        change.facts.setdefault("files", {})[path] = entry
        change.moves.append((path, staged.name))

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
                    path.unlink(missing_ok=True)
                elif (source := inside(self._staging, staged)).exists():
                    durable.make_folder(path.parent)
                    source.replace(path)
            for folder in {inside(self.root, relative).parent for relative, _ in moves}:
                if folder.is_dir():
                    durable.sync_folder(folder)
            for stray in self._staging.iterdir():
                stray.unlink()
        if moves:
            self.journal.forget_moves()

    def rest(self) -> None:
        """Move the bookkeeping into the ledger file. The journal must hold nothing else."""
        content = {kind: self.journal.facts(kind) for kind in _KINDS}
        path = self.root / LEDGER / f"{self.writer}.json"
        with writing_to(self.root):
            durable.write_json(path, {"format_version": ARCHIVE_VERSION, **content}, self.scratch())

    def remove_journal(self) -> None:
        self.journal.close()
        self._remove_journal()
        shutil.rmtree(self._staging)

    def _remove_journal(self) -> None:
        for suffix in ("", "-wal", "-shm"):
            Path(f"{self._journal_path}{suffix}").unlink(missing_ok=True)

    def release(self) -> None:
        self.journal.close()
        self._lock.release()
