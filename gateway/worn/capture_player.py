"""A capture, played through today's decoders and clocks."""

import json
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Literal

from pydantic import BaseModel, Field, ValidationError

from bus.messages.records import NS, Block, Event
from bus.plumbing.errors import InputError, NewerFormatError
from gateway.devices.decoder import SERIAL, Decoded
from gateway.devices.options import DeviceOptions
from gateway.devices.table import PROFILES, decoder_of
from gateway.packs.gaps import GapFinder
from gateway.worn.capture import MARK, VERSION
from gateway.worn.reception import Reception

_ZERO_NS = 10**18  # a capture has no date, so any will do
_REMEDY = "Use the file as `breathline doctor --capture` wrote it."


class _Line(BaseModel):
    t: float = Field(ge=0, le=1e6)
    device: int = Field(ge=0)
    what: Literal["note", "connected", "firmware", "sent", "received", "disconnected", "failed"]
    source: str = ""
    hex: str = Field("", pattern=r"^([0-9a-fA-F]{2})*$")
    text: str = ""


class PlayedDevice:
    def __init__(self, number: int, described: dict[str, Any]) -> None:
        self.profile = described["profile"]
        own = {name: described[name] for name in described.keys() & DeviceOptions.model_fields}
        options = DeviceOptions.checked(own, f"Device {number} of the capture")
        self.blocks: list[Block] = []
        self.events: list[Event] = []
        self._reception = Reception(
            lambda: decoder_of(self.profile)(options), f"device {number}", self._decoded
        )
        self._finder = GapFinder({}, lambda start_ns, end_ns: "samples missing")
        self._counts: Counter[str] = Counter()
        self._errors: Counter[str] = Counter()
        self._firmware = ""
        self._taken_ns = 0

    def _decoded(self, source: str, data: bytes, at_ns: int, decoded: Decoded) -> None:
        if decoded.error:
            self._errors[decoded.error] += 1

    def play(self, line: _Line) -> None:
        now_ns, reception = _ZERO_NS + round(line.t * NS), self._reception
        if now_ns - self._taken_ns > NS // 4:
            self._take(now_ns)
        self._counts[line.what] += 1
        if line.what == "received":
            reception.receive(line.source or SERIAL, bytes.fromhex(line.hex), now_ns)
        elif line.what == "connected":
            reception.connect(now_ns)
        elif line.what == "disconnected":
            reception.disconnect()
        elif line.what == "firmware":
            self._firmware = line.text
        elif line.what == "failed":
            self._errors[line.text] += 1

    def finish(self) -> None:
        self._reception.disconnect()
        self._take(self._taken_ns)

    def _take(self, now_ns: int) -> None:
        batch, self._taken_ns = self._reception.take(now_ns), now_ns
        self.blocks += batch.blocks
        self.events += [*batch.events, *self._finder(batch.blocks)]

    def summary(self) -> dict[str, Any]:
        channels: dict[str, dict[str, Any]] = {}
        for block in self.blocks:
            name, values = block.channel.name, block.physical
            told = channels.setdefault(name, {"unit": block.channel.unit, "samples": 0})
            told["samples"] += len(block)
            told["min"] = float(f"{values.min(initial=told.get('min', values[0])):.6g}")
            told["max"] = float(f"{values.max(initial=told.get('max', values[0])):.6g}")
        for name, tally in self._finder.tallies.items():
            channels[name] |= {"rate_hz": tally.rate_hz, "measured_rate_hz": tally.measured_rate_hz}
        return {
            "profile": self.profile,
            "firmware": self._firmware,
            "connections": self._counts["connected"],
            "packets": self._counts["received"],
            "repeats": self._reception.repeats,
            "errors": dict(self._errors),
            "clock_drift_ppm": self._reception.timing.drift_ppm,
            "channels": channels,
            "events": [_told(event) for event in self.events],
        }


def _told(event: Event) -> str:
    length = f" for {event.duration_s:.3f} s" if event.kind == "gap" else ""
    return f"{(event.time_ns - _ZERO_NS) / NS:.3f} s, {event.kind}: {event.text}{length}"


def play_capture(path: Path) -> tuple[dict[str, Any], list[PlayedDevice]]:
    """What it says of the computer, and its devices."""
    rows = _rows(path)
    head = next(rows, (0, None))[1]
    if not (isinstance(head, dict) and isinstance(head.get(MARK), int)):
        raise InputError(f"{path} is not a capture. {_REMEDY}")
    if head[MARK] > VERSION:
        raise NewerFormatError(str(path), head[MARK], VERSION)
    described = head.get("devices")
    if not isinstance(described, list) or not all(
        isinstance(device, dict) and str(device.get("profile")) in PROFILES for device in described
    ):
        raise InputError(f"{path} names a profile that this release lacks. Upgrade Breathline.")
    devices = [PlayedDevice(number, device) for number, device in enumerate(described, 1)]
    notes = []
    for number, row in rows:
        try:
            line = _Line.model_validate(row)
            device = devices[line.device - 1] if line.device else None
        except (ValidationError, IndexError):
            raise InputError(f"Line {number} of {path} is damaged. {_REMEDY}") from None
        if device:
            device.play(line)
        else:
            notes.append(line.text)
    for device in devices:
        device.finish()
    return {"versions": head.get("versions"), "notes": notes}, devices


def _rows(path: Path) -> Iterator[tuple[int, Any]]:
    """By line number; None for a line that is not JSON."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    text = data.decode(json.detect_encoding(data), errors="replace")
    lines = text.splitlines()
    for number, line in enumerate(lines, 1):
        try:
            if line.strip():
                yield number, json.loads(line)
        except (ValueError, RecursionError):
            cut_off = number == len(lines) and not text.endswith("\n")  # by a kill
            if not cut_off:
                yield number, None
