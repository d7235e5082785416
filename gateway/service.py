"""A running gateway: its packs, its sender and its status messages."""

import asyncio
import logging
import socket
import time
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from bus.address import Address
from bus.control import to_json
from bus.errors import BreathlineError, InputError
from bus.status import GatewayStatus, json_form
from bus.tasks import background
from bus.topics import Topics
from gateway.clocks import host_clock
from gateway.delivery.outbox import Outbox
from gateway.delivery.sender import Sender
from gateway.packs.pack import PackPlan
from gateway.packs.player import Player, Schedule, Ticker

log = logging.getLogger("breathline.gateway")

_PATIENCE_S = 5.0  # once stopped, how long to wait for a confirmation that does not come
_STATUS_PER_S = 32  # status messages a second over all packs; each pack's every 2 to 5 s


def message_interval_s(packs: int) -> float:
    """A message costs the same whatever it holds, so a crowd sends fewer and larger ones."""
    return min(max(0.25, packs / 128, packs / 64 - 1), 3.0)


class Gateway:
    """Holds the outbox from `__init__` until `close`."""

    def __init__(
        self,
        site: str,
        address: Address,
        outbox: Path,
        plans: Sequence[PackPlan],
        schedule: Schedule,
        name: str | None = None,
    ) -> None:
        self._outbox = Outbox(outbox)
        self.name = name or f"{socket.gethostname()[:40]}-{self._outbox.id[:4]}"
        self.sender = Sender(self._outbox, address, Topics(site), self.name)
        self._stop = asyncio.Event()
        self._ticker = Ticker(schedule.interval_s, self._stop)
        self._plans, self._schedule = plans, schedule
        self.players: list[Player] = []
        planned = {plan.subject for plan in plans}
        for subject, lane in list(self.sender.lanes.items()):
            if subject not in planned and not lane.waiting:
                del self.sender.lanes[subject]

    @property
    def waiting(self) -> int:
        """Messages that the recorder has not confirmed."""
        return sum(lane.waiting for lane in self.sender.lanes.values())

    def stop(self) -> None:
        """End the packs. `run` returns soon after, even if the recorder is away."""
        self._stop.set()
        self.sender.wake()

    async def run(self, patience_s: float = _PATIENCE_S) -> None:
        """Returns when every pack has ended and all is confirmed, or soon after `stop`."""
        sender, shared = self.sender, (self._schedule, self._ticker, self._stop)
        self.players = [Player(plan, sender, *shared) for plan in self._plans]
        try:
            async with background(sender.client.run(), sender.run(), self._ticker.run()):
                async with background(self._report()), asyncio.TaskGroup() as packs:
                    for player in self.players:
                        packs.create_task(player.run())
                await self._drain(patience_s)
                self._publish_status(online=False)
                await sender.client.flush()
        finally:
            await sender.finish()
        self._raise_failures()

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
        while True:
            await self.sender.until(lambda: self.sender.client.connected)
            self._publish_status(online=True)
            await asyncio.sleep(min(max(2.0, len(self.players) / _STATUS_PER_S), 5.0))

    def _publish_status(self, online: bool) -> None:
        sender, now_ns = self.sender, host_clock.now_ns()
        for player in self.players:
            if player.pack is not None and not player.lane.refused:
                status = replace(
                    player.pack.status(),
                    subject=player.plan.subject,
                    time=now_ns,
                    gateway=self.name,
                    live=player.plan.live,
                    outbox_messages=player.lane.waiting,
                )
                topic = sender.topics.of(player.plan.subject, "status")
                sender.client.publish(topic, to_json(json_form(status)), retain=True)
        warnings = (sender.disk_problem,) if sender.disk_problem else ()
        own = GatewayStatus(self.name, online, now_ns, len(self.players), self.waiting, warnings)
        topic = sender.topics.status_of("gateway", self.name)
        sender.client.publish(topic, to_json(json_form(own)), retain=True)

    def close(self) -> None:
        self._outbox.close()
