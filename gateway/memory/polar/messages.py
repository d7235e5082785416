"""All that is ever said to an H10's file service, and how its answers read. No I/O.

The same service resets the device, updates its firmware, and gives out its owner's name and its
bonds' keys. So no function here takes a command's number or a path.
"""

import re
from dataclasses import dataclass
from enum import Enum
from typing import NamedTuple

import numpy as np

from bus.messages.records import Floats
from gateway.devices.decoder import PacketError
from gateway.memory.polar.protobuf import Message, field

SAMPLES = b"SAMPLES.BPB"
_GET, _REMOVE = 0, 3
_INTERVALS = 16  # the type of recording
_PLAIN_NAME = re.compile(rb"(?![. ]+\Z)[^\x00-\x1f\x7f/\\]{1,256}")


def _query(number: int) -> bytes:
    return (number | 0x8000).to_bytes(2, "little")


def _operation(command: int, path: bytes) -> bytes:
    body = field(1, command) + field(2, path)
    return len(body).to_bytes(2, "little") + body


PREPARE, STOP, STATUS = _query(13), _query(15), _query(16)
LIST_ROOT = _operation(_GET, b"/")


class Notice(Enum):
    OPEN_SESSION = b"\x08"
    START_SYNC = b"\x00"
    STOP_SYNC = b"\x01" + field(1, 1)  # completed
    CLOSE_SESSION = b"\x09"


@dataclass(frozen=True)
class Folder:
    """Of one recording, directly under the root. Its name is the recording's."""

    name: bytes

    def __post_init__(self) -> None:
        if not _PLAIN_NAME.fullmatch(self.name):
            raise PacketError(f"{self.name[:80]!r} is no recording's name")

    def __str__(self) -> str:
        return self.name.decode(errors="replace")

    def start(self) -> bytes:
        return _query(14) + field(1, _INTERVALS) + field(2, field(3, 1)) + field(3, self.name)

    def listing(self) -> bytes:
        return _operation(_GET, b"/%b/" % self.name)

    def get(self) -> bytes:
        return _operation(_GET, b"/%b/%b" % (self.name, SAMPLES))

    def remove(self) -> bytes:
        """The folder goes with its file."""
        return _operation(_REMOVE, b"/%b/%b" % (self.name, SAMPLES))


class Status(NamedTuple):
    running: bool
    name: str


def read_status(answer: bytes) -> Status:
    message = Message(answer)
    return Status(bool(message.last(1, 0)), message.last(2, b"").decode(errors="replace"))


def read_folders(listing: bytes) -> list[Folder]:
    """Those of the root that could be a recording's."""
    names = [name[:-1] for name in _sizes(listing) if name.endswith(b"/")]
    return [Folder(name) for name in names if _PLAIN_NAME.fullmatch(name)]


def read_size(listing: bytes) -> int | None:
    """Of the recording in a folder, if it holds one."""
    return _sizes(listing).get(SAMPLES)


def _sizes(listing: bytes) -> dict[bytes, int]:
    return {entry.last(1, b""): entry.last(2, 0) for entry in Message(listing).messages(1)}


def read_intervals(file: bytes) -> Floats:
    """In ms, nonsense included, and NaN where it had no sensor. A recording of heart rates has
    none."""
    message = Message(file)
    found = [ms for part in message.messages(28) for ms in part.numbers(1)]
    intervals_ms = np.array(found, np.float64)
    for span in message.messages(3):
        intervals_ms[span.last(1, 0) : span.last(2, 0) + 1] = np.nan
    return intervals_ms
