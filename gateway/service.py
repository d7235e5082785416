"""A running gateway: its packs, its sender and its status messages."""

import asyncio
import logging
import socket
import time
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from bus.messages.control import iso_time, to_json
from bus.messages.status import GatewayStatus, json_form
from bus.messages.topics import Topics
from bus.mqtt.address import Address
from bus.plumbing.errors import BreathlineError, InputError
from bus.plumbing.tasks import background, wait_at_most
from gateway.clocks import host_clock
from gateway.delivery.backlog import Backlogs, Keeper
from gateway.delivery.outbox import Outbox
from gateway.delivery.sender import Sender
from gateway.packs.fetches import skip
from gateway.packs.orders import Orders, Outfitter, plan_of
from gateway.packs.pack import PackPlan, PackState
from gateway.packs.player import Player
from gateway.packs.roster_store import Destination, take_up
from gateway.packs.schedule import Schedule, Ticker
from gateway.packs.wearers import Wearers

log = logging.getLogger("breathline.gateway")

_PATIENCE_S = 5.0  # once stopped, how long to wait for a confirmation that does not come
_STATUS_PER_S = 32  # status messages a second over all packs; each pack's every 2 to 5 s
_STATUS_S = 2.0
_ANSWERS_S = 0.1  # for the recorder's answers to the other packs


def message_interval_s(packs: int) -> float:
    """A message costs the same whatever it holds, so a crowd sends fewer and larger ones."""
    return min(max(0.25, packs / 128, packs / 64 - 1), 3.0)


