"""The flags of the commands that work on the days of a study."""

from datetime import UTC, tzinfo
from pathlib import Path
from typing import Annotated
from zoneinfo import ZoneInfo

import typer

from bus.plumbing.errors import InputError

Archives = Annotated[
    list[str], typer.Argument(metavar="ARCHIVE...", help="The folder of each day's archive.")
]
PeopleFile = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="The list of people: groups, ages, maxima, pseudonyms."),
]
Subjects = Annotated[
    list[str] | None, typer.Option(metavar="NAME", help="Only this subject. May be repeated.")
]
TimeZone = Annotated[
    str | None,
    typer.Option(metavar="ZONE", help="Such as Europe/Oslo or UTC. Default: this machine's."),
]


def parse_zone(name: str | None, flag: str = "--time-zone") -> tzinfo | None:
    if name is None:
        return None
    try:
        return UTC if name.upper() == "UTC" else ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise InputError(
            f"{flag}: '{name}' is not known. Give a name such as Europe/Oslo, or UTC."
        ) from None
