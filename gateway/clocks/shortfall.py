"""Steady loss from a device that numbers nothing.

Each loss is too short to show by itself, and together they look like a slow clock. No oximeter is
slow by several per cent, so its samples keep their nominal spacing, and a gap is made whenever
the missing time adds up.
"""

from collections import deque

from bus.messages.records import NS

# Slopes of the clock that mean loss. Less can be a poor oscillator; more is a wrong nominal rate.
LEAST, MOST = 0.02, 0.5
RECENT_S = 0.4  # longer rides out more jitter, and places each gap later
OVER_S = 15.0  # this long without a gap, the loss has ended


class Shortfall:
    """All its times but arrivals are on the device's count."""

    def __init__(self) -> None:
        self.active = False
        self._offsets: deque[tuple[int, int]] = deque(maxlen=256)  # a time, and arrival less it
        self._began = (0, 0)
        self._gap_ns = 0

    @property
    def share(self) -> float:
        """Of the samples since it began."""
        if not self.active:
            return 0.0
        device_ns = self._offsets[-1][0]
        lost_ns = max(self.host_ns(0) - self._began[1], 0)
        return lost_ns / (lost_ns + max(device_ns - self._began[0], NS))

    def observe(self, device_ns: int, arrival_ns: int, slope: float) -> None:
        offsets = self._offsets
        offsets.append((device_ns, arrival_ns - device_ns))
        while len(offsets) > 3 and device_ns - offsets[0][0] > RECENT_S * NS:
            offsets.popleft()
        if slope >= MOST:
            self.active = False
        elif slope > LEAST and not self.active:
            self.begin()

    def begin(self) -> None:
        self.active, self._gap_ns = True, self._offsets[-1][0]
        self._began = self._gap_ns, self.host_ns(0)

    def host_ns(self, device_ns: int) -> int:
        """By the earliest of the last packets, since no line fits for long."""
        return device_ns + min(offset_ns for _, offset_ns in self._offsets)

    def made_gap(self, device_ns: int) -> None:
        self._gap_ns = device_ns

    def is_over(self, device_ns: int) -> bool:
        return self.active and device_ns - self._gap_ns > OVER_S * NS
