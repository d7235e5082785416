"""The CORE body-temperature sensor, which estimates core temperature from heat flux."""

import asyncio
import contextlib

from bus.messages.records import Channel
from gateway.devices import thermometer
from gateway.devices.decoder import (
    CORE_TEMPERATURE,
    TEMPERATURE,
    Decoded,
    Decoder,
    Fields,
    LinkError,
    PacketError,
    Port,
)

SERVICE = "00002100-5b1e-4347-b07c-97b514dae121"
OLD_SERVICE = "00004200-f366-40b2-ac37-70cce0aa83b1"
MEASUREMENT = "00002101-5b1e-4347-b07c-97b514dae121"
CONTROL = "00002102-5b1e-4347-b07c-97b514dae121"

QUALITY = Channel("core_quality", "other", 0, label="0 invalid to 4 excellent")
HEAT_STRAIN = Channel("heat_strain", "other", 0)
SET_HEART_RATE, ANSWER, SUCCESS = 0x13, 0x80, 1
TELL_EVERY_S = 2.0
NO_VALUE = 0x7FFF
FAHRENHEIT = 0x08
# The fields after the core temperature: name, flag and size.
_OPTIONAL = (
    ("skin", 0x01, 2),
    ("reserved", 0x02, 2),
    ("state", 0x04, 1),
    ("heart rate", 0x10, 1),
    ("heat strain", 0x20, 1),
)
_QUALITIES = ("invalid", "poor", "fair", "good", "excellent")
_HEART_RATE_INPUTS = ("unsupported", "none coming", "coming", "unknown")


class Core(Decoder):
    device = "CORE body-temperature sensor"
    sources = (MEASUREMENT, CONTROL, thermometer.MEASUREMENT)
    services = (SERVICE, OLD_SERVICE)
    names = (r"^core(\b|\d)",)
    silence_s = 30.0  # the standard characteristic reports every 10 s
    _subscribed = False  # to the control point

    async def start(self, port: Port) -> None:
        # Old firmware has only the standard characteristic, and gives core temperature there.
        source = MEASUREMENT if port.has(MEASUREMENT) else thermometer.MEASUREMENT
        if not port.has(source):
            raise self.wrong_device()
        await port.subscribe(source)

    async def tend(self, port: Port) -> None:
        """In exercise its estimate is better if it is told the heart rate."""
        told = False
        while port.has(CONTROL):
            rate = self.heart_rate_bpm()
            if rate or told:
                with contextlib.suppress(LinkError):
                    await self._tell(port, rate)
                    told = bool(rate)
            await asyncio.sleep(TELL_EVERY_S)

    async def stop(self, port: Port) -> None:
        """The next wearer must not inherit this one's heart rate."""
        if port.has(CONTROL):
            await self._tell(port, None)

    async def _tell(self, port: Port, rate_bpm: float | None) -> None:
        """None ends its use of a heart rate. It takes commands only from a subscriber."""
        if not self._subscribed:
            await port.subscribe(CONTROL)
            self._subscribed = True
        value = [min(round(rate_bpm), 255)] if rate_bpm else []
        await port.write(CONTROL, bytes([SET_HEART_RATE, *value]))

    def decode(self, source: str, data: bytes, out: Decoded) -> None:
        if source == thermometer.MEASUREMENT:
            if (celsius := thermometer.decode_temperature(data, out)) is not None:
                out.readings.append((CORE_TEMPERATURE, celsius))
        elif source == CONTROL:
            self._answer(data, out)
        else:
            _measurement(data, out)

    def _answer(self, data: bytes, out: Decoded) -> None:
        first, opcode, result = Fields(data).take(3, "answer")
        if first != ANSWER:
            raise PacketError(f"no answer starts with {first:#04x}")
        out.fields = {"message": "answer", "opcode": opcode, "success": result == SUCCESS}
        if opcode == SET_HEART_RATE:
            refused = "It refuses the heart rate, so its estimate in exercise is less sure."
            self.warning = "" if result == SUCCESS else refused

    def explain(self, data: bytes, source: str | None = None) -> Decoded:
        if source is None and data[0] == ANSWER:
            source = CONTROL
        elif source is None and data[0] < 8 and data[4:5] in (b"\xfe", b"\xff") and len(data) < 7:
            source = thermometer.MEASUREMENT  # its exponent would be a skin below freezing
        return super().explain(data, source)


def _measurement(data: bytes, out: Decoded) -> None:
    fields = Fields(data)
    flags = fields.unsigned(1, "flags")
    core = _celsius(fields.take(2, "core temperature"), flags)
    # The maker's documents leave open whether a field with a clear flag is left out or only void.
    packed = fields.left == sum(size for _, flag, size in _OPTIONAL if flags & flag)
    found = {}
    for name, flag, size in _OPTIONAL:
        if flags & flag:
            found[name] = fields.take(size, name)
        elif not packed:
            fields.take(min(size, fields.left), name)
    told = out.fields = {"message": "temperature", "core_temperature_c": core}
    skin = _celsius(found["skin"], flags) if "skin" in found else None
    told["skin_temperature_c"] = skin
    quality = strain = None
    if state := found.get("state"):
        quality = state[0] & 7 if state[0] & 7 < len(_QUALITIES) else None
        told["quality"] = "unknown" if quality is None else _QUALITIES[quality]
        told["heart_rate_input"] = _HEART_RATE_INPUTS[state[0] >> 4 & 3]
    if rate := found.get("heart rate"):
        told["heart_rate_bpm"] = rate[0] or None  # what it was told, so it is not stored
    if tenths := found.get("heat strain"):
        told["heat_strain"] = strain = None if tenths[0] == 0xFF else tenths[0] / 10
    out.alive = True
    if core is None or quality == 0:
        core = strain = None
        out.notice = "it has no estimate of core temperature"
    values = (
        (CORE_TEMPERATURE, core),
        (TEMPERATURE, skin),
        (QUALITY, quality),
        (HEAT_STRAIN, strain),
    )
    out.readings = [(channel, value) for channel, value in values if value is not None]


def _celsius(data: bytes, flags: int) -> float | None:
    hundredths = int.from_bytes(data, "little", signed=True)
    if hundredths in (0, NO_VALUE):
        return None
    return round((hundredths / 100 - 32) / 1.8, 3) if flags & FAHRENHEIT else hundredths / 100
