"""The Bluetooth SIG Health Thermometer service."""

from bus.messages.records import Channel
from gateway.devices.decoder import TEMPERATURE, Decoded, Decoder, Fields, sig_uuid
from gateway.devices.sig import date_time, dated, medical_float

MEASUREMENT = sig_uuid(0x2A1C)
INTERMEDIATE = sig_uuid(0x2A1E)


class Thermometer(Decoder):
    device = "Standard thermometer"
    sources = (MEASUREMENT, INTERMEDIATE)
    services = (sig_uuid(0x1809),)
    silence_s = 120.0

    def decode(self, source: str, data: bytes, out: Decoded) -> None:
        decode_temperature(data, out, TEMPERATURE)


def decode_temperature(data: bytes, out: Decoded, channel: Channel) -> None:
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
    else:
        out.readings.append((channel, round((value - 32) / 1.8, 4) if flags & 1 else value))
