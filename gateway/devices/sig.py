"""What the Bluetooth SIG's services share: medical floats, date-times, battery and firmware."""

import struct
from datetime import UTC, datetime

from gateway.devices.decoder import BATTERY, Decoded, Fields, sig_uuid

BATTERY_LEVEL = sig_uuid(0x2A19)
REVISIONS = (sig_uuid(0x2A26), sig_uuid(0x2A28))  # firmware, software


def medical_float(data: bytes) -> float | None:
    """An IEEE 11073 SFLOAT (2 bytes) or FLOAT (4 bytes); None for the five special codes."""
    word = int.from_bytes(data, "little")
    bits = 6 * len(data)
    if abs(word - (1 << bits - 1)) <= 2:
        return None
    mantissa = _signed(word & (1 << bits) - 1, bits)
    exponent = _signed(word >> bits, 2 * len(data))
    return float(f"{mantissa}e{exponent}")


def _signed(value: int, bits: int) -> int:
    return value - (value >> bits - 1 << bits)


def date_time(fields: Fields) -> list[int]:
    """Year, month, day, hour, minute and second by the device's own calendar, in no zone."""
    return list(struct.unpack("<H5B", fields.take(7, "date and time")))


def dated(parts: list[int] | None) -> datetime | None:
    """Those fields, read as if in UTC. None if the device does not know the date."""
    if not parts:
        return None
    year, month, day, hour, minute, second = parts
    try:
        return datetime(year, month, day, hour, minute, second, tzinfo=UTC)
    except ValueError:
        return None


def decode_battery(data: bytes) -> Decoded:
    if len(data) != 1 or data[0] > 100:
        return Decoded(error="a battery level is one byte from 0 to 100")
    fields = {"message": "battery", "battery_pct": data[0]}
    return Decoded(readings=[(BATTERY, data[0])], fields=fields)
