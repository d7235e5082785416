"""Each change of the roster, on its way to the gateway that makes it.

A gateway owns its roster and judges each change. The recorder finds the right one, and refuses
only what no single gateway can see.
"""

import asyncio
import contextlib
import shlex
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from pydantic import ValidationError

from bus.messages.control import first_fault
from bus.messages.records import Event
from bus.messages.roster import RosterAnswer, RosterChange, RosterQuery
from bus.messages.status import PackStatus
from bus.plumbing.errors import BreathlineError, InputError
from bus.plumbing.limits import MAX_SUBJECTS
from bus.plumbing.options import did_you_mean
from pipeline.people.listing import NOBODY
from pipeline.people.signing_in import completed
from pipeline.recorder.events.silences import Silences
from pipeline.recorder.intake.admission import Intake
from pipeline.recorder.intake.inbox import Inbox
from pipeline.recorder.intake.share import Share
from pipeline.recorder.publisher import Publisher
from pipeline.recorder.status.gateways import Gateways
from pipeline.recorder.status.roll import Roll

_ANSWER_S = 20.0  # finding a device, then letting go of one that does not answer
_REPEAT_S = 3.0  # for the answer about a change that waits, which is asked for again anyway
_RETRY_S = 1.0
_APPEAR_S = 3.0  # for a gateway's next status, or for a change to reach the journal
_FIND_S = 8.0
_SCAN_AGAIN_S = 5.0
_POLL_S = 0.02
_MAX_REQUESTS = 64  # from the broker: being served, and remembered for their repeats


@dataclass(frozen=True)
class _Waiting:
    """A change that its gateway will make once a fetch has ended."""

    change: RosterChange
    gateway: str
    note: str


