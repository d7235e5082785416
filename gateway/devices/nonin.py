"""Nonin serial formats 2 and 7: 75 five-byte frames a second, 25 to a packet."""

from typing import Any, NamedTuple

import numpy as np

from bus.messages.records import NS, Channel
from gateway.devices.decoder import HEART_RATE, SERIAL, SPO2, Decoded, Decoder, Port, Run
from gateway.devices.options import DeviceOptions

RATE_HZ = 75
FRAMES = 25
CHANNELS = (Channel("ppg", "ppg", RATE_HZ), SPO2, HEART_RATE)
SYNC, ALARM, OUT_OF_TRACK, ARTIFACT, DISCONNECTED = 0x01, 0x08, 0x10, 0x20, 0x40

# Good frames in a row that end a search, by format. More would lose frames between two bursts of
# noise; with fewer, noise would pass now and then.
_CONFIRM = {2: 2, 7: 3}

# Where a packet's values begin, counting frames from 0.
_RATES = {
    "heart_rate_bpm": 0,
    "extended_heart_rate_bpm": 13,
    "display_heart_rate_bpm": 19,
    "extended_display_heart_rate_bpm": 21,
}
_SATURATIONS = {
    "spo2_pct": 2,
    "display_spo2_pct": 8,
    "fast_spo2_pct": 9,
    "beat_spo2_pct": 10,
    "extended_spo2_pct": 15,
    "extended_display_spo2_pct": 16,
}


class _Frame(NamedTuple):
    status: int
    pleth: int
    value: int


def _frame(data: bytes, at: int, data_format: int) -> _Frame | None:
    a, b, c, value, check = data[at : at + 5]
    if (a + b + c + value) & 0xFF != check:
        return None
    if data_format == 2:
        return _Frame(b, c, value) if a == 1 and b & 0x80 else None
    return _Frame(a, b << 8 | c, value) if a & 0x80 else None


