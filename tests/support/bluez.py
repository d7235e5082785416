"""A stand-in for BlueZ on a private D-Bus, against which bleak runs unpatched."""

import asyncio
import contextlib
import os
import subprocess
import tempfile
import threading
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

import pytest

from tests.support.parts import program

dbus_fast = pytest.importorskip("dbus_fast", reason="BlueZ and D-Bus are Linux's")
from dbus_fast import Message, MessageType, Variant  # noqa: E402
from dbus_fast.aio import MessageBus  # noqa: E402

ADAPTER, DEVICE = "org.bluez.Adapter1", "org.bluez.Device1"
SERVICE, CHARACTERISTIC = "org.bluez.GattService1", "org.bluez.GattCharacteristic1"
OBJECTS = "org.freedesktop.DBus.ObjectManager"

_CONFIG = """<busconfig><listen>unix:path={socket}</listen><auth>EXTERNAL</auth>
<policy context="default"><allow send_destination="*"/><allow receive_sender="*"/><allow own="*"/>
{rules}</policy></busconfig>"""


@dataclass
class Adapter:
    powered: bool = True
    capacity: int = 10
    refusal: str = "le-connection-refused"
    connecting: int = 0
    overlaps: int = 0  # connection attempts made while another was under way
    scanning: bool = False


class RefusedError(Exception):
    """A D-Bus error's name and text."""


def _variants(values):
    kinds = {bool: "b", str: "s", bytes: "ay", list: "as"}
    special = {"Adapter": "o", "Device": "o", "Service": "o", "RSSI": "n", "MTU": "q"}
    return {k: Variant(special.get(k) or kinds[type(v)], v) for k, v in values.items()}


