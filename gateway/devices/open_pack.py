"""Breathline's own GATT profile, both ends of it. docs/reference/open-pack.md specifies it."""

import math
import struct
from collections.abc import Iterable, Sequence
from typing import Any, Literal, cast

import numpy as np

from bus.messages.records import KINDS, NS, Block, Channel, Floats, Kind
from bus.plumbing.limits import MAX_CHANNELS, MAX_RATE_HZ
from gateway.devices.decoder import Decoded, Decoder, LinkError, PacketError, Port, Run
from gateway.devices.options import CHANNEL_NAME, FIXED_UNITS, DeviceOptions

SERVICE = "b7ea0001-6c1e-4d0b-9a55-3f8e2c7d41a6"
DESCRIPTION = "b7ea0002-6c1e-4d0b-9a55-3f8e2c7d41a6"
DATA = "b7ea0003-6c1e-4d0b-9a55-3f8e2c7d41a6"

HEADING = "open-pack 1"
MAX_MESSAGE_BYTES = 1 << 16
FIRST, LAST, SEQUENCE = 0x8000, 0x4000, 0x3FFF
SECTION = struct.Struct("<BBHQ")  # channel, sample format, count, microseconds of the last sample

SampleFormat = Literal["s16", "s32", "f32"]
_FORMAT_CODES = {"s16": 0, "s32": 1, "f32": 2}
_TYPES: tuple[np.dtype[Any], ...] = (np.dtype("<i2"), np.dtype("<i4"), np.dtype("<f4"))
_NO_READING = (-(2.0**15), -(2.0**31), math.nan)


