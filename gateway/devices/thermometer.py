"""The Bluetooth SIG Health Thermometer service."""

from gateway.devices.decoder import (
    CORE_TEMPERATURE,
    TEMPERATURE,
    Decoded,
    Decoder,
    Fields,
    LinkError,
    Port,
    sig_uuid,
)
from gateway.devices.sig import date_time, dated, medical_float

MEASUREMENT = sig_uuid(0x2A1C)
SITE = sig_uuid(0x2A1D)  # of a thermometer that has only one, and so names none in its readings
INTERMEDIATE = sig_uuid(0x2A1E)  # for a display, while the probe warms
CORE_SITES = (5, 7)  # gut and rectum


class Thermometer(Decoder):
    device = "Standard thermometer"
    sources = (MEASUREMENT, INTERMEDIATE)
    services = (sig_uuid(0x1809),)
    silence_s = 120.0
    _site = 0  # unknown

    async def start(self, port: Port) -> None:
        if port.has(SITE):
            try:
                await port.read(SITE)
            except LinkError:
                self.warning = "It does not tell where it measures, so that is taken for the skin."
        await super().start(port)

    def decode(self, source: str, data: bytes, out: Decoded) -> None:
        if source == SITE:
            self._site = Fields(data).unsigned(1, "site")
            out.fields = {"message": "site", "site": self._site}
            return
        celsius = decode_temperature(data, out)
        if source == INTERMEDIATE:
            out.notice, out.dated = "the thermometer is still settling", None
        elif celsius is not None:
            inside = out.fields.get("site", self._site) in CORE_SITES
            out.readings.append((CORE_TEMPERATURE if inside else TEMPERATURE, celsius))


def decode_temperature(data: bytes, out: Decoded) -> float | None:
    """The reading in °C, which the caller gives a channel."""
    fields = Fields(data)
    flags = fields.unsigned(1, "flags")
    value = medical_float(fields.take(4, "temperature"))
    out.fields = {"message": "temperature", "value": value, "unit": "CF"[flags & 1]}
    if flags & 0x02:
        out.fields["time"] = date_time(fields)
    if flags & 0x04:
        out.fields["site"] = fields.unsigned(1, "site")
    out.alive, out.dated = True, dated(out.fields.get("time"))
    if value is None:
        out.notice = "the thermometer has no reading"
        return None
    return round((value - 32) / 1.8, 4) if flags & 1 else value
