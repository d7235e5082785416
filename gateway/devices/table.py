"""The hardware profiles by name. `scan` offers the first that fits, so specific ones go first."""

from collections.abc import Collection
from importlib import import_module

from gateway.devices.decoder import Decoder

PROFILES = {
    "open-pack": "open_pack.OpenPack",
    "polar-h10": "polar.PolarH10",
    "polar-verity": "polar.PolarVerity",
    "berrymed": "berrymed.BerryMed",
    "pc60fw": "pc60fw.Pc60fw",
    "pulse-oximeter": "pulse_oximeter.PulseOximeter",
    "heart-rate": "heart_rate.HeartRate",
    "thermometer": "thermometer.Thermometer",
    "nonin": "nonin.Nonin",
    "bluesentry": "bluesentry.BlueSentry",
}


def profile_for(name: str, services: Collection[str]) -> str | None:
    """The profile that fits an advertisement."""
    for profile in PROFILES:
        decoder = decoder_of(profile)
        named = any(part in name.lower() for part in decoder.names)
        if named or any(service in services for service in decoder.services):
            return profile
    return None


def decoder_of(profile: str) -> type[Decoder]:
    module, name = PROFILES[profile].split(".")
    decoder: type[Decoder] = getattr(import_module(f"gateway.devices.{module}"), name)
    return decoder
