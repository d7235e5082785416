"""Notifications that come twice, as all do while a second program is subscribed.

Most packets carry no number, and a device may well send the same bytes again. So a packet is
dropped only if it is also too soon to be new, or one of a stream in which everything is doubled.
"""

from collections import deque
from statistics import median_low

from bus.messages.records import NS

Arrival = tuple[bytes, int]  # the bytes, and when they came

TWIN_NS = NS // 4  # a copy follows within this, and within a quarter of the usual spacing
# A byte stream is doubled once this many different packets in a row, and this many bytes, have
# each come exactly twice. Fewer would take a slow waveform for doubled.
PAIRS, PAIRED_BYTES = 4, 60
HOLD_NS = 2 * NS


class Twins:
    """For one characteristic whose packets stand alone."""

    def __init__(self) -> None:
        self.dropped = 0
        self.doubled = False  # the last packet that was not a copy had one
        self._last: Arrival | None = None
        self._copied = False
        self._spacings_ns: deque[int] = deque(maxlen=9)
        self._in_backlog = False

    def sift(self, data: bytes, at_ns: int) -> list[Arrival]:
        if self._last:
            since_ns = at_ns - self._last[1]
            usual_ns = median_low(self._spacings_ns or [NS])
            soon = since_ns < min(usual_ns // 4, TWIN_NS)
            # After a stall, packets come in a burst and only the pattern tells.
            expected = self.doubled and not self._copied and since_ns < TWIN_NS
            if data == self._last[0] and (expected or (soon and not self._in_backlog)):
                self.dropped += 1
                self.doubled = self._copied = True
                return []
            self.doubled = self._copied
            if not soon:
                self._in_backlog = bool(self._spacings_ns) and since_ns > 1.6 * usual_ns
                self._spacings_ns.append(since_ns)
        self._last, self._copied = (data, at_ns), False
        return [self._last]

    def release(self, now_ns: int | None = None) -> list[Arrival]:
        """What has been held too long, or with no time given, all that is held."""
        return []


class StreamTwins(Twins):
    """For the pieces of a byte stream, which come in bursts and repeat when the signal is flat."""

    def __init__(self) -> None:
        super().__init__()
        self._held: list[Arrival] = []  # a copy, then each packet and its copy in turn

    def sift(self, data: bytes, at_ns: int) -> list[Arrival]:
        same = self._last is not None and data == self._last[0]
        self._last = arrival = data, at_ns
        if self.doubled:
            if same and not self._copied:
                self.dropped += 1
                self._copied = True
                return []
            self.doubled, self._copied = self._copied, False
            return [arrival]
        held = self._held
        if same != (len(held) % 2 == 0):
            return [*self.release(), arrival]
        held.append(arrival)
        copies = held[::2]
        if same and len(copies) >= PAIRS and sum(len(copy) for copy, _ in copies) >= PAIRED_BYTES:
            self.dropped += len(copies)
            self.doubled = self._copied = True
            return self.release()[1::2]
        return []

    def release(self, now_ns: int | None = None) -> list[Arrival]:
        if not self._held or (now_ns is not None and now_ns - self._held[0][1] < HOLD_NS):
            return []
        held, self._held = self._held, []
        return held
