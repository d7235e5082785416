"""A fetched log as the live decoder would have given it. No I/O."""

from array import array
from collections import deque

import numpy as np

from bus.messages.records import GAP_PERIODS, NS, Floats
from bus.messages.sbem import Layout, Parser, SbemError
from gateway.devices.decoder import PacketError, Run
from gateway.devices.movesense import decode_body
from gateway.memory.holes import Hole

_START_NS = 15 * NS  # between our start and a log's first date, if answers are lost
_BACK_NS = 2 * NS  # a stream whose time goes back further is on another clock
_EARLY_CHUNKS = 1000  # are kept until the log's first date
_MAX_BEATS = 1 << 20  # four days' worth
_TIME = ("timestamp", "<u4")
# By kind of chunk: its stream, and the fields that it must have to be the same as a live body.
_BODIES = {
    "measecg": ("ecg", [_TIME, ("samples", "<i4")]),
    "measacc": ("acc", [_TIME, *((f"arrayacc.{axis}", "<f4") for axis in "xyz")]),
    "meashr": ("heart_rate", [("average", "<f4"), ("rrdata", "<u2")]),
    "meastemp": ("temperature", [("measurement", "<f4"), _TIME]),
}


class Reading:
    """Only a part that began when we started a log gives anything, as a log states no rates."""

    def __init__(self, starts_ns: list[int]) -> None:
        self.found_ns: list[int] = []  # those of our starts that it holds
        self.runs: deque[tuple[Run, int]] = deque()  # each with our time when its clock read 0
        self.began_ns: int | None = None  # its first date
        self.reached_ns = 0  # by our clock
        self.is_mixed = False  # some of it is another's, or was not understood
        self._starts_ns = starts_ns
        self._parser = Parser()
        self._is_damaged = False
        self._zero_ns: int | None = None
        self._early: deque[tuple[Layout, bytes]] = deque(maxlen=_EARLY_CHUNKS)
        self._last_ns: dict[str, int] = {}  # by stream, on its clock
        self._beat_ns = 0
        self._intervals_ms, self._rates_bpm = array("d"), array("d")

    @property
    def is_described(self) -> bool:
        return self._parser.is_described

    @property
    def beats(self) -> tuple[Floats, Floats]:
        """The intervals, and the heart rate that came with each."""
        return np.array(self._intervals_ms), np.array(self._rates_bpm)

    def ends_before(self, hole: Hole) -> bool:
        """Exact for a waveform, which has the device's time."""
        if hole.period_ns and self._zero_ns and (span := hole.span(self._zero_ns)):
            return self._last_ns.get(hole.stream, 0) < span[1] - GAP_PERIODS * hole.period_ns
        return self.reached_ns < hole.after.host_ns

    def feed(self, data: bytes) -> None:
        try:
            for layout, payload in () if self._is_damaged else self._parser.feed(data):
                if layout.kind == "timedetailed":
                    self._date(layout, payload)
                else:
                    self._early.append((layout, payload))
                while self._early and self.began_ns is not None:
                    self.runs += self._runs(*self._early.popleft())
        except SbemError:
            self._is_damaged = True
        self.is_mixed |= self._is_damaged or bool(self._parser.skipped)

    def _date(self, layout: Layout, payload: bytes) -> None:
        utc_us, since_ms = (layout.values(name, payload) for name in ("utctime", "relativetime"))
        if utc_us.size != 1 or since_ms.size != 1 or not np.isfinite([utc_us, since_ms]).all():
            return
        utc_ns = round(utc_us.item()) * 1000
        start_ns = min(self._starts_ns, key=lambda ns: abs(ns - utc_ns), default=0)
        if abs(start_ns - utc_ns) < _START_NS and start_ns not in self.found_ns:
            self.found_ns.append(start_ns)
            self._zero_ns, self._last_ns = utc_ns - round(since_ms.item()) * 10**6, {}
            self._beat_ns = utc_ns
        elif self.began_ns is None:  # a later one may only be another program setting the time
            self.is_mixed = True
        self.began_ns = utc_ns if self.began_ns is None else self.began_ns

    def _runs(self, layout: Layout, payload: bytes) -> list[tuple[Run, int]]:
        stream, fields = _BODIES.get(layout.kind, ("", []))
        found = list(dict.fromkeys(field[:2] for field in layout.fields))
        try:
            if self._zero_ns is None or found not in (fields, fields[:1]):
                raise PacketError("it is not what was asked for")
            decoded = decode_body(stream, payload)
        except PacketError:
            self.is_mixed = True
            return []
        if (count := len(decoded.intervals_ms)) and len(self._intervals_ms) < _MAX_BEATS:
            self._intervals_ms.extend(decoded.intervals_ms)
            self._rates_bpm.extend([*[np.nan] * (count - 1), decoded.readings[0][1]])
            self._beat_ns += round(sum(decoded.intervals_ms) * 1e6)
            self.reached_ns = max(self.reached_ns, self._beat_ns)
        for run in decoded.runs:
            if run.end_ns < self._last_ns.get(stream, 0) - _BACK_NS:
                self._zero_ns, self.is_mixed = None, True
                return []
            self._last_ns[stream] = run.end_ns
            self._beat_ns = self._zero_ns + run.end_ns
            self.reached_ns = max(self.reached_ns, self._beat_ns)
        return [(run, self._zero_ns) for run in decoded.runs]
