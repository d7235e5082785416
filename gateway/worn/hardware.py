"""Real devices: their settings, and the radios that they share."""

import asyncio
import contextlib
import re
from collections.abc import Sequence
from contextlib import AbstractAsyncContextManager
from typing import TYPE_CHECKING, Self

from pydantic import Field, field_validator, model_validator

from bus.options import did_you_mean
from gateway.devices.options import DeviceOptions
from gateway.devices.table import PROFILES, decoder_of
from gateway.links.connection import Connection, Receiver
from gateway.packs.source import DeviceStatus, Source
from gateway.worn.device_source import DeviceSource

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
        "with the fewest links.",
    )
    pair: bool | None = Field(
        default=None,
        description="Bluetooth: `true` pairs on connecting and `false` never does. Default: pair "
        "if the device asks for it.",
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
        "Default: 5, or 120 for thermometers and spot-check oximeters.",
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
            if getattr(self, name) is not None:
                raise ValueError(f"'{name}' does not apply to this {self.profile}; remove it")
        for stream in self.streams or ():
            if stream not in decoder.offers:
                remedy = did_you_mean(stream, decoder.offers)
                raise ValueError(f"{self.profile} has no stream '{stream}' ({remedy})")
        return self


class Hardware:
    """Owns the scanner and the adapters' queues. Run its sources inside `async with`."""

    def __init__(self, adapters: Sequence[str] = (), keep_raw: bool = False) -> None:
        self._adapters, self._keep_raw = adapters, keep_raw
        self._radio: Radio | None = None
        self._scanning: asyncio.Task[None] | None = None

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        if self._scanning:
            self._scanning.cancel()
            with contextlib.suppress(asyncio.CancelledError):
                await self._scanning

    def source(self, settings: HardwareSettings) -> Source:
        return DeviceSource(
            DeviceStatus(settings.profile, settings.address),
            lambda: decoder_of(settings.profile)(settings),
            lambda receiver: self._connect(settings, receiver),
            settings.silence_s,
            self._keep_raw,
        )

    def _connect(
        self, settings: HardwareSettings, receiver: Receiver
    ) -> AbstractAsyncContextManager[Connection]:
        # Imported here, so that a run loads and touches only the kinds of link that it uses.
        if not settings.is_bluetooth:
            from gateway.links.serial_port import open_serial

            baud = settings.baud or decoder_of(settings.profile).baud or 9600
            return open_serial(settings.address, baud, receiver)
        if self._radio is None:
            from gateway.links.radio import Radio
            from gateway.links.scanner import Scanner

            scanner = Scanner(self._adapters)
            self._radio = Radio(scanner)
            self._scanning = asyncio.create_task(scanner.run(), name="Bluetooth scanner")
        return self._radio.connect(settings.address, receiver, settings.adapter, settings.pair)
