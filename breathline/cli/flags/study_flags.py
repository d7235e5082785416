"""The flags of the commands that work on the days of a study."""

from pathlib import Path
from typing import Annotated

import typer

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
