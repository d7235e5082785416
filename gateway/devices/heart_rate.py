"""The Bluetooth SIG Heart Rate service: chest straps, armbands and watches that broadcast."""

from gateway.devices.decoder import HEART_RATE, Decoded, Decoder, Fields, PacketError, sig_uuid

MEASUREMENT = sig_uuid(0x2A37)


class HeartRate(Decoder):
    device = "Standard heart-rate strap"
    sources = (MEASUREMENT,)
    services = (sig_uuid(0x180D),)

    def decode(self, source: str, data: bytes, out: Decoded) -> None:
        decode_heart_rate(data, out)


def decode_heart_rate(data: bytes, out: Decoded) -> None:
    fields = Fields(data)
    flags = fields.unsigned(1, "flags")
    rate = fields.unsigned(2 if flags & 0x01 else 1, "heart rate")
    contact = bool(flags & 0x02) if flags & 0x04 else None
    out.fields = {"message": "heart rate", "heart_rate_bpm": rate, "contact": contact}
    if flags & 0x08:
        out.fields["energy_kj"] = fields.unsigned(2, "energy")
    ticks = []
    if flags & 0x10:
        # Polar's own code accepts the flag with no interval after its one-byte rate. Nordic's
        # takes that for a cut packet after a two-byte rate.
        if fields.left % 2 or (flags & 0x01 and not fields.left):
            raise PacketError("the packet announces beat intervals but ends before or inside one")
        ticks = [fields.unsigned(2, "beat interval") for _ in range(fields.left // 2)]
        out.fields["beat_intervals_1024"] = ticks
        out.fields["beat_intervals_ms"] = [tick * 1000 / 1024 for tick in ticks]
    out.alive = True
    if contact is False or not rate:
        out.notice = "no skin contact"
        return
    out.readings.append((HEART_RATE, rate))
    out.intervals_ms = [tick * 1000 / 1024 for tick in ticks if 0 < tick < 0xFFFF]
