"""`breathline init`."""

from pathlib import Path
from typing import Annotated

import typer

from breathline.cli.flags.scan_flags import DEFAULT_SCAN_S, Adapters, ScanDuration
from bus.plumbing.errors import BreathlineError, InputError


def command(
    config: Annotated[
        Path, typer.Argument(metavar="[CONFIG]", help="The settings file to write.")
    ] = Path("breathline.toml"),
    site: Annotated[str, typer.Option(metavar="NAME", help="The site's name.")] = "default",
    duration: ScanDuration = DEFAULT_SCAN_S,
    adapter: Adapters = None,
    force: Annotated[bool, typer.Option("--force", help="Replace an existing file.")] = False,
) -> None:
    """Scan, and write settings with one pack for each known device nearby."""
    import asyncio
    import shlex

    from bus.plumbing.names import check_name
    from gateway.worn.discovery import nearby_bluetooth, nearby_serial
    from pipeline.settings.first import first_settings

    if config.is_dir() or not config.parent.is_dir():
        raise InputError(f"Cannot write {config}. Give a file's name in a folder that exists.")
    if config.exists() and not force:
        raise InputError(f"{config} exists already. Give another name, or --force to replace it.")
    try:
        check_name(site)
    except ValueError as error:
        raise InputError(f"--site is {site!r}, but {error}.") from None
    ports = nearby_serial()
    try:
        known = [d for d in asyncio.run(nearby_bluetooth(duration, adapter or ())) if d.profile]
    except BreathlineError as error:
        if not ports:
            raise
        typer.echo(f"Warning: {error}", err=True)
        known = []
    known += [port for port in ports if port.profile]
    ports = [port for port in ports if not port.profile]
    if not known and not ports:
        raise BreathlineError(
            "No known device was found, so nothing was written. Turn the devices on, put straps "
            "on, and disconnect phones from them. `breathline scan` shows all that is near."
        )
    config.write_text(first_settings(site, known + ports, adapter or ()), encoding="utf-8")
    for number, device in enumerate(known, 1):
        print(f"S{number:02}  {device.profile:16}{device.address}  {device.name}")
    if ports:
        print("Serial ports are commented out in the file: give each its profile to use it.")
    print(f"Wrote {config}. Check it, then run `breathline doctor {shlex.quote(str(config))}`.")
