"""The formats, and how each is known by its content. Adding one is a module and a line here."""

import re
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING

from storage.formats.options import ReadOptions
from storage.text import open_text

if TYPE_CHECKING:
    from storage.formats.content import Content

_HEAD_CHARS = 16_384


@dataclass(frozen=True)
class Format:
    """`module` has a function `read(path, options)`. `sign` matches how such a file begins."""

    name: str
    module: str
    sign: bytes | str  # bytes for the file as it is, text for it decoded
    by_folder: bool = False  # whether a folder of such files is one subject

    def read(self, path: Path, options: ReadOptions) -> "list[Content]":
        found: list[Content] = import_module(f"storage.formats.{self.module}").read(path, options)
        return found


_COMMENTS = r"(?:[ \t]*(?:#.*)?\n)*"

# The first that matches is taken.
FORMATS = (
    Format(
        "wfdb", "wfdb_record", rf"{_COMMENTS}[-\w]+(/\d+)? +\d+\b.*\n{_COMMENTS}\S*[a-z_~]\S* +\d"
    ),
)


def format_of(path: Path, options: ReadOptions) -> Format | None:
    with path.open("rb") as file:
        head = file.read(512)
    with open_text(path, options.encoding) as lines:
        text = lines.read(_HEAD_CHARS).lstrip("\ufeff")
    for entry in FORMATS:
        if isinstance(entry.sign, bytes):
            if re.match(entry.sign, head, re.DOTALL):
                return entry
        elif re.match(entry.sign, text, re.IGNORECASE):
            return entry
    return None
