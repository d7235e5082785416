"""The one timeline that every live sample of this process is stamped on.

It starts at the system's UTC time and from then on counts elapsed time, sleep included. If the
system's clock is set during a run, the timeline does not move: following it back would reorder
samples, and following it forward would invent a gap. `step_ns` tells how far the two have parted.
"""

import sys
import time

if sys.platform == "win32":
    _elapsed_ns = time.perf_counter_ns
else:
    # `time.monotonic` stops during sleep on both Linux and macOS; these do not.
    _CLOCK = getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC)

    def _elapsed_ns() -> int:
        return time.clock_gettime_ns(_CLOCK)


_origin_ns = time.time_ns() - _elapsed_ns()


def now_ns() -> int:
    """UTC nanoseconds. Never goes back."""
    return _origin_ns + _elapsed_ns()


def move_past(time_ns: int) -> float:
    """Before any sample is stamped: go on from this time if the clock is behind it, as after a
    power cut on a computer with no battery for its clock. Returns the seconds that it moved."""
    global _origin_ns
    behind_ns = max(0, time_ns - now_ns())
    _origin_ns += behind_ns
    return behind_ns / 1e9


def step_ns() -> int:
    """How far the system's clock is now ahead of the timeline."""
    return time.time_ns() - now_ns()
