"""From a path or URL to a pyarrow file system."""

from os import PathLike
from pathlib import Path

import pyarrow as pa
from pyarrow import fs

from bus.plumbing.errors import InputError


def is_url(place: str | PathLike[str]) -> bool:
    return "://" in str(place)


def locate(place: str | PathLike[str]) -> tuple[fs.FileSystem, str]:
    """The file system, and the path within it. fsspec serves the URLs that pyarrow cannot."""
    if not is_url(place):
        return fs.LocalFileSystem(), Path(place).absolute().as_posix()
    try:
        system, path = fs.FileSystem.from_uri(str(place))
    except (pa.ArrowException, OSError, ValueError):
        try:
            from fsspec import url_to_fs

            other, path = url_to_fs(str(place))
        except (ImportError, ValueError, OSError) as error:
            raise InputError(
                f"Cannot reach {place}: {error}. Check the URL, or install fsspec's package for it."
            ) from None
        system = fs.PyFileSystem(fs.FSSpecHandler(other))
    return system, path.rstrip("/")


def read_bytes(system: fs.FileSystem, path: str) -> bytes | None:
    """None if there is no such file."""
    try:
        with system.open_input_stream(path) as file:
            return bytes(file.read())
    except (FileNotFoundError, NotADirectoryError):
        return None
