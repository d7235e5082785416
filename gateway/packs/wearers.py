"""The packs that a gateway runs, brought into line with its roster as that changes."""

import asyncio
import json
from collections.abc import Collection, Mapping, Sequence

from bus.messages.records import Batch, Event
from gateway.clocks import host_clock
from gateway.delivery.lane import Lane
from gateway.delivery.sender import Sender
from gateway.packs.pack import PackPlan, PackState
from gateway.packs.player import Player
from gateway.packs.roster import Entry
from gateway.packs.schedule import Schedule, Ticker


class Wearers:
    def __init__(
        self,
        sender: Sender,
        schedule: Schedule,
        ticker: Ticker,
        stop: asyncio.Event,
        group: asyncio.TaskGroup,
        players: dict[str, Player],
    ) -> None:
        self.changing = False
        self._sender, self._schedule, self._ticker, self._stop = sender, schedule, ticker, stop
        self._group, self._players = group, players
        self._tasks: dict[str, asyncio.Task[None]] = {}

    def start(self, plans: Sequence[PackPlan], joining: bool = False) -> None:
        for plan in plans:
            shared = self._sender, self._schedule, self._ticker, self._stop
            player = self._players[plan.subject] = Player(plan, *shared, joining)
            self._tasks[plan.subject] = task = self._group.create_task(player.run())
            task.add_done_callback(lambda _: self._sender.wake())

    def are_done(self, may_change: bool) -> bool:
        """With everyone signed out, a gateway waits for the next trainee."""
        if self.changing or not all(task.done() for task in self._tasks.values()):
            return False
        duration_s = self._schedule.duration_s
        timed_out = duration_s is not None and self._schedule.pace.position_s() >= duration_s
        return bool(self._tasks) or timed_out or self._stop.is_set() or not may_change

    def has_ended(self, subject: str) -> bool:
        return subject in self._tasks and self._tasks[subject].done()

    def player(self, subject: str) -> Player | None:
        return self._players.get(subject)

    async def follow(self, leaving: Mapping[str, Entry], plans: Sequence[PackPlan]) -> None:
        """Returns once the events are in the outbox. A device is let go before it is taken."""
        for subject, entry in leaving.items():
            if subject in self._tasks:
                self._players[subject].leave()
                await asyncio.wait([self._tasks.pop(subject)])
            self.sign_out(subject, entry)
        for plan in plans:
            if plan.subject in self._tasks:
                self._players[plan.subject].replan(plan)
            else:
                self.start([plan], joining=True)
        await self._sender.until(lambda: self._are_told([plan.subject for plan in plans]))
        made = {lane: lane.made for lane in self._sender.lanes.values()}
        await self._sender.until(
            lambda: self._sender.disk_problem or all(ln.stored >= n for ln, n in made.items())
        )

    def _are_told(self, subjects: Collection[str]) -> bool:
        return all(self._players[s].has_told or self._tasks[s].done() for s in subjects)

    def sign_out(self, subject: str, entry: Entry) -> None:
        """Ends their stream with the event, unless that is there already."""
        lanes = self._sender.lanes
        lane = lanes.get(subject) or lanes.setdefault(subject, Lane.new(subject, live=False))
        lane.resting = True
        state = PackState.of(lane) or PackState("", 0, 1, until_ns=host_clock.now_ns())
        if state.change != entry.change:
            at_ns = state.reached_ns or state.start_ns
            out = Event(at_ns, "roster", entry.text, "pack", entry.state)
            lane.held = False
            lane.add(Batch(at_ns, events=(out,)), final=True)
            state = PackState("", at_ns, lane.made, until_ns=at_ns, ended=True, signed_out=True)
            state.change, state.made_ns = entry.change, host_clock.now_ns()
            lane.end_step(json.dumps(vars(state)))
            self._sender.wake()
