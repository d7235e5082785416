"""Keeping an earlier day's unconfirmed messages out of an archive that is not theirs."""

import asyncio
import contextlib
import logging
from collections.abc import Awaitable, Callable, Iterator
from datetime import UTC, datetime
from typing import Protocol

from bus.messages import payload
from bus.messages.records import NS
from bus.plumbing.errors import BreathlineError
from bus.plumbing.tasks import in_thread
from gateway.delivery.lane import Lane
from gateway.delivery.outbox import Outbox

log = logging.getLogger("breathline.gateway")

ANOTHER_DAY_NS = 6 * 3600 * NS  # a shorter pause may be a break, or an exercise across midnight
_NOTE_NS = 600 * NS
_PAGE = 256
_RETRY_S = 5.0


class Keeper(Protocol):
    """Gives a backlog an archive of its own. Both are called in a thread."""

    def keep(self, lane: Lane, messages: Iterator[bytes], day_ns: int) -> str:
        """Make the messages durable, each once however often this is called. Returns where."""

    def finish(self) -> None:
        """Compute the results, which may take long."""


def _time_ns(message: bytes) -> int | None:
    with contextlib.suppress(payload.PayloadError, BreathlineError):
        return payload.decode(message).until_ns or None
    return None


def _messages(outbox: Outbox, lane: Lane, last: int) -> Iterator[bytes]:
    for after in range(lane.confirmed, last, _PAGE):
        yield from outbox.read(lane.subject, after, min(_PAGE, last - after))


def _last_judged(lane: Lane) -> int:
    """What a played pack has made in this run may carry old times, but it is today's."""
    return lane.stored if lane.live else min(lane.stored, lane.inherited)


def oldest_ns(outbox: Outbox, lane: Lane) -> int | None:
    times = map(_time_ns, _messages(outbox, lane, min(_last_judged(lane), lane.confirmed + 8)))
    return next(filter(None, times), None)


def last_of_earlier_days(outbox: Outbox, lane: Lane, now_ns: int) -> int:
    """The number of the last message that a long pause follows, or that is both old and from
    before midnight."""
    today = datetime.fromtimestamp(now_ns // NS, UTC).astimezone()
    midnight_ns = round(today.replace(hour=0, minute=0, second=0).timestamp()) * NS
    before_ns, last, previous_ns = min(midnight_ns, now_ns - ANOTHER_DAY_NS), lane.confirmed, now_ns
    judged = _last_judged(lane)
    for seq, message in enumerate(_messages(outbox, lane, judged), lane.confirmed + 1):
        if (time_ns := _time_ns(message)) is None:
            continue
        if time_ns < before_ns:
            last = seq
        elif time_ns - previous_ns > ANOTHER_DAY_NS:
            last = seq - 1
        previous_ns = time_ns
    return judged if now_ns - previous_ns > ANOTHER_DAY_NS else last


class Backlogs:
    """A lane with old messages first asks whether the archive knows its stream. If so they belong
    there, as when yesterday's archive is carried on. If not, the lane is `foreign`."""

    def __init__(
        self, outbox: Outbox, lanes: dict[str, Lane], keeper: Keeper, now_ns: Callable[[], int]
    ) -> None:
        self._noted_ns: dict[str, int] = {}
        self.problem = ""
        self._outbox, self._lanes, self._keeper = outbox, lanes, keeper
        self._now_ns = now_ns
        self._unfinished = False

    @property
    def notes(self) -> list[str]:
        """Where backlogs went, for the operator of a recorder on another machine."""
        return [note for note, ns in self._noted_ns.items() if self._now_ns() - ns < _NOTE_NS]

    async def run(self, until: Callable[[Callable[[], object]], Awaitable[None]]) -> None:
        """`until` waits for a condition of the lanes."""
        while True:
            await (asyncio.sleep(_RETRY_S) if self.problem else until(self._has_work))
            try:
                for lane in [lane for lane in self._lanes.values() if lane.foreign]:
                    await self._set_aside(lane)
                self.problem = ""
            except (BreathlineError, OSError) as error:
                if not self.problem:
                    log.error("An earlier day's samples hold up today's: %s", error)
                self.problem = f"An earlier day's samples hold up today's: {error}"
            if not any(lane.asking for lane in self._lanes.values()):
                await self.finish()

    def _has_work(self) -> bool:
        asking = [lane for lane in self._lanes.values() if lane.asking]
        return any(lane.foreign for lane in asking) if asking else self._unfinished

    async def _set_aside(self, lane: Lane) -> None:
        last = await in_thread(last_of_earlier_days, self._outbox, lane, self._now_ns())
        if last > lane.confirmed:
            self._unfinished = True
            messages = _messages(self._outbox, lane, last)
            place = await in_thread(self._keeper.keep, lane, messages, lane.oldest_ns or 0)
            note = f"Unsent samples of an earlier day are in an archive of their own: {place}"
            if note not in self._noted_ns:
                self._noted_ns[note] = self._now_ns()
                log.warning("%s", note)
        lane.on_set_aside(last)

    async def finish(self) -> None:
        if self._unfinished:
            self._unfinished = False
            try:
                await in_thread(self._keeper.finish)
            except Exception as error:  # today's recording goes on, and the samples are safe
                log.warning("That archive needs `breathline verify` to finish it: %s", error)
