"""The clock that simulated and recorded packs follow."""

import math
import time


class Pace:
    """Seconds of signal that may have been played so far. `speed` is infinite for `max`."""

    def __init__(self, speed: float = 1.0, head_start_s: float = 0.0) -> None:
        self.speed = speed
        self.paused = False
        self._position_s = head_start_s
        self._at: float | None = None  # the clock starts when it is first read

    def position_s(self) -> float:
        now = time.monotonic()
        if not self.paused:
            if math.isinf(self.speed):
                return math.inf
            if self._at is not None:
                self._position_s += (now - self._at) * self.speed
        self._at = now
        return self._position_s

    def set(self, position_s: float, speed: float, paused: bool) -> None:
        """Go on from `position_s`. Packs behind it catch up at once, skipping nothing; packs
        ahead of it wait."""
        self._position_s, self.speed, self.paused = position_s, speed, paused
        self._at = time.monotonic()
