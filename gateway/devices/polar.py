"""Polar H10, Verity Sense and OH1: the control-point exchange and the streams that it starts."""

import contextlib
import math
from typing import ClassVar

from bus.messages.records import Channel
from gateway.devices import heart_rate
from gateway.devices.decoder import Decoded, Decoder, Fields, LinkError, PacketError, Port, Run
from gateway.devices.options import DeviceOptions
from gateway.devices.polar_frames import (
    ACC,
    DELTA,
    ECG,
    PPG,
    PPI,
    Settings,
    pack_settings,
    parse_samples,
    parse_settings,
)

SERVICE = "fb005c80-02e7-f387-1cad-8acd2d8df0c8"
CONTROL = "fb005c81-02e7-f387-1cad-8acd2d8df0c8"
DATA = "fb005c82-02e7-f387-1cad-8acd2d8df0c8"
# The file service, through which an H10 records.
FILES = "fb005c51-02e7-f387-1cad-8acd2d8df0c8"
DEVICE_NOTICES = "fb005c52-02e7-f387-1cad-8acd2d8df0c8"
HOST_NOTICES = "fb005c53-02e7-f387-1cad-8acd2d8df0c8"

MIN_MTU = 232
GET_SETTINGS, START, STOP, GET_STATUS = 1, 2, 3, 5
RECORDING = 0x80  # in each type's byte of the reply to GET_STATUS
# An H10 can take 25 to 30 s to answer or to begin, while its heart rate comes at once.
SLOW_START_S = 40.0
STOP_S = 1.0
RESPONSE, FEATURES, STOPPED = 0xF0, 0x0F, 0x01
STREAMS = {ECG: "ecg", PPG: "ppg", ACC: "acc", PPI: "ppi"}
USUAL_HZ = {ECG: 130, PPG: 55, ACC: 50}

BAD_OPCODE, UNSUPPORTED, ALREADY_STARTED, BAD_MTU, CHARGING = 1, 3, 6, 10, 13
STATUSES = (
    "success", "bad opcode", "bad measurement type", "unsupported", "bad length", "bad parameter",
    "already in that state", "bad resolution", "bad sample rate", "bad range", "bad MTU",
    "bad channel count", "bad state", "on the charger", "disk full",
)  # fmt: skip
_RESET = "Close other apps that use it. Then turn it off and on; for an H10, take out its battery."


