"""When packs play, and the beat that they share."""

import asyncio
import math
from dataclasses import dataclass
from functools import cached_property

from bus.messages.records import NS
from gateway.clocks import host_clock
from gateway.clocks.pace import Pace


@dataclass(frozen=True)
class Schedule:
    """When packs play."""

    pace: Pace
    duration_s: float | None
    interval_s: float
    in_step: bool  # played packs wait for the recorder even while it is away
    anew: bool = False  # the duration counts from where a played pack stands, not from its start

    @cached_property
    def start_ns(self) -> int:
        """The time of a played pack's first sample. Reading it starts the pace, so that at real
        speed the samples' times are those of the clock on the wall."""
        played_s = self.pace.position_s()
        start_ns = host_clock.now_ns() - (round(played_s * NS) if math.isfinite(played_s) else 0)
        return start_ns // 10**6 * 10**6  # exact in readers that go no finer than microseconds


class Ticker:
    """One beat for all packs, so that their messages share a write to the disk."""

    def __init__(self, interval_s: float, stop: asyncio.Event) -> None:
        self._interval_s, self._stop = interval_s, stop
        self._beat = asyncio.Event()

    async def run(self) -> None:
        loop = asyncio.get_running_loop()
        while True:
            await asyncio.sleep(self._interval_s - loop.time() % self._interval_s)
            beat, self._beat = self._beat, asyncio.Event()
            beat.set()

    async def wait(self) -> None:
        if not self._stop.is_set():
            await self._beat.wait()
