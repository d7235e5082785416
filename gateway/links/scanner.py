"""The one scanner of a process. It runs only while a device is sought, to leave the air to data."""

import asyncio
import contextlib
import logging
import math
import sys
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from bleak import BleakScanner
from bleak.backends.device import BLEDevice
from bleak.backends.scanner import AdvertisementData

from gateway.devices.decoder import LinkError, sig_uuid
from gateway.links.adapters import DEFAULT, Survey, survey_adapters, system_problem

log = logging.getLogger("breathline.bluetooth")

ROUND_S = 5.0  # then the adapters are listed again, and a scan that the system dropped restarts
POLL_S = 0.05
MAX_SIGHTINGS = 2000  # phones change their address every few minutes; the oldest are forgotten
START_S = 10.0
PERMISSION_S = 300.0  # on macOS, the first scan waits for someone to answer a dialog
_BATTERY_SERVICE = sig_uuid(0x180F)
_NO_SIGNAL = -127  # bleak's stand-in when BlueZ has no signal strength
# bleak calls back on any change to what BlueZ knows of a device. These are not advertisements.
_LINK_STATE = ("Connected", "ServicesResolved", "Paired", "Bonded", "Trusted")


@dataclass(frozen=True)
class Sighting:
    adapter: str
    device: BLEDevice
    name: str
    services: tuple[str, ...]
    rssi_dbm: int | None
    at_s: float  # monotonic: when it last advertised or was found connected; -inf for never
    battery_pct: int | None = None  # if it advertises that

    @property
    def address(self) -> str:
        return self.device.address.upper()

    @property
    def bonded(self) -> bool:
        return bool(_properties(self.device).get("Paired"))

    @property
    def connected(self) -> bool:
        return bool(_properties(self.device).get("Connected"))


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

    def heard_s(self, address: str) -> float:
        sightings = (self.sightings.get((name, address)) for name in self.survey.usable)
        return max((seen.at_s for seen in sightings if seen), default=-math.inf)

    def connected(self, adapter: str, address: str) -> bool:
        seen = self.sightings.get((adapter, address))
        return bool(seen and seen.connected)

    def lost_sight_of(self, address: str, adapter: str | None = None) -> None:
        """Its link has ended, or it did not answer: only a new advertisement shows it present."""
        for key, seen in self.sightings.items():
            if key[1] == address and adapter in (None, key[0]):
                _properties(seen.device)["Connected"] = False
                self.sightings[key] = replace(seen, at_s=-math.inf)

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
        self._recall(survey)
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

    def _recall(self, survey: Survey) -> None:
        for key, seen in self.sightings.items():
            if key not in survey.devices:  # BlueZ has dropped it, and any bond with it
                _properties(seen.device).update(Paired=False, Connected=False)
        for (adapter, _), device in survey.devices.items():
            known = _properties(device)
            # A connected device does not advertise.
            self._note(adapter, device, "", known.get("UUIDs", ()), bool(known.get("Connected")))

    async def _start(self, adapter: str) -> BleakScanner:
        scanner = BleakScanner(
            partial(self._saw, adapter), bluez={} if adapter == DEFAULT else {"adapter": adapter}
        )
        asking = "Waiting for permission to use Bluetooth. Answer the system's dialog."
        reminder = asyncio.get_running_loop().call_later(START_S + 1, log.warning, asking)
        try:
            async with asyncio.timeout(PERMISSION_S if sys.platform == "darwin" else START_S):
                await scanner.start()
        finally:
            reminder.cancel()
        return scanner

    def _saw(self, adapter: str, device: BLEDevice, advert: AdvertisementData) -> None:
        if _properties(device):  # bleak keeps in it those of the scan's first callback
            path, props = advert.platform_data
            device = BLEDevice(device.address, device.name, {"path": path, "props": dict(props)})
        before = self.sightings.get((adapter, device.address.upper()))
        heard = _is_advertisement(_properties(device), _properties(before.device) if before else {})
        seen = self._note(adapter, device, advert.local_name, advert.service_uuids, heard)
        if heard:
            level = advert.service_data.get(_BATTERY_SERVICE, b"")
            self.sightings[adapter, seen.address] = replace(
                seen,
                rssi_dbm=None if advert.rssi == _NO_SIGNAL else advert.rssi,
                battery_pct=level[0] if len(level) == 1 and level[0] <= 100 else None,
            )

    def _note(
        self, adapter: str, device: BLEDevice, name: str | None, uuids: Sequence[str], heard: bool
    ) -> Sighting:
        key = adapter, device.address.upper()
        before = self.sightings.pop(key, None) or Sighting(adapter, device, "", (), None, -math.inf)
        seen = self.sightings[key] = replace(
            before,
            device=device,
            name=name or device.name or before.name,
            services=tuple(uuids) or before.services,
            at_s=time.monotonic() if heard else before.at_s,
        )
        if len(self.sightings) > MAX_SIGHTINGS:
            del self.sightings[next(iter(self.sightings))]
        return seen


def _properties(device: BLEDevice) -> dict[str, Any]:
    """What BlueZ knows of it. Empty on other systems."""
    return device.details.get("props", {}) if isinstance(device.details, dict) else {}


def _is_advertisement(now: dict[str, Any], before: dict[str, Any]) -> bool:
    if not now:
        return True
    if "RSSI" not in now or now.get("Connected"):
        return False
    same_link = all(bool(now.get(name)) == bool(before.get(name)) for name in _LINK_STATE)
    return same_link or now["RSSI"] != before.get("RSSI")


async def _stop(scanner: BleakScanner) -> None:
    try:
        async with asyncio.timeout(2):
            await scanner.stop()
    except Exception:
        log.debug("Stopping a scan failed", exc_info=True)
