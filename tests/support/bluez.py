"""A stand-in for BlueZ on a private D-Bus, against which bleak runs unpatched.

It is as unkind as BlueZ's source and its users' reports say. Connect to an absent device stays
pending, and the adapter hears nothing meanwhile. Pairing needs an agent, and a bond belongs to one
adapter. A disconnect is a property change like an advertisement. Each subscriber gets every
subscriber's notifications. A client that leaves the bus loses its subscriptions, but not its link.
"""

import asyncio
import contextlib
import os
import select
import subprocess
import tempfile
import threading
import time
from collections import defaultdict
from dataclasses import dataclass, field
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
TEMPORARY_S = 30  # then an unheard device with no bond is forgotten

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
    filters_duplicates: bool = False  # reports a device only once in a scan, as many do
    scanners: set = field(default_factory=set)
    reported: set = field(default_factory=set)

    @property
    def scanning(self):
        return bool(self.scanners)


class RefusedError(Exception):
    """A D-Bus error's name and text."""


def _variants(values):
    kinds = {bool: "b", str: "s", bytes: "ay", list: "as"}
    special = {"Adapter": "o", "Device": "o", "Service": "o", "RSSI": "n", "MTU": "q"}
    special["ServiceData"] = "a{sv}"
    return {k: Variant(special.get(k) or kinds[type(v)], v) for k, v in values.items()}


def _path(adapter, address):
    return f"/org/bluez/{adapter}/dev_{address.replace(':', '_')}"


