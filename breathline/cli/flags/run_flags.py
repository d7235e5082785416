"""The flags that `demo`, `run`, `gateway`, `record` and `replay` share, and `mark` and `pack`."""

import math
from pathlib import Path
from typing import Annotated

import typer

from bus.plumbing.errors import InputError

Config = Annotated[Path, typer.Argument(metavar="CONFIG", help="The settings file (TOML).")]
Out = Annotated[
    Path | None,
    typer.Option(metavar="ARCHIVE", help="The archive's folder. Default: a new one in archives/."),
]
Duration = Annotated[
    float | None, typer.Option(metavar="SECONDS", help="Stop after this much signal.")
]
Speed = Annotated[
    str, typer.Option(metavar="N|max", help="Pace of simulated and recorded packs; 1 is real time.")
]
Port = Annotated[
    int | None,
    typer.Option(metavar="N", min=0, max=65535, help="The console's port. Default: 8765 if free."),
]
Host = Annotated[
    str | None,
    typer.Option(metavar="ADDRESS", help="The console's address. Any but loopback needs a token."),
]
NoConsole = Annotated[bool, typer.Option("--no-console", help="Do not serve the web console.")]
Broker = Annotated[
    str | None,
    typer.Option(metavar="URL", help="mqtt://host:1883 or mqtts://host:8883. Default: embedded."),
]
Resume = Annotated[bool, typer.Option("--resume", help="Carry on --out even if it is finished.")]
# How `mark` and `pack` find a recorder, if it is not the only one on this machine.
RecorderConfig = Annotated[
    Path | None, typer.Option(metavar="FILE", help="The recorder's settings file.")
]
RecorderBroker = Annotated[str | None, typer.Option(metavar="URL", help="The broker.")]
Site = Annotated[str | None, typer.Option(metavar="NAME", help="The site.")]
Method = Annotated[
    str | None, typer.Option(metavar="NAME", help="A preset graph. Default: ops-ar.")
]


def parse_speed(text: str) -> float:
    try:
        speed = math.inf if text.lower() == "max" else float(text.lower().removesuffix("x"))
    except ValueError:
        speed = math.nan
    if not speed > 0:
        raise InputError(f"--speed is '{text}'. Give a number above 0, or max.")
    return speed


def check_duration(duration_s: float | None) -> float | None:
    if duration_s is not None and not 0 < duration_s < 1e9:
        raise InputError(f"--duration is {duration_s:g}. Give a number of seconds above 0.")
    return duration_s
