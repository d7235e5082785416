"""What watches and straps write: FIT, TCX, and the stamps of packets that come by radio."""

import struct
from datetime import UTC, datetime

import numpy as np

START_S = 1_750_000_000  # 2025-06-15 15:06:40 UTC
FIT_START_S = START_S - 631_065_600

_BASE_TYPES = {"B": 2, "h": 0x83, "H": 0x84, "I": 0x86, "f": 0x88}


class Fit:
    """A field is its number, a struct code and its value. Times count from `START_S`."""

    def __init__(self):
        self._parts, self._defined = [], None

    def add(self, message, *fields, of_app=()):
        own, apps = ([self._packed(*field) for field in part] for part in (fields, of_app))
        definition = struct.pack("<BBBHB", 0x60 if apps else 0x40, 0, 0, message, len(own))
        definition += b"".join(bytes([number, len(data), kind]) for number, kind, data in own)
        if apps:
            definition += bytes([len(apps), *(n for a in apps for n in (a[0], len(a[2]), 0))])
        self._parts += [definition] * (definition != self._defined)
        self._parts.append(b"\0" + b"".join(data for _, _, data in own + apps))
        self._defined = definition
        return self

    @staticmethod
    def _packed(number, code, value):
        if code == "s":
            return (
                (number, 7, value.encode() + b"\0")
                if isinstance(value, str)
                else (number, 13, value)
            )
        values = np.atleast_1d(value).tolist()
        return number, _BASE_TYPES[code], struct.pack(f"<{len(values)}{code}", *values)

    def timed(self, message, second, *fields, of_app=()):
        return self.add(message, (253, "I", FIT_START_S + second), *fields, of_app=of_app)

    def record(self, second, heart_bpm=255, *fields, of_app=()):
        return self.timed(20, second, (3, "B", heart_bpm), *fields, of_app=of_app)

    def hrv(self, intervals_ms):
        for first in range(0, max(len(intervals_ms), 1), 5):
            self.add(78, (0, "H", [*intervals_ms[first : first + 5], *[0xFFFF] * 5][:5]))
        return self

    def app(self, *fields):
        """Each is a name, a unit, a struct code, and the standard field that it stands in for."""
        self.add(207, (3, "B", 0))
        for number, (name, unit, code, native) in enumerate(fields):
            described = (2, "B", _BASE_TYPES[code]), (3, "s", name), (8, "s", unit)
            self.add(206, (0, "B", 0), (1, "B", number), *described, (15, "B", native or 255))
        return self

    def stored(self, ends_s, zero_ticks=5_120_000):
        """A swimmer's strap: an anchor, then eight beats a message, the last filled with copies."""
        ticks = (zero_ticks + np.rint(np.asarray(ends_s) * 1024)).astype(int).tolist()
        fraction = round(ends_s[0] % 1 * 32768)
        self.timed(132, int(ends_s[0]), (0, "H", fraction), (9, "I", ticks[0]), (6, "B", 72))
        for first in range(1, len(ticks), 8):
            eight = [*ticks[first : first + 8], *ticks[-1:] * 8][:8]
            bits = sum((tick & 0xFFF) << 12 * at for at, tick in enumerate(eight))
            self.add(132, (6, "B", [72] * 8), (10, "s", bits.to_bytes(12, "little")))
        return self

    def whole(self):
        from fitdecode.utils import compute_crc

        data = b"".join(self._parts)
        data = struct.pack("<BBHI4s", 12, 32, 2100, len(data), b".FIT") + data
        return data + struct.pack("<H", compute_crc(data))


def logged(intervals_ms, is_recorded=lambda second: True, heart_bpm=lambda second: 72):
    """As a Garmin watch writes them: the intervals of each second, between the records."""
    seconds, file = np.ceil(np.cumsum(intervals_ms) / 1000), Fit()
    for second in range(int(seconds[-1]) + 1):
        file.hrv(intervals_ms[seconds == second])
        if is_recorded(second):
            file.record(second, heart_bpm(second))
    return file


def tcx(rates_bpm, every_s=1, lap_s=60, form="%Y-%m-%dT%H:%M:%S.000Z"):
    """None is a point with no heart rate."""

    def date(second):
        return datetime.fromtimestamp(START_S + second, UTC).strftime(form)

    laps = {}
    for at, bpm in enumerate(rates_bpm):
        rate = "" if bpm is None else f"<HeartRateBpm>\n<Value>{bpm}</Value>\n</HeartRateBpm>"
        point = f"<Trackpoint><Time>{date(at * every_s)}</Time>{rate}</Trackpoint>\n"
        laps.setdefault(at * every_s // lap_s * lap_s, []).append(point)
    body = "".join(
        f'<Lap StartTime="{date(second)}"><AverageHeartRateBpm><Value>150</Value>'
        f"</AverageHeartRateBpm><Track>{''.join(points)}</Track></Lap>"
        for second, points in laps.items()
    )
    return (
        '<?xml version="1.0" encoding="UTF-8"?>\n<TrainingCenterDatabase xmlns="http://www.garmin.'
        f'com/xmlschemas/TrainingCenterDatabase/v2"><Activities><Activity Sport="Running">{body}'
        "</Activity></Activities></TrainingCenterDatabase>\n"
    )


STAMPINGS = ("backdated", "singly", "shared")
DELAYS = ("sawtooth", "stalls", "wandering")


def arrivals(count, rate_hz, packet, stamping, delays):
    """Each sample's stamp in seconds, when `packet` of them come at a time."""
    rng, sent_s = np.random.default_rng(5), np.arange(1, -(-count // packet) + 1) * packet / rate_hz
    if delays == "sawtooth":  # the radio's turn comes every 195 ms, and is sometimes missed
        came_s = np.ceil(sent_s / 0.195) * 0.195 + 0.049 * (rng.random(len(sent_s)) < 0.2)
    elif delays == "stalls":
        stalls_s = 2.5 * (np.arange(len(sent_s)) % 83 == 9)
        came_s = np.maximum.accumulate(sent_s + rng.exponential(0.02, len(sent_s)) + stalls_s)
        came_s += 1e-3 * np.arange(len(sent_s)) / len(sent_s)
    else:
        walk_s = np.cumsum(rng.uniform(-0.12, 0.12, len(sent_s)))
        came_s = sent_s + walk_s - np.linspace(0, walk_s[-1], len(sent_s))
    step_s = {"backdated": 1 / rate_hz, "singly": 6e-6, "shared": 0}[stamping]
    stamps_s = (came_s[:, None] + step_s * np.arange(1 - packet, 1)).ravel()[:count]
    return 100 + (stamps_s if stamping == "backdated" else np.maximum.accumulate(stamps_s))
