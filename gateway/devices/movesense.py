"""Movesense sensors, through the GATT SensorData Protocol.

A stream is started by its path, under a tag of our choosing that then marks its data. A body's
time is taken to be that of its first sample, as the maker's example takes it.
"""

import contextlib
import math
import re
import struct
from dataclasses import dataclass

import numpy as np

from bus.messages.records import NS, Channel
from bus.messages.sbem import MICROVOLTS_PER_COUNT
from bus.plumbing.errors import InputError
from gateway.devices.decoder import (
    HEART_RATE,
    TEMPERATURE,
    Decoded,
    Decoder,
    Fields,
    LinkError,
    PacketError,
    Port,
    Run,
)
from gateway.devices.options import DeviceOptions

SERVICE = "34802252-7185-4d5d-b431-630e7050e8f0"
COMMANDS = "34800001-7185-4d5d-b431-630e7050e8f0"
DATA = "34800002-7185-4d5d-b431-630e7050e8f0"

START, STOP, SYSTEM_MODE = 1, 2, 7
REBOOT = 5  # other modes switch it off, or await new firmware
JAMMED = 429  # after this status it refuses everything until it is rebooted
ANSWER, BODY, REST = 1, 2, 3
ANSWER_S = 3.0  # answers can be lost, so a missing one is no failure
STOP_S = 0.5  # it takes only two open commands, so even a stop waits for its answer
# The ECG path in counts, since only newer firmware has the one in microvolts.
PATHS = {
    "ecg": "/Meas/ECG/200",
    "acc": "/Meas/Acc/52",
    "heart_rate": "/Meas/HR",
    "temperature": "/Meas/Temp",
}
TAGS = {stream: tag for tag, stream in enumerate(PATHS, 1)}
REBOOT_TAG = len(TAGS) + 1
STANDARD_GRAVITY = 9.80665
ZERO_CELSIUS_K = 273.15
_PATH = re.compile(r"/meas/(?:(ecg|acc)/([1-9]\d{0,3})(/mv)?|(hr|temp))", re.IGNORECASE)


@dataclass
class _Body:
    """One that may go on in the next notification."""

    path: str
    time_ms: int
    count: int = 0  # samples given so far
    rest: bytes = b""  # the start of a sample


