"""Zephyr BioHarness 3, over a Bluetooth Classic serial port: checked messages in a byte stream.

A message's time is that of its first sample.
"""

import asyncio
import contextlib
import struct
from datetime import date

import numpy as np

from bus.messages.records import NS, Channel
from gateway.devices.decoder import (
    BATTERY,
    CORE_TEMPERATURE,
    HEART_RATE,
    SERIAL,
    TEMPERATURE,
    Decoded,
    Decoder,
    LinkError,
    Port,
    Run,
)
from gateway.devices.options import DeviceOptions
from gateway.devices.pc60fw import crc8

FIRST, LAST, ACCEPTED, REFUSED = 0x02, 0x03, 0x06, 0x15
BREATHING, ECG, LIFE_SIGN, INTERVALS, ACC, SUMMARY = 0x21, 0x22, 0x23, 0x24, 0x25, 0x2B
LENGTHS = {BREATHING: 32, ECG: 88, INTERVALS: 45, ACC: 84, SUMMARY: 71}
MAX_LENGTH = 128
# By stream: the command that switches it, and the payload for on. Zeros switch it off.
SWITCHES = {
    "ecg": (0x16, b"\x01"),
    "resp": (0x15, b"\x01"),
    "acc": (0x1E, b"\x01"),
    "heart_rate": (0x19, b"\x01"),
    "summary": (0xBD, b"\x01\x00"),
}
ANSWER_S = LIFE_SIGN_S = 2.0

CENTRE = 512
COUNTS_PER_G = 20.75
WAVEFORMS = {
    BREATHING: (Channel("resp", "resp", 1000 / 56, label="chest band"),),
    ECG: (Channel("ecg", "ecg", 250, "mV", 0.025, -0.025 * CENTRE),),
    ACC: tuple(
        Channel(f"acc_{axis}", "acc", 50, "g", 1 / COUNTS_PER_G, -CENTRE / COUNTS_PER_G)
        for axis in "xyz"
    ),
}
BAND_RATE = Channel("band_rate", "other", 0, "1/min", label="the device's own breathing rate")

# A summary's fields by version: offset, type, and steps to a unit.
_COMMON = {"heart_rate_bpm": (10, "<H", 1), "resp_rate_bpm": (12, "<H", 10)}
_SUMMARIES = {
    2: _COMMON | {
        "skin_temperature_c": (14, "<h", 10), "posture_deg": (16, "<h", 1),
        "activity_g": (18, "<H", 100), "peak_g": (20, "<H", 100), "battery_mv": (22, "<H", 1),
        "battery_pct": (24, "<B", 1), "status": (56, "<H", 1), "core_temperature_c": (61, "<H", 10),
    },
    3: _COMMON | {
        "posture_deg": (14, "<h", 1), "battery_pct": (20, "<B", 1), "status": (32, "<H", 1),
        "core_temperature_c": (37, "<B", 10),
    },
}  # fmt: skip
_NO_VALUE = {"<B": 0xFF, "<H": 0xFFFF, "<h": -0x8000}
# What is stored: the channel, its plausible range, and the status bit that calls it unreliable.
_READINGS = {
    "heart_rate_bpm": (HEART_RATE, 1, 400, 1 << 4),
    "resp_rate_bpm": (BAND_RATE, 0.1, 200, 1 << 5),
    "skin_temperature_c": (TEMPERATURE, 0.1, 60, 1 << 6),
    "core_temperature_c": (CORE_TEMPERATURE, 30, 45, 1 << 10),
    "battery_pct": (BATTERY, 0, 100, 0),
}
# Status bits that, all set, void what it says of the body. The lowest two are its doubt that it is
# worn, from 0 to 3.
_OFF_BODY = {1 << 3: "the device is not in its strap", 0b11: "the device is not worn"}


def framed(message_id: int, payload: bytes = b"", last: int = LAST) -> bytes:
    return bytes([FIRST, message_id, len(payload), *payload, crc8(payload), last])


