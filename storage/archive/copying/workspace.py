"""The hidden folder in which a copy is made. It holds people's data, so none may stay behind."""

import os
import re
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from bus.plumbing import durable
from storage.archive.layout.manifest import SIGNALS

_NAME = re.compile(r"\.(.+)\.(\d{1,9})\.partial", re.DOTALL)
_LOCK = "breathline.lock"
_IDLE_S = 86_400  # after which a folder without a lock is stale, whoever has its process number


@contextmanager
def workspace(parent: Path, name: str, mode: int = 0o777) -> Iterator[Path]:
    """A new folder that is locked while in use, and removed afterwards."""
    folder = parent / f".{name[-50:]}.{os.getpid()}.partial"
    try:
        folder.mkdir(mode)
        with FileLock(folder / _LOCK):
            yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def remove_stale(parent: Path) -> list[Path]:
    """Remove the folders of copies that were killed, and return them."""
    removed = []
    for folder in sorted(parent.glob(".*.partial")):
        with suppress(OSError):
            if (named := _NAME.fullmatch(folder.name)) and _is_stale(folder, int(named[2])):
                shutil.rmtree(folder)
                durable.sync_folder(parent)
                removed.append(folder)
    return removed


def _is_stale(folder: Path, process: int) -> bool:
    if folder.is_symlink():
        return False
    entries = {entry.name for entry in folder.iterdir()}
    if _LOCK in entries:
        try:
            with FileLock(folder / _LOCK, timeout=0):
                return True
        except Timeout:
            return False
    # Earlier releases took no lock. A folder with other things in it is another program's.
    if entries and not entries & {SIGNALS, "vitals", "copy", "snapshot"}:
        return False
    return not _may_run(process) or time.time() - folder.stat().st_mtime > _IDLE_S


def _may_run(process: int) -> bool:
    if process == os.getpid():
        return False
    if os.name == "posix":  # on Windows, this question would be a Ctrl-C
        try:
            os.kill(process, 0)
        except ProcessLookupError:
            return False
        except PermissionError:
            pass
    return True
