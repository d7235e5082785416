"""An open archive as it is at one moment, in another folder. The original is only read."""

import shutil
import sqlite3
import time
from contextlib import closing, suppress
from pathlib import Path

from bus.plumbing.errors import BreathlineError
from storage.archive.bookkeeping.journal import files_of_journal, has_journal, journal_path
from storage.archive.bookkeeping.ledger import is_locked, parquet_files
from storage.archive.bookkeeping.ledger_file import author_of, inside, ledger_path, writers_of
from storage.archive.layout.manifest import DAMAGED, JOURNAL, MANIFEST
from storage.archive.mending.salvage import read_only

_TRIES, _RETRY_S = 600, 0.2  # a recorder that closes replaces its files for a while


def take_snapshot(root: Path, target: Path) -> None:
    """`target` is then like an archive whose recorders were killed."""
    for _ in range(_TRIES):
        if _try(root, target):
            return
        time.sleep(_RETRY_S)
    raise BreathlineError(f"The files of {root} keep changing. Copy it once its recorder is done.")


def _copy(root: Path, target: Path, path: str, source: Path | None = None) -> bool:
    place = inside(target, path)
    place.parent.mkdir(parents=True, exist_ok=True)
    try:
        shutil.copyfile(source or inside(root, path), place)
    except FileNotFoundError:
        return False
    return True


def _recording(root: Path) -> set[str]:
    return {w for w in writers_of(root) if has_journal(root, w) and is_locked(root, w)}


def _try(root: Path, target: Path) -> bool:
    """Each part is taken before those that may be newer than it, never the other way round."""
    shutil.rmtree(target / JOURNAL, ignore_errors=True)
    (target / JOURNAL).mkdir(parents=True)
    live, writers = _recording(root), writers_of(root)
    for path in (MANIFEST, *map(ledger_path, writers)):
        _copy(root, target, path)
    wanted = {p for p in parquet_files(root) if (author_of(p) or ("",))[0] not in live}
    staged: dict[str, Path] = {}
    for writer in writers:
        staging = root / JOURNAL / f"{writer}.staging"
        if writer not in live:
            for file in (*files_of_journal(journal_path(root, writer))[:3], *staging.glob("*")):
                _copy(root, target, file.relative_to(root).as_posix())
        elif (listed := _back_up(journal_path(root, writer), journal_path(target, writer))) is None:
            return False
        else:
            wanted |= set(listed)
            staged |= {path: inside(staging, name) for path, name in listed.items() if name}
    for path in set(parquet_files(target)) - wanted:
        inside(target, path).unlink()
    # A staged file is looked for first, since it moves only one way.
    absent = [
        path
        for path in sorted(wanted - set(parquet_files(target)))
        if not (path in staged and _copy(root, target, path, staged[path]))
        and not _copy(root, target, path)
    ]
    for file in root.glob(f"{DAMAGED}/**/*.damaged"):
        _copy(root, target, file.relative_to(root).as_posix())
    if absent and not set(absent) <= {p for w in live for p in _listed_now(journal_path(root, w))}:
        return False
    return _recording(root) <= live


def _back_up(path: Path, target: Path) -> dict[str, str] | None:
    """Returns the files that the copy lists, each with its staged name if it has one."""
    with (
        suppress(sqlite3.Error),
        closing(read_only(path)) as source,
        closing(sqlite3.connect(target)) as copy,
    ):
        source.backup(copy)
        moves = dict(copy.execute("SELECT path, staged FROM moves"))
        return {name: moves.get(name, "") for name in _listed(copy)}
    return None


def _listed(db: sqlite3.Connection) -> list[str]:
    return [path for (path,) in db.execute("SELECT key FROM facts WHERE kind = 'files'")]


def _listed_now(path: Path) -> list[str]:
    with suppress(sqlite3.Error), closing(read_only(path)) as db:
        return _listed(db)
    return []
