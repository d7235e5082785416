"""Finding a device and connecting to it: in turn on each adapter, and who is present first."""

import asyncio
import contextlib
import re
import time
from collections import Counter, defaultdict
from collections.abc import AsyncIterator, Callable

from gateway.devices.decoder import LinkError
from gateway.links.adapters import no_such_adapter, system_problem
from gateway.links.agent import Agent
from gateway.links.connection import Connection, Receiver
from gateway.links.gatt import GattConnection
from gateway.links.pairing import KEY_MISSING, Pairing, bond_remedy, pairing_failed, stale_bond
from gateway.links.scanner import POLL_S, ROUND_S, Scanner, Sighting
from gateway.links.turns import Turns

SEEK_S = 6.0
OTHER_ADAPTERS_S = 1.0  # once one adapter has heard a device, how long the others get
PRESENT_S = ROUND_S + 1  # an adapter may report a device only once in a round of scanning
# How long a device that was heard gets to answer. Longer suits one that advertises slowly, and
# holds up the queue for one that has just left.
LINK_S = 5.0
# Advertisements can go unreported, so a known device is tried even if it seems absent: briefly,
# and with a rest for the adapter, since many hear nothing while they try to connect.
UNHEARD_AFTER_S, UNHEARD_LINK_S, UNHEARD_REST_S = 2.0, 2.0, 4.0
BOND_TRIES = 3  # failures on the adapter that has its bond, before a device may move
NOT_FOUND = (
    "The device was not found. Check that it is on, worn and near, and that no phone or watch is "
    "connected to it."
)
USUALLY_FULL = 5  # links; adapters hold about 5 to 10, and few say so when they are full
_SAYS_FULL = re.compile(r"limit|too many|resources|max\w* conn|no free|slot|full", re.IGNORECASE)


