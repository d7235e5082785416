"""The hardware profiles by name. `scan` offers the first that fits, so specific ones go first."""

import re
from collections.abc import Collection
from importlib import import_module

from gateway.devices.decoder import Decoder

PROFILES = {
    "open-pack": "open_pack.OpenPack",
    "polar-h10": "polar.PolarH10",
    "polar-verity": "polar.PolarVerity",
    "movesense": "movesense.Movesense",
    "core": "core.Core",
    "berrymed": "berrymed.BerryMed",
    "pc60fw": "pc60fw.Pc60fw",
    "pulse-oximeter": "pulse_oximeter.PulseOximeter",
    "heart-rate": "heart_rate.HeartRate",
    "thermometer": "thermometer.Thermometer",
    "nonin": "nonin.Nonin",
    "bluesentry": "bluesentry.BlueSentry",
    "bioharness": "bioharness.BioHarness",
}


def profile_for(name: str, services: Collection[str] = (), serial: bool = False) -> str | None:
    """The profile that fits an advertisement, or the name of a serial port."""
    for profile in PROFILES:
        decoder = decoder_of(profile)
        named = any(re.search(pattern, name.lower()) for pattern in decoder.names)
        offered = any(service in services for service in decoder.services)
        if (named or offered) and (decoder.baud if serial else decoder.sources):
            return profile
    return None


def decoder_of(profile: str) -> type[Decoder]:
    module, name = PROFILES[profile].split(".")
    decoder: type[Decoder] = getattr(import_module(f"gateway.devices.{module}"), name)
    return decoder