class BlueZ:
    def __init__(self, address, peripherals, adapters):
        self.peripherals = {peripheral.address: peripheral for peripheral in peripherals}
        self.adapters = adapters
        self.advertising = True
        self.links = {}  # device path, by address
        self._address = address
        self._objects = {
            f"/org/bluez/{name}": (ADAPTER, {"Powered": adapter.powered, "Roles": ["central"]})
            for name, adapter in adapters.items()
        }
        self._tasks = set()
        self._streams = {}
        self.ready = threading.Event()

    def call(self, function, *arguments):
        """Run something on the stand-in's thread."""
        self._loop.call_soon_threadsafe(function, *arguments)

    def power(self, name, powered):
        self._change(f"/org/bluez/{name}", Powered=powered)

    def adapter_of(self, peripheral):
        return self.links[peripheral.address].split("/")[3]

    def drop(self, peripheral, away_s=0.0):
        if path := self.links.pop(peripheral.address, None):
            for task in self._streams.pop(peripheral.address):
                task.cancel()
            peripheral.disconnected()
            self._change(path, ServicesResolved=False, Connected=False)
            for child in [p for p in reversed(self._objects) if p.startswith(f"{path}/")]:
                interface, _ = self._objects.pop(child)
                self._signal("/", OBJECTS, "InterfacesRemoved", "oas", child, [interface])
        if away_s:
            peripheral.in_range = False
            self._loop.call_later(away_s, setattr, peripheral, "in_range", True)

    async def serve(self):
        self._loop, self.stopping = asyncio.get_running_loop(), asyncio.Event()
        self._bus = await MessageBus(bus_address=self._address).connect()
        self._bus.add_message_handler(self._handle)
        await self._bus.request_name("org.bluez")
        self._spawn(self._advertise())
        self.ready.set()
        await self.stopping.wait()
        self._bus.disconnect()

    def _spawn(self, coroutine):
        task = asyncio.create_task(coroutine)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        return task

    def _signal(self, path, interface, member, signature, *body):
        self._bus.send(Message.new_signal(path, interface, member, signature, list(body)))

    def _add(self, path, interface, **values):
        self._objects[path] = interface, values
        body = {interface: _variants(values)}
        self._signal("/", OBJECTS, "InterfacesAdded", "oa{sa{sv}}", path, body)

    def _change(self, path, **values):
        interface, known = self._objects[path]
        known.update(values)
        changed = (interface, _variants(values), [])
        properties = "org.freedesktop.DBus.Properties"
        self._signal(path, properties, "PropertiesChanged", "sa{sv}as", *changed)

    async def _advertise(self):
        while True:
            await asyncio.sleep(0.1)
            for name in [name for name, adapter in self.adapters.items() if adapter.scanning]:
                for address, device in self.peripherals.items():
                    path = f"/org/bluez/{name}/dev_{address.replace(':', '_')}"
                    if not (self.advertising and device.in_range) or address in self.links:
                        continue
                    if path in self._objects:
                        self._change(path, RSSI=-60)
                        continue
                    self._add(
                        path, DEVICE, Address=address, Name=device.name, Alias=device.name,
                        Adapter=f"/org/bluez/{name}", UUIDs=list(device.advertised), RSSI=-60,
                        Connected=False, ServicesResolved=False, Paired=False,
                    )  # fmt: skip

    def _handle(self, message):
        if message.message_type != MessageType.METHOD_CALL:
            return None
        self._spawn(self._answer(message))
        return True

    async def _answer(self, message):
        try:
            signature, *body = await self._method(message) or ("",)
            reply = Message.new_method_return(message, signature, body)
        except RefusedError as error:
            reply = Message.new_error(message, f"org.bluez.Error.{error.args[0]}", error.args[1])
        self._bus.send(reply)

    async def _method(self, message):
        member, path = message.member, message.path
        if member == "GetManagedObjects":
            return "a{oa{sa{sv}}}", {p: {i: _variants(v)} for p, (i, v) in self._objects.items()}
        if path not in self._objects:
            raise RefusedError("Failed", "Not connected")
        parts = path.split("/")
        adapter = self.adapters[parts[3]]
        if len(parts) == 4:
            if member != "SetDiscoveryFilter":
                adapter.scanning = member == "StartDiscovery"
            return None
        device = self.peripherals[parts[4][4:].replace("_", ":")]
        uuid = self._objects[path][1].get("UUID")
        if member in ("Connect", "Pair") and device.address not in self.links:
            await self._connect(path, adapter, device)
        if member == "Pair":
            device.paired = True
            self._change(path, Paired=True)
        elif member == "Disconnect" and self.links.get(device.address) == path:
            self.drop(device)
        elif member == "ReadValue":
            self._change(path, Value=device.values[uuid])
            return "ay", device.values[uuid]
        elif member in ("StartNotify", "WriteValue") and not device.paired:
            raise RefusedError("Failed", "Operation failed with ATT error: 0x05")
        elif member == "StartNotify":
            device.subscribed(uuid)
        elif member == "WriteValue":
            self._loop.call_soon(device.written, uuid, bytes(message.body[0]))
        return None

    async def _connect(self, path, adapter, device):
        adapter.overlaps += adapter.connecting
        adapter.connecting += 1
        await asyncio.sleep(0.02)
        adapter.connecting -= 1
        home = path.rsplit("/", 1)[0]
        if sum(link.startswith(home) for link in self.links.values()) >= adapter.capacity:
            raise RefusedError("Failed", adapter.refusal)
        if not device.in_range:
            raise RefusedError("Failed", "le-connection-timeout")
        self.links[device.address] = path
        self._change(path, Connected=True)
        service, paths = f"{path}/service0001", {}
        self._add(service, SERVICE, UUID="00001800-0000-1000-8000-00805f9b34fb", Device=path)
        for handle, uuid in enumerate([*device.characteristics, *device.values], 2):
            paths[uuid] = f"{service}/char{handle:04x}"
            flags = ["read"] if uuid in device.values else ["write", "notify"]
            mtu = {"MTU": device.mtu} if device.mtu else {}
            self._add(paths[uuid], CHARACTERISTIC, UUID=uuid, Service=service, Flags=flags, **mtu)
        streams = self._streams[device.address] = []
        device.notify = lambda uuid, data: self._change(paths[uuid], Value=data)
        device.spawn = lambda coroutine: streams.append(self._spawn(coroutine)) or streams[-1]
        self._change(path, ServicesResolved=True)


@contextlib.contextmanager
def private_bus(rules=""):
    """A D-Bus of our own, which this process and its children take for the system's."""
    daemon = program("dbus-daemon")
    with tempfile.TemporaryDirectory() as folder:  # short, as a socket's path must be
        config = Path(folder, "bus.conf")
        config.write_text(_CONFIG.format(socket=Path(folder, "bus"), rules=rules))
        command = [daemon, f"--config-file={config}", "--nofork", "--print-address"]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
            try:
                address = process.stdout.readline().strip()
                assert address, "dbus-daemon did not start"
                with mock.patch.dict(os.environ, DBUS_SYSTEM_BUS_ADDRESS=address):
                    yield address
            finally:
                process.terminate()


@contextlib.contextmanager
def bluez(peripherals=(), adapters=None, rules=""):
    with private_bus(rules) as address:
        stand_in = BlueZ(
            address, peripherals, {"hci0": Adapter()} if adapters is None else adapters
        )
        thread = threading.Thread(target=lambda: asyncio.run(stand_in.serve()), daemon=True)
        thread.start()
        assert stand_in.ready.wait(30)
        try:
            yield stand_in
        finally:
            stand_in.call(stand_in.stopping.set)
            thread.join()
