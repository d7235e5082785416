"""Real devices: their settings, and the radios that they share."""

import asyncio
import contextlib
import re
from collections.abc import AsyncIterator, Sequence
from contextlib import AbstractAsyncContextManager
from typing import TYPE_CHECKING, Self

from pydantic import Field, field_validator, model_validator

from bus.plumbing.options import did_you_mean
from gateway.devices.options import DeviceOptions
from gateway.devices.table import PROFILES, decoder_of
from gateway.links.connection import Connection, Receiver
from gateway.links.pairing import Pairing
from gateway.memory.fetcher import Fetcher
from gateway.memory.table import MEMORIES
from gateway.packs.source import DeviceStatus, Source
from gateway.worn.claims import Claims
from gateway.worn.device_source import DeviceSource
from gateway.worn.discovery import Nearby
from gateway.worn.lookout import Lookout

if TYPE_CHECKING:
    from gateway.links.radio import Radio

# macOS hides Bluetooth addresses behind UUIDs.
_BLUETOOTH = re.compile(r"[0-9A-F]{2}(:[0-9A-F]{2}){5}|[0-9A-F]{8}(-[0-9A-F]{4}){3}-[0-9A-F]{12}")
_PORT = re.compile(r".*[/\\].*|COM\d+", re.IGNORECASE)


class HardwareSettings(DeviceOptions):
    """One `[[pack.device]]` table with a hardware profile."""

    profile: str = Field(
        description="The kind of device; docs/guides/devices.md lists the profiles."
    )
    address: str = Field(
        description="Its Bluetooth address (a UUID on macOS) or its serial port, as "
        "`breathline scan` shows them."
    )
    adapter: str | None = Field(
        default=None,
        description="Bluetooth on Linux: use only this adapter, such as `hci1`. Default: the one "
        "that has its bond, or else the fewest links.",
    )
    pair: bool | None = Field(
        default=None,
        description="Bluetooth: `true` pairs on connecting and `false` never does. Default: pair "
        "if the device asks, or hangs up unpaired.",
    )
    baud: int | None = Field(
        default=None,
        ge=50,
        le=4_000_000,
        description="Serial: the port's speed. Default: the profile's.",
    )
    silence_s: float | None = Field(
        default=None,
        ge=1,
        description="Seconds without data after which the link counts as down and is made anew. "
        "Default: 10; 30 for `core`; 120 for thermometers and spot-check oximeters.",
    )

    @property
    def is_bluetooth(self) -> bool:
        return bool(_BLUETOOTH.fullmatch(self.address))

    @field_validator("address")
    @classmethod
    def _spell_alike(cls, address: str) -> str:
        address = address.strip()
        return address.upper() if _BLUETOOTH.fullmatch(address.upper()) else address

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.profile not in PROFILES:
            remedy = did_you_mean(self.profile, [*PROFILES, "simulated", "recording"])
            raise ValueError(f"'{self.profile}' is not a profile ({remedy})")
        decoder = decoder_of(self.profile)
        if self.is_bluetooth and not decoder.sources:
            raise ValueError(
                f"{self.profile} needs a serial port as its address, such as /dev/rfcomm0 or COM5; "
                "pair the device in the system's settings to get one"
            )
        if not self.is_bluetooth and not (decoder.baud and _PORT.fullmatch(self.address)):
            forms = ["a Bluetooth address like A0:9E:1A:00:00:01"] if decoder.sources else []
            forms += ["a serial port like /dev/ttyUSB0 or COM5"] if decoder.baud else []
            raise ValueError(
                f"the address '{self.address}' is not {' or '.join(forms)}; "
                "`breathline scan` lists them"
            )
        unused = {"baud"} if self.is_bluetooth else {"adapter", "pair"}
        for name in sorted(unused | DeviceOptions.model_fields.keys() - set(decoder.takes)):
            if getattr(self, name) is not None and (name != "stored" or self.stored):
                raise ValueError(f"'{name}' does not apply to this {self.profile}; remove it")
        for stream in self.streams or ():
            if stream not in decoder.offers:
                remedy = did_you_mean(stream, decoder.offers)
                raise ValueError(f"{self.profile} has no stream '{stream}' ({remedy})")
        if (
            self.stored
            and self.profile == "polar-h10"
            and "heart_rate" not in (self.streams or decoder.offers)
        ):
            raise ValueError(
                "an H10's stored intervals are placed by its live ones; add 'heart_rate' to "
                "'streams', or remove 'stored'"
            )
        return self


