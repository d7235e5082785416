"""A capture: all that some devices sent and were sent, for a report about real hardware.

It is JSON, an object a line. The first gives the format, versions and each device's profile and
options. The others have `t` (seconds), `device` (its number), `what`, and `source` with `hex` or
`text`. No subject, site, address, device name, path or time of day is written.
"""

import json
import platform
import re
import subprocess
from collections.abc import Sequence
from functools import partial
from importlib import metadata
from pathlib import Path
from typing import Any, TextIO

from bus.messages.records import NS
from bus.version import __version__
from gateway.clocks import host_clock
from gateway.devices.options import DeviceOptions
from gateway.worn.device_source import Tap
from gateway.worn.hardware import HardwareSettings

MARK, VERSION = "breathline_capture", 1
_BYTES = ("received", "sent")
_ADDRESS = re.compile(r"[0-9A-F]{2}([:_-][0-9A-F]{2}){5}", re.IGNORECASE)


class Capture:
    """Writes as things happen, so an interrupted capture keeps what it has."""

    def __init__(self, file: TextIO, devices: Sequence[HardwareSettings]) -> None:
        self.packets = 0
        self._file, self._began_ns = file, host_clock.now_ns()
        self._private = sorted((device.address for device in devices), key=len, reverse=True)
        options = {*DeviceOptions.model_fields, "profile", "pair", "baud", "silence_s"}
        described = [device.model_dump(include=options, exclude_none=True) for device in devices]
        self._write({MARK: VERSION, "versions": _versions(), "devices": described})

    def tap(self, number: int) -> Tap:
        """For the device with this number, from 1."""
        return partial(self._add, number)

    def note(self, text: str) -> None:
        """Something about the computer."""
        self._add(0, host_clock.now_ns(), "note", "", text.encode())

    def _add(self, number: int, time_ns: int, what: str, source: str, data: bytes) -> None:
        line = {"t": round((time_ns - self._began_ns) / NS, 6), "device": number, "what": what}
        line |= {"source": source} if source else {}
        if what in _BYTES:
            line["hex"] = data.hex()
        elif data:
            line["text"] = self._scrubbed(data.decode(errors="replace"))
        self.packets += what == "received"
        self._write(line)

    def _scrubbed(self, text: str) -> str:
        for private in (*self._private, str(Path.home())):
            if len(private) > 1:
                text = re.sub(re.escape(private), "<hidden>", text, flags=re.IGNORECASE)
        return _ADDRESS.sub("<hidden>", text)

    def _write(self, line: dict[str, Any]) -> None:
        self._file.write(json.dumps(line) + "\n")


def _versions() -> dict[str, str]:
    versions = {
        "breathline": __version__,
        "python": platform.python_version(),
        "system": f"{platform.system()} {platform.release()} {platform.machine()}",
        **{name: metadata.version(name) for name in ("bleak", "pyserial")},
    }
    try:
        told = subprocess.run(["bluetoothctl", "--version"], capture_output=True, timeout=5).stdout
    except (OSError, subprocess.TimeoutExpired):
        return versions
    return versions | {"bluez": told.decode(errors="replace").rpartition(" ")[2].strip()}
