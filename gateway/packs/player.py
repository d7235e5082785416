"""The task of one pack: take what its sources have, in time, and hand it to the sender."""

import asyncio
import json
import logging
import math
from dataclasses import dataclass
from functools import cached_property

from bus.payload import PayloadError
from bus.records import NS, Batch, Event
from gateway.clocks import host_clock
from gateway.clocks.pace import Pace
from gateway.delivery.lane import Lane
from gateway.delivery.messages import fitting
from gateway.delivery.sender import Sender
from gateway.packs.pack import Pack, PackPlan, PackState

log = logging.getLogger("breathline.gateway")

_STRIDE_NS = 10 * NS  # the most signal in one message when playing fast


@dataclass(frozen=True)
class Schedule:
    """When packs play."""

    pace: Pace
    duration_s: float | None
    interval_s: float
    in_step: bool  # played packs wait for the recorder even while it is away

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


class Player:
    def __init__(
        self,
        plan: PackPlan,
        sender: Sender,
        schedule: Schedule,
        ticker: Ticker,
        stop: asyncio.Event,
    ) -> None:
        self.plan = plan
        self.pack: Pack | None = None
        self._sender, self._schedule, self._ticker, self._stop = sender, schedule, ticker, stop
        self.lane, self._state = self._take_up(sender.lanes.get(plan.subject))

    def _take_up(self, lane: Lane | None) -> tuple[Lane, PackState]:
        """Go on from the outbox where that makes sense; unconfirmed messages are always kept."""
        plan, reached_ns = self.plan, 0
        if lane is not None:
            state = PackState(**json.loads(lane.state))
            closed = state.ended and not lane.waiting
            if not closed:  # its archive may be carried on, and time must not go back in it
                reached_ns = max(state.until_ns, state.taken_ns or 0)
            if plan.live and lane.live and (moved_s := host_clock.move_past(reached_ns)):
                log.warning(
                    "This computer's clock is %.0f s behind the last recorded sample. Times go on "
                    "from that sample, so they are off by an unknown amount. Set the clock.",
                    moved_s,
                )
            if state.fingerprint == plan.fingerprint and not (plan.live and closed):
                # If the start went to another archive, a new archive gets the whole play again.
                lane.held = not plan.live and lane.confirmed >= state.first_seq
                return lane, state
        if lane is None or not lane.waiting:
            lane = self._sender.lanes[plan.subject] = Lane.new(plan.subject, plan.live)
        lane.live = plan.live
        start_ns = max(self._schedule.start_ns, 0 if plan.live else reached_ns)
        start_ns = start_ns if plan.start_ns is None else plan.start_ns
        return lane, PackState(plan.fingerprint, start_ns, lane.made + 1)

    async def run(self) -> None:
        """Returns when the pack has ended or was stopped, before all is confirmed."""
        if self.plan.live:
            await self._follow()
            return
        await self._play()
        await self._sender.until(lambda: self._settled() or self._stop.is_set())
        if self._must_restart() and not self._stop.is_set():
            self.lane, self._state = self._take_up(None)
            await self._play()

    def _settled(self) -> bool:
        return not self.lane.held or self.lane.answered or bool(self.lane.refused)

    def _must_restart(self) -> bool:
        return self.lane.held and self.lane.answered

    async def _follow(self) -> None:
        began_ns, duration_s = host_clock.now_ns(), self._schedule.duration_s
        end_ns = math.inf if duration_s is None else began_ns + duration_s * NS
        state = self._state
        sources = self.plan.open(state.start_ns, state.taken_ns and began_ns)
        self.pack = pack = Pack(sources, state)
        async with asyncio.TaskGroup() as group:
            links = [group.create_task(source.run()) for source in sources]
            while not self._stop.is_set() and host_clock.now_ns() < end_ns:
                await self._ticker.wait()
                if not self._sender.full:
                    await self._step(pack, host_clock.now_ns())
            for link in links:
                link.cancel()
        await self._step(pack, host_clock.now_ns(), last=True)

    async def _play(self) -> None:
        state, schedule = self._state, self._schedule
        duration_s = schedule.duration_s
        end_ns = math.inf if duration_s is None else state.start_ns + round(duration_s * NS)
        at_ns = zero_ns = state.taken_ns or state.start_ns
        if state.finished or (state.ended and at_ns >= end_ns):
            return
        self.pack = pack = Pack(self.plan.open(state.start_ns, state.taken_ns), state)
        state.ended = False
        while not state.ended:
            await self._sender.until(lambda: self._has_room() or self._stop.is_set())
            if self._must_restart():
                return
            quiet_ns = min(source.quiet_until_ns() for source in pack.sources)
            stride_ns = min(max(at_ns, quiet_ns) + _STRIDE_NS, end_ns)
            played_s = schedule.pace.position_s()
            allowed_ns = math.inf if math.isinf(played_s) else zero_ns + round(played_s * NS)
            next_ns = at_ns if self._stop.is_set() else max(at_ns, int(min(stride_ns, allowed_ns)))
            last = self._stop.is_set() or next_ns >= end_ns or bool(self.lane.refused)
            if next_ns > at_ns or last:
                await self._step(pack, at_ns := next_ns, last)
            await (asyncio.sleep(0) if state.ended or at_ns == stride_ns else self._ticker.wait())

    def _has_room(self) -> bool:
        """Back-pressure: a played pack is no faster than the disks at both ends."""
        lane, sender = self.lane, self._sender
        if lane.refused or self._must_restart():
            return True
        endless = not self.plan.finite and self._schedule.duration_s is None
        flat_out = endless and math.isinf(self._schedule.pace.speed)
        if lane.synced or flat_out or self._schedule.in_step:
            return lane.waiting < min(2 * sender.window, 32)
        return len(lane.unstored) < sender.window

    async def _step(self, pack: Pack, until_ns: int, last: bool = False) -> None:
        for source in pack.sources:
            await source.prepare(until_ns)
        state = pack.state
        promised_ns = state.until_ns
        parts = list(fitting(pack.take(until_ns, last)))
        state.finished = pack.finished
        for part in parts:
            final = state.ended and part is parts[-1]
            try:
                self.lane.add(part, final)
            except PayloadError as error:
                text = f"{part.samples} samples could not be sent: {error}"
                log.error("%s: %s.", self.plan.subject, text)
                state.until_ns = promised_ns
                failure = Event(promised_ns, "error", text)
                self.lane.add(Batch(promised_ns, events=(failure,)), final)
        self.lane.end_step(json.dumps(vars(state)))
        self._sender.wake()
