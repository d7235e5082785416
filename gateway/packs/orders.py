"""Roster requests from a recorder: checked, stored, carried out, and answered, in that order."""

import asyncio
import contextlib
import logging
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Protocol

from bus.messages.roster import (
    SIMULATED,
    RefusedRequest,
    RosterAnswer,
    RosterChange,
    RosterQuery,
    parse_request,
)
from bus.messages.status import NearbyDevice
from bus.plumbing.database import DiskError
from bus.plumbing.errors import BreathlineError, InputError
from bus.plumbing.limits import MAX_NEARBY
from bus.plumbing.tasks import background, in_thread, wait_at_most
from gateway.delivery.sender import Sender
from gateway.packs.fetches import Fetch, check_free, skip
from gateway.packs.pack import PackPlan
from gateway.packs.roster import Entry, Roster
from gateway.packs.roster_store import store
from gateway.packs.wearers import Wearers

log = logging.getLogger("breathline.gateway")

_SCAN_S = 30.0  # after it was last asked for; scanning takes air time from the packs
_FIND_S = 6.0
_WAITING = 32  # further requests are passed over, and so come again
_POLL_S = 0.1


class Outfitter(Protocol):
    """Knows the settings and the hardware, which the roster does not."""

    entries: Mapping[str, Entry]  # the settings' packs

    def plan(self, subject: str, entry: Entry) -> PackPlan:
        """Raises InputError for devices that cannot be run."""

    def nearby(self) -> list[NearbyDevice]: ...

    @property
    def scan_problem(self) -> str: ...

    async def look_around(self) -> None:
        """Scan until cancelled."""


def plan_of(outfitter: Outfitter, subject: str, entry: Entry) -> PackPlan:
    return replace(outfitter.plan(subject, entry), entry=entry)


