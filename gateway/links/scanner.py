"""The one scanner of a process. It runs only while a device is sought, to leave the air to data."""

import asyncio
import contextlib
import logging
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

from bleak import BleakScanner
from bleak.backends.device import BLEDevice
from bleak.backends.scanner import AdvertisementData

from gateway.devices.decoder import LinkError
from gateway.links.adapters import DEFAULT, Survey, survey_adapters, system_problem

log = logging.getLogger("breathline.bluetooth")

ROUND_S = 5.0  # then the adapters are listed again, and a scan that the system dropped restarts
POLL_S = 0.05
MAX_SIGHTINGS = 2000  # phones change their address every few minutes; the oldest are forgotten


@dataclass(frozen=True)
class Sighting:
    adapter: str
    device: BLEDevice
    name: str
    services: tuple[str, ...]
    rssi_dbm: int | None
    at_s: float  # monotonic


class Scanner:
    def __init__(self, adapters: Sequence[str] = ()) -> None:
        self.sightings: dict[tuple[str, str], Sighting] = {}  # by adapter and address
        self.survey = Survey([])
        self.problem = ""  # why the last round could not scan
        self.rounds = 0
        self._adapters = adapters
        self._seekers = 0
        self._sought = asyncio.Event()

    @contextlib.contextmanager
    def seeking(self) -> Iterator[None]:
        self._seekers += 1
        self._sought.set()
        try:
            yield
        finally:
            self._seekers -= 1
            if not self._seekers:
                self._sought.clear()

    async def run(self) -> None:
        while True:
            await self._sought.wait()
            try:
                await self.scan(ROUND_S, while_sought=True)
            except LinkError as error:
                self.problem = str(error)
                self.rounds += 1
                await asyncio.sleep(1)

    async def scan(self, duration_s: float, while_sought: bool = False) -> None:
        """One round on every usable adapter. Raises `LinkError` if none can scan."""
        self.survey = survey = await survey_adapters(self._adapters)
        for (adapter, address), device in survey.connected.items():
            services = tuple(device.details["props"].get("UUIDs", ()))
            self.sightings[adapter, address] = Sighting(
                adapter, device, device.name or "", services, None, time.monotonic()
            )
        async with contextlib.AsyncExitStack() as running:
            for adapter in list(survey.usable):
                try:
                    running.push_async_callback(_stop, await self._start(adapter))
                except Exception as error:
                    log.debug("Scanning on %s failed", adapter, exc_info=True)
                    survey.usable.remove(adapter)
                    survey.problems[adapter] = system_problem(error) or (
                        f"Scanning on {adapter} failed ({str(error) or 'no answer'}). "
                        "Turn Bluetooth off and on."
                    )
            if not survey.usable:
                raise LinkError(list(survey.problems.values())[-1])
            self.problem = ""
            self.rounds += 1
            end_s = time.monotonic() + duration_s
            while time.monotonic() < end_s and (self._seekers or not while_sought):
                await asyncio.sleep(POLL_S)

    async def _start(self, adapter: str) -> BleakScanner:
        scanner = BleakScanner(
            partial(self._saw, adapter), bluez={} if adapter == DEFAULT else {"adapter": adapter}
        )
        async with asyncio.timeout(10):
            await scanner.start()
        return scanner

    def _saw(self, adapter: str, device: BLEDevice, advert: AdvertisementData) -> None:
        key = adapter, device.address.upper()
        before = self.sightings.pop(key, None)
        name = advert.local_name or device.name or (before.name if before else "")
        services = tuple(advert.service_uuids) or (before.services if before else ())
        self.sightings[key] = Sighting(
            adapter, device, name, services, advert.rssi, time.monotonic()
        )
        if len(self.sightings) > MAX_SIGHTINGS:
            del self.sightings[next(iter(self.sightings))]


async def _stop(scanner: BleakScanner) -> None:
    try:
        async with asyncio.timeout(2):
            await scanner.stop()
    except Exception:
        log.debug("Stopping a scan failed", exc_info=True)
