"""BerryMed oximeters (BCI protocol): five-byte frames, 100 a second, with no checksum."""

import contextlib
import math
import re

import numpy as np

from bus.messages.records import NS, Channel
from gateway.devices.decoder import HEART_RATE, SPO2, Decoded, Decoder, LinkError, Port, Run
from gateway.devices.options import DeviceOptions

SERVICE = "49535343-fe7d-4ae5-8fa9-9fafd205e455"
DATA = "49535343-1e4d-4bd9-ba61-23c647249616"
COMMANDS = "49535343-8841-43f4-a8d4-ecbe34729bb3"
FIVE_BYTE_MODE = b"\xe0"  # some units also have one with 20 bytes

RATE_HZ = 100
CHANNELS = (Channel("ppg", "ppg", RATE_HZ), SPO2, HEART_RATE)

# Only the first byte has bit 7. With no checksum, a frame counts once the next one has begun.
_FRAME = rb"[\x80-\xff][\x00-\x64][\x00-\x7f]{2}[\x00-\x64\x7f]"
_NEXT = re.compile(_FRAME + rb"(?=[\x80-\xff])")
# Noise passes for one frame in about 100 bytes, and for three in a row in about a million.
_FIRST = re.compile(rb"(?:%b){3}(?=[\x80-\xff])" % _FRAME)


class BerryMed(Decoder):
    device = "BerryMed BM1000C"
    sources = (DATA,)
    byte_stream = True
    baud = 115200
    services = (SERVICE,)
    names = ("berrymed",)

    def __init__(self, options: DeviceOptions | None = None) -> None:
        super().__init__(options)
        self._buffer = b""
        self._skipped = 0  # bytes since the last frame
        self._index = 0
        self._reported = (math.nan, math.nan)

    async def start(self, port: Port) -> None:
        if port.has(COMMANDS):
            with contextlib.suppress(LinkError):  # a unit with one mode may refuse
                await port.write(COMMANDS, FIVE_BYTE_MODE)
        await super().start(port)

    def decode(self, source: str, data: bytes, out: Decoded) -> None:
        buffer, at = self._buffer + data, 0
        while True:
            if not self._skipped:
                frames = []
                while _NEXT.match(buffer, at):
                    frames.append(buffer[at : at + 5])
                    at += 5
                self._emit(frames, out)
                if len(buffer) - at <= 5:
                    break
            found = _FIRST.search(buffer, at)
            resume = found.start() if found else max(len(buffer) - 15, at + (not self._skipped))
            if resume > at:
                out.error = "some bytes belong to no frame"
            self._skipped += resume - at
            at = resume
            if not found:
                break
            if self._index:
                self._index += max(1, round(self._skipped / 5))
            self._skipped = 0
        self._buffer = buffer[at:]

    def flush(self, out: Decoded) -> None:
        if self._buffer:
            self.decode(DATA, b"\x80", out)
            if len(self._buffer) > 1:
                out.error = "the bytes end inside a frame"
            self._buffer = b""

    def _emit(self, frames: list[bytes], out: Decoded) -> None:
        if not frames:
            return
        values = np.full((3, len(frames)), np.nan)
        for column, (head, pleth, flags, low_pulse, spo2) in enumerate(frames):
            pulse = (flags & 0x40) << 1 | low_pulse
            absent, searching = bool(head & 0x30 or flags & 0x10), bool(flags & 0x20)
            reading = (
                spo2 if 0 < spo2 <= 100 and not (absent or searching) else math.nan,
                pulse if 0 < pulse < 255 and not (absent or searching) else math.nan,
            )
            if absent or not pleth:
                out.notice = "no finger"
            else:
                values[0, column] = pleth
            # Every frame repeats the readings: keep each change, and one a second.
            if reading != self._reported or not self._index % RATE_HZ:
                values[1:, column] = self._reported = reading
            self._index += 1
            out.fields.setdefault("frames", []).append(
                {
                    "pleth": pleth or None,
                    "spo2_pct": None if spo2 == 127 else spo2,
                    "heart_rate_bpm": None if pulse == 255 else pulse,
                    "signal_strength": head & 0x0F,
                    "beat": bool(head & 0x40),
                    "no_finger": absent,
                    "searching": searching,
                }
            )
        out.runs.append(Run("ppg", CHANNELS, values, self._index * NS // RATE_HZ))
        out.alive = True
