"""Finding a device and connecting to it: in turn on each adapter, and on the emptiest first."""

import asyncio
import contextlib
import re
import time
from collections import Counter, defaultdict
from collections.abc import AsyncIterator

from gateway.devices.decoder import LinkError
from gateway.links.adapters import no_such_adapter, system_problem
from gateway.links.connection import Connection, Receiver
from gateway.links.gatt import PAIRING_REMEDY, PAIRING_S, GattConnection
from gateway.links.scanner import POLL_S, Scanner, Sighting

SEEK_S = 6.0
OTHER_ADAPTERS_S = 1.0  # once one adapter has seen a device, how long the others get
FRESH_S = 2.0
# An attempt holds up its adapter's queue: long enough to discover a Polar's services.
CONNECT_S = 15.0
# BlueZ reports an advertisement only if something in it has changed, so a device that was seen
# before is tried even if it seems absent: briefly, and only while nobody else is queued.
UNSEEN_AFTER_S, UNSEEN_CONNECT_S = 2.0, 6.0
NOT_FOUND = (
    "The device was not found. Check that it is on, worn and near, and that no phone or watch is "
    "connected to it."
)
USUALLY_FULL = 5  # links; adapters hold about 5 to 10, and few say so when they are full
_SAYS_FULL = re.compile(r"limit|too many|resources|max\w* conn|no free|slot|full", re.IGNORECASE)


class Radio:
    def __init__(self, scanner: Scanner) -> None:
        self._scanner = scanner
        self._queues: defaultdict[str, asyncio.Lock] = defaultdict(asyncio.Lock)
        self._links: Counter[str] = Counter()  # by adapter
        self._queued: Counter[str] = Counter()
        self._failures: Counter[tuple[str, str]] = Counter()  # in a row, by adapter and address
        self._unseen_due_s: dict[str, float] = {}  # by address

    @contextlib.asynccontextmanager
    async def connect(
        self, address: str, receiver: Receiver, adapter: str | None, pair: bool | None
    ) -> AsyncIterator[Connection]:
        # BlueZ forgets devices soon after a scan ends, so it goes on while this one is queued.
        with self._scanner.seeking():
            sightings, fresh = await self._seek(address, adapter)
            if fresh:
                connection = await self._open_any(sightings, address, receiver, pair)
            else:
                connection = await self._open_unseen(sightings, address, receiver, pair)
        try:
            yield connection
        finally:
            self._links[connection.adapter] -= 1
            await connection.close()

    async def _open_any(
        self, sightings: list[Sighting], address: str, receiver: Receiver, pair: bool | None
    ) -> GattConnection:
        while True:
            best = min(sightings, key=lambda seen: self._rank(seen, address))
            sightings.remove(best)
            try:
                return await self._open(best, receiver, pair, PAIRING_S if pair else CONNECT_S)
            except LinkError:
                if not sightings:
                    raise

    async def _open_unseen(
        self, sightings: list[Sighting], address: str, receiver: Receiver, pair: bool | None
    ) -> GattConnection:
        began_s = time.monotonic()
        best = min(sightings, key=lambda seen: self._rank(seen, address))
        try:
            return await self._open(best, receiver, pair, UNSEEN_CONNECT_S)
        except LinkError as error:
            self._unseen_due_s[address] = began_s + 5 * (time.monotonic() - began_s)
            raise LinkError(NOT_FOUND) from error

    def _rank(self, seen: Sighting, address: str) -> tuple[bool, int, int]:
        key = seen.adapter, address
        load = self._links[seen.adapter] + self._queued[seen.adapter]
        return key not in self._scanner.survey.connected, self._failures[key], load

    async def _seek(self, address: str, only: str | None) -> tuple[list[Sighting], bool]:
        """Its last sighting on each adapter, and whether any of them is fresh."""
        scanner = self._scanner
        began_s, rounds = time.monotonic(), scanner.rounds
        end_s = began_s + SEEK_S
        unseen_s = max(began_s + UNSEEN_AFTER_S, self._unseen_due_s.get(address, 0))
        while True:
            if scanner.problem and scanner.rounds > rounds:
                raise LinkError(scanner.problem)
            usable = [name for name in scanner.survey.usable if only in (None, name)]
            known = [seen for name in usable if (seen := scanner.sightings.get((name, address)))]
            fresh = [seen for seen in known if seen.at_s > began_s - FRESH_S]
            now_s = time.monotonic()
            if fresh:
                end_s = min(end_s, now_s + OTHER_ADAPTERS_S)
                if len(fresh) == len(usable) or now_s >= end_s:
                    return known, True
            elif now_s >= unseen_s and (idle := [s for s in known if not self._queued[s.adapter]]):
                return idle, False
            elif now_s >= end_s:
                break
            await asyncio.sleep(POLL_S)
        if only and not usable:
            survey = scanner.survey
            raise LinkError(survey.problems.get(only) or no_such_adapter(only, survey.usable))
        raise LinkError(NOT_FOUND)

    async def _open(
        self, seen: Sighting, receiver: Receiver, pair: bool | None, timeout_s: float
    ) -> GattConnection:
        connection = GattConnection(seen, receiver, pair)
        key = seen.adapter, seen.device.address.upper()
        self._queued[seen.adapter] += 1
        try:
            async with self._queues[seen.adapter], asyncio.timeout(timeout_s):
                await connection.open()
        except Exception as error:
            self._failures[key] += 1
            await connection.close()
            raise LinkError(self._explain(error, seen.adapter)) from error
        finally:
            self._queued[seen.adapter] -= 1
        self._links[seen.adapter] += 1
        del self._failures[key]
        return connection

    def _explain(self, error: Exception, adapter: str) -> str:
        if problem := system_problem(error):
            return problem
        cause, links = str(error) or "no answer", self._links[adapter]
        if "Authentication" in cause:
            return f"Pairing failed ({cause}). {PAIRING_REMEDY}"
        if _SAYS_FULL.search(cause):
            return f"Adapter {adapter} is full at {links} links. Plug in another adapter."
        if links >= USUALLY_FULL:
            return (
                f"Adapter {adapter} may be full: it holds {links} links, and one more failed "
                f"({cause}). If the device is on and near, plug in another adapter."
            )
        return f"Connecting on {adapter} failed ({cause}). Bring the device nearer, or restart it."
