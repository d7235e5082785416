"""Users' names for sites, subjects and channels, and how they stay text in topics and paths."""

import re
import unicodedata
from collections.abc import Collection
from urllib.parse import quote, unquote

from bus.plumbing.limits import MAX_NAME_BYTES

_SPACES = re.compile(r"[^\S\x00-\x1f]+")
_INVISIBLE = re.compile("[\u00ad\u200b-\u200f\u202a-\u202e\u2060\ufeff]")


def check_name(name: str) -> str:
    """Any printable text of a modest length will do. Raises ValueError otherwise."""
    if not name.strip() or not name.isprintable() or len(name.encode()) > MAX_NAME_BYTES:
        raise ValueError(f"a name must be printable text of 1 to {MAX_NAME_BYTES} bytes")
    return name


def tidy(name: str) -> str:
    """Without the differences that nobody can see: spacing, and how an accent is encoded."""
    return unicodedata.normalize("NFC", _SPACES.sub(" ", _INVISIBLE.sub("", name)).strip())


def name_key(name: str) -> str:
    """Equal for two spellings of one person's name, also in another case or width."""
    return unicodedata.normalize("NFKC", tidy(name).replace("’", "'").casefold()).casefold()


def spelling_among(name: str, known: Collection[str]) -> str:
    """The known name that looks the same, or else this one, tidied."""
    if name in known:
        return name
    name = tidy(name)
    return next((other for other in known if tidy(other) == name), name)


def printable(text: str, blank: str = " ") -> str:
    """Text from a file or a device, without the control characters that a terminal would obey."""
    return text if text.isprintable() else "".join(c if c.isprintable() else blank for c in text)


def escape(name: str) -> str:
    """Percent-encode all but letters, digits and `-_.~`, as hive partitions do."""
    return quote(name, safe="")


def unescape(escaped: str) -> str:
    """The name behind an escaped one. Raises ValueError if it is no name."""
    return check_name(unquote(escaped, errors="strict"))
