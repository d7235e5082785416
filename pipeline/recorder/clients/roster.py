"""Asking a running recorder for its roster, or for a change to it."""

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator, Callable
from typing import Any

from bus.messages.roster import RosterAnswer, RosterChange, RosterQuery
from bus.messages.topics import Topics
from bus.mqtt.address import Address
from bus.mqtt.client import BusClient, probe
from bus.plumbing.errors import BreathlineError, InputError
from bus.plumbing.tasks import background
from pipeline.recorder.clients.waiting import last_word

_QUERY_S = 8.0
_CHANGE_S = 40.0  # longer than a recorder waits for its gateway
_REPEAT_S = 6.0  # likewise, for a change that waits
_RESTART_S = 120.0  # for a gateway or recorder to come back in mid-fetch
_RETRY_S = 1.0
_OTHER_SHARES_S = 0.2
_POLL_S = 0.02


class RosterClient:
    def __init__(self, site: str, address: Address) -> None:
        self._site, self._topics = site, Topics(site)
        self._answers: dict[str, list[RosterAnswer]] = {}
        self._client = BusClient(address, [self._topics.rostered], self._on_message)

    @contextlib.asynccontextmanager
    async def connected(self) -> AsyncIterator[None]:
        await probe(self._client.address)
        async with background(self._client.run()):
            yield

    def _on_message(self, _topic: str, message: bytes, retained: bool) -> None:
        with contextlib.suppress(ValueError, KeyError):
            answer = RosterAnswer.model_validate_json(message)
            self._answers[answer.id] += [] if retained else [answer]

    async def _ask(self, request: RosterChange | RosterQuery, wait_s: float) -> list[RosterAnswer]:
        answers = self._answers[request.id] = []
        message = request.model_dump_json(exclude_none=True).encode()
        end_s, due_s = time.monotonic() + wait_s, 0.0
        while not answers and (now_s := time.monotonic()) < end_s:
            if now_s >= due_s and self._client.connected:
                self._client.publish(self._topics.roster, message)
                due_s = now_s + _RETRY_S
            await asyncio.sleep(_POLL_S)
        if not answers:
            raise BreathlineError(
                f"No recorder of site '{self._site}' answered at {self._client.address.url}. Check "
                "that one is running and up to date, and that the broker lets this user change the "
                "roster."
            )
        return answers

    async def view(self, scan: bool = False) -> dict[str, Any]:
        """With several recorders, each tells of its own share."""
        answers = await self._ask(RosterQuery(scan=scan), _QUERY_S)
        await asyncio.sleep(_OTHER_SHARES_S)
        views = [answer.roster for answer in answers if answer.roster]
        if not views:
            raise BreathlineError(answers[0].text or "The recorder's answer holds no roster.")
        wearers = {w["subject"]: w for view in views for w in view["wearers"]}
        return {**views[0], "wearers": list(wearers.values())}

    async def change(
        self,
        change: RosterChange,
        on_waiting: Callable[[RosterAnswer | None], None] = lambda answer: None,
    ) -> str:
        """The last word, after any fetch. `on_waiting` is as for `last_word`."""
        wait_s = _CHANGE_S

        async def ask() -> RosterAnswer:
            nonlocal wait_s
            answer, wait_s = (await self._ask(change, wait_s))[0], _REPEAT_S
            if answer.is_not_understood and (change.is_about_memory or change.skip_fetch):
                raise InputError(
                    "The recorder's release is too old to read a device's memory. Update it."
                )
            answer.result()
            return answer

        return await last_word(ask, on_waiting, _RESTART_S)
