"""The devices that nobody wears yet, watched while others record."""

import asyncio
import contextlib
import logging
import time
from dataclasses import replace
from typing import TYPE_CHECKING

from gateway.devices.decoder import LinkError
from gateway.devices.sig import BATTERY_LEVEL, decode_battery
from gateway.worn.claims import Claims
from gateway.worn.discovery import Nearby, describe, heard_since, nearby_serial

if TYPE_CHECKING:
    from gateway.links.radio import Radio
    from gateway.links.scanner import Sighting

log = logging.getLogger("breathline.bluetooth")

# Scanning shares the air with data, so it rests between turns while any link is up.
LISTEN_S, REST_S = 3.0, 5.0
LISTED_S = 30.0  # after a device was last heard
BATTERY_S = 600.0  # how long a level is shown before it is read again
RETRY_S = 60.0  # after a visit that failed


class Lookout:
    def __init__(self, claims: Claims) -> None:
        self._claims = claims
        self._ports: list[Nearby] = []
        self._let_go_s: dict[str, float] = {}
        self._batteries: dict[str, tuple[float | None, float]] = {}  # level, and until when

    def released(self, address: str, battery_pct: float | None) -> None:
        """Its link was up, so it is listed although it has yet to advertise again."""
        self._let_go_s[address] = time.monotonic()
        if battery_pct is not None:
            self._batteries[address] = battery_pct, time.monotonic() + BATTERY_S

    def nearby(self, radio: "Radio | None") -> list[Nearby]:
        found = []
        for seen in self._free(radio) if radio else ():
            device = describe(seen)
            if device.battery_pct is None:
                device = replace(device, battery_pct=self._batteries.get(seen.address, (None,))[0])
            found.append(device)
        return found + [port for port in self._ports if not self._claims.taken(port.address)]

    def _free(self, radio: "Radio") -> list["Sighting"]:
        since_s = time.monotonic() - LISTED_S
        heard = {seen.address: seen for seen in heard_since(radio.scanner, since_s)}
        for seen in radio.scanner.sightings.values():
            if self._let_go_s.get(seen.address, since_s) > since_s:
                heard.setdefault(seen.address, seen)
        return [
            seen
            for address, seen in sorted(heard.items())
            if not self._claims.taken(address) and describe(seen).profile
        ]

    async def run(self, radio: "Radio") -> None:
        while True:
            with contextlib.suppress(OSError):
                self._ports = await asyncio.to_thread(nearby_serial)
            with radio.scanner.seeking():
                await asyncio.sleep(LISTEN_S / 2)
                for seen in self._free(radio):
                    await self._read_battery(radio, seen)
                await asyncio.sleep(LISTEN_S / 2)
            if radio.links.total():
                await asyncio.sleep(REST_S)

    async def _read_battery(self, radio: "Radio", seen: "Sighting") -> None:
        """Few devices advertise it, so it takes a short visit. That is made only on an adapter
        with room, and given up as soon as a trainee's device needs the radio."""
        from gateway.links.radio import PRESENT_S, USUALLY_FULL

        address, now_s = seen.address, time.monotonic()
        level, due_s = self._batteries.get(address, (None, 0.0))

        def in_the_way() -> bool:
            return radio.wanted or self._claims.taken(address)

        if now_s < due_s or seen.battery_pct is not None or now_s - seen.at_s > PRESENT_S:
            return
        linked = radio.scanner.connected(seen.adapter, address)  # by another program
        if linked or in_the_way() or radio.links[seen.adapter] >= USUALLY_FULL:
            return
        self._batteries[address] = level, now_s + RETRY_S
        async with asyncio.TaskGroup() as group:
            visit = group.create_task(self._visit(radio, seen))
            while not (visit.done() or in_the_way()):
                await asyncio.wait([visit], timeout=0.05)
            visit.cancel()

    async def _visit(self, radio: "Radio", seen: "Sighting") -> None:
        try:
            async with self._claims.locks[seen.address], radio.visit(seen) as connection:
                self._let_go_s[seen.address] = time.monotonic()
                data = (
                    await connection.read(BATTERY_LEVEL) if connection.has(BATTERY_LEVEL) else b""
                )
                level = decode_battery(data).fields.get("battery_pct")
                self._batteries[seen.address] = level, time.monotonic() + BATTERY_S
        except LinkError:
            log.debug("Reading the battery of %s failed", seen.address, exc_info=True)
