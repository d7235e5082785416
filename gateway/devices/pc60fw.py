"""Wellue and Viatom PC-60FW oximeters: checked messages in a byte stream."""

import contextlib

import numpy as np

from bus.messages.records import NS, Channel
from gateway.devices.decoder import (
    BATTERY,
    HEART_RATE,
    PERFUSION,
    SPO2,
    Decoded,
    Decoder,
    LinkError,
    Port,
    Run,
)
from gateway.devices.options import DeviceOptions

# Many other makers use this service too, so only the name suggests the profile.
SERVICE = "6e400001-b5a3-f393-e0a9-e50e24dcca9e"
COMMANDS = "6e400002-b5a3-f393-e0a9-e50e24dcca9e"
DATA = "6e400003-b5a3-f393-e0a9-e50e24dcca9e"

RATE_HZ = 50
PLETH = Channel("ppg", "ppg", RATE_HZ)
HEADER = b"\xaa\x55"
MAX_LENGTH = 40  # above any known message; a false header delays the stream by at most this
# Group, length and type.
VALUES, WAVE, MODE, CHARGE = b"\x0f\x08\x01", b"\x0f\x07\x02", b"\x0f\x06\x21", b"\xf0\x03\x03"


def crc8(data: bytes) -> int:
    """CRC-8/MAXIM. A whole good message gives 0."""
    crc = 0
    for byte in data:
        crc ^= byte
        for _ in range(8):
            crc = crc >> 1 ^ (0x8C if crc & 1 else 0)
    return crc


def framed(body: bytes) -> bytes:
    return HEADER + body + bytes([crc8(HEADER + body)])


class Pc60fw(Decoder):
    device = "Wellue PC-60FW"
    sources = (DATA,)
    byte_stream = True
    names = ("pc-60", "pc60", "ks-60", "^oxysmart")

    def __init__(self, options: DeviceOptions | None = None) -> None:
        super().__init__(options)
        self._buffer = b""
        self._index = 0
        self._no_finger = False

    async def start(self, port: Port) -> None:
        await super().start(port)
        if port.has(COMMANDS) and not await port.until(lambda: self._index, 2.0):
            with contextlib.suppress(LinkError):
                await port.write(COMMANDS, framed(b"\x0f\x03\x84\x01"))  # readings on
                await port.write(COMMANDS, framed(b"\x0f\x03\x85\x01"))  # waveform on

    def decode(self, source: str, data: bytes, out: Decoded) -> None:
        buffer, at = self._buffer + data, 0
        while len(buffer) - at >= 5:
            length = buffer[at + 3]
            if buffer.startswith(HEADER, at) and 2 <= length <= MAX_LENGTH:
                message = buffer[at : at + length + 4]
                if len(message) < length + 4:
                    break
                if not crc8(message):
                    self._message(message[2:5], message[5:-1], out)
                    at += len(message)
                    continue
                out.error = "a message fails its CRC"
                if message[2:5] == WAVE:
                    self._index += 5
            out.error = out.error or "some bytes belong to no message"
            at += 1
        self._buffer = buffer[at:]

    def _message(self, kind: bytes, payload: bytes, out: Decoded) -> None:
        told = out.fields
        if kind == WAVE:
            pleth = [byte & 0x7F for byte in payload]
            told.setdefault("pleth", []).extend(pleth)
            told.setdefault("beat", []).extend(byte >> 7 for byte in payload)
            self._index += len(pleth)
            values = np.array([[np.nan] * len(pleth) if self._no_finger else pleth], dtype=float)
            out.runs.append(Run("ppg", (PLETH,), values, self._index * NS // RATE_HZ))
        elif kind == VALUES:
            spo2, pulse, perfusion = payload[0], payload[1] | payload[2] << 8, payload[3] / 10
            self._no_finger, searching = bool(payload[4] & 0x02), bool(payload[4] & 0x04)
            told["spo2_pct"], told["heart_rate_bpm"] = spo2 or None, pulse or None
            told["perfusion_pct"] = perfusion or None
            told["no_finger"], told["searching"] = self._no_finger, searching
            if not (self._no_finger or searching):
                found = ((SPO2, spo2, 100), (HEART_RATE, pulse, 400), (PERFUSION, perfusion, 100))
                out.readings += [(c, value) for c, value, top in found if 0 < value <= top]
        elif kind == CHARGE and payload[0] <= 3:
            told["battery_level"] = payload[0]
            out.readings.append((BATTERY, round(payload[0] * 100 / 3)))
        elif kind == MODE:
            told["mode"], told["stage"] = payload[:2]
        else:
            told["other"] = (kind + payload).hex()  # sound, such as the answer to a command
        if kind in (WAVE, VALUES):
            out.alive = True
            out.notice = "no finger" if self._no_finger else ""

    def flush(self, out: Decoded) -> None:
        while self._buffer:
            self._buffer = self._buffer[1:]
            self.decode(DATA, b"", out)
            out.error = out.error or "the bytes end inside a message"

    def explain(self, data: bytes, source: str | None = None) -> Decoded:
        bare = data[:3] in (VALUES, WAVE, MODE, CHARGE) and len(data) == data[1] + 1
        return super().explain(framed(data) if bare else data, source)
