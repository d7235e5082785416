"""What is near: Bluetooth devices with the profile that fits each, and serial ports."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from bus.plumbing.names import printable
from gateway.devices.table import profile_for

if TYPE_CHECKING:
    from gateway.links.scanner import Scanner, Sighting


@dataclass(frozen=True)
class Nearby:
    address: str
    name: str  # printable; anyone in range can choose it
    link: str  # "bluetooth" or "serial"
    profile: str | None = None
    rssi_dbm: int | None = None
    battery_pct: float | None = None


async def nearby_bluetooth(duration_s: float, adapters: Sequence[str] = ()) -> list[Nearby]:
    """By address. Raises `LinkError` if no adapter can scan."""
    from gateway.links.scanner import Scanner

    scanner, began_s = Scanner(adapters), time.monotonic()
    await scanner.scan(duration_s)
    return [describe(seen) for seen in heard_since(scanner, began_s)]


def heard_since(scanner: "Scanner", since_s: float) -> list["Sighting"]:
    """The best sighting of each device, by address."""
    heard = [seen for seen in scanner.sightings.values() if seen.at_s >= since_s]
    heard.sort(key=lambda seen: (bool(seen.name), seen.rssi_dbm or -200))
    return [seen for _, seen in sorted({seen.address: seen for seen in heard}.items())]


def describe(seen: "Sighting") -> Nearby:
    profile = profile_for(seen.name, seen.services)
    name = _shown(seen.name)
    return Nearby(seen.address, name, "bluetooth", profile, seen.rssi_dbm, seen.battery_pct)


def nearby_serial() -> list[Nearby]:
    """A port has a profile only if the system names it after its device."""
    from gateway.links.serial_port import serial_ports

    return [
        Nearby(port, _shown(name), "serial", profile_for(f"{port} {name}", serial=True))
        for port, name in serial_ports()
    ]


def _shown(name: str) -> str:
    return printable(name, blank="")[:60].strip()
