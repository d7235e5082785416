"""What is near: Bluetooth devices with the profile that fits each, and serial ports."""

from collections.abc import Sequence
from dataclasses import dataclass

from bus.names import printable
from gateway.devices.table import profile_for
from gateway.links.scanner import Scanner
from gateway.links.serial_port import serial_ports


@dataclass(frozen=True)
class Nearby:
    address: str
    name: str  # printable; anyone in range can choose it
    link: str  # "bluetooth" or "serial"
    profile: str | None = None
    rssi_dbm: int | None = None


async def nearby_bluetooth(duration_s: float, adapters: Sequence[str] = ()) -> list[Nearby]:
    """By address. Raises `LinkError` if no adapter can scan."""
    scanner = Scanner(adapters)
    await scanner.scan(duration_s)
    best = sorted(scanner.sightings.items(), key=lambda x: (bool(x[1].name), x[1].rssi_dbm or -200))
    return [
        Nearby(
            address,
            _shown(seen.name),
            "bluetooth",
            profile_for(seen.name, seen.services),
            seen.rssi_dbm,
        )
        for address, seen in sorted({address: seen for (_, address), seen in best}.items())
    ]


def nearby_serial() -> list[Nearby]:
    """A port does not say what is on it, so none has a profile."""
    return [Nearby(port, _shown(name), "serial") for port, name in serial_ports()]


def _shown(name: str) -> str:
    return printable(name, blank="")[:60].strip()