class Orders:
    """The roster is stored before anything is done about it. After a kill at any point, the packs
    start from it, and send the events that their own state shows to be missing."""

    def __init__(self, roster: Roster, outfitter: Outfitter, sender: Sender) -> None:
        self.roster, self.outfitter = roster, outfitter
        self._sender = sender
        self._waiting: dict[str, RosterChange] = {}
        self._fetches: dict[str, Fetch] = {}  # by the id of the change that waits
        self._work = asyncio.Event()
        anyone = any(entry.devices for entry in roster.entries.values())
        self._scan_wanted = asyncio.Event()
        if not anyone:
            self._scan_wanted.set()

    def nearby(self) -> tuple[NearbyDevice, ...]:
        found = [d for d in self.outfitter.nearby() if not self.roster.wearer_of(d.address)]
        return tuple(sorted(found, key=lambda device: -(device.rssi_dbm or -200))[:MAX_NEARBY])

    def on_message(self, message: bytes) -> None:
        try:
            request = parse_request(message)
        except RefusedRequest as error:
            if error.id:
                self._answer(RosterAnswer(id=error.id, outcome="refused", text=str(error)))
            return
        if isinstance(request, RosterQuery):
            self._scan_wanted.set()
        elif len(self._waiting) < _WAITING:
            self._waiting.setdefault(request.id, request)
            self._work.set()

    def _answer(self, answer: RosterAnswer) -> None:
        topic = self._sender.topics.of_gateway(self._sender.name, "answers")
        self._sender.client.publish(topic, answer.packed())

    async def scan(self) -> None:
        while True:
            await self._scan_wanted.wait()
            async with background(self.outfitter.look_around()):
                while self._scan_wanted.is_set():
                    self._scan_wanted.clear()
                    await wait_at_most(self._scan_wanted, _SCAN_S)

    async def run(self, wearers: Wearers, stop: asyncio.Event, report: Callable[[], None]) -> None:
        self._waiting = {**self.roster.deferred, **self._waiting}
        while True:
            change = await self._next()
            try:
                fetch = self._fetches.get(change.id)
                if change.id not in self.roster.done and not (fetch and fetch.is_busy):
                    await self._carry_out(change, wearers, stop)
                if fetch := self._fetches.get(change.id):
                    answer = RosterAnswer(id=change.id, text=fetch.waiting_text(), pending=True)
                else:
                    answer = RosterAnswer(id=change.id, text=self.roster.done[change.id])
            except Exception as error:
                answer = RosterAnswer.of_failure(change.id, error)
                await self._abandon(change, answer, stop)
            self._waiting.pop(change.id, None)
            report()
            self._answer(answer)

    async def _next(self) -> RosterChange:
        """A change whose fetch has ended goes first."""
        while True:
            due = [fetch.change for fetch in self._fetches.values() if not fetch.is_busy]
            if change := next(iter(due or self._waiting.values()), None):
                return change
            self._work.clear()
            await (wait_at_most(self._work, _POLL_S) if self._fetches else self._work.wait())

    async def _store(self, roster: Roster) -> None:
        await in_thread(store, self._sender.outbox, roster)
        self.roster = roster

    async def _abandon(self, change: RosterChange, why: RosterAnswer, stop: asyncio.Event) -> None:
        """Nobody may be waiting for this answer any more."""
        if (fetch := self._fetches.pop(change.id, None)) and not stop.is_set():
            fetch.call_off()
        if change.id in self.roster.deferred:
            log.warning("%s's roster change was not made. %s", change.subject, why.text)
            self.roster = self.roster.without_deferred(change.id)
            with contextlib.suppress(DiskError):
                await self._store(self.roster)

    async def _carry_out(self, change: RosterChange, wearers: Wearers, stop: asyncio.Event) -> None:
        player, fetch = wearers.player(change.subject), self._fetches.get(change.id)
        if change.action == "skip":
            self.roster = self.roster.answered(change.id, skip(change.subject, player))
            return
        check_free(change, self.roster.deferred.values())
        if resumed := change.id in self.roster.deferred:  # its device was found when it was asked
            change = self.roster.deferred[change.id]
        elif change.action == "add" and change.profile != SIMULATED:
            change = change.model_copy(update={"address": await self._found(change)})
        roster, before = self.roster.after(change), self.roster.entries
        entries = {s: entry for s, entry in roster.changed.items() if entry != before.get(s)}
        worn = {subject: entry for subject, entry in entries.items() if entry.devices}
        plans = [await in_thread(plan_of, self.outfitter, *item) for item in worn.items()]
        if any(wearers.has_ended(plan.subject) for plan in plans):
            raise InputError(f"The pack of {change.subject} has ended. Sign them out first.")
        is_over = stop.is_set() or wearers.are_done(may_change=True)
        if is_over and not (fetch and change.action == "fetch"):
            raise BreathlineError("The gateway is stopping, so nothing was changed.")
        if not fetch:
            fetch = self._fetches[change.id] = Fetch(change, roster, player, resumed)
            if fetch.is_busy:
                deferred = {**self.roster.deferred, change.id: change}
                await self._store(replace(self.roster, deferred=deferred))
                log.info("%s", fetch.waiting_text())
                return
        wearers.changing = True
        try:
            answer = f"{roster.done[change.id]} {fetch.outcome()}"
            if change.to and resumed:  # so it had to stay on
                answer += f" Take it off {change.subject} now: its signal counts as {change.to}'s."
            await self._store(roster.answered(change.id, answer))
            del self._fetches[change.id]
            log.info("%s", self.roster.done[change.id])
            await wearers.follow({s: e for s, e in entries.items() if not e.devices}, plans)
        finally:
            wearers.changing = False

    async def _found(self, change: RosterChange) -> str:
        """The address in the gateway's own spelling. A request is never trusted with a path."""
        wanted = (change.address or "").strip()
        if not wanted:
            alike = [device.address for device in self.nearby() if device.profile == change.profile]
            listed = (
                f"Nearby: {', '.join(alike[:8])}" if alike else "`breathline pack list` shows them"
            )
            raise InputError(f"A {change.profile} needs its address. {listed}.")
        if self.roster.wearer_of(wanted):
            return wanted
        if known := self.roster.known(wanted):
            return known.address
        self._scan_wanted.set()
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_FIND_S):
                while True:
                    for device in self.outfitter.nearby():
                        if device.address.casefold() == wanted.casefold():
                            return device.address
                    await asyncio.sleep(_POLL_S)
        remedy = self.outfitter.scan_problem or "Switch it on and bring it near."
        raise InputError(
            f"Gateway {self._sender.name} has found no device at '{wanted}'. {remedy} "
            "`breathline pack list` shows what it has found."
        )
