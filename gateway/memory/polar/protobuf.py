"""As much of protobuf's wire format as Polar's messages need."""

from collections import defaultdict
from typing import TypeVar

from gateway.devices.decoder import PacketError

T = TypeVar("T", int, bytes)

_NUMBER, _BYTES = 0, 2
_FIXED_SIZES = {1: 8, 5: 4}  # by wire type
_LONGEST_BITS = 70


def field(number: int, value: int | bytes) -> bytes:
    if isinstance(value, int):
        return varint(number << 3 | _NUMBER) + varint(value)
    return varint(number << 3 | _BYTES) + varint(len(value)) + value


def varint(value: int) -> bytes:
    packed = bytearray()
    while value > 0x7F:
        packed.append(value & 0x7F | 0x80)
        value >>= 7
    return bytes([*packed, value])


class Message:
    """Raises `PacketError` for bytes that are none. A field of another type counts as absent."""

    def __init__(self, data: bytes) -> None:
        self._fields: defaultdict[int, list[int | bytes]] = defaultdict(list)
        at = 0
        while at < len(data):
            tag, at = _read_varint(data, at)
            number, wire_type = divmod(tag, 8)
            if wire_type == _NUMBER:
                value, at = _read_varint(data, at)
                self._fields[number].append(value)
            elif wire_type == _BYTES:
                size, at = _read_varint(data, at)
                self._fields[number].append(data[at : (at := at + size)])
            elif wire_type in _FIXED_SIZES:
                at += _FIXED_SIZES[wire_type]
            else:
                raise PacketError(f"field {number} has the unknown type {wire_type}")
        if at > len(data):
            raise PacketError("the message ends inside a field")

    def last(self, number: int, default: T) -> T:
        fitting = (v for v in reversed(self._fields[number]) if isinstance(v, type(default)))
        return next(fitting, default)

    def messages(self, number: int) -> list["Message"]:
        return [Message(value) for value in self._fields[number] if isinstance(value, bytes)]

    def numbers(self, number: int) -> list[int]:
        """Of a repeated field, packed or not."""
        found = []
        for value in self._fields[number]:
            if isinstance(value, int):
                found.append(value)
                continue
            at = 0
            while at < len(value):
                one, at = _read_varint(value, at)
                found.append(one)
        return found


def _read_varint(data: bytes, at: int) -> tuple[int, int]:
    value = shift = 0
    while at < len(data) and shift < _LONGEST_BITS:
        byte, at = data[at], at + 1
        value |= (byte & 0x7F) << shift
        if byte < 0x80:
            return value, at
        shift += 7
    raise PacketError("a number has no end")