class Polar(Decoder):
    sources = (DATA, CONTROL, heart_rate.MEASUREMENT)
    takes: ClassVar[tuple[str, ...]] = ("streams",)
    timing = "clock"
    start_s = SLOW_START_S
    # By measurement type. Of what the device offers, the nearest to these is asked for.
    preferred: ClassVar[dict[int, dict[str, int]]]
    can_record: ClassVar[bool] = False  # into its own memory, which a stop request also ends

    def __init__(self, options: DeviceOptions | None = None) -> None:
        super().__init__(options)
        self._chosen = dict(self.preferred)
        self._factors: dict[int, float] = {}  # of the streams that were started
        self._asked: list[int] = []
        self._replies: dict[int, int] = {}  # the status, by opcode
        self._parameters = b""
        self._recording: list[int] = []  # the types that it last said it records

    async def start(self, port: Port) -> None:
        streams = self.options.streams or self.offers
        wanted = [measurement for measurement in self.preferred if STREAMS[measurement] in streams]
        if wanted:
            if not (port.has(CONTROL) and port.has(DATA)):
                raise LinkError(f"{self.wrong_device()} Old Polar firmware needs an update first.")
            # Only a warning: systems report the MTU late or wrongly, and the device has the say.
            if (port.mtu or MIN_MTU) < MIN_MTU:
                self.warning = _small_mtu(port)
        self.awaited.update(STREAMS[measurement] for measurement in wanted)
        if "heart_rate" in streams and port.has(heart_rate.MEASUREMENT):
            await port.subscribe(heart_rate.MEASUREMENT)
        if wanted:
            await port.subscribe(CONTROL)
            await port.subscribe(DATA)
        for measurement in wanted:
            try:
                await self._start_stream(port, measurement)
            except LinkError as error:
                if measurement == wanted[0]:
                    raise
                self.awaited.discard(STREAMS[measurement])
                self.warning = str(error)

    async def _start_stream(self, port: Port, measurement: int) -> None:
        await self._ask(port, GET_SETTINGS, measurement)
        chosen, stream = self._chosen[measurement], STREAMS[measurement]
        self._asked.append(measurement)
        status = await self._ask(port, START, measurement, *pack_settings(chosen))
        if status == ALREADY_STARTED:
            if self.can_record:
                await self._check_not_recording(port, measurement)
            await self._ask(port, STOP, measurement)
            status = await self._ask(port, START, measurement, *pack_settings(chosen))
        if status or (status is None and stream in self.awaited):  # data is as good as a reply
            raise LinkError(f"Starting {stream.upper()}: {_refusal(status, port)}")
        self.required.add(stream)

    async def _check_not_recording(self, port: Port, measurement: int) -> None:
        step = f"Starting {STREAMS[measurement].upper()}"
        status = await self._ask(port, GET_STATUS)
        # Firmware that does not know the question cannot record either.
        if status not in (0, BAD_OPCODE, UNSUPPORTED):
            raise LinkError(f"{step}: it is in use, perhaps for a recording. {_RESET}")
        if measurement in self._recording:
            raise LinkError(
                f"{step}: the device is recording it for another program, and cannot stream it "
                "too. End the recording in that program."
            )

    async def _ask(self, port: Port, opcode: int, *parameters: int) -> int | None:
        """The reply's status, or None if it does not come."""
        self._replies.pop(opcode, None)
        await port.write(CONTROL, bytes([opcode, *parameters]))
        await port.until(
            lambda: opcode in self._replies, STOP_S if opcode == STOP else SLOW_START_S
        )
        return self._replies.get(opcode)

    async def stop(self, port: Port) -> None:
        # An H10 whose stream is left running stays on until its battery is flat.
        for measurement in self._asked:
            if self.can_record and STREAMS[measurement] not in self.required:
                continue  # what runs may not be ours
            with contextlib.suppress(LinkError):
                await self._ask(port, STOP, measurement)

    def decode(self, source: str, data: bytes, out: Decoded) -> None:
        if source == DATA:
            self._frame(data, out)
        elif source == CONTROL:
            self._control(data, out)
        else:
            heart_rate.decode_heart_rate(data, out)

    def _control(self, data: bytes, out: Decoded) -> None:
        fields = Fields(data)
        first = fields.unsigned(1, "first byte")
        if first == FEATURES:
            mask = fields.unsigned(min(2, fields.left) or 1, "feature list")
            out.fields = {"message": "features", "types": [n for n in range(16) if mask >> n & 1]}
        elif first == STOPPED:
            out.fields = {"message": "stopped", "types": list(data[1:])}
            if ended := self.required & {STREAMS.get(byte & 0x3F) for byte in data[1:]}:
                out.stopped = f"The device stopped its {min(ended).upper()} stream."
        elif first == RESPONSE:
            self._response(*fields.take(3, "response header"), rest=data[4:], out=out)
        else:
            raise PacketError(f"no control-point message starts with {first:#04x}")

    def _response(self, *header: int, rest: bytes, out: Decoded) -> None:
        opcode, measurement, status = header
        out.fields = {
            "message": "response",
            "opcode": opcode,
            "type": measurement,
            "status": status,
            "status_text": _status_text(status),
        }
        parameters, self._parameters = self._parameters + rest[1:], b""
        if not status and any(rest[:1]):
            self._parameters = parameters[:4096]
            out.fields["more"] = True
            return
        has_settings = not status and opcode in (GET_SETTINGS, START, 4)
        settings = parse_settings(parameters) if has_settings else {}
        out.fields |= settings
        if opcode == START and not status:
            factor = (settings.get("factor") or [1.0])[0]
            if not (math.isfinite(factor) and factor > 0):
                raise PacketError(f"{factor} is no conversion factor")
            self._factors[measurement & 0x3F] = factor
        if opcode == GET_SETTINGS and measurement in self.preferred and settings.get("rate_hz"):
            self._chosen[measurement] = _nearest(settings, self.preferred[measurement])
        if opcode == GET_STATUS and not status:
            self._recording = [byte & 0x3F for byte in parameters if byte & RECORDING]
            out.fields["recording"] = self._recording
        self._replies[opcode] = status

    def _frame(self, data: bytes, out: Decoded) -> None:
        fields = Fields(data)
        measurement = fields.unsigned(1, "measurement type") & 0x3F
        end_ns = fields.unsigned(8, "timestamp")
        frame_type = fields.unsigned(1, "frame type")
        samples = parse_samples(measurement, frame_type, data[10:])
        out.fields = {
            "message": STREAMS[measurement],
            "type": measurement,
            "frame_type": frame_type,
            "timestamp_ns": end_ns,
            "count": len(samples),
            "samples": samples,
        }
        if measurement == PPI:
            return
        if (measurement, frame_type) == (ACC, DELTA) and ACC not in self._factors:
            out.notice = "its scale comes with the reply to the start request"
            return
        factor = self._factors.get(measurement, 1.0) if frame_type & DELTA else 1.0
        rate_hz = self._chosen.get(measurement, {}).get("rate_hz") or USUAL_HZ[measurement]
        channels = _channels(measurement, frame_type, rate_hz, factor)
        out.runs.append(Run(STREAMS[measurement], channels, samples.T.astype(float), end_ns))
        out.alive = True

    def explain(self, data: bytes, source: str | None = None) -> Decoded:
        if source is None and (settings := _start_request(data)):
            return Decoded(fields={"message": "start request", "type": data[1], **settings})
        if data[0] in (RESPONSE, FEATURES):
            likely = CONTROL
        elif data[0] in STREAMS and not (data[0] == 0 and len(data) == 2):
            likely = DATA
        else:
            likely = heart_rate.MEASUREMENT if data[0] < 0x20 else DATA
        return super().explain(data, source or likely)


