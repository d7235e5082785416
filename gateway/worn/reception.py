"""From one device's bytes to timed samples. No I/O, so a capture can be played through it too."""

from collections.abc import Callable
from datetime import UTC, datetime

from bus.messages.records import NS, Batch
from gateway.clocks.device_timing import DeviceTiming
from gateway.devices.decoder import SERIAL, Decoded, Decoder
from gateway.devices.sig import BATTERY_LEVEL, decode_battery
from gateway.worn.twins import Arrival, StreamTwins, Twins

Listener = Callable[[str, bytes, int, Decoded], None]  # source, bytes, arrival, what they held

CURRENT_S = 60.0  # a reading dated this near to now is no stored one
IN_STEP_S = 2.0
DOUBLED_AFTER = 3  # copies, before the operator is told


class Reception:
    def __init__(self, new_decoder: Callable[[], Decoder], name: str, listener: Listener) -> None:
        self._new_decoder, self._listener = new_decoder, listener
        self.decoder = new_decoder()
        self.timing = DeviceTiming(self.decoder.timing, name)
        self._twins: dict[str, Twins] = {}  # by source
        self._repeats = 0
        self._fed_ns = 0
        self._dated: tuple[float, float] | None = None  # the last dated reading: then, arrival

    @property
    def repeats(self) -> int:
        return self._repeats + self.timing.repeats + sum(t.dropped for t in self._twins.values())

    @property
    def doubled(self) -> bool:
        """Whether everything is coming twice."""
        return any(t.doubled and t.dropped >= DOUBLED_AFTER for t in self._twins.values())

    def connect(self, now_ns: int) -> None:
        self.decoder = self._new_decoder()
        self.timing.connect(now_ns)

    def disconnect(self) -> None:
        for source, twins in self._twins.items():
            self._feed(source, twins.release())
            self._repeats += twins.dropped
        self._twins.clear()
        self.decoder.awaited.clear()
        rest = Decoded()
        self.decoder.flush(rest)
        self.timing.add(rest, self._fed_ns)
        self.timing.disconnect()

    def receive(self, source: str, data: bytes, now_ns: int) -> None:
        if source == BATTERY_LEVEL:
            self._pass_on(source, data, now_ns, decode_battery(data))
        elif source == SERIAL:
            self._feed(source, [(data, now_ns)])
        else:
            if source not in self._twins:
                self._twins[source] = StreamTwins() if self.decoder.byte_stream else Twins()
            self._feed(source, self._twins[source].sift(data, now_ns))

    def take(self, now_ns: int) -> Batch:
        for source, twins in self._twins.items():
            self._feed(source, twins.release(now_ns))
        return self.timing.take(now_ns, starting=bool(self.decoder.awaited))

    def _feed(self, source: str, arrivals: list[Arrival]) -> None:
        for data, at_ns in arrivals:
            decoded, self._fed_ns = self.decoder.feed(source, data), at_ns
            self._repeats += decoded.repeats
            if decoded.dated and not self._is_current(decoded.dated, at_ns / NS):
                decoded.readings.clear()
                decoded.notice = "it sent a stored reading, or its clock is wrong"
            self._pass_on(source, data, at_ns, decoded)

    def _pass_on(self, source: str, data: bytes, at_ns: int, decoded: Decoded) -> None:
        self.timing.add(decoded, at_ns)
        self._listener(source, data, at_ns, decoded)

    def _is_current(self, dated: datetime, now_s: float) -> bool:
        """A device's calendar has no zone, and may never have been set. Stored readings come in a
        burst, so one that keeps step with the last shows a running clock, whatever it reads."""
        then_s = dated.timestamp()
        before, self._dated = self._dated, (then_s, now_s)
        zone = datetime.fromtimestamp(now_s, UTC).astimezone().utcoffset()
        if any(
            abs(then_s - s - now_s) < CURRENT_S for s in (0, zone.total_seconds() if zone else 0)
        ):
            return True
        if before is None or then_s < before[0] or now_s - before[1] < 0.5:
            return False
        return abs(then_s - before[0] - (now_s - before[1])) < IN_STEP_S