class RosterDesk:
    def __init__(
        self,
        intake: Intake,
        gateways: Gateways,
        silences: Silences,
        inbox: Inbox,
        publisher: Publisher,
        share: Share,
    ) -> None:
        self._intake, self._gateways = intake, gateways
        self._roll = Roll(intake, gateways, silences)
        self._inbox, self._publisher, self._share = inbox, publisher, share
        self.people = NOBODY
        self._answers: dict[tuple[str, str], RosterAnswer | None] = {}  # by gateway and id
        self._scan_due_s: dict[str, float] = {}
        self._served: dict[str, RosterAnswer | None] = {}
        self._waiting: dict[str, _Waiting] = {}  # by id
        self._requests: asyncio.Queue[RosterChange] = asyncio.Queue(_MAX_REQUESTS)

    def view(self, scan: bool = False) -> dict[str, Any]:
        takers = self._roll.takers()
        for name in takers if scan else ():
            if time.monotonic() > self._scan_due_s.get(name, 0.0):
                self._scan_due_s = {n: at_s for n, at_s in self._scan_due_s.items() if n in takers}
                self._scan_due_s[name] = time.monotonic() + _SCAN_AGAIN_S
                self._order(name, RosterQuery(scan=True))
        return {**self._roll.view(), "people": self.people.names[:MAX_SUBJECTS]}

    async def change(self, change: RosterChange) -> RosterAnswer:
        if waiting := self._waiting.get(change.id):
            change, note = waiting.change, waiting.note
            answer = await self._ask_again(waiting)
        else:
            change, note = completed(change, self.people, self._roll.subjects())
            answer = await self._change(change, note)
        if not answer.pending:
            self._waiting.pop(change.id, None)
        words = answer.result(), self._grave_warning(change, bool(answer.pending)), note
        return RosterAnswer(
            id=change.id,
            text=" ".join(filter(None, words)),
            pending=answer.pending,
            roster={"wearers": [self._roll.wearer(change.subject)]} if answer.pending else None,
        )

    def _grave_warning(self, change: RosterChange, pending: bool) -> str:
        subject = change.subject
        named = "; ".join(dict.fromkeys(self._publisher.alerts.grave(subject)))
        if not (named and (_lets_go(change) or self._intake.is_signed_out(subject))):
            return ""
        if pending:
            return (
                f"A grave alert is open, and will then be unwatched: {named}. Check on {subject}."
            )
        return (
            f"A grave alert was still open, and nobody watches it now: {named}. Check on {subject}."
        )

    async def _change(self, change: RosterChange, note: str) -> RosterAnswer:
        subject, intake = change.subject, self._intake
        if not self._share.takes(subject):
            raise InputError(f"Another recorder has '{subject}'. Use its console, or `pack`.")
        if change.action != "add" and not await _soon(lambda: subject in self._roll.subjects()):
            present = [name for name in self._roll.subjects() if not intake.is_signed_out(name)]
            remedy = did_you_mean(subject, present) if present else "nobody is"
            raise InputError(f"'{subject}' is not signed in ({remedy}).")
        link = intake.links.get(subject)
        stopped = link and link.ended and not link.signed_out
        unattended = link is None or (stopped and link.gateway not in self._roll.takers())
        if change.action == "remove" and not change.address and unattended:
            return RosterAnswer(id=change.id, text=await self._sign_out(subject))
        gateway = await self._gateway_for(change)
        self._check(change, gateway)
        answer = await self._ask(gateway, change, _ANSWER_S)
        if answer and answer.is_not_understood:
            if change.is_about_memory:
                raise InputError(
                    f"Gateway {gateway} is of an older release, which reads no device's memory. "
                    "Update it."
                )
            plain = change.model_copy(update={"skip_fetch": None, "stored": None})
            answer = answer if plain == change else await self._ask(gateway, plain, _ANSWER_S)
        if answer is None:
            raise BreathlineError(
                f"Gateway {gateway} did not answer, so the change may or may not be made. Look at "
                "the roster once it is back. With Mosquitto, check that the access rules are "
                "current."
            )
        if answer.pending:
            self._waiting[change.id] = _Waiting(change, gateway, note)
            if len(self._waiting) > MAX_SUBJECTS:  # not everyone comes back for the last word
                del self._waiting[next(iter(self._waiting))]
        return answer

    async def _ask_again(self, waiting: _Waiting) -> RosterAnswer:
        """It was checked when it came, and the gateway has stored it."""
        if answer := await self._ask(waiting.gateway, waiting.change, _REPEAT_S):
            return answer
        raise BreathlineError(f"Gateway {waiting.gateway} does not answer.")

    async def _sign_out(self, subject: str) -> str:
        """For someone whose gateway has stopped, or never came."""
        if self._intake.is_signed_out(subject):
            raise InputError(f"{subject} is signed out already.")
        link = self._intake.links.get(subject)
        at_ns = link.until_ns if link and link.until_ns else self._intake.now_ns(subject)
        await self._inbox.store([(subject, Event(at_ns, "roster", "Signed out", "pack", "out"))])
        return f"{subject} is signed out. If their gateway starts with them, they are back in."

    async def _gateway_for(self, change: RosterChange) -> str:
        link = self._intake.links.get(change.subject)
        name = change.gateway
        if link and not (change.action == "add" and link.signed_out):
            if name not in (None, link.gateway):
                raise InputError(
                    f"{change.subject}'s pack is on gateway {link.gateway}, and a pack has one "
                    "gateway. Bring the device there, or sign them out first."
                )
            name = link.gateway
        elif change.action != "add":
            raise InputError(f"No gateway has claimed '{change.subject}'. Add a device for them.")
        await _soon(lambda: name in self._roll.takers() if name else self._roll.takers())
        if not (takers := self._roll.takers()) and not self._gateways.online:
            raise BreathlineError("No gateway is running, so nothing was changed. Start one.")
        if name is None and len(takers) > 1:
            return await self._nearest(change)
        name = name or next(iter(takers or self._gateways.online))
        if name in takers:
            return name
        if name in self._gateways.online:
            raise InputError(
                f"Gateway {name} takes no changes: it replays, or is of an old release."
            )
        if link is None or name != link.gateway:
            raise InputError(f"No gateway '{name}' is running ({did_you_mean(name, takers)}).")
        raise BreathlineError(f"Gateway {name} is away, so nothing was changed. Start it first.")

    async def _nearest(self, change: RosterChange) -> str:
        def finders() -> list[str]:
            wanted = (change.address or "").strip().casefold()
            return [
                d["gateway"] for d in self.view()["nearby"] if d["address"].casefold() == wanted
            ]

        if change.address and change.address.strip().casefold() not in self._roll.worn():
            self.view(scan=True)
            if await _soon(finders, _FIND_S) and (len(finders()) == 1 or ":" in change.address):
                return finders()[0]
        self._check(change, "")
        cause = f"No one gateway has found '{change.address}'. " if change.address else ""
        raise InputError(f"{cause}Choose the gateway: {', '.join(self._roll.takers())}.")

    def _check(self, change: RosterChange, gateway: str) -> None:
        intake, newcomer = self._intake, change.to or change.subject
        if refusal := intake.refusal_of_name(newcomer):
            raise InputError(refusal)
        link = intake.links.get(newcomer)
        if change.to and link and link.gateway != gateway and not link.signed_out:
            raise InputError(f"{newcomer} already has a pack. Sign them out first.")
        for other in self._waiting.values() if change.action in ("add", "move") else ():
            giver = other.change.subject
            waits = self._gateways.packs.get(giver, PackStatus()).after_fetch == "move"
            if waits and other.change.to == newcomer and other.gateway != gateway:
                raise InputError(
                    f"{newcomer} gets {giver}'s pack once it has been read. Wait for that, or end "
                    f"it with `breathline pack skip {shlex.quote(giver)}`."
                )
        # Each machine has its own serial ports, but a Bluetooth address is one device.
        address = (change.address or "").strip().casefold() if change.action == "add" else ""
        wearer = self._roll.worn().get(address) if ":" in address else None
        if wearer and intake.links[wearer].gateway != gateway:
            raise InputError(f"{wearer} already wears {change.address}. Sign them out first.")

    def _order(self, gateway: str, request: RosterChange | RosterQuery) -> None:
        topic = self._publisher.topics.of_gateway(gateway, "orders")
        self._publisher.client.publish(topic, request.model_dump_json(exclude_none=True).encode())

    async def _ask(self, gateway: str, change: RosterChange, wait_s: float) -> RosterAnswer | None:
        """A change that has been made is in the journal by the time this returns."""
        key = gateway, change.id
        self._answers.setdefault(key, None)
        try:
            for _ in range(round(wait_s / _RETRY_S)):
                self._order(gateway, change)
                await _soon(lambda: self._answers.setdefault(key, None), _RETRY_S)
                if answer := self._answers.get(key):
                    break
            else:
                return None
        finally:
            self._answers.pop(key, None)
        if answer.outcome == "done" and not answer.pending:
            await _soon(lambda: self._has_arrived(change))
        return answer

    def _has_arrived(self, change: RosterChange) -> bool:
        intake, joined = self._intake, change.to or change.subject
        if _lets_go(change) and not intake.is_signed_out(change.subject):
            return False
        if change.action in ("add", "move") and self._share.takes(joined):
            return joined in self._gateways.packs and not intake.is_signed_out(joined)
        return True

    def on_answer(self, gateway: str, message: bytes) -> None:
        """Raises ValueError for a malformed one."""
        try:
            answer = RosterAnswer.model_validate_json(message)
        except ValidationError as error:
            raise ValueError(first_fault(error)) from None
        if (gateway, answer.id) in self._answers:
            self._answers[gateway, answer.id] = answer

    def on_request(self, request: RosterChange | RosterQuery) -> None:
        """From the broker. One that finds no room is passed over, and so comes again."""
        if isinstance(request, RosterQuery):
            self.reply(RosterAnswer(id=request.id, roster=self.view(request.scan)))
        elif answer := self._served.get(request.id):
            self.reply(answer)
        elif request.id not in self._served and self._share.takes(request.subject):
            with contextlib.suppress(asyncio.QueueFull):
                self._requests.put_nowait(request)
                self._served[request.id] = None

    def reply(self, answer: RosterAnswer) -> None:
        self._publisher.client.publish(self._publisher.topics.rostered, answer.packed())

    async def run(self) -> None:
        """Changes are served in their order. Asking how one stands holds up nothing."""
        async with asyncio.TaskGroup() as repeats:
            while True:
                change = await self._requests.get()
                if change.id in self._waiting:
                    repeats.create_task(self._serve(change))
                else:
                    await self._serve(change)

    async def _serve(self, change: RosterChange) -> None:
        try:
            answer = await self.change(change)
        except Exception as error:
            answer = RosterAnswer.of_failure(change.id, error)
        self._served[change.id] = answer
        if answer.pending:
            del self._served[change.id]
        elif len(self._served) > 2 * _MAX_REQUESTS:
            del self._served[next(iter(self._served))]
        if answer.outcome != "done":  # it may be tried again, once its repeats have passed
            asyncio.get_running_loop().call_later(_RETRY_S, self._served.pop, change.id, None)
        self.reply(answer)


def _lets_go(change: RosterChange) -> bool:
    return change.action == "move" or (change.action == "remove" and not change.address)


async def _soon(condition: Callable[[], object], timeout_s: float | None = None) -> bool:
    end_s = time.monotonic() + (timeout_s or _APPEAR_S)
    while not condition():
        if time.monotonic() > end_s:
            return False
        await asyncio.sleep(_POLL_S)
    return True
