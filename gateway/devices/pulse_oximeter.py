"""The Bluetooth SIG Pulse Oximeter service. It has readings only, no waveform."""

from gateway.devices.decoder import (
    HEART_RATE,
    PERFUSION,
    SPO2,
    Decoded,
    Decoder,
    Fields,
    Port,
    sig_uuid,
)
from gateway.devices.sig import date_time, dated, medical_float

CONTINUOUS = sig_uuid(0x2A5F)
SPOT_CHECK = sig_uuid(0x2A5E)
SPOT_CHECK_SILENCE_S = 120.0
CLOCK_NOT_SET = 0x10  # in a spot check's flags

# The optional fields with their sizes, in the order of their flag bits.
_STATUS = (("measurement_status", 2), ("sensor_status", 3), ("perfusion_pct", 2))
_OPTIONAL = {CONTINUOUS: (("fast", 4), ("slow", 4), *_STATUS), SPOT_CHECK: (("time", 7), *_STATUS)}

# Status bits under which the values are not this person's, now, or cannot be trusted. Low
# perfusion (bit 5) alone is no such doubt: a cold or shocked trainee must still be measured.
_UNUSABLE = (
    ("sensor_status", 1 << 11 | 1 << 13 | 1 << 15, "no finger"),
    ("sensor_status", 1 << 1 | 1 << 12 | 1 << 14, "the oximeter reports a fault"),
    ("sensor_status", 1 << 3 | 1 << 7, "no pulse found"),
    ("sensor_status", 1 << 2 | 1 << 4 | 1 << 6 | 1 << 8, "the oximeter's signal is poor"),
    ("sensor_status", 1 << 10, "something interferes with the oximeter"),
    ("measurement_status", 0b1111 << 9, "the oximeter sends stored or test values"),
    ("measurement_status", 0b111 << 13, "the oximeter doubts its reading"),
)


class PulseOximeter(Decoder):
    device = "Standard pulse oximeter"
    sources = (CONTINUOUS, SPOT_CHECK)
    services = (sig_uuid(0x1822),)

    async def start(self, port: Port) -> None:
        await super().start(port)
        if not port.has(CONTINUOUS):
            self.silence_s = SPOT_CHECK_SILENCE_S

    def decode(self, source: str, data: bytes, out: Decoded) -> None:
        fields = Fields(data)
        flags = fields.unsigned(1, "flags")
        told = out.fields
        told["message"] = "continuous" if source == CONTINUOUS else "spot check"
        told["spo2_pct"] = spo2 = medical_float(fields.take(2, "SpO2"))
        told["heart_rate_bpm"] = rate = medical_float(fields.take(2, "pulse"))
        for bit, (name, size) in enumerate(_OPTIONAL.get(source, _OPTIONAL[SPOT_CHECK])):
            if not flags >> bit & 1:
                continue
            if name == "time":
                told[name] = date_time(fields)
            elif name == "perfusion_pct":
                told[name] = medical_float(fields.take(size, "pulse amplitude"))
            elif name in ("fast", "slow"):
                told[f"{name}_spo2_pct"] = medical_float(fields.take(2, f"{name} SpO2"))
                told[f"{name}_heart_rate_bpm"] = medical_float(fields.take(2, f"{name} pulse"))
            else:
                told[name] = fields.unsigned(size, name.replace("_", " "))
        out.alive = True
        if not flags & CLOCK_NOT_SET:  # else only its status can show a stored reading
            out.dated = dated(told.get("time"))
        out.notice = next((why for name, bits, why in _UNUSABLE if told.get(name, 0) & bits), "")
        if not out.notice:
            values = (
                (SPO2, spo2, 100),
                (HEART_RATE, rate, 400),
                (PERFUSION, told.get("perfusion_pct"), 100),
            )
            out.readings = [(c, value) for c, value, top in values if value and 0 < value <= top]

    def explain(self, data: bytes, source: str | None = None) -> Decoded:
        return super().explain(data, source or _likely_source(data))


def _likely_source(data: bytes) -> str:
    """Both layouts can fit one length, but a spot check's year would be no SpO2."""
    fits = {
        source: len(data) == 5 + sum(n for bit, (_, n) in enumerate(parts) if data[0] >> bit & 1)
        for source, parts in _OPTIONAL.items()
    }
    dated = data[0] & 1 and (medical_float(data[5:7].ljust(2)) or 0) > 100
    return SPOT_CHECK if fits[SPOT_CHECK] and (dated or not fits[CONTINUOUS]) else CONTINUOUS