class Nonin(Decoder):
    """A packet's first frame is marked, so every loss short of a whole packet can be counted."""

    device = "Nonin Xpod 3012, 9560"
    baud = 9600
    takes = ("data_format",)

    def __init__(self, options: DeviceOptions | None = None) -> None:
        super().__init__(options)
        self._buffer = b""
        self._format: int | None = None
        self._locked = False
        self._skipped = 0  # bytes since the last frame
        self._index = 0  # frames sent so far, the lost ones included
        self._sync_index: int | None = None
        self._packet: list[_Frame] = []  # its frames from the first up to any noise
        # After noise, frames wait for the next mark, with the bytes skipped before each stretch.
        self._unplaced: list[tuple[int, list[_Frame]]] = []
        self._placed: list[tuple[float, float, float]] = []

    async def start(self, port: Port) -> None:
        # A 9560 leaves the factory in a format with no waveform, and listens only for the first
        # five seconds. An Xpod has no input.
        wanted = self.options.data_format
        if wanted or not await port.until(lambda: self._format, 2.0):
            await port.write(SERIAL, bytes([0x02, 0x70, 0x02, 0x02, wanted or 7, 0x03]))

    def decode(self, source: str, data: bytes, out: Decoded) -> None:
        buffer, at = self._buffer + data, 0
        while len(buffer) - at >= (5 if self._locked else 15):
            if not self._locked:
                self._search(buffer, at)
            frame = _frame(buffer, at, self._format or 2) if self._locked else None
            if frame:
                self._take(frame, out)
                at += 5
            else:
                out.error = "a frame fails its checksum, or some bytes belong to no frame"
                self._locked = False
                self._skipped += 1
                at += 1
        self._buffer = buffer[at:]
        self._emit(out)

    def _search(self, buffer: bytes, at: int, most: int = 3) -> None:
        for data_format, usual in _CONFIRM.items():
            count = min(usual if data_format == self._format else 3, most)
            if all(_frame(buffer, at + 5 * n, data_format) for n in range(count)):
                self._format, self._locked = data_format, True
                return

    def _take(self, frame: _Frame, out: Decoded) -> None:
        if self._skipped and self._index:
            self._unplaced.append((self._skipped, []))
        self._skipped = 0
        if frame.status & SYNC:
            self._end_packet(frame, out)
        elif self._unplaced:
            self._unplaced[-1][1].append(frame)
            if sum(len(frames) for _, frames in self._unplaced) > 3 * FRAMES:
                self._place_waiting(None, out)
        else:
            self._place(frame, out)
            if 0 < len(self._packet) < FRAMES:
                self._packet.append(frame)

    def _end_packet(self, first: _Frame, out: Decoded) -> None:
        noisy = bool(self._unplaced)
        lost = None
        if self._sync_index is not None:
            waiting = sum(len(frames) for _, frames in self._unplaced)
            lost = (self._sync_index - self._index - waiting) % FRAMES
        self._place_waiting(lost, out)
        # A loss that left no trace could be anywhere, even between the halves of the heart rate.
        self._place(first, out, self._readings(out) if noisy or not lost else None)
        self._sync_index, self._packet = self._index - 1, [first]

    def _place_waiting(self, lost: int | None, out: Decoded) -> None:
        """Share the lost frames among the noisy places, as the skipped bytes suggest."""
        guesses = [round(skipped / 5) for skipped, _ in self._unplaced]
        if lost is None:
            lost = sum(guesses)
        elif lost == FRAMES - 1 and 0 < sum(guesses) < FRAMES // 2:
            lost = 0  # one frame too many: noise has passed the checksum
        # A whole number of frames skipped points to spoilt frames; the rest may be added noise.
        sizes = [skipped for skipped, _ in self._unplaced]
        shares = [0] * len(sizes)
        for at in sorted(range(len(sizes)), key=lambda at: (sizes[at] % 5 > 0, sizes[at])):
            shares[at] = min(max(guesses[at], 1), lost - sum(shares))
        if shares:
            shares[-1] += lost - sum(shares)
        for share, (_, frames) in zip(shares, self._unplaced, strict=True):
            self._skip(share, out)
            for frame in frames:
                self._place(frame, out)
        self._skip(lost - sum(shares), out)
        self._unplaced = []

    def _skip(self, count: int, out: Decoded) -> None:
        if count:
            self._emit(out)
            self._index += count

    def _place(
        self, frame: _Frame, out: Decoded, readings: tuple[float, float] | None = None
    ) -> None:
        unusable = frame.status & (ALARM | DISCONNECTED)
        if unusable:
            out.notice = "sensor disconnected" if frame.status & DISCONNECTED else "no finger"
        self._placed.append((np.nan if unusable else frame.pleth, *(readings or (np.nan, np.nan))))
        self._index += 1
        out.fields.setdefault("pleth", []).append(frame.pleth)
        out.fields |= {
            "data_format": self._format,
            "sync": bool(frame.status & SYNC),
            "sensor_alarm": bool(frame.status & ALARM),
            "out_of_track": bool(frame.status & OUT_OF_TRACK),
            "artifact": bool(frame.status & ARTIFACT),
            "disconnected": bool(frame.status & DISCONNECTED),
        }

    def _readings(self, out: Decoded) -> tuple[float, float] | None:
        """The packet's SpO2 and heart rate; not the display values, which outlast the finger."""
        values = [frame.value for frame in self._packet]
        told: dict[str, Any] = {}
        for name, at in _RATES.items():
            if at + 1 < len(values):
                rate = (values[at] & 3) << 7 | values[at + 1] & 0x7F
                told[name] = None if rate == 511 else rate
        for name, at in _SATURATIONS.items():
            if at < len(values):
                told[name] = values[at] & 0x7F if values[at] & 0x7F <= 100 else None
        if len(values) > 3:
            told["revision"] = values[3]
        out.fields |= told
        if any(f.status & (ALARM | DISCONNECTED | OUT_OF_TRACK) for f in self._packet[:3]):
            return None
        return told.get("spo2_pct") or np.nan, told.get("heart_rate_bpm") or np.nan

    def _emit(self, out: Decoded) -> None:
        if self._placed:
            values = np.array(self._placed, dtype=float).T
            out.runs.append(Run("ppg", CHANNELS, values, self._index * NS // RATE_HZ))
            out.alive = True
            self._placed = []

    def flush(self, out: Decoded) -> None:
        if not self._locked and len(self._buffer) >= 5 and not self._skipped:
            self._search(self._buffer, 0, most=len(self._buffer) // 5)
            self.decode(SERIAL, b"", out)
        self._place_waiting(None, out)
        self._emit(out)
        if readings := self._readings(out):
            pairs = zip(CHANNELS[1:], readings, strict=True)
            out.readings += [(channel, value) for channel, value in pairs if not np.isnan(value)]
        if self._buffer:
            out.error = "a frame fails its checksum or is cut off"
        self._buffer, self._packet = b"", []