class Movesense(Decoder):
    device = "Movesense"
    sources = (DATA,)
    services = (SERVICE,)
    names = ("^movesense",)
    takes = ("streams", "stored")
    offers = tuple(PATHS)
    timing = "clock"
    start_s = 20.0

    def __init__(self, options: DeviceOptions | None = None) -> None:
        super().__init__(options)
        self._paths = {TAGS[stream]: path for stream, path in PATHS.items()}
        self._statuses: dict[int, int] = {}  # by tag; data counts as 200
        self._open: dict[int, _Body] = {}
        self._asked: list[int] = []

    async def start(self, port: Port) -> None:
        if not (port.has(COMMANDS) and port.has(DATA)):
            raise LinkError(f"{self.wrong_device()} A Movesense needs firmware 2.3 or later.")
        streams = streams_of(self.options)
        waveforms = [stream for stream in ("ecg", "acc") if stream in streams]
        self.awaited.update(waveforms)
        await port.subscribe(DATA)
        refusals = []
        for stream in streams:
            status = await self._start_stream(port, TAGS[stream])
            if status >= 300:
                self.awaited.discard(stream)
                refusals.append(f"Starting {PATHS[stream]}: the device answers {status}.")
            elif stream in waveforms:
                self.required.add(stream)
        if refusals:
            self.warning = " ".join([*refusals, "Restart it, or leave that out of `streams`."])
            if len(refusals) == len(streams):
                raise LinkError(self.warning)

    async def _start_stream(self, port: Port, tag: int) -> int:
        self._asked.append(tag)
        request = bytes([START, tag]) + self._paths[tag].encode() + b"\0"
        if (status := await self._ask(port, request)) >= 300:  # it may have been left running
            await self._ask(port, bytes([STOP, tag]))
            status = await self._ask(port, request)
        return status

    async def _ask(self, port: Port, request: bytes) -> int:
        status = await self._command(port, request, ANSWER_S)
        if JAMMED in self._statuses.values():  # it may be an earlier command's late answer
            self._asked.clear()
            with contextlib.suppress(LinkError):  # it hangs up
                await self._command(port, bytes([SYSTEM_MODE, REBOOT_TAG, REBOOT]), ANSWER_S)
            raise LinkError(
                f"The device refuses all commands (status {JAMMED}), and was told to restart. "
                "If this goes on, take out its battery."
            )
        return status

    async def _command(self, port: Port, request: bytes, timeout_s: float) -> int:
        tag = request[1]
        self._statuses.pop(tag, None)
        await port.write(COMMANDS, request)
        await port.until(lambda: tag in self._statuses, timeout_s)
        return self._statuses.get(tag, 200)

    async def stop(self, port: Port) -> None:
        for tag in self._asked:
            await self._command(port, bytes([STOP, tag]), STOP_S)

    def decode(self, source: str, data: bytes, out: Decoded) -> None:
        fields = Fields(data)
        kind, tag = fields.take(2, "kind and tag")
        if kind == ANSWER:
            self._answer(tag, data[2:], out)
        elif kind not in (BODY, REST) or tag not in self._paths:
            raise PacketError(f"kind {kind} with tag {tag} belongs to no stream that was started")
        elif kind == BODY:
            self._statuses.setdefault(tag, 200)
            if (cut := self._open.pop(tag, None)) and cut.rest:
                out.error = "the body before it ended inside a sample: the MTU may be too small"
            if body := _begin(self._paths[tag], data[2:], out, bool(self.options.stored)):
                self._open[tag] = body
        elif body := self._open.pop(tag, None):
            _samples(body, data[2:], out)
            if body.rest:
                raise PacketError("the body ends inside a sample")
        else:
            raise PacketError("the start of this packet's body is missing")

    def _answer(self, tag: int, body: bytes, out: Decoded) -> None:
        status = Fields(body).unsigned(2, "status")
        if 100 <= status < 600:
            self._statuses[tag] = status
            out.fields = {"message": "answer", "tag": tag, "status": status}
        elif len(texts := body[1:].decode(errors="replace").split("\0")) > 5:
            names = "serial", "product", "update_address", "application", "application_version"
            out.fields = {"message": "identity", "version": body[0]}
            out.fields |= dict(zip(names, texts, strict=False))
        else:
            raise PacketError(f"{status} is no status")

    def explain(self, data: bytes, source: str | None = None) -> Decoded:
        """Tags are each program's own, so `source` may name the path, or else the layout tells.
        The kind and tag may be left out."""
        if source in (None, DATA):
            paths = [*PATHS.values(), f"{PATHS['ecg']}/mV"]
        elif _PATH.fullmatch(source or ""):
            paths = [source or ""]
        else:
            raise InputError(f"--source is '{source}'. Give a path such as {PATHS['ecg']}/mV.")
        bodies = [data[2:], data] if data[0] == BODY else [data]
        for body, path in ((body, path) for body in bodies for path in paths):
            if _is_typical(path, body):
                _begin(path, body, decoded := Decoded())
                return decoded
        if len(paths) == 1 and data[0] != ANSWER:
            data = data if data[0] == BODY else bytes([BODY, 1]) + data
            self._paths = {data[1:2][0] if len(data) > 1 else 1: paths[0]}
        decoded = self.feed(DATA, data)
        if any(body.rest for body in self._open.values()):
            decoded.error = "the body goes on in a later packet"
        return decoded


def streams_of(options: DeviceOptions) -> list[str]:
    """Its thermometer is inside the case, so only those who ask have it taken for the skin's."""
    wanted = options.streams or ("ecg", "acc", "heart_rate")
    return [stream for stream in PATHS if stream in wanted]


