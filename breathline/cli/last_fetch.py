"""The end of the day waits for what the devices stored, unless the operator skips that."""

import asyncio
import contextlib
import time
from collections.abc import Callable, Mapping
from functools import partial
from typing import TYPE_CHECKING

from breathline.cli.interrupt import Interrupt
from breathline.cli.output.fetch_lines import Pack, at_stake, is_fetching, memories, missing_s
from breathline.cli.output.gateway_lines import being_read
from breathline.console.ending import Ending
from bus.messages.roster import RosterChange
from bus.plumbing.errors import BreathlineError
from bus.plumbing.names import printable
from bus.plumbing.tasks import background
from gateway.packs.backfill import length
from gateway.service import Gateway
from pipeline.recorder.clients.waiting import last_word

if TYPE_CHECKING:
    from pipeline.recorder.service import Recorder

_POLL_S = 0.1
_AWAY_S = 20.0  # for a gateway to come back in mid-fetch
_SKIP_S = 5.0  # for the gateways to say what a skip has lost
_STATUS_S, _DRAIN_S = 2.5, 15.0  # for a pack's next status, and for its last filled samples
_IN_FLIGHT = 4  # messages that a pack has on their way in ordinary running


class LastFetch:
    def __init__(self, interrupt: Interrupt, ending: Ending, say: Callable[[str], None]) -> None:
        self._interrupt, self._ending, self._say = interrupt, ending, say

    def _announce(self, packs: Mapping[str, Pack]) -> None:
        self._interrupt.on_skip = partial(setattr, self._ending, "skips", True)
        self._ending.fetching = True
        self._say(
            f"Reading what the devices of {printable(', '.join(packs))} stored. Keep them on and "
            f"near; they are monitored meanwhile.\nCtrl-C skips this. {at_stake(packs)}."
        )

    async def watch(self, gateway: Gateway) -> None:
        """Until cancelled. A gateway in this process fetches by itself as its packs end."""
        ending = self._ending
        try:
            while True:
                await asyncio.sleep(_POLL_S)
                if not any(p.after_fetch == "stop" and p.is_fetching for p in gateway.players):
                    ending.fetching = False
                elif ending.skips:
                    self._say(printable(gateway.skip_fetches()))
                elif not ending.fetching:
                    await asyncio.sleep(2 * _POLL_S)  # the others end within a beat
                    if packs := being_read(gateway):
                        self._announce(packs)
        finally:
            ending.fetching = False

    async def ask_gateways(self, recorder: "Recorder") -> None:
        """Gateways elsewhere run on, so only those who lack something are fetched."""
        ending, wanting = self._ending, _wanting(recorder)
        if wanting and not (self._interrupt.by_system or ending.skips):
            online = recorder.roster()["gateways"]
            if packs := {name: w for name, w in wanting.items() if w["gateway"] in online}:
                self._announce(packs)
                try:
                    await self._wait(recorder, list(packs))
                finally:
                    ending.fetching = False
        gaps = [f"{n} {length(s)}" for n, w in _wanting(recorder).items() if (s := missing_s(w))]
        if gaps and not ending.skips:
            self._say(
                f"Not fetched: {printable(', '.join(gaps))}. To fill those gaps, carry on with "
                "this archive and run `breathline pack fetch`."
            )

    async def _wait(self, recorder: "Recorder", subjects: list[str]) -> None:
        ending, unread, left = self._ending, set(subjects), set(subjects)

        async def fetch(subject: str) -> None:
            ask = partial(recorder.change_roster, RosterChange(action="fetch", subject=subject))
            try:
                said = await last_word(ask, lambda _: None, _AWAY_S)
            except BreathlineError as error:
                said = await _own_fetch(recorder, subject) or f"not read: {error}"
            self._say(printable(f"{subject}, {said}"))
            unread.discard(subject)
            await _drained(recorder, subject)
            left.discard(subject)

        async with background(*map(fetch, subjects)):
            while left and not (ending.skips or self._interrupt.by_system):
                await asyncio.sleep(_POLL_S)
        if ending.skips:
            await asyncio.gather(*(self._skip(recorder, subject) for subject in sorted(unread)))

    async def _skip(self, recorder: "Recorder", subject: str) -> None:
        lacks_s = missing_s(_wearer(recorder, subject))
        with contextlib.suppress(BreathlineError, TimeoutError):
            async with asyncio.timeout(_SKIP_S):
                await recorder.change_roster(RosterChange(action="skip", subject=subject))
        lost = f" Gaps of {length(lacks_s)} stay in the archive." if lacks_s else ""
        self._say(f"{printable(subject)}: The fetch was skipped.{lost}")


def _wanting(recorder: "Recorder") -> dict[str, Pack]:
    running = (w for w in recorder.roster()["wearers"] if w["link"] != "ended")
    return {w["subject"]: w for w in running if missing_s(w) or is_fetching(w)}


def _wearer(recorder: "Recorder", subject: str) -> Pack:
    return next(w for w in recorder.roster()["wearers"] if w["subject"] == subject)


async def _own_fetch(recorder: "Recorder", subject: str) -> str:
    """A gateway takes no order while it reads for a sign-out or for its own end. If it does that,
    this waits, and says how it went."""
    await asyncio.sleep(_STATUS_S)
    said = ""
    while (wearer := _wearer(recorder, subject))["after_fetch"] and is_fetching(wearer):
        said = "its gateway reads no longer."
        await asyncio.sleep(_POLL_S)
    return said and (" ".join(memory["detail"] for memory in memories(wearer)).strip() or said)


async def _drained(recorder: "Recorder", subject: str) -> None:
    """An answer can overtake the samples, which go through the gateway's outbox."""
    await asyncio.sleep(_STATUS_S)
    end_s = time.monotonic() + _DRAIN_S
    while time.monotonic() < end_s:
        wearer = _wearer(recorder, subject)
        if (wearer["untaken_messages"] or 0) <= _IN_FLIGHT or not wearer["devices"]:
            return
        await asyncio.sleep(_POLL_S)
