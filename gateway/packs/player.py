"""The task of one pack: take what its sources have, in time, and hand it to the sender."""

import asyncio
import json
import logging
import math
from collections.abc import Sequence
from dataclasses import replace

from bus.messages.payload import PayloadError
from bus.messages.records import DEVICE, MOUNTING, NS, SIMULATION, Batch, Event
from bus.messages.status import AfterFetch, Ending, PackStatus
from gateway.clocks import host_clock
from gateway.delivery.backlog import ANOTHER_DAY_NS
from gateway.delivery.lane import Lane
from gateway.delivery.messages import messages
from gateway.delivery.sender import Sender
from gateway.packs.backfill import Backfill, Delivered
from gateway.packs.pack import Pack, PackPlan, PackState
from gateway.packs.schedule import Schedule, Ticker
from gateway.packs.source import Source

log = logging.getLogger("breathline.gateway")

_STRIDE_NS = 10 * NS  # the most signal in one message when playing fast
_FOUND = "found"  # in the outbox's folder: other recordings that were on the devices


class Player:
    def __init__(
        self,
        plan: PackPlan,
        sender: Sender,
        schedule: Schedule,
        ticker: Ticker,
        stop: asyncio.Event,
        joining: bool = False,
    ) -> None:
        """One that is `joining` begins where the others have come to."""
        self.plan = self._wanted = plan
        self.pack: Pack | None = None
        self.after_fetch: AfterFetch = ""
        self._sender, self._schedule, self._ticker, self._stop = sender, schedule, ticker, stop
        self._leaving = self._was_stopped = False
        self._notes: list[Event] = []  # for the next message
        played_s = schedule.pace.position_s() if joining else plan.lead_s
        self._joined_s = round(played_s, 3) if math.isfinite(played_s) else 0.0
        self.lane, self._state = self._take_up(sender.lanes.get(plan.subject))
        self.lane.resting = plan.lead_s > 0

    def _take_up(self, lane: Lane | None) -> tuple[Lane, PackState]:
        """Go on from the outbox where that makes sense; unconfirmed messages are always kept."""
        plan, old = self.plan, PackState.of(lane) if lane else None
        start_ns = self._schedule.start_ns + round(self._joined_s * 1000) * 10**6
        if plan.live and self._joined_s:
            start_ns = (host_clock.now_ns() // 10**6 + 1) * 10**6
        behind = False
        if lane and old:
            closed = old.ended and not lane.waiting
            reworn = plan.live and lane.live and plan.entry.state == "change" and not old.signed_out
            if (old.fingerprint == plan.fingerprint or reworn) and not (plan.live and closed):
                # If the start went to another archive, a new archive gets the whole play again.
                elsewhere = lane.confirmed >= old.first_seq
                old_day = plan.start_ns is None and start_ns - old.reached_ns > ANOTHER_DAY_NS
                lane.held = not plan.live and (elsewhere or old_day)
                old.fingerprint = plan.fingerprint
                return lane, old
            # Its archive may go on, and time must not go back in it. A new one starts now.
            behind = not plan.live and old.reached_ns >= start_ns
            lane.held = behind and closed and not lane.answered and not plan.entry.change
            if behind:
                start_ns = (old.reached_ns // 10**6 + 1) * 10**6
        if lane is None or not (lane.waiting or behind):
            lane = self._sender.lanes[plan.subject] = Lane.new(plan.subject, plan.live)
        if lane.live != plan.live:
            lane.live = plan.live
            lane.unsync()
        start_ns = start_ns if plan.start_ns is None else plan.start_ns
        state = PackState(plan.fingerprint, start_ns, lane.made + 1)
        state.change = old.change if old else ""
        state.simulated = bool(old and old.simulated and not plan.entry.simulated)  # to be ended
        return lane, state

    def leave(self) -> None:
        self._leaving = True
        self._sender.wake()

    def replan(self, plan: PackPlan) -> None:
        """Other devices, or another maximum heart rate, for the same person."""
        self._wanted = plan
        if plan.fingerprint == self.plan.fingerprint:
            self.plan = plan

    @property
    def has_told(self) -> bool:
        """Whether the events of its roster entry have been made."""
        entry, state = self._wanted.entry, self._state
        told = entry.change in ("", state.change) and entry.max_bpm in (None, state.max_bpm)
        return told and entry.mounting in (None, state.mounting)

    @property
    def has_left(self) -> bool:
        return self._leaving and self._state.ended

    @property
    def backfills(self) -> dict[int, Backfill]:
        """By slot, while it runs."""
        return self.pack.backfills if self.pack and not self._state.ended else {}

    @property
    def is_fetching(self) -> bool:
        return any(backfill.is_busy for backfill in self.backfills.values())

    def status(self) -> PackStatus | None:
        if self.pack is None:
            return None
        ending: Ending = "stopped" if self._was_stopped else "finished"
        return replace(
            self.pack.status(),
            subject=self.plan.subject,
            live=self.plan.live,
            outbox_messages=self.lane.waiting,
            ending="signed_out" if self.has_left else ending if self._state.ended else "",
            max_heart_rate_bpm=self.plan.entry.max_bpm,
            mounting=self.plan.entry.worn_as,
            untaken_messages=self.lane.untaken,
            reached_ns=self._reached_ns(),
            after_fetch=self.after_fetch if self.is_fetching else "",
        )

    def _reached_ns(self) -> int | None:
        if self.plan.start_ns is not None or math.isinf(self._schedule.pace.speed):
            return None
        held_up = self._sender.full and not self._state.ended  # and so has more than it has given
        return self._state.until_ns + held_up * _STRIDE_NS

    def _stopped(self) -> bool:
        return self._stop.is_set() or self._leaving

    async def run(self) -> None:
        """Returns when the pack has ended or was stopped, before all is confirmed."""
        if self.plan.live:
            await self._follow()
            return
        if self.lane.resting and not await self._has_come():
            return
        await self._play()
        await self._sender.until(lambda: self._settled() or self._stopped())
        if self._must_restart() and not self._stopped():
            self.lane, self._state = self._take_up(None)
            await self._play()

    async def _has_come(self) -> bool:
        """Waits for a replay to reach their first sample. Until then nobody knows of them."""
        pace = self._schedule.pace
        await self._sender.until(lambda: pace.position_s() >= self._joined_s or self._stopped())
        self.lane.resting = self._stopped()
        return not self.lane.resting

    def _settled(self) -> bool:
        return not self.lane.held or self.lane.answered or bool(self.lane.refused)

    def _must_restart(self) -> bool:
        return self.lane.held and self.lane.answered

    def _put_on(self, sources: Sequence[Source]) -> Pack:
        self.pack = Pack(sources, self._state, self.plan.slots, self._sender.outbox.folder / _FOUND)
        self._state.ended = False
        return self.pack

    async def _follow(self) -> None:
        began_ns, duration_s = host_clock.now_ns(), self._schedule.duration_s
        end_ns = math.inf if duration_s is None else began_ns + (duration_s - self._joined_s) * NS
        state = self._state
        sources = self.plan.open(state.start_ns, state.taken_ns and began_ns)
        pack = self._put_on(sources)
        async with asyncio.TaskGroup() as group:
            links = {source: group.create_task(source.run()) for source in sources}
            while not self._stopped() and host_clock.now_ns() < end_ns:
                await self._ticker.wait()
                if self._wanted is not self.plan:
                    await self._swap(pack, links, group)
                await self._beat(pack)
            self._fetch_last()
            while self.is_fetching and not self._sender.full:  # they are monitored meanwhile
                await asyncio.sleep(self._schedule.interval_s)
                await self._beat(pack)
            for link in links.values():
                link.cancel()
        await self._step(pack, host_clock.now_ns(), last=True)

    async def _beat(self, pack: Pack) -> None:
        self._note_pause(pack, now_ns := host_clock.now_ns())
        if self._sender.full:
            pack.pauses.on_no_room(now_ns)
        else:
            await self._step(pack, now_ns)

    def _fetch_last(self) -> None:
        self.after_fetch = "remove" if self._leaving else "stop"
        for backfill in self.backfills.values():
            backfill.fetch(last=True)

    def _note_pause(self, pack: Pack, now_ns: int) -> None:
        if pause := pack.pauses.on_beat(now_ns, self._schedule.interval_s):
            length_s, text = (now_ns - pause.start_ns) / NS, f"Not monitored: {pause.cause}"
            self._notes.append(Event(pause.start_ns, "clock", text, "host", "pause", length_s))

    async def _swap(
        self, pack: Pack, links: dict[Source, asyncio.Task[None]], group: asyncio.TaskGroup
    ) -> None:
        """The devices that stay keep their links, and those that go give all that they hold."""
        plan, state = self._wanted, pack.state
        worn = list(zip(self.plan.entry.devices, pack.sources, strict=True))
        going = [(device, source) for device, source in worn if device not in plan.entry.devices]
        closing = [links.pop(source) for _, source in going]
        for link in closing:
            link.cancel()
        while not all(link.done() for link in closing):
            await asyncio.wait(closing, timeout=self._schedule.interval_s)
            self._note_pause(pack, now_ns := host_clock.now_ns())
            await self._step(pack, now_ns)
        for old, _ in going:  # only one of its own kind is due to go on with its channels
            if (old.slot, old.profile) not in ((d.slot, d.profile) for d in plan.entry.devices):
                state.next_ns.pop(str(old.slot), None)
        opened = zip(plan.entry.devices, plan.open(state.start_ns, state.taken_ns), strict=True)
        sources = [next((s for d, s in worn if d == device), new) for device, new in opened]
        plan.join(sources)
        pack.wear(sources, plan.slots)
        links.update({s: group.create_task(s.run()) for s in sources if s not in links})
        self.plan, state.fingerprint = plan, plan.fingerprint

    async def _play(self) -> None:
        state, schedule = self._state, self._schedule
        duration_s = schedule.duration_s
        at_ns = zero_ns = state.taken_ns or state.start_ns
        left_s = math.inf if duration_s is None else max(duration_s - self._joined_s, 0)
        from_ns = at_ns if schedule.anew else state.start_ns
        end_ns = math.inf if math.isinf(left_s) else from_ns + round(left_s * NS)
        if state.finished or (state.ended and at_ns >= end_ns):
            return
        pack = self._put_on(self.plan.open(state.start_ns, state.taken_ns))
        while not state.ended:
            await self._sender.until(lambda: self._has_room() or self._stopped())
            if self._must_restart():
                return
            quiet_ns = min(source.quiet_until_ns() for source in pack.sources)
            stride_ns = min(max(at_ns, quiet_ns) + _STRIDE_NS, end_ns)
            played_s = schedule.pace.position_s() - self._joined_s
            allowed_ns = math.inf if math.isinf(played_s) else zero_ns + round(played_s * NS)
            next_ns = at_ns if self._stopped() else max(at_ns, int(min(stride_ns, allowed_ns)))
            last = self._stopped() or next_ns >= end_ns or bool(self.lane.refused)
            if last and pack.backfills:
                await self._step(pack, next_ns)
                self._fetch_last()
                while self.is_fetching:
                    await self._step(pack, next_ns)
                    await asyncio.sleep(0)
            if next_ns > at_ns or last:
                await self._step(pack, at_ns := next_ns, last)
            await (asyncio.sleep(0) if state.ended or at_ns == stride_ns else self._ticker.wait())

    def _has_room(self) -> bool:
        """Back-pressure: a played pack is no faster than the disks at both ends."""
        lane, sender = self.lane, self._sender
        if lane.refused or self._must_restart() or not self.has_told:
            return True
        endless = not self.plan.finite and self._schedule.duration_s is None
        flat_out = endless and math.isinf(self._schedule.pace.speed)
        if lane.synced or flat_out or self._schedule.in_step:
            return lane.untaken < min(2 * sender.window, 32) and not sender.full
        return len(lane.unstored) < sender.window

    async def _step(self, pack: Pack, until_ns: int, last: bool = False) -> None:
        for source in pack.sources:
            await source.prepare(until_ns)
        state = pack.state
        promised_ns = state.until_ns
        for backfill in pack.backfills.values() if self.lane.stranger else ():
            backfill.start_afresh()
        told, self._notes = (
            self._roster_events(state) + self._device_events(state) + self._notes,
            [],
        )
        batch = pack.take(until_ns, last)
        batch = replace(batch, events=(*told, *batch.events)) if told else batch
        parts = messages(batch, pack.take_stored(until_ns) if pack.backfills else None)
        state.finished, state.made_ns = pack.finished, host_clock.now_ns()
        self._was_stopped = self._stop.is_set() and not pack.finished
        for part, filled in parts:
            final = state.ended and part is parts[-1][0]
            try:
                self.lane.add(part, final, filled)
            except PayloadError as error:
                text = f"{part.samples} samples could not be sent: {error}"
                log.error("%s: %s.", self.plan.subject, text)
                state.until_ns = promised_ns
                failure = Event(promised_ns, "error", text)
                self.lane.add(Batch(promised_ns, events=(failure,)), final)
        self.lane.end_step(json.dumps(vars(state)))
        for backfill in pack.backfills.values():
            backfill.on_delivered(Delivered(self.lane.made, self.lane.stored, self.lane.confirmed))
        self._sender.wake()

    def _roster_events(self, state: PackState) -> list[Event]:
        """Those that are due. The state that says they were made is stored with them."""
        entry, at_ns, events = self.plan.entry, max(state.reached_ns, state.start_ns), []
        if self.lane.stranger:
            self.lane.stranger, state.max_bpm = False, None
            state.mounting, state.simulated = None, False
        if entry.change not in ("", state.change):
            events.append(Event(at_ns, "roster", entry.text, "pack", entry.state))
        if entry.max_bpm not in (None, state.max_bpm):
            text = f"Maximum heart rate {entry.max_bpm:g} bpm"
            events.append(Event(at_ns, "roster", text, "max_heart_rate", value=entry.max_bpm))
        state.change, state.max_bpm = entry.change, entry.max_bpm
        return events

    def _device_events(self, state: PackState) -> list[Event]:
        """Likewise. They stand where the graph has come to, so that a replay acts on them there."""
        entry, at_ns, events = self.plan.entry, max(state.until_ns, state.start_ns), []
        if entry.simulated != state.simulated:
            text = "Simulated pack: its values are invented"
            text, edge = (text, "on") if entry.simulated else ("No longer simulated", "off")
            events.append(Event(at_ns, DEVICE, text, SIMULATION, edge))
        if entry.mounting and entry.mounting != state.mounting:
            events.append(
                Event(at_ns, DEVICE, f"Mounting: {entry.mounting}", MOUNTING, entry.mounting)
            )
        state.mounting, state.simulated = entry.mounting, entry.simulated
        return events
