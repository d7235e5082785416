"""The hardware profiles by name. `scan` offers the first that fits, so specific ones go first."""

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


def decoder_of(profile: str) -> type[Decoder]:
    module, name = PROFILES[profile].split(".")
    decoder: type[Decoder] = getattr(import_module(f"gateway.devices.{module}"), name)
    return decoder
