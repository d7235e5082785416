"""`breathline decode`."""

import json
from pathlib import Path
from typing import Annotated

import typer

from bus.plumbing.errors import InputError


def command(
    profile: Annotated[
        str | None,
        typer.Argument(metavar="PROFILE", help="Such as polar-h10 or nonin; or battery."),
    ] = None,
    packet: Annotated[
        list[str] | None,
        typer.Argument(metavar="HEX", help="The bytes; spaces, colons and 0x are fine."),
    ] = None,
    source: Annotated[
        str | None,
        typer.Option(
            metavar="UUID",
            help="The characteristic that it came from, such as 2a5e or fb005c81; for a Movesense, "
            "the stream's path. Default: the one whose layout fits.",
        ),
    ] = None,
    capture: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="Instead, play a file from `doctor --capture` through the decoders and clocks.",
        ),
    ] = None,
) -> None:
    """Explain one captured packet, as JSON.

    It exits with 2 if the packet is not valid.
    """
    from gateway.devices.explain import explain_packet, parse_hex

    if capture and not (profile or source):
        from gateway.worn.capture_player import play_capture

        computer, devices = play_capture(capture)
        print(json.dumps({**computer, "devices": [d.summary() for d in devices]}, indent=2))
        return
    if capture or not (profile and packet):
        raise InputError("Give a PROFILE and a packet's HEX, or else only --capture FILE.")
    fields = explain_packet(profile, parse_hex(" ".join(packet)), source)
    lines = (f"  {json.dumps(name)}: {json.dumps(value)}" for name, value in fields.items())
    print("{\n" + ",\n".join(lines) + "\n}")
