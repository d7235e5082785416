"""The text files of OpenSignals, for BITalino and biosignalsplux devices."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import BaseModel, Field, TypeAdapter, ValidationError

from bus.messages.records import Floats
from bus.plumbing.errors import InputError
from storage.formats.content import Content
from storage.formats.labels import role_of
from storage.formats.options import ReadOptions
from storage.formats.tabular.layout import SPACES, Layout, is_blank
from storage.formats.tabular.series import contents_of
from storage.formats.tabular.stamps import moment_ns
from storage.formats.tabular.text_sheet import head_lines, text_sheet

_PLUX_COUNTER_BITS = 16  # where the header gives no resolution for nSeq
_LATEST_SAMPLES = 4096  # a count that goes back by less is a packet out of order
# The oximeters (fSpO2, SpO2.ARM and so on) and the fNIRS sensor give raw light.
_SENSORS = {r"\w?SPO2.*|FNIRS|PULSE.*": "PPG", r"\w?(XYZ|ACC).*": "ACC", "RESP.*": "RESP"}


class _Device(BaseModel):
    column: list[str] = Field(min_length=1, max_length=256)
    sensor: list[str]
    rate_hz: float = Field(alias="sampling rate", gt=0, lt=1e7)
    label: list[str] = []
    resolution: list[Annotated[int, Field(ge=0, le=64)]] = []
    position: int = 0
    date: Any = ""
    time: Any = ""


_DEVICES = TypeAdapter(dict[str, _Device])


def read(path: Path, options: ReadOptions) -> list[Content]:
    head = head_lines(path, options)
    devices = _devices(head)
    ends = (n for n, line in enumerate(head) if "endofheader" in line.lower())
    skip = next(ends, 1) + 1
    sample = next((line for line in head[skip:] if not is_blank(line)), "")
    separator = next((s for s in "\t;," if s in sample), SPACES)
    labels, aliases = list[str](), dict[str, int]()
    for device in devices:
        analog = dict(zip(device.column[::-1], device.sensor[::-1], strict=False))
        given = dict(zip(device.column[::-1], device.label[::-1], strict=False))
        for name in device.column:
            labels.append(f"{name} {_sensor(analog.get(name, ''), given.get(name, ''))}".strip())
            if name in analog:
                aliases.setdefault(name, len(labels))
    sheet = text_sheet(path, Layout(separator, skip, labels, [""] * len(labels)), head, options)
    first = devices[0]
    has_bits = len(first.resolution) == len(first.column)
    chunks, turn = sheet.chunks, 2 ** (first.resolution[0] if has_bits else _PLUX_COUNTER_BITS)
    signals = [at for at, label in enumerate(labels) if " " in label]

    def counted() -> Iterator[Floats]:
        """With the sequence number unwrapped and in seconds, so that lost samples are gaps."""
        last, count = None, -1.0
        for rows in chunks():
            rows = rows[np.isfinite(rows[:, 0])]
            if len(rows):
                steps = np.diff(rows[:, 0], prepend=rows[0, 0] - 1 if last is None else last)
                late = (steps < 0) & (steps > -_LATEST_SAMPLES) & (turn > 4 * _LATEST_SAMPLES)
                steps = np.where((steps > 0) | late, steps, np.maximum(steps % turn, 1))
                counts = count + np.cumsum(steps)
                last, count = rows[-1, 0], counts[-1]
                rows[:, 0] = counts / first.rate_hz
                yield rows

    sheet.chunks = counted
    timed = options.timed_by(1, "s")
    start_ns = moment_ns(f"{first.date} {first.time}")
    contents = contents_of(sheet, timed, first.rate_hz, start_ns, signals)
    for content in contents:
        content.aliases = aliases
    return contents


def _sensor(name: str, label: str) -> str:
    """What a port measures: by its sensor's name or, for a raw port, by the user's label."""
    sensor = re.sub(r"(BIT(REV)?|/.*|\..*)$", "", name.upper())
    sensor = next((kind for form, kind in _SENSORS.items() if re.fullmatch(form, sensor)), sensor)
    return label if sensor and not role_of(sensor) and role_of(label) else sensor


def _devices(head: list[str]) -> list[_Device]:
    """In the order of their columns. A spreadsheet may have quoted the line."""
    for line in head[:10]:
        text = line[line.find("{") : line.rfind("}") + 1]
        for form in (text, text.replace('""', '"')):
            try:
                devices = _DEVICES.validate_json(form).values()
            except ValidationError:
                continue
            if devices:
                return sorted(devices, key=lambda device: device.position)
    raise InputError(
        "its header does not describe the device. Use the file as OpenSignals saved it."
    )