class PolarH10(Polar):
    device = "Polar H10"
    names = ("polar h10",)
    takes = ("streams", "stored")
    offers = ("ecg", "acc", "heart_rate")
    preferred: ClassVar = {
        ECG: {"rate_hz": 130, "resolution_bits": 14},
        ACC: {"rate_hz": 50, "resolution_bits": 16, "range_g": 8},
    }


class PolarVerity(Polar):
    device = "Polar Verity Sense or OH1"
    names = ("polar sense", "polar verity", "polar oh1")
    offers = ("ppg", "acc", "heart_rate")
    can_record = True
    preferred: ClassVar = {
        PPG: {"rate_hz": 55, "resolution_bits": 22, "channel_count": 4},
        ACC: {"rate_hz": 52, "resolution_bits": 16, "range_g": 8, "channel_count": 3},
    }


def _nearest(offered: Settings, preferred: dict[str, int]) -> dict[str, int]:
    return {
        name: int(min(offered[name], key=lambda value: abs(value - preferred.get(name, 0))))
        for name in ("rate_hz", "resolution_bits", "range_g", "channel_count")
        if offered.get(name)
    }


def _channels(measurement: int, frame_type: int, rate: float, factor: float) -> tuple[Channel, ...]:
    if measurement == ECG:
        return (Channel("ecg", "ecg", rate, "uV"),)
    if measurement == PPG:
        light = [Channel(name, "ppg", rate, scale=factor) for name in ("ppg", "ppg_2", "ppg_3")]
        return (*light, Channel("ambient", "other", rate, scale=factor))
    scale = factor if frame_type == DELTA else factor / 1000  # all other frames are in mg
    return tuple(Channel(f"acc_{axis}", "acc", rate, "g", scale) for axis in "xyz")


def _start_request(data: bytes) -> Settings | None:
    """A start request opens like an accelerometer frame, but the rest parses as settings."""
    if data[0] == START and len(data) >= 6 and data[1] in STREAMS:
        with contextlib.suppress(PacketError):
            settings = parse_settings(data[2:])
            if "rate_hz" in settings and all(len(values) == 1 for values in settings.values()):
                return settings
    return None


def _status_text(status: int) -> str:
    return STATUSES[status] if status < len(STATUSES) else f"status {status}"


def _small_mtu(port: Port) -> str:
    found = f" ({port.mtu})" if port.mtu and port.mtu < MIN_MTU else ""
    return (
        f"The link's MTU{found} is too small: Polar streams need {MIN_MTU}. "
        "Use an adapter with Bluetooth 4.2 or later."
    )


def _refusal(status: int | None, port: Port) -> str:
    if status == CHARGING:
        return "the device is on its charger. Take it off."
    cause = "no reply came" if status is None else f"the device says '{_status_text(status)}'"
    if status == BAD_MTU or (port.mtu or MIN_MTU) < MIN_MTU:
        return f"{cause}. {_small_mtu(port)}"
    if status in (2, 3):
        return f"{cause}. Check the profile with `breathline scan`, or leave it out of `streams`."
    return f"{cause}. {_RESET}"
