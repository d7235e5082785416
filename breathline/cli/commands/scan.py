"""`breathline scan`."""

from typing import Annotated

import typer

from breathline.cli.flags.scan_flags import DEFAULT_SCAN_S, Adapters, ScanDuration
from bus.plumbing.errors import BreathlineError


def command(
    duration: ScanDuration = DEFAULT_SCAN_S,
    adapter: Adapters = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON, not a table.")] = False,
) -> None:
    """List nearby Bluetooth devices and serial ports, with the profile that fits each."""
    import asyncio
    import json

    from gateway.worn.discovery import nearby_bluetooth, nearby_serial

    found, failure = nearby_serial(), None
    try:
        found = asyncio.run(nearby_bluetooth(duration, adapter or ())) + found
    except BreathlineError as error:
        failure = error  # the serial ports are still worth showing
    found.sort(key=lambda device: device.profile is None)
    if as_json:
        print(json.dumps([vars(device) for device in found], indent=2))
    elif found:
        width = max(len(device.address) for device in found) + 2
        print(f"{'Address':{width}}{'Profile':16}{'Signal':10}Name")
        for device in found:
            signal = "" if device.rssi_dbm is None else f"{device.rssi_dbm} dBm"
            signal = "serial" if device.link == "serial" else signal
            print(f"{device.address:{width}}{device.profile or '-':16}{signal:10}{device.name}")
    elif not failure:
        print("No device was found. Turn them on, put straps on, and disconnect phones from them.")
    if failure:
        raise failure
