"""The flags that `scan` and `init` share."""

from typing import Annotated

import typer

DEFAULT_SCAN_S = 6.0

ScanDuration = Annotated[
    float,
    typer.Option("--duration", metavar="SECONDS", min=0.1, max=600, help="How long to listen."),
]
Adapters = Annotated[
    list[str] | None,
    typer.Option(
        "--adapter", metavar="NAME", help="Use this adapter, such as hci1. Default: all of them."
    ),
]