class Hardware:
    """Owns the scanner, the adapters' queues and the pairing agent. Use it inside `async with`.

    Sources come and go while it runs. A device is taken while its source's `run` runs, and is
    released by cancelling that. No radio is touched until a source or `look_around` needs one.
    """

    def __init__(self, adapters: Sequence[str] = (), keep_raw: bool = False) -> None:
        self._adapters, self._keep_raw = adapters, keep_raw
        self._claims = Claims()
        self._lookout = Lookout(self._claims)
        self._radio: Radio | None = None
        self._scanning: asyncio.Task[None] | None = None

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        if self._radio and self._scanning:
            self._radio.close()
            self._scanning.cancel()
            await asyncio.wait([self._scanning])

    def source(self, settings: HardwareSettings) -> DeviceSource:
        """With a decoder and clocks of its own. If an earlier source still has the device, this
        one waits for its end and then makes a new link, so nothing crosses between them."""
        status, pairing = DeviceStatus(settings.profile, settings.address), Pairing(settings.pair)

        @contextlib.asynccontextmanager
        async def claim() -> AsyncIterator[None]:
            async with self._claims.take(settings.address, pairing.allowed):
                try:
                    yield
                finally:
                    if status.link == "up":
                        self._lookout.released(settings.address, status.battery_pct)

        return DeviceSource(
            status,
            lambda: decoder_of(settings.profile)(settings),
            lambda receiver: self._connect(settings, receiver, pairing),
            settings.silence_s,
            self._keep_raw,
            claim,
            Fetcher(MEMORIES[settings.profile], settings, status.name) if settings.stored else None,
        )

    def worn_together(self, sources: Sequence[Source]) -> None:
        """Lets the devices on one person help each other: a CORE is told the heart rate."""
        devices = [source for source in sources if isinstance(source, DeviceSource)]
        for device in devices:
            device.companions = [other for other in devices if other is not device]

    async def look_around(self) -> None:
        """Keeps `nearby` current until cancelled. A machine without Bluetooth only has a
        `problem`."""
        await self._lookout.run(self._bluetooth())

    def nearby(self) -> list[Nearby]:
        """Devices that no source has: those with a profile, then the serial ports."""
        return self._lookout.nearby(self._radio)

    @property
    def problem(self) -> str:
        """Why no Bluetooth device can be seen, if the last scan failed."""
        return self._radio.scanner.problem if self._radio else ""

    def _connect(
        self, settings: HardwareSettings, receiver: Receiver, pairing: Pairing
    ) -> AbstractAsyncContextManager[Connection]:
        # Imported late, so that a run loads and touches only the kinds of link that it uses.
        if not settings.is_bluetooth:
            from gateway.links.serial_port import open_serial

            baud = settings.baud or decoder_of(settings.profile).baud or 9600
            return open_serial(settings.address, baud, receiver)
        return self._bluetooth().connect(settings.address, receiver, settings.adapter, pairing)

    def _bluetooth(self) -> "Radio":
        if self._radio is None:
            from gateway.links.radio import Radio
            from gateway.links.scanner import Scanner

            scanner = Scanner(self._adapters)
            self._radio = Radio(scanner, self._claims.may_pair)
            self._scanning = asyncio.create_task(scanner.run(), name="Bluetooth scanner")
        return self._radio