class BioHarness(Decoder):
    device = "Zephyr BioHarness 3"
    baud = 115200
    names = ("bioharness", r"bh ?bht\d")
    takes = ("streams",)
    offers = ("ecg", "resp", "acc", "heart_rate")
    timing = "clock"

    def __init__(self, options: DeviceOptions | None = None) -> None:
        super().__init__(options)
        self._streams = [*dict.fromkeys(self.options.streams or self.offers), "summary"]
        self._buffer = b""
        self._accepted: dict[int, bool] = {}  # by command
        self._heads: dict[int, bytes] = {}  # by id: the last message's counter and time
        self._interval_ms = 0  # the last value of that stream, with its sign
        self._off_body = ""  # why, by the last summary

    async def start(self, port: Port) -> None:
        waveforms = {"ecg", "resp", "acc"}.intersection(self._streams)
        self.awaited |= waveforms
        for stream in self._streams:
            await port.write(SERIAL, framed(*SWITCHES[stream]))
            if await self._refuses(port, SWITCHES[stream][0]):
                self.awaited.discard(stream)
                self.warning = f"It refuses to send {stream}. Turn it off and on."
            elif stream in waveforms:
                self.required.add(stream)

    async def _refuses(self, port: Port, command: int) -> bool:
        await port.until(lambda: command in self._accepted, ANSWER_S)
        return not self._accepted.get(command, True)

    async def tend(self, port: Port) -> None:
        """It hangs up on a host that says nothing."""
        while True:
            await port.write(SERIAL, framed(LIFE_SIGN))
            await asyncio.sleep(LIFE_SIGN_S)

    async def stop(self, port: Port) -> None:
        with contextlib.suppress(LinkError):
            for command, payload in map(SWITCHES.__getitem__, self._streams):
                await port.write(SERIAL, framed(command, bytes(len(payload))))

    def decode(self, source: str, data: bytes, out: Decoded) -> None:
        buffer, at = self._buffer + data, 0
        while len(buffer) - at >= 5:
            first, message_id, length = buffer[at : at + 3]
            if first == FIRST and length == LENGTHS.get(message_id, min(length, MAX_LENGTH)):
                if len(buffer) - at < length + 5:
                    break
                payload, last = buffer[at + 3 : at + 3 + length], buffer[at + 4 + length]
                if buffer[at + 3 + length] == crc8(payload) and last in (LAST, ACCEPTED, REFUSED):
                    self._message(message_id, payload, last, out)
                    at += length + 5
                    continue
                out.error = "a message fails its CRC"
            out.error = out.error or "some bytes belong to no message"
            at += 1
        self._buffer = buffer[at:]

    def flush(self, out: Decoded) -> None:
        while self._buffer:
            self._buffer = self._buffer[1:]
            self.decode(SERIAL, b"", out)
            out.error = out.error or "the bytes end inside a message"

    def _message(self, message_id: int, payload: bytes, last: int, out: Decoded) -> None:
        if last != LAST:
            self._accepted[message_id] = last == ACCEPTED
            out.fields = {"message": "answer", "id": message_id, "accepted": last == ACCEPTED}
            return
        if message_id not in LENGTHS:
            out.fields = _explain_other(message_id, payload)
            return
        head, before = payload[:9], self._heads.get(message_id)
        if head == before:
            out.repeats += 1
            return
        self._heads[message_id] = head
        counter, year, month, day, time_ms = struct.unpack("<BHBBI", head)
        follows = before is not None and (before[0] + 1) % 256 == counter
        out.fields = {"counter": counter, "date": [year, month, day], "time_ms": time_ms}
        out.alive = True
        if message_id == SUMMARY:
            self._summary(payload, out)
        elif message_id == INTERVALS:
            self._intervals(payload[9:], follows, out)
        else:
            first_ns = (_day_number(year, month, day) * 86_400_000 + time_ms) * 10**6
            _waveform(message_id, payload[9:], first_ns, bool(before) and not follows, out)
        out.notice = self._off_body or out.notice

    def _summary(self, payload: bytes, out: Decoded) -> None:
        told, version = out.fields, payload[9]
        told |= {"message": "summary", "version": version}
        if version not in _SUMMARIES:
            out.error = f"version {version} of the summary is unknown"
            return
        told |= _summary_fields(payload, version)
        status = told["status"] or 0
        self._off_body = next((why for bits, why in _OFF_BODY.items() if status & bits == bits), "")
        for name, (channel, low, high, unreliable) in _READINGS.items():
            value = told.get(name)
            void = status & unreliable or (self._off_body and channel != BATTERY)
            if value is not None and low <= value <= high and not void:
                out.readings.append((channel, value))

    def _intervals(self, data: bytes, follows: bool, out: Decoded) -> None:
        """The stream repeats the latest interval, and flips its sign at each beat."""
        values = [value for (value,) in struct.iter_unpack("<h", data)]
        last, beats = self._interval_ms if follows else 0, []
        for value in values:
            if value * last < 0 and value != -0x8000:
                beats.append(abs(value))
            last = value
        self._interval_ms = last
        if not self._off_body:
            out.intervals_ms += map(float, beats)
        out.fields |= {"message": "beat intervals", "samples": values, "beat_intervals_ms": beats}


def _waveform(message_id: int, data: bytes, first_ns: int, lost: bool, out: Decoded) -> None:
    channels, packed = WAVEFORMS[message_id], int.from_bytes(data, "little")
    counts = np.array([packed >> bit & 0x3FF for bit in range(0, 8 * len(data) - 9, 10)])
    samples = counts.reshape(-1, len(channels))
    end_ns = first_ns + round((len(samples) - 1) * NS / channels[0].rate_hz)
    stream = channels[0].kind
    out.runs.append(Run(stream, channels, np.where(samples, samples, np.nan).T, end_ns, lost))
    out.fields |= {"message": stream, "samples": samples if message_id == ACC else counts}
    if not counts.all():
        out.notice = f"the device marks {stream} samples as missing"


def _summary_fields(payload: bytes, version: int) -> dict[str, float | None]:
    told = {}
    for name, (offset, layout, steps) in _SUMMARIES[version].items():
        (value,) = struct.unpack_from(layout, payload, offset)
        absent = value == _NO_VALUE[layout]
        if (name, version) == ("core_temperature_c", 3):
            value += 256  # only its low byte is sent
        told[name] = None if absent else value if steps == 1 else value / steps
    return told


def _explain_other(message_id: int, payload: bytes) -> dict[str, object]:
    for stream, (command, _) in SWITCHES.items():
        if command == message_id:
            return {"message": "switch", "stream": stream, "on": any(payload)}
    return {"message": "life sign" if message_id == LIFE_SIGN else "other", "id": message_id}


def _day_number(year: int, month: int, day: int) -> int:
    """Days since 1970. A calendar that was never set has no use, and the time of day will do."""
    try:
        return (date(min(year, 2200), month, day) - date(1970, 1, 1)).days
    except ValueError:
        return 0
