"""File operations that survive a power cut."""

import hashlib
import os
import sys
import time
from contextlib import suppress
from pathlib import Path

_TRIES, _RETRY_S = 10, 0.05  # Windows cannot replace a file while a reader or a scanner has it


def _sync(descriptor: int) -> None:
    """On macOS, `fsync` leaves the data in the drive's cache."""
    if sys.platform == "darwin":
        import fcntl

        with suppress(OSError):  # some file systems lack it; a true fault will show below too
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
            return
    os.fsync(descriptor)


def sync_folder(folder: Path) -> None:
    if sys.platform != "win32":  # Windows cannot open a folder, and journals renames itself
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            _sync(descriptor)
        finally:
            os.close(descriptor)


def make_folder(folder: Path) -> None:
    if not folder.is_dir():
        make_folder(folder.parent)
        folder.mkdir(exist_ok=True)
        sync_folder(folder.parent)


def sync_file(path: Path) -> None:
    with path.open("r+b") as file:
        _sync(file.fileno())


def checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def write_file(path: Path, content: bytes, scratch: Path) -> None:
    """Replace a file all at once, by way of `scratch` on the same disk."""
    make_folder(path.parent)
    scratch.write_bytes(content)
    sync_file(scratch)
    for _ in range(_TRIES - 1):
        try:
            scratch.replace(path)
            break
        except PermissionError:
            time.sleep(_RETRY_S)
    else:
        scratch.replace(path)
    sync_folder(path.parent)