class Radio:
    """`may_pair` tells the addresses that the pairing agent accepts."""

    def __init__(self, scanner: Scanner, may_pair: Callable[[str], bool]) -> None:
        self.scanner = scanner
        self.links: Counter[str] = Counter()  # by adapter
        self._agent = Agent(may_pair)
        self._queues: defaultdict[str, Turns] = defaultdict(Turns)
        self._failures: Counter[tuple[str, str]] = Counter()  # in a row, by adapter and address
        self._rested_s: defaultdict[str, float] = defaultdict(float)  # by adapter
        self._unheard: dict[str, float] = {}  # when each address was last tried unheard
        self._sought: set[str] = set()

    def close(self) -> None:
        self._agent.close()

    @property
    def wanted(self) -> bool:
        """Whether a device that is present waits for its connection."""
        return any(map(self._present, self._sought))

    @contextlib.asynccontextmanager
    async def connect(
        self, address: str, receiver: Receiver, adapter: str | None, pairing: Pairing
    ) -> AsyncIterator[Connection]:
        self._sought.add(address)
        try:
            # BlueZ forgets devices soon after a scan ends, so it goes on while this one is queued.
            with self.scanner.seeking():
                sightings = await self._seek(address, adapter)
                connection = await self._open_any(sightings, receiver, pairing)
        finally:
            self._sought.remove(address)
        opened_s = time.monotonic()
        try:
            async with self._holding(connection, address):
                yield connection
        except LinkError as error:
            if connection.hung_up:
                pairing.dropped(time.monotonic() - opened_s)
                if hint := _hang_up_hint(connection, pairing, address):
                    raise LinkError(f"{error} {hint}") from error
            raise

    @contextlib.asynccontextmanager
    async def visit(self, seen: Sighting) -> AsyncIterator[Connection]:
        """A connection to a device that is nobody's: last in the queue, and never paired."""
        connection = GattConnection(seen, lambda source, data: None, Pairing(False))
        try:
            async with self._queues[seen.adapter].turn(lambda: (2,)):
                await connection.open(LINK_S, lambda: False)
        except Exception as error:
            await connection.close()
            raise LinkError(self._explain(error, seen)) from error
        async with self._holding(connection, seen.address):
            yield connection

    @contextlib.asynccontextmanager
    async def _holding(self, connection: GattConnection, address: str) -> AsyncIterator[None]:
        self.links[connection.adapter] += 1
        try:
            yield
        finally:
            self.links[connection.adapter] -= 1
            await connection.close()
            self.scanner.lost_sight_of(address)

    def _present(self, address: str) -> bool:
        return time.monotonic() - self.scanner.heard_s(address) < PRESENT_S

    async def _seek(self, address: str, only: str | None) -> list[Sighting]:
        """Where to try it: its last sighting on each adapter."""
        scanner = self.scanner
        began_s, rounds = time.monotonic(), scanner.rounds
        end_s = began_s + SEEK_S
        while True:
            if scanner.problem and scanner.rounds > rounds:
                raise LinkError(scanner.problem)
            usable = [name for name in scanner.survey.usable if only in (None, name)]
            known = [seen for name in usable if (seen := scanner.sightings.get((name, address)))]
            now_s = time.monotonic()
            heard = [seen for seen in known if now_s - seen.at_s < PRESENT_S]
            # A bond belongs to one adapter, and a device keeps only a few.
            home = [seen for seen in known if seen.bonded and self._failed(seen) < BOND_TRIES]
            if heard:
                end_s = min(end_s, now_s + OTHER_ADAPTERS_S)
                if home or len(heard) == len(usable) or now_s >= end_s:
                    return [seen for seen in known if seen.connected] or home or heard
            elif now_s >= began_s + UNHEARD_AFTER_S and (
                idle := self._free_for_unheard(address, home or known)
            ):
                return [idle]
            elif now_s >= end_s:
                break
            await asyncio.sleep(POLL_S)
        if only and not usable:
            survey = scanner.survey
            raise LinkError(survey.problems.get(only) or no_such_adapter(only, survey.usable))
        raise LinkError(NOT_FOUND)

    def _free_for_unheard(self, address: str, known: list[Sighting]) -> Sighting | None:
        """Books a rested adapter. It goes first to whoever has waited longest."""
        now_s = time.monotonic()
        ahead = sum(self._unheard.get(a, 0) < self._unheard.get(address, 0) for a in self._sought)
        for seen in sorted(known, key=self._rank):
            due_s = self._rested_s[seen.adapter] + 2 * POLL_S * ahead
            if now_s >= due_s and not self._queues[seen.adapter]:
                self._rested_s[seen.adapter] = now_s + UNHEARD_LINK_S + UNHEARD_REST_S
                self._unheard[address] = now_s
                return seen
        return None

    def _failed(self, seen: Sighting) -> int:
        return self._failures[seen.adapter, seen.address]

    def _rank(self, seen: Sighting) -> tuple[int, int]:
        return self._failed(seen), self.links[seen.adapter] + len(self._queues[seen.adapter])

    async def _open_any(
        self, sightings: list[Sighting], receiver: Receiver, pairing: Pairing
    ) -> GattConnection:
        while True:
            best = min(sightings, key=self._rank)
            sightings.remove(best)
            try:
                return await self._open(best, receiver, pairing)
            except LinkError:
                if not (sightings and self._present(best.address)):
                    raise

    async def _open(self, seen: Sighting, receiver: Receiver, pairing: Pairing) -> GattConnection:
        key, address = (seen.adapter, seen.address), seen.address

        def rank() -> tuple[float, ...]:
            return not self._present(address), self._failed(seen), -self.scanner.heard_s(address)

        async with self._queues[seen.adapter].turn(rank):
            await self._agent.register()
            present, began_s = self._present(address), time.monotonic()
            connection = GattConnection(self.scanner.sightings.get(key, seen), receiver, pairing)
            try:
                await connection.open(
                    LINK_S if present else UNHEARD_LINK_S, lambda: self.scanner.connected(*key)
                )
            except Exception as error:
                await connection.close()
                if not (present or connection.hung_up or KEY_MISSING.search(str(error))):
                    raise LinkError(NOT_FOUND) from error
                self._failures[key] += 1
                if isinstance(error, TimeoutError) and self.scanner.heard_s(address) < began_s:
                    self.scanner.lost_sight_of(address, seen.adapter)
                raise LinkError(self._judge(error, seen, connection, pairing)) from error
        del self._failures[key]
        return connection

    def _judge(
        self, error: Exception, seen: Sighting, connection: GattConnection, pairing: Pairing
    ) -> str:
        """Learn from a failed attempt, and say what it means."""
        cause = str(error) or "no answer"
        if KEY_MISSING.search(cause):
            return stale_bond(seen.address)
        if "Authentication" in cause or (connection.pairs and connection.hung_up):
            pairing.failed()
            return pairing_failed(cause, seen.address)
        if connection.hung_up:
            pairing.dropped_in_discovery()
            hint = _hang_up_hint(connection, pairing, seen.address)
            return f"The device hung up while connecting. {hint}"
        if connection.pairs:
            pairing.failed()
        return self._explain(error, seen)

    def _explain(self, error: Exception, seen: Sighting) -> str:
        if problem := system_problem(error):
            return problem
        adapter = seen.adapter
        cause, links = str(error) or "no answer", self.links[adapter]
        if _SAYS_FULL.search(cause):
            return f"Adapter {adapter} is full at {links} links. Plug in another adapter."
        if links >= USUALLY_FULL:
            return (
                f"Adapter {adapter} may be full: it holds {links} links, and one more failed "
                f"({cause}). If the device is on and near, plug in another adapter."
            )
        return f"Connecting on {adapter} failed ({cause}). Bring the device nearer, or restart it."


def _hang_up_hint(connection: GattConnection, pairing: Pairing, address: str) -> str:
    if not pairing.suspected:
        return ""
    if connection.bonded:
        return f"It keeps hanging up at once, so its bond may be stale. {bond_remedy(address)}"
    if pairing.allowed:
        return "It may want a bond, so it is paired next."
    return "It may want a bond: remove `pair = false`."
