"""The times that a user chooses for a report: its zone, and the lengths around a marker."""

from datetime import UTC, tzinfo
from zoneinfo import ZoneInfo

from bus.plumbing.errors import InputError

_LONGEST_PHASE_S = 86_400


def parse_zone(name: str | None, flag: str = "--time-zone") -> tzinfo | None:
    if name is None:
        return None
    try:
        return UTC if name.upper() == "UTC" else ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise InputError(
            f"{flag}: '{name}' is not known. Give a name such as Europe/Oslo, or UTC."
        ) from None


def check_phase(seconds: float, flag: str) -> float:
    if not 0 < seconds <= _LONGEST_PHASE_S:
        raise InputError(f"{flag} is {seconds:g}. Give seconds above 0, up to {_LONGEST_PHASE_S}.")
    return seconds
