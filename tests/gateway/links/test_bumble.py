"""A second opinion: a heart-rate service, its bytes and its link, none of them written by us."""

import asyncio
import contextlib

import pytest
from bumble.controller import Controller
from bumble.device import Device, Peer
from bumble.hci import Address
from bumble.host import Host
from bumble.link import LocalLink
from bumble.profiles.battery_service import BatteryService
from bumble.profiles.device_information_service import DeviceInformationService
from bumble.profiles.heart_rate_service import HeartRateService
from bumble.transport.common import AsyncPipeSink

from bus.plumbing.tasks import background
from gateway.clocks.host_clock import now_ns
from gateway.devices.decoder import sig_uuid
from gateway.devices.heart_rate import HeartRate
from gateway.links.connection import Connection
from gateway.packs.source import DeviceStatus
from gateway.worn.device_source import DeviceSource
from tests.support.live import Taken, eventually

Measurement = HeartRateService.HeartRateMeasurement


class BumbleConnection(Connection):
    def __init__(self, receiver, peer):
        super().__init__(receiver)
        self._found = {
            sig_uuid(int(characteristic.uuid.to_hex_str(), 16)): characteristic
            for service in peer.services
            for characteristic in service.characteristics
        }

    def has(self, source):
        return source in self._found

    async def subscribe(self, source):
        await self._found[source].subscribe(lambda data: self.deliver(source, data))

    async def read(self, source):
        self.deliver(source, data := await self._found[source].read_value())
        return data

    async def _write(self, source, data):
        await self._found[source].write_value(data)


async def powered(link, address, *services):
    controller = Controller(address, link=link, public_address=address)
    device = Device(address=Address(address), host=Host(controller, AsyncPipeSink(controller)))
    device.add_services(services)
    await device.power_on()
    return device


async def test_the_gateway_reads_a_heart_rate_service_over_a_virtual_link():
    link, service = LocalLink(), HeartRateService(lambda _: Measurement(0))
    others = BatteryService(lambda _: 81), DeviceInformationService(firmware_revision="1.2")
    strap = await powered(link, "F0:00:00:00:00:01", service, *others)
    computer = await powered(link, "F0:00:00:00:00:02")
    characteristic, subscribed = service.heart_rate_measurement_characteristic, asyncio.Event()
    characteristic.on("subscription", lambda *_: subscribed.set())
    await strap.start_advertising(auto_restart=True, advertising_interval_min=20)

    @contextlib.asynccontextmanager
    async def connect(receiver):
        peer = Peer(await computer.connect(strap.random_address))
        await peer.discover_all()
        connection = BumbleConnection(receiver, peer)
        peer.connection.on("disconnection", lambda _: connection.lose("The strap hung up."))
        yield connection

    async def send(*measurements):
        await subscribed.wait()
        subscribed.clear()
        for measurement in measurements:
            await strap.notify_subscribers(characteristic, measurement)

    def has(count):
        taken.add(source.take(now_ns()))
        return len(taken.values("heart_rate")) == count and source.status.battery_pct

    source, taken = DeviceSource(DeviceStatus("heart-rate"), HeartRate, connect), Taken()
    async with background(source.run()):
        await send(
            Measurement(61, True, rr_intervals=[1.0]),
            Measurement(70, False, rr_intervals=[0.75]),
            Measurement(72, rr_intervals=[]),
            Measurement(260, energy_expended=9, rr_intervals=[0.25, 0.125]),
        )
        await eventually(lambda: has(3))
        await next(iter(strap.connections.values())).disconnect()
        await send(Measurement(90))
        await eventually(lambda: has(4))
    assert taken.values("heart_rate") == [61, 72, 260, 90]
    assert taken.values("beat_interval") == pytest.approx([1000, 250, 125])
    assert taken.states("link") == ["up", "down", "up"]
    assert (source.status.battery_pct, source.status.firmware) == (81, "1.2")
    assert not source.status.bad_packets
