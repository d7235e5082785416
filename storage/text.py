"""Text as people save it: any encoding, any line ends, compressed or not."""

import bz2
import codecs
import gzip
import io
import logging
import lzma
from pathlib import Path
from typing import IO, Any

from bus.plumbing.errors import InputError

log = logging.getLogger("breathline.storage")

_COMPRESSIONS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh9": bz2, b"\xfd7zXZ": lzma}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_AS_WINDOWS = "breathline-windows-1252"


def _as_windows(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error(_AS_WINDOWS, _as_windows)


def open_bytes(path: Path) -> IO[bytes]:
    """The file's content, unpacked if it is gzip, bzip2 or xz."""
    with path.open("rb") as file:
        head = file.read(8)
    for magic, module in _COMPRESSIONS.items():
        if head.startswith(magic):
            unpacked: IO[bytes] = module.open(path, "rb")
            return unpacked
    return path.open("rb")


def _marked_encoding(head: bytes) -> str | None:
    """What a byte-order mark says, or the zero bytes of UTF-16 without one."""
    for mark, name in _MARKS.items():
        if head.startswith(mark):
            return name
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 20:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def open_text(path: Path, encoding: str | None = None) -> IO[str]:
    """Lines that end in a line feed. Bytes that are not UTF-8 are read as Windows-1252."""
    file = open_bytes(path)
    name = _marked_encoding(file.read(512)) or encoding or "utf-8"
    file.seek(0)
    return io.TextIOWrapper(file, name, _AS_WINDOWS if name.startswith("utf-8") else "replace")


def read_text(path: Path) -> str:
    """A small text file, whole."""
    try:
        with open_text(path) as file:
            text = file.read()
        if not text.isascii() and is_in_code_page(path):
            log.warning(
                "%s is not UTF-8 and was read as Windows-1252. If names look wrong, save it as "
                "UTF-8.",
                path,
            )
    except (OSError, EOFError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{path} cannot be read: {cause}. Check the path.") from None
    return text.lstrip("\ufeff").rstrip("\x1a\0")


def is_in_code_page(path: Path) -> bool:
    """Whether a small text file is no Unicode, so that reading it as Windows-1252 is a guess."""
    with open_bytes(path) as file:
        content = file.read()
    try:
        content.decode()
    except UnicodeDecodeError:
        return _marked_encoding(content[:512]) is None
    return False