def decode_body(stream: str, body: bytes) -> Decoded:
    """A whole one, as a log holds it. Raises `PacketError`."""
    _begin(PATHS[stream], body, decoded := Decoded(), clocked=True)
    return decoded


def _layout(path: str) -> tuple[str, tuple[Channel, ...], str]:
    """The stream, and for a waveform its channels and the type of a value."""
    found = _PATH.fullmatch(path)
    assert found
    stream, rate_hz = (found[1] or found[4]).lower(), int(found[2] or 0)
    if stream == "acc":
        axes = (Channel(f"acc_{a}", "acc", rate_hz, "g", 1 / STANDARD_GRAVITY) for a in "xyz")
        return stream, tuple(axes), "<f4"
    if stream == "ecg":
        scale, sample = (1.0, "<i2") if found[3] else (MICROVOLTS_PER_COUNT, "<i4")
        return stream, (Channel("ecg", "ecg", rate_hz, "uV", scale),), sample
    return stream, (), ""


def _begin(path: str, data: bytes, out: Decoded, clocked: bool = False) -> _Body | None:
    """If `clocked`, a temperature goes by the device's time, so that a log can fill its gaps."""
    stream, fields = _layout(path)[0], Fields(data)
    out.fields = {"message": stream}
    if stream in ("ecg", "acc"):
        body = _Body(path, fields.unsigned(4, "time"))
        _samples(body, data[4:], out)
        return body
    (value,) = struct.unpack("<f", fields.take(4, "value"))
    value = round(value, 2) if math.isfinite(value) else 0.0
    if stream == "temp":
        time_ms, celsius = fields.unsigned(4, "time"), round(value - ZERO_CELSIUS_K, 2)
        out.fields |= {"temperature_k": value, "timestamp_ms": time_ms}
        if 200 < value < 400 and clocked:
            values = np.array([[celsius]])
            out.runs.append(Run("temperature", (TEMPERATURE,), values, time_ms * 10**6))
        elif 200 < value < 400:
            out.readings.append((TEMPERATURE, celsius))
    else:
        intervals = [fields.unsigned(2, "beat interval") for _ in range((fields.left + 1) // 2)]
        out.fields |= {"heart_rate_bpm": value, "beat_intervals_ms": intervals}
        if 0 < value < 400:
            out.readings.append((HEART_RATE, value))
            out.intervals_ms = [float(ms) for ms in intervals if 0 < ms < 0xFFFF]
    out.alive = True
    return None


def _samples(body: _Body, data: bytes, out: Decoded) -> None:
    stream, channels, sample = _layout(body.path)
    size, data = np.dtype(sample).itemsize * len(channels), body.rest + data
    count = len(data) // size
    body.rest = data[count * size :]
    if not count:
        return
    stored = np.frombuffer(data, sample, count * len(channels)).reshape(count, -1)
    values = np.where(np.isfinite(stored), stored, np.float32("nan")).astype(np.float64)
    body.count += count
    end_ns = body.time_ms * 10**6 + round((body.count - 1) * NS / channels[0].rate_hz)
    out.fields = {"message": stream, "timestamp_ms": body.time_ms, "count": count}
    out.fields["samples"] = values if stream == "acc" else stored[:, 0]
    out.runs.append(Run(stream, channels, values.T, end_ns))
    out.alive = True


def _is_typical(path: str, body: bytes) -> bool:
    """Whether a sensor on a person, with its default sizes, could have sent this body."""
    stream, _, sample = _layout(path)
    if stream == "ecg":
        return len(body) == 4 + 16 * np.dtype(sample).itemsize
    with contextlib.suppress(struct.error):
        if stream == "acc":
            lengths = [math.hypot(*axes) for axes in struct.iter_unpack("<3f", body[4:])]
            return bool(lengths) and all(0.01 < length < 300 for length in lengths)
        (value,) = struct.unpack_from("<f", body)
        if stream == "temp":
            return len(body) == 8 and 250 <= value < 400
        return len(body) in (6, 8, 10) and 10 < value < 250
    return False
