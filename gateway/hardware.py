"""Real devices: their settings, and the radios that they share."""

from collections.abc import Sequence
from typing import Self

from pydantic import Field, model_validator

from bus.options import did_you_mean
from gateway.devices.options import DeviceOptions
from gateway.devices.table import PROFILES
from gateway.source import Source


class HardwareSettings(DeviceOptions):
    """One `[[pack.device]]` table with a hardware profile."""

    profile: str = Field(description="The kind of device; docs/devices.md lists the profiles.")
    address: str = Field(description="Its Bluetooth address, or its serial port.")

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.profile not in PROFILES:
            remedy = did_you_mean(self.profile, [*PROFILES, "simulated", "recording"])
            raise ValueError(f"'{self.profile}' is not a profile ({remedy})")
        return self


class Hardware:
    def __init__(self, adapters: Sequence[str] = (), keep_raw: bool = False) -> None:
        self.adapters, self.keep_raw = adapters, keep_raw

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        pass

    def source(self, settings: HardwareSettings) -> Source:
        raise NotImplementedError
