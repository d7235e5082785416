"""macOS and Windows are not at hand. These stand-ins do what bleak's source for them does."""

import asyncio
from types import SimpleNamespace

import pytest
from bleak.backends.device import BLEDevice
from bleak.exc import BleakError

from gateway.devices.decoder import LinkError
from gateway.links import gatt, scanner
from gateway.links.pairing import Pairing
from tests.support.live import eventually


class Characteristic:
    obj = None

    def __init__(self, uuid):
        self.uuid = uuid

    @property
    def max_write_without_response_size(self):
        raise AssertionError  # as on Windows, once the link has dropped


class Client:
    services = SimpleNamespace(
        characteristics={1: Characteristic("2a37"), 2: Characteristic("2a19")}
    )

    def __init__(self):
        self.is_connected = self.cancelled = False
        self.near, self.refusals, self.disconnects = asyncio.Event(), 0, 0

    async def connect(self):
        self.cancelled = True  # unless it gets past the wait
        await self.near.wait()
        self.is_connected, self.cancelled = True, False

    async def disconnect(self):
        self.disconnects += self.is_connected

    async def pair(self):
        raise NotImplementedError

    async def start_notify(self, *_):
        if self.refusals:
            self.refusals -= 1
            raise BleakError("Encryption is insufficient.")


@pytest.fixture
def mac(monkeypatch):
    client = Client()
    monkeypatch.setattr(gatt, "sys", SimpleNamespace(platform="darwin"))
    monkeypatch.setattr(gatt, "BleakClient", lambda *_, **__: client)
    seen = scanner.Sighting("default", BLEDevice("ID", "", None), "", (), -60, 0)
    return client, gatt.GattConnection(seen, lambda *_: None, Pairing(None))


async def test_a_connect_on_macos_is_never_cancelled_and_is_closed_if_it_comes_late(mac):
    client, connection = mac
    with pytest.raises(TimeoutError):
        await asyncio.wait_for(connection.open(0, lambda: False), 0.2)
    client.near.set()
    await eventually(lambda: client.disconnects)
    assert not client.cancelled


async def test_macos_pairs_by_itself_and_windows_may_not_tell_its_mtu(mac):
    client, connection = mac
    client.near.set()
    await connection.open(0, lambda: False)
    assert connection.mtu is None
    client.refusals = 1
    await connection.subscribe("2a37")
    client.refusals = 1
    await connection.subscribe("2a37")  # which is not asked of the system again
    with pytest.raises(LinkError, match="bond is stale"):
        await connection.subscribe("2a19")


async def test_a_scan_on_macos_waits_for_the_permission_dialog(monkeypatch):
    async def nothing():
        pass

    slow = SimpleNamespace(start=lambda: asyncio.sleep(0.1), stop=nothing)
    monkeypatch.setattr(scanner, "BleakScanner", lambda *_, **__: slow)
    monkeypatch.setattr(scanner, "START_S", 0.01)
    monkeypatch.setattr("gateway.links.adapters.sys", SimpleNamespace(platform="other"))
    monkeypatch.setattr(scanner, "sys", SimpleNamespace(platform="win32"))
    with pytest.raises(LinkError, match="no answer"):
        await scanner.Scanner().scan(0)
    scanner.sys.platform = "darwin"
    await scanner.Scanner().scan(0)
