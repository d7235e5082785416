"""Writing an output file so that a failure leaves what was there before."""

import gzip
import io
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from bus.plumbing.errors import InputError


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


@contextmanager
def text_target(path: Path | None) -> Iterator[IO[str]]:
    """UTF-8 for CSV: a file, packed if its name ends in .gz, or else standard output."""
    if path is None:
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(encoding="utf-8", newline="")
        yield sys.stdout
        sys.stdout.flush()
        return
    opener: Any = gzip.open if path.suffix.lower() == ".gz" else open
    with replacing(path) as scratch, opener(scratch, "wt", encoding="utf-8", newline="") as file:
        yield file