class Gateway:
    """Holds the outbox from `__init__` until `close`.

    With an `outfitter` its roster can be changed, and with a `keeper` an earlier day's backlog is
    kept apart. `archive` is where its samples go, if that is known.
    """

    def __init__(
        self,
        site: str,
        address: Address,
        outbox: Path,
        plans: Sequence[PackPlan],
        schedule: Schedule,
        name: str | None = None,
        *,
        outfitter: Outfitter | None = None,
        keeper: Keeper | None = None,
        archive: Destination | None = None,
    ) -> None:
        self._outbox = Outbox(outbox)
        self.name = name or f"{socket.gethostname()[:40]}-{self._outbox.id[:4]}"
        self.sender = sender = Sender(
            self._outbox,
            address,
            Topics(site),
            self.name,
            self._on_order,
            keeper is not None,
            host_clock.now_ns,
        )
        self._stop = asyncio.Event()
        self._ticker = Ticker(schedule.interval_s, self._stop)
        self._schedule = schedule
        self._players: dict[str, Player] = {}
        self._backlogs = keeper and Backlogs(self._outbox, sender.lanes, keeper, host_clock.now_ns)
        states = {s: state for s, lane in sender.lanes.items() if (state := PackState.of(lane))}
        if not (archive and archive.begins_afresh(states.values())):
            _keep_time([state for s, state in states.items() if sender.lanes[s].live])
        try:
            self._orders = outfitter and Orders(
                take_up(outfitter.entries, self._outbox, states.values(), archive),
                outfitter,
                sender,
            )
            self._plans = self._plan(plans)
        except BaseException:
            self._outbox.close()
            raise
        planned = {plan.subject for plan in self._plans}
        remembered = self._orders.roster.entries if self._orders else ()
        for subject, lane in list(sender.lanes.items()):
            lane.resting = subject not in planned
            if lane.resting and not lane.waiting and subject not in remembered:
                del sender.lanes[subject]

    def _plan(self, from_settings: Sequence[PackPlan]) -> list[PackPlan]:
        if not self._orders:
            return list(from_settings)
        outfitter, changed = self._orders.outfitter, self._orders.roster.changed
        plans = [plan for plan in from_settings if plan.subject not in changed]
        return plans + [plan_of(outfitter, s, e) for s, e in changed.items() if e.devices]

    @property
    def players(self) -> list[Player]:
        return list(self._players.values())

    @property
    def waiting(self) -> int:
        """Messages that the recorder has not confirmed."""
        return sum(lane.waiting for lane in self.sender.lanes.values())

    @property
    def fetching(self) -> bool:
        """Whether something waits for a device's memory to be read."""
        return any(player.is_fetching for player in self.players)

    def skip_fetches(self) -> str:
        """Returns what that loses."""
        return " ".join(skip(p.plan.subject, p) for p in self.players if p.is_fetching)

    def stop(self) -> None:
        """End the packs. `run` returns soon after any last fetch, even if the recorder is away."""
        self._stop.set()
        self.sender.wake()

    def _on_order(self, message: bytes) -> None:
        if self._orders:
            self._orders.on_message(message)

    async def run(self, patience_s: float = _PATIENCE_S) -> None:
        """Returns when every pack has ended and all is confirmed, or soon after `stop`."""
        sender = self.sender
        jobs = [sender.client.run(), sender.run(), self._ticker.run()]
        jobs += [self._backlogs.run(sender.until)] if self._backlogs else []
        try:
            async with background(*jobs):
                async with background(self._report()), asyncio.TaskGroup() as packs:
                    await self._run_packs(packs)
                await self._drain(patience_s)
                self._publish_status(online=False)
                await sender.client.flush()
        finally:
            await sender.finish()
        if self._backlogs:
            await self._backlogs.finish()
        self._raise_failures()

    async def _run_packs(self, group: asyncio.TaskGroup) -> None:
        orders, jobs = self._orders, []
        shared = self.sender, self._schedule, self._ticker, self._stop
        wearers = Wearers(*shared, group, self._players)
        wearers.start(self._plans)
        if orders:
            for subject, entry in orders.roster.changed.items():
                if not entry.devices:
                    wearers.sign_out(subject, entry)
            jobs = [orders.scan(), orders.run(wearers, self._stop, self._publish_status)]
        async with background(*jobs):
            await self.sender.until(lambda: wearers.are_done(may_change=orders is not None))

    async def _drain(self, patience_s: float) -> None:
        lanes = self.sender.lanes.values()
        waiting, moved_at, told = -1, time.monotonic(), False

        def done() -> bool:
            nonlocal waiting, moved_at, told
            if waiting != (waiting := sum(lane.waiting for lane in lanes if not lane.refused)):
                moved_at = time.monotonic()
            stalled = time.monotonic() - moved_at > patience_s
            if stalled and not told and not self._stop.is_set():
                log.info("Waiting for a recorder to confirm %d messages.", waiting)
                told = True
            return not waiting or (stalled and self._stop.is_set())

        await self.sender.until(done)

    def _raise_failures(self) -> None:
        if unstored := sum(len(lane.unstored) for lane in self.sender.lanes.values()):
            raise BreathlineError(f"{self.sender.disk_problem} {unstored} messages were lost.")
        for lane in self.sender.lanes.values():
            if lane.refused:
                raise InputError(lane.refused)
        for player in self.players:
            for source in player.pack.sources if player.pack else ():
                if source.failure:
                    raise InputError(f"{player.plan.subject} ended early. {source.failure}")

    async def _report(self) -> None:
        """At intervals, and sooner for a recorder that has just answered and may know nothing."""
        sender = self.sender
        while True:
            await sender.until(lambda: sender.client.connected)
            self._publish_status()
            sender.answered.clear()
            if (busy_s := len(self._players) / _STATUS_PER_S) > 1:
                await asyncio.sleep(min(max(_STATUS_S, busy_s), 5.0))
            else:
                await wait_at_most(sender.answered, _STATUS_S)
                await asyncio.sleep(_ANSWERS_S if sender.answered.is_set() else 0)

    def _publish_status(self, online: bool = True) -> None:
        sender, now = self.sender, iso_time(host_clock.now_ns())
        for subject, player in list(self._players.items()):
            if (status := player.status()) and not player.lane.refused:
                status = replace(status, time=now, gateway=self.name)
                topic = sender.topics.of(subject, "status")
                sender.client.publish(topic, to_json(json_form(status)), retain=True)
            if player.has_left and sender.client.connected:  # another gateway may have them next
                del self._players[subject]
        backlogs, orders = self._backlogs, self._orders
        warnings = [sender.disk_problem, *([backlogs.problem, *backlogs.notes] if backlogs else [])]
        own = GatewayStatus(
            self.name,
            online,
            now,
            packs=len(self._players),
            outbox_messages=self.waiting,
            warnings=tuple(filter(None, warnings))[:8],
            roster=orders is not None,
            nearby=orders.nearby() if orders and online else (),
            scan_problem=orders.outfitter.scan_problem if orders else "",
        )
        topic = sender.topics.status_of("gateway", self.name)
        sender.client.publish(topic, to_json(json_form(own)), retain=True)

    def close(self) -> None:
        self._outbox.close()


def _keep_time(worn: Sequence[PackState]) -> None:
    """However a gateway was stopped, its archive may go on, and time must not go back in it."""
    if moved_s := host_clock.move_past(max((state.reached_ns for state in worn), default=0)):
        log.warning(
            "This computer's clock is %.0f s behind the last recorded sample. Times go on from "
            "that sample, so they are off by an unknown amount. Set the clock. If it was that "
            "sample's time that was wrong, delete the outbox once everything is confirmed.",
            moved_s,
        )
