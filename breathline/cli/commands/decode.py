"""`breathline decode`."""

import json
from typing import Annotated

import typer


def command(
    profile: Annotated[
        str, typer.Argument(metavar="PROFILE", help="Such as polar-h10 or nonin; or battery.")
    ],
    packet: Annotated[
        list[str], typer.Argument(metavar="HEX", help="The bytes; spaces, colons and 0x are fine.")
    ],
    source: Annotated[
        str | None,
        typer.Option(
            metavar="UUID",
            help="The characteristic that it came from, such as 2a5e or fb005c81. Default: the "
            "one whose layout fits.",
        ),
    ] = None,
) -> None:
    """Explain one captured packet, as JSON.

    It exits with 2 if the packet is not valid.
    """
    from gateway.devices.explain import explain_packet, parse_hex

    fields = explain_packet(profile, parse_hex(" ".join(packet)), source)
    lines = (f"  {json.dumps(name)}: {json.dumps(value)}" for name, value in fields.items())
    print("{\n" + ",\n".join(lines) + "\n}")
