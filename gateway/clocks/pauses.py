"""When a gateway took no samples, so that the gap is not blamed on a device or its link."""

import time
from collections import deque
from typing import NamedTuple

from bus.messages.records import NS

SLEPT = "the computer was asleep"
STOOD = "the computer was asleep or stalled"  # not every system's clocks tell the two apart
NO_ROOM = "the gateway's disk was full"

_LATE_NS = 2 * NS  # a beat that is this late is no ordinary delay
_NEAR_NS = 3 * NS  # a device's samples stop and start this far from the host's own times


class Pause(NamedTuple):
    start_ns: int
    end_ns: int
    cause: str


class Pauses:
    def __init__(self) -> None:
        self._pauses: deque[Pause] = deque(maxlen=64)
        self._beat: tuple[int, float] | None = None

    def on_beat(self, now_ns: int, interval_s: float) -> Pause | None:
        """Returns the pause that this beat ends. `now_ns` counts sleep, as `monotonic` does not."""
        before, self._beat = self._beat, (now_ns, time.monotonic())
        if before is None or now_ns - before[0] < interval_s * NS + _LATE_NS:
            return None
        asleep_ns = now_ns - before[0] - (self._beat[1] - before[1]) * NS
        self._pauses.append(Pause(before[0], now_ns, SLEPT if asleep_ns > _LATE_NS / 2 else STOOD))
        return self._pauses[-1]

    def on_no_room(self, now_ns: int) -> None:
        last = self._pauses[-1] if self._pauses else None
        goes_on = last and last.cause == NO_ROOM and now_ns - last.end_ns < _NEAR_NS
        start_ns = self._pauses.pop().start_ns if goes_on else now_ns
        self._pauses.append(Pause(start_ns, now_ns, NO_ROOM))

    def cause(self, start_ns: int, end_ns: int) -> str | None:
        """Of a gap that began in a pause, or that is mostly one."""
        for pause in reversed(self._pauses):
            shared_ns = min(end_ns, pause.end_ns) - max(start_ns, pause.start_ns)
            began = start_ns > pause.start_ns - _NEAR_NS
            if shared_ns > 0 and (began or 2 * shared_ns > end_ns - start_ns):
                return pause.cause
        return None
