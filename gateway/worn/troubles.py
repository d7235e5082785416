"""When a device's samples may have gone missing and why, so that each gap gets its cause."""

from collections import deque
from dataclasses import dataclass

from bus.messages.records import NS


@dataclass
class Trouble:
    cause: str
    start_ns: int
    end_ns: int


class Troubles:
    def __init__(self) -> None:
        self._outages: deque[Trouble] = deque(maxlen=256)  # of the link
        self._others: deque[Trouble] = deque(maxlen=256)

    def begin_outage(self, cause: str, start_ns: int) -> None:
        self._outages.append(Trouble(cause, start_ns, 2**63))

    def end_outage(self, now_ns: int) -> Trouble | None:
        """None if this is the first link."""
        if not self._outages:
            return None
        self._outages[-1].end_ns = now_ns
        return self._outages[-1]

    def note(self, cause: str, now_ns: int) -> None:
        last = self._others[-1] if self._others else None
        if last and last.cause == cause and now_ns - last.end_ns < 2 * NS:
            last.end_ns = now_ns
        else:
            self._others.append(Trouble(cause, now_ns, now_ns))

    def cause(self, start_ns: int, end_ns: int) -> str | None:
        for outage in self._outages:
            if start_ns < outage.end_ns - NS // 2 and outage.start_ns < end_ns:
                return outage.cause
        # Trouble is noted on arrival, which is a little after the samples that it cost.
        for trouble in reversed(self._others):
            if start_ns <= trouble.end_ns + NS // 4 and trouble.start_ns <= end_ns + NS // 2:
                return trouble.cause
        return None