class BlueZ:
    def __init__(self, address, peripherals, adapters, bonds):
        self.peripherals = {peripheral.address: peripheral for peripheral in peripherals}
        self.adapters = adapters
        self.bonds = {(name, peripheral.address) for name, peripheral in bonds}  # the host's half
        self.trusted = (
            set()
        )  # of those; bleak's pairing adds to it, and `bluetoothctl pair` does not
        self.advertising = True
        self.links = {}  # device path, by address
        self._address = address
        self._objects = {
            f"/org/bluez/{name}": (ADAPTER, {"Powered": adapter.powered, "Roles": ["central"]})
            for name, adapter in adapters.items()
        }
        self._tasks = set()
        self._streams = {}
        self._agents = []  # owner and path, the default first
        self._pending = {}  # by device path: whether Connect is still wanted
        self._heard_s = {}  # by device path
        self._subscribers = defaultdict(set)  # by characteristic path
        self._notifying = set()  # those paths that anyone has subscribed to on this link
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
            self._change(path, ServicesResolved=False)
            self._change(path, Connected=False)
            self._heard_s[path] = time.monotonic()
            for child in [p for p in reversed(self._objects) if p.startswith(f"{path}/")]:
                self._remove(child)
        if away_s:
            peripheral.in_range = False
            self._loop.call_later(away_s, setattr, peripheral, "in_range", True)

    async def agent_accepts(self, peripheral, request="RequestAuthorization"):
        """Await from a test: what the default agent answers if this device asks to pair."""
        path = _path(next(iter(self.adapters)), peripheral.address)
        asking = self._ask_agent(path, None, request)
        return await asyncio.wrap_future(asyncio.run_coroutine_threadsafe(asking, self._loop))

    def remove_bond(self, name, peripheral):
        """As `bluetoothctl remove` does."""
        self.bonds.discard((name, peripheral.address))
        self.drop(peripheral)
        self._remove(_path(name, peripheral.address))

    async def serve(self):
        self._loop, self.stopping = asyncio.get_running_loop(), asyncio.Event()
        self._bus = await MessageBus(bus_address=self._address).connect()
        self._bus.add_message_handler(self._handle)
        daemon = "org.freedesktop.DBus", "/org/freedesktop/DBus", "org.freedesktop.DBus"
        rule = "type='signal',member='NameOwnerChanged'"
        await self._bus.call(Message(*daemon, "AddMatch", signature="s", body=[rule]))
        await self._bus.request_name("org.bluez")
        for name, address in self.bonds:
            self._add_device(name, self.peripherals[address])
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
        select.select([], [self._bus._fd], [], 10)  # dbus-fast takes a full socket for a dead one
        self._bus.send(Message.new_signal(path, interface, member, signature, list(body)))

    def _add(self, path, interface, **values):
        self._objects[path] = interface, values
        body = {interface: _variants(values)}
        self._signal("/", OBJECTS, "InterfacesAdded", "oa{sa{sv}}", path, body)

    def _remove(self, path):
        interface, _ = self._objects.pop(path)
        self._subscribers.pop(path, None)
        self._notifying.discard(path)
        self._signal("/", OBJECTS, "InterfacesRemoved", "oas", path, [interface])

    def _change(self, path, *dropped, **values):
        interface, known = self._objects[path]
        known.update(values)
        for name in dropped:
            del known[name]
        changed = (interface, _variants(values), list(dropped))
        properties = "org.freedesktop.DBus.Properties"
        self._signal(path, properties, "PropertiesChanged", "sa{sv}as", *changed)

    def _add_device(self, name, device, **heard):
        self._add(
            _path(name, device.address), DEVICE, Address=device.address, Name=device.name,
            Alias=device.name, Adapter=f"/org/bluez/{name}", UUIDs=list(device.advertised),
            Connected=False, ServicesResolved=False, Paired=(name, device.address) in self.bonds,
            **heard,
        )  # fmt: skip

    async def _advertise(self):
        while True:
            await asyncio.sleep(0.1)
            for name, adapter in self.adapters.items():
                for device in self.peripherals.values():
                    self._report(name, adapter, device)

    def _report(self, name, adapter, device):
        address, path, now_s = device.address, _path(name, device.address), time.monotonic()
        listening = adapter.scanning and not adapter.connecting
        filtered = adapter.filters_duplicates and address in adapter.reported
        on_air = self.advertising and device.in_range and address not in self.links
        if listening and on_air and not filtered:
            adapter.reported.add(address)
            self._heard_s[path] = now_s
            data = {uuid: Variant("ay", value) for uuid, value in device.service_data.items()}
            heard = {"RSSI": -60, **({"ServiceData": data} if data else {})}
            if path in self._objects:
                self._change(path, **heard)
            else:
                self._add_device(name, device, **heard)
        elif path in self._objects and now_s - self._heard_s.get(path, 0) > TEMPORARY_S:
            in_use = self.links.get(address) == path or path in self._pending
            if not in_use and (name, address) not in self.bonds:
                self._remove(path)

    def _handle(self, message):
        if message.member == "NameOwnerChanged" and not message.body[2]:
            for subscribers in self._subscribers.values():
                subscribers.discard(message.body[0])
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
        if path == "/org/bluez":
            return self._manage_agents(member, (message.sender, message.body[0]))
        if path not in self._objects:
            raise RefusedError("Failed", "Not connected")
        parts = path.split("/")
        if len(parts) == 4:
            return self._discover(message, self.adapters[parts[3]])
        device = self.peripherals[parts[4][4:].replace("_", ":")]
        if len(parts) == 5:
            return await self._device_method(message, parts[3], device)
        uuid = self._objects[path][1]["UUID"]
        if member == "ReadValue":
            self._change(path, Value=device.values[uuid])
            return "ay", device.values[uuid]
        if not (uuid in device.unguarded or self._secure(parts[3], device)):
            raise RefusedError("NotPermitted", "Not paired")
        bond = parts[3], device.address
        if uuid in getattr(device, "trusted_only", ()) and bond not in self.bonds & self.trusted:
            raise RefusedError("Failed", "Operation failed with ATT error: 0x0e")
        if member == "StartNotify":
            self._subscribers[path].add(message.sender)
            if path not in self._notifying:
                self._notifying.add(path)
                device.subscribed(uuid)
        elif member == "WriteValue":
            if uuid in device.control_points and not self._subscribers[path]:
                raise RefusedError("Failed", "Operation failed with ATT error: 0xfd")
            self._loop.call_soon(device.written, uuid, bytes(message.body[0]))
        return None

    def _discover(self, message, adapter):
        if message.member == "StartDiscovery":
            adapter.scanners.add(message.sender)
            adapter.reported.clear()
        elif message.member == "StopDiscovery":
            adapter.scanners.discard(message.sender)
            for path, (_, known) in self._objects.items():
                if not adapter.scanning and "RSSI" in known and known["Adapter"] == message.path:
                    self._change(path, "RSSI")

    def _manage_agents(self, member, agent):
        if member == "RegisterAgent":
            if agent in self._agents:
                raise RefusedError("AlreadyExists", "Already Exists")
            self._agents.append(agent)
            return
        if agent not in self._agents:
            raise RefusedError("DoesNotExist", "Does Not Exist")
        self._agents.remove(agent)
        if member == "RequestDefaultAgent":
            self._agents.insert(0, agent)

    async def _ask_agent(self, path, sender, request="RequestAuthorization"):
        """The caller's own agent, or else the default one. None if there is neither."""
        for agent in sorted(self._agents, key=lambda agent: agent[0] != sender):
            question = "org.bluez.Agent1", request
            reply = await self._bus.call(Message(*agent, *question, signature="o", body=[path]))
            if reply.error_name != "org.freedesktop.DBus.Error.ServiceUnknown":
                return not reply.error_name
        return None

    def _secure(self, name, device):
        return not device.needs_bond or (
            name in device.keys and (name, device.address) in self.bonds
        )

    async def _device_method(self, message, name, device):
        member, path = message.member, message.path
        if member == "Disconnect" and path in self._pending:
            self._pending[path] = False
        elif member == "Disconnect" and self.links.get(device.address) == path:
            self.drop(device)
        elif member == "Pair" and (name, device.address) in self.bonds:
            raise RefusedError("AlreadyExists", "Already Exists")
        elif member == "Set" and message.body[1] == "Trusted":
            self.trusted.add((name, device.address))
        if member in ("Connect", "Pair") and self.links.get(device.address) != path:
            await self._connect(path, name, device)
        if member == "Pair":
            if not (device.can_pair and await self._ask_agent(path, message.sender)):
                self.drop(device)
                raise RefusedError("AuthenticationFailed", "Authentication Failed")
            device.keys.add(name)
            self.bonds.add((name, device.address))
            self._change(path, Paired=True)

    async def _connect(self, path, name, device):
        adapter = self.adapters[name]
        if sum(link.split("/")[3] == name for link in self.links.values()) >= adapter.capacity:
            raise RefusedError("Failed", adapter.refusal)
        adapter.overlaps += adapter.connecting
        adapter.connecting += 1
        self._pending[path] = True
        await asyncio.sleep(0.02)
        while self._pending[path] and (not device.in_range or device.address in self.links):
            await asyncio.sleep(0.02)
        adapter.connecting -= 1
        if not self._pending.pop(path):
            raise RefusedError("Failed", "br-connection-canceled")
        if (name, device.address) in self.bonds and name not in device.keys:
            raise RefusedError("Failed", "le-connection-key-missing")
        self.links[device.address] = path
        device.connections += 1
        streams = self._streams[device.address] = []
        device.spawn = lambda coroutine: streams.append(self._spawn(coroutine)) or streams[-1]
        device.hang_up = lambda: self.drop(device)
        self._change(path, Connected=True)
        device.spawn(self._resolve(path, device))
        if device.hangs_up_s is not None:
            device.spawn(self._hang_up_unpaired(name, device))

    async def _hang_up_unpaired(self, name, device):
        await asyncio.sleep(device.hangs_up_s)
        if name not in device.keys:
            self.drop(device)

    async def _resolve(self, path, device):
        await asyncio.sleep(device.discovery_s)
        service, paths = f"{path}/service0001", {}
        self._add(service, SERVICE, UUID="00001800-0000-1000-8000-00805f9b34fb", Device=path)
        for handle, uuid in enumerate([*device.characteristics, *device.values], 2):
            paths[uuid] = f"{service}/char{handle:04x}"
            flags = ["read"] if uuid in device.values else ["write", "notify"]
            mtu = {"MTU": device.mtu} if device.mtu else {}
            self._add(paths[uuid], CHARACTERISTIC, UUID=uuid, Service=service, Flags=flags, **mtu)
        queue, began_s = asyncio.Queue(), time.monotonic()

        def deliver(uuid, data):
            if subscribers := len(self._subscribers[paths[uuid]]):
                for _ in range(subscribers + device.other_subscribers):
                    self._change(paths[uuid], Value=data)

        def delay(uuid, data):
            now_s = time.monotonic()
            queue.put_nowait((now_s + device.lag_s(now_s - began_s), uuid, data))

        device.notify = delay if device.lag_s else deliver
        self._change(path, ServicesResolved=True)
        while True:
            due_s, *packet = await queue.get()
            await asyncio.sleep(due_s - time.monotonic())
            deliver(*packet)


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
def bluez(peripherals=(), adapters=None, rules="", bonds=()):
    with private_bus(rules) as address:
        adapters = {"hci0": Adapter()} if adapters is None else adapters
        stand_in = BlueZ(address, peripherals, adapters, bonds)
        thread = threading.Thread(target=lambda: asyncio.run(stand_in.serve()), daemon=True)
        thread.start()
        assert stand_in.ready.wait(30)
        try:
            yield stand_in
        finally:
            stand_in.call(stand_in.stopping.set)
            thread.join()
