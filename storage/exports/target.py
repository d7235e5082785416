"""Writing an output file so that a failure leaves what was there before."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from bus.errors import InputError


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A path to write to, which takes the place of `path` once all has gone well."""
    if path.is_dir():
        raise InputError(f"--out {path} is a folder. Give the name of a file.")
    if path.is_symlink() or (path.exists() and not path.is_file()):
        yield path  # a pipe or a device, such as /dev/stdout, cannot be replaced
        return
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(f".{os.getpid()}.{path.name[-100:]}")
    try:
        yield scratch
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)
