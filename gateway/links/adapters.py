"""Which Bluetooth adapters this machine has, and in plain words why one cannot be used."""

import asyncio
import sys
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from bleak.backends.device import BLEDevice
from bleak.exc import BleakBluetoothNotAvailableError

from gateway.devices.decoder import LinkError

DEFAULT = "default"  # outside Linux, the system chooses the adapter

NO_ADAPTER = "No Bluetooth adapter was found. Plug one in."
NO_SERVICE = (
    "No Bluetooth adapter can be reached, because the system's Bluetooth service is not running. "
    "Install BlueZ and run `sudo systemctl start bluetooth`."
)
POWERED_OFF = (
    "Bluetooth is turned off. Turn it on; on Linux, run `rfkill unblock bluetooth` and "
    "`bluetoothctl power on`."
)
NO_PERMISSION = (
    "No permission to use Bluetooth. On Linux, join the `bluetooth` group and log in again; "
    "elsewhere, allow it for your terminal in the system's privacy settings."
)
NO_LOW_ENERGY = "The Bluetooth adapter cannot connect to Low Energy devices. Use a newer one."

_BY_REASON = {
    "NO_BLUETOOTH": NO_ADAPTER,
    "NO_BLE_CENTRAL_ROLE": NO_LOW_ENERGY,
    "POWERED_OFF": POWERED_OFF,
    "DENIED_BY_USER": NO_PERMISSION,
    "DENIED_BY_SYSTEM": NO_PERMISSION,
    "DENIED_BY_UNKNOWN": NO_PERMISSION,
}
_BY_TEXT = {
    "AccessDenied": NO_PERMISSION,
    "ServiceUnknown": NO_SERVICE,
    "NameHasNoOwner": NO_SERVICE,
    "NotReady": POWERED_OFF,
}


@dataclass
class Survey:
    usable: list[str]
    problems: dict[str, str] = field(default_factory=dict)  # why each other adapter is not
    # What BlueZ remembers, by adapter and address: bonds, and links, which it keeps when the
    # program that made them is killed.
    devices: dict[tuple[str, str], BLEDevice] = field(default_factory=dict)


def system_problem(error: BaseException) -> str | None:
    """The message for a failure that lies with this machine, not with a device."""
    if isinstance(error, BleakBluetoothNotAvailableError):
        return _BY_REASON.get(error.reason.name)
    if isinstance(error, PermissionError) or type(error).__name__ == "AuthError":
        return NO_PERMISSION
    if isinstance(error, FileNotFoundError | ConnectionRefusedError):
        return NO_SERVICE
    text = f"{getattr(error, 'type', '')} {error}"
    return next((message for sign, message in _BY_TEXT.items() if sign in text), None)


async def survey_adapters(wanted: Sequence[str] = ()) -> Survey:
    """Raises `LinkError` unless at least one of the wanted adapters, or of all, is usable."""
    if sys.platform != "linux":
        return Survey([DEFAULT])
    try:
        async with asyncio.timeout(5):
            objects = await _bluez_objects()
    except Exception as error:
        raise LinkError(system_problem(error) or NO_SERVICE) from error
    adapters = {
        path.rsplit("/", 1)[-1]: interfaces["org.bluez.Adapter1"]
        for path, interfaces in sorted(objects.items())
        if "org.bluez.Adapter1" in interfaces
    }
    if not adapters:
        raise LinkError(NO_ADAPTER)
    survey = Survey([])
    for name in wanted or adapters:
        if name not in adapters:
            survey.problems[name] = no_such_adapter(name, list(adapters))
        elif "central" not in adapters[name].get("Roles", ["central"]):
            survey.problems[name] = NO_LOW_ENERGY
        elif not adapters[name].get("Powered"):
            survey.problems[name] = POWERED_OFF
        else:
            survey.usable.append(name)
    if not survey.usable:
        raise LinkError(next(iter(survey.problems.values())))
    for path, interfaces in objects.items():
        if props := interfaces.get("org.bluez.Device1"):
            device = BLEDevice(props["Address"], props.get("Name"), {"path": path, "props": props})
            survey.devices[path.split("/")[-2], device.address.upper()] = device
    return survey


def no_such_adapter(name: str, known: Sequence[str]) -> str:
    return f"There is no Bluetooth adapter {name}. Plug it in, or use {', '.join(known)}."


async def _bluez_objects() -> dict[str, dict[str, dict[str, Any]]]:
    """bleak has no public way to list adapters, so ask BlueZ."""
    from dbus_fast import BusType, DBusError, Message, unpack_variants
    from dbus_fast.aio import MessageBus

    bus = MessageBus(bus_type=BusType.SYSTEM)
    try:
        await bus.connect()
        interface = "org.freedesktop.DBus.ObjectManager"
        reply = await bus.call(Message("org.bluez", "/", interface, "GetManagedObjects"))
    finally:
        bus.disconnect()
    if reply.error_name:
        raise DBusError(reply.error_name, "")
    objects: dict[str, dict[str, dict[str, Any]]] = unpack_variants(reply.body[0])
    return objects
