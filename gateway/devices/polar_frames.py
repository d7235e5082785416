"""The byte layouts of Polar Measurement Data: settings, plain frames and delta frames."""

import struct

import numpy as np
from numpy.typing import NDArray

from gateway.devices.decoder import Fields, PacketError

Counts = NDArray[np.int64]
Settings = dict[str, list[float]]

ECG, PPG, ACC, PPI = range(4)
DELTA = 0x80

# By measurement type and frame type: channels, and bytes a value.
_LAYOUTS = {
    (ECG, 0x00): (1, 3),
    (PPG, 0x00): (4, 3),
    (PPG, 0x80): (4, 3),
    (ACC, 0x00): (3, 1),
    (ACC, 0x01): (3, 2),
    (ACC, 0x02): (3, 3),
    (ACC, 0x80): (3, 2),
    (ACC, 0x81): (3, 2),
}

# In the order of their ids.
_SETTINGS = {
    "rate_hz": "<H",
    "resolution_bits": "<H",
    "range_g": "<H",
    "range_milli": "<I",
    "channel_count": "<B",
    "factor": "<f",
    "key": "<16x",
}


def parse_settings(data: bytes) -> Settings:
    settings: Settings = {}
    fields = Fields(data)
    while fields.left > 1:  # an H10 adds a spare byte
        number, count = fields.take(2, "setting")
        if number >= len(_SETTINGS):
            raise PacketError(f"setting {number} is unknown")
        name, layout = list(_SETTINGS.items())[number]
        values = fields.take(count * struct.calcsize(layout), name)
        settings[name] = [value for row in struct.iter_unpack(layout, values) for value in row]
    return settings


def pack_settings(chosen: dict[str, int]) -> bytes:
    return b"".join(
        bytes([number, 1]) + struct.pack(layout, chosen[name])
        for number, (name, layout) in enumerate(_SETTINGS.items())
        if name in chosen
    )


def parse_samples(measurement: int, frame_type: int, payload: bytes) -> Counts:
    """A row a sample, oldest first, unscaled."""
    if (measurement, frame_type) == (PPI, 0) and payload and not len(payload) % 6:
        return np.array(list(struct.iter_unpack("<BHHB", payload)))
    if (measurement, frame_type) not in _LAYOUTS:
        raise PacketError(f"frame type {frame_type:#04x} of measurement {measurement} is unknown")
    channels, size = _LAYOUTS[measurement, frame_type]
    if frame_type & DELTA:
        return parse_deltas(payload, channels, size)
    if not payload or len(payload) % (channels * size):
        raise PacketError("the frame is truncated: it ends before or inside a sample")
    return _unpack(payload, 8 * size, len(payload) // size).reshape(-1, channels)


def parse_deltas(payload: bytes, channels: int, size: int) -> Counts:
    fields = Fields(payload)
    parts = [_unpack(fields.take(channels * size, "reference sample"), 8 * size, channels)]
    while fields.left:
        width, count = fields.take(2, "delta block's header")
        if width > 32:
            raise PacketError(f"a delta block cannot be {width} bits wide")
        block = fields.take((width * count * channels + 7) // 8, "delta block, so it is truncated")
        parts.append(_unpack(block, width, count * channels))
    return np.concatenate(parts).reshape(-1, channels).cumsum(axis=0)


def _unpack(data: bytes, width: int, count: int) -> Counts:
    """Two's-complement values of any width, least significant bit first."""
    bits = np.unpackbits(np.frombuffer(data, np.uint8), count=width * count, bitorder="little")
    weights = 1 << np.arange(width, dtype=np.int64)
    weights[-1:] *= -1
    return bits.reshape(count, width) @ weights
