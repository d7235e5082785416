"""When to pair with a device, and what to tell the operator when a bond is at fault."""

import re
import sys

from gateway.devices.polar import FILES

# A newer Polar H10 hangs up on an unpaired link after one or two seconds, and never says why.
EARLY_DROP_S = 4.0
WANTS_PAIRING = re.compile(r"authenticat|encryption|not paired|authoriz", re.IGNORECASE)
KEY_MISSING = re.compile(r"key.missing|removed pairing information", re.IGNORECASE)
_UNLIKELY = re.compile(r"unlikely|ATT error: 0x0e", re.IGNORECASE)


class Pairing:
    """One device's history. `setting` is True for always, False for never, None for if needed."""

    def __init__(self, setting: bool | None) -> None:
        self.allowed = setting is not False
        self._always = bool(setting)
        self._signs = 0  # that it hangs up for want of a bond

    @property
    def suspected(self) -> bool:
        return self._signs >= 2

    @property
    def on_connecting(self) -> bool:
        return self._always or (self.allowed and self.suspected)

    def dropped_in_discovery(self) -> None:
        self._signs += 2

    def dropped(self, after_s: float) -> None:
        """A link that came up and then ended at once may only have been weak, so it takes two."""
        self._signs = self._signs + 1 if after_s < EARLY_DROP_S else 0

    def failed(self) -> None:
        """Not every device can pair, so the next attempt goes without."""
        self._signs = 0


def bond_remedy(address: str) -> str:
    if sys.platform == "linux":
        return f"Run `bluetoothctl remove {address}`; it is then paired anew."
    return "Remove the device in the system's Bluetooth settings; it is then paired anew."


def stale_bond(address: str) -> str:
    return (
        "The bond is stale: this computer is paired with the device, and the device has forgotten "
        f"it. {bond_remedy(address)}"
    )


def lacks_trust(source: str, cause: str) -> bool:
    """On BlueZ, Polar's file service says only "unlikely error" unless the device is paired and
    trusted. bleak's pairing does both. From anything else, that error has other causes."""
    return source == FILES and bool(_UNLIKELY.search(cause))


def untrusted(address: str) -> str:
    return f"The device is paired, but may not be trusted. Run `bluetoothctl trust {address}`."


def pairing_failed(cause: str, address: str) -> str:
    return f"Pairing failed ({cause}). Disconnect phones from the device. {bond_remedy(address)}"
