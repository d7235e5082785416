"""Users' names for sites, subjects and channels, and how they stay text in topics and paths."""

from urllib.parse import quote, unquote

from bus.plumbing.limits import MAX_NAME_BYTES


def check_name(name: str) -> str:
    """Any printable text of a modest length will do. Raises ValueError otherwise."""
    if not name.strip() or not name.isprintable() or len(name.encode()) > MAX_NAME_BYTES:
        raise ValueError(f"a name must be printable text of 1 to {MAX_NAME_BYTES} bytes")
    return name


def printable(text: str, blank: str = " ") -> str:
    """Text from a file or a device, without the control characters that a terminal would obey."""
    return text if text.isprintable() else "".join(c if c.isprintable() else blank for c in text)


def escape(name: str) -> str:
    """Percent-encode all but letters, digits and `-_.~`, as hive partitions do."""
    return quote(name, safe="")


def unescape(escaped: str) -> str:
    """The name behind an escaped one. Raises ValueError if it is no name."""
    return check_name(unquote(escaped, errors="strict"))
