"""Scratch space in a folder of the user's choosing.

`tempfile` will not do there. On Windows with Python 3.11 or 3.12 it takes a refusal for a clash of
names, and tries others for ever (cpython issue 66305).
"""

import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def scratch_folder(parent: Path) -> Iterator[Path]:
    """A new hidden folder, removed afterwards unless it was moved away."""
    (folder := parent / f".{secrets.token_hex(8)}").mkdir()
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def check_writable(folder: Path) -> None:
    """Raises OSError unless a file can be written there."""
    with scratch_folder(folder) as scratch:
        (scratch / "trial").write_bytes(b"breathline")