class Transmitter:
    """The pack's end. `formats` has one entry a channel; the default is `s32` for all."""

    def __init__(
        self,
        channels: Sequence[Channel],
        formats: Sequence[SampleFormat] | None = None,
        mtu: int = 247,
    ) -> None:
        self.channels = tuple(channels)
        self._codes = [_FORMAT_CODES[name] for name in formats or ["s32"] * len(channels)]
        self._room = mtu - 5  # ATT takes three bytes and our header two
        self._sequence = 0

    @property
    def description(self) -> bytes:
        lines = [
            f"{c.name},{c.kind},{c.rate_hz},{c.unit},{c.scale},{c.offset},{c.label}".rstrip(",")
            for c in self.channels
        ]
        return "\n".join([HEADING, *lines]).encode()

    def packets(self, sections: Iterable[tuple[int, int, Floats]]) -> list[bytes]:
        """Notifications for (channel number, device ns of the first sample, stored values).

        Values are rounded and clipped to the format; NaN goes out as "no reading".
        """
        messages = [b""]
        for number, first_ns, values in sections:
            rate_hz = self.channels[number].rate_hz
            most = 8192 if rate_hz else 1
            for at in range(0, len(values), most):
                part = values[at : at + most]
                last_ns = first_ns + (round((at + len(part) - 1) * NS / rate_hz) if rate_hz else 0)
                section = self._section(number, last_ns, part)
                if len(messages[-1]) + len(section) > MAX_MESSAGE_BYTES:
                    messages.append(b"")
                messages[-1] += section
        return [packet for message in messages for packet in self.cut(message)]

    def _section(self, number: int, last_ns: int, values: Floats) -> bytes:
        code = self._codes[number]
        if not math.isnan(missing := _NO_READING[code]):
            # NaN survives the clipping, and `fmax` then turns it into the lowest value.
            clipped = np.minimum(np.maximum(np.rint(values), missing + 1), -missing - 1)
            values = np.fmax(clipped, missing)
        header = SECTION.pack(number, code, len(values), (last_ns + 500) // 1000)
        return header + values.astype(_TYPES[code]).tobytes()

    def cut(self, message: bytes) -> Iterable[bytes]:
        for at in range(0, len(message), self._room):
            flags = (FIRST if at == 0 else 0) | (LAST if at + self._room >= len(message) else 0)
            yield (flags | self._sequence).to_bytes(2, "little") + message[at : at + self._room]
            self._sequence = (self._sequence + 1) & SEQUENCE


class OpenPack(Decoder):
    device = "Home-built pack"
    sources = (DATA,)
    services = (SERVICE,)
    takes = ("stored",)
    timing = "clock"

    def __init__(self, options: DeviceOptions | None = None) -> None:
        super().__init__(options)
        self.channels: tuple[Channel, ...] = ()
        self._expected: int | None = None
        self._last = b""
        self._message: bytes | None = None
        self._after_loss: set[int] = set()

    async def start(self, port: Port) -> None:
        if not (port.has(DESCRIPTION) and port.has(DATA)):
            raise self.wrong_device()
        try:
            self.channels = parse_description(await port.read(DESCRIPTION))
        except PacketError as error:
            raise LinkError(f"Reading the pack's description: {error}. Fix its firmware.") from None
        await port.subscribe(DATA)

    def decode(self, source: str, data: bytes, out: Decoded) -> None:
        if source == DESCRIPTION:
            self.channels = parse_description(data)
            out.fields = {"message": "description", "described": self.channels}
            return
        if len(data) < 3:
            raise PacketError("the packet has nothing after its header")
        header = data[0] | data[1] << 8
        sequence = header & SEQUENCE
        out.fields = {"message": "data", "sequence": sequence}
        if data == self._last:
            out.repeats += 1
            return
        self._last = data
        if self._expected not in (None, sequence):
            self._message = None
            self._after_loss = set(range(len(self.channels)))
        self._expected = (sequence + 1) & SEQUENCE
        begun, self._message = b"" if header & FIRST else self._message, None
        if begun is None:
            raise PacketError("the start of this packet's message is missing")
        message = begun + data[2:]
        if len(message) > MAX_MESSAGE_BYTES:
            raise PacketError(f"the message is longer than {MAX_MESSAGE_BYTES} bytes")
        if header & LAST:
            out.runs = self._sections(message)
            out.alive = True
        else:
            self._message = message

    def _sections(self, message: bytes) -> list[Run]:
        runs = []
        at = 0
        while at < len(message):
            if at + SECTION.size > len(message):
                raise PacketError("the message ends inside a section's header")
            number, code, count, last_us = SECTION.unpack_from(message, at)
            if number >= len(self.channels) or code >= len(_TYPES):
                raise PacketError(f"channel {number} or sample format {code} is not described")
            channel = self.channels[number]
            start = at + SECTION.size
            at = start + count * _TYPES[code].itemsize
            if not count or at > len(message) or (count > 1 and not channel.rate_hz):
                raise PacketError(f"the section of {channel.name} cannot hold {count} samples")
            stored = np.frombuffer(message, _TYPES[code], count, start)
            if code == _FORMAT_CODES["f32"]:
                values = np.where(np.isfinite(stored), stored, np.float32("nan")).astype(np.float64)
            else:
                values = stored.astype(np.float64)
                values[values == _NO_READING[code]] = np.nan
            lost = number in self._after_loss
            self._after_loss.discard(number)
            runs.append(Run(channel.name, (channel,), values[None], last_us * 1000, lost))
        return runs

    def flush(self, out: Decoded) -> None:
        if self._message is not None:
            out.error = "the message goes on in a later packet"

    def explain(self, data: bytes, source: str | None = None) -> Decoded:
        if data.startswith(b"open-pack"):
            return super().explain(data, source or DESCRIPTION)
        self.channels = tuple(Channel(f"channel_{n}", "other", 1) for n in range(MAX_CHANNELS))
        decoded = super().explain(data, source)
        decoded.fields["sections"] = [
            {"channel": run.stream, "timestamp_ns": run.end_ns, "count": run.values.size}
            for run in decoded.runs
        ]
        return decoded

    def exact_blocks(self, packets: Iterable[bytes], start_ns: int) -> list[Block]:
        """Blocks from a pack whose clock is perfect and read 0 at `start_ns`.

        Its channels with a rate must have their samples on multiples of their period.
        """
        blocks = []
        for packet in packets:
            decoded = Decoded()
            self.decode(DATA, packet, decoded)
            for run in decoded.runs:
                channel, values = run.channels[0], run.values[0]
                if channel.rate_hz:
                    first = round(run.end_ns * channel.rate_hz / NS) - len(values) + 1
                    blocks.append(Block.even(channel, start_ns, values, first))
                elif not math.isnan(values[0]):
                    blocks.append(Block(channel, np.array([start_ns + run.end_ns]), values))
        return blocks


def parse_description(data: bytes) -> tuple[Channel, ...]:
    heading, *lines = data.decode(errors="replace").strip("\0 \r\n").splitlines() or [""]
    if heading.strip() != HEADING:
        raise PacketError(f"it starts with {heading[:20]!r}, and this release reads {HEADING!r}")
    channels = tuple(_parse_channel(line) for line in lines)
    if not 0 < len({channel.name for channel in channels}) == len(channels) <= MAX_CHANNELS:
        raise PacketError(f"it must name 1 to {MAX_CHANNELS} channels, each once")
    return channels


def _parse_channel(line: str) -> Channel:
    parts = [part.strip() for part in line.split(",", 6)]
    name, kind, rate, unit, scale, offset, label = parts + [""] * (7 - len(parts))
    try:
        numbers = float(rate), float(scale or 1), float(offset or 0)
    except ValueError:
        raise PacketError(f"{line[:80]!r} is not name,kind,rate_hz,unit,scale,offset") from None
    if not CHANNEL_NAME.fullmatch(name) or kind not in KINDS:
        raise PacketError(f"{line[:80]!r} has a bad name or an unknown kind")
    rate_fits = numbers[0] == 0 or 0.001 <= numbers[0] <= MAX_RATE_HZ
    if not (rate_fits and numbers[1] and all(map(math.isfinite, numbers))):
        raise PacketError(f"{line[:80]!r} has a rate, scale or offset out of range")
    if len(unit) > 32 or len(label) > 80 or not (unit + label).isprintable():
        raise PacketError(f"the unit or label of {name} is too long, or not plain text")
    if unit != FIXED_UNITS.get(kind, unit):
        raise PacketError(f"the unit of {name} must be {FIXED_UNITS[kind]}")
    return Channel(name, cast(Kind, kind), numbers[0], unit, numbers[1], numbers[2], label)
