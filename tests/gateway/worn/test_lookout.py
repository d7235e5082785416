"""Devices that come and go while others record."""

import asyncio

from bus.plumbing.tasks import background
from gateway.devices.decoder import sig_uuid
from gateway.worn.hardware import Hardware
from tests.support import peripherals as fake
from tests.support.bluez import bluez
from tests.support.live import all_up, eventually, worn


def batteries(hardware):
    return {d.address: d.battery_pct for d in hardware.nearby() if d.link == "bluetooth"}


async def test_free_devices_are_listed_while_another_records():
    busy, free, telling = fake.OpenPack(1), fake.H10(2, paired=False), fake.Strap(3)
    lamp = fake.Pc60fw(4)
    lamp.name, telling.service_data = "Lamp", {sig_uuid(0x180F): b"\x21"}
    with bluez([busy, free, telling, lamp]) as stand_in:
        async with Hardware() as hardware, background(hardware.look_around()):
            async with worn(hardware, busy.settings) as (taken,):
                expected = {free.address: 58, telling.address: 33}
                await eventually(lambda: batteries(hardware) == expected)
                first = hardware.nearby()[0]
                assert (first.name, first.profile, first.rssi_dbm) == (free.name, "polar-h10", -60)
                await eventually(lambda: taken.status.battery_pct and len(stand_in.links) == 1)
            assert batteries(hardware) == {busy.address: 58, **expected}
    assert [device.connections for device in (busy, free, telling, lamp)] == [1, 1, 0, 0]
    assert not free.keys
    assert taken.values("ppg") == busy.sent["ppg"]


async def test_a_device_goes_to_the_next_trainee_with_nothing_of_the_last():
    device = fake.OpenPack()
    with bluez([device]) as stand_in:
        async with Hardware() as hardware:
            handed = asyncio.Event()

            async def next_trainee():
                async with worn(hardware, device.settings) as (second,):
                    await handed.wait()
                    await eventually(lambda: second.blocks.get("ppg"))
                    assert await stand_in.agent_accepts(device)
                return second

            async with worn(hardware, device.settings) as (first,):
                waiting = asyncio.create_task(next_trainee())
                await all_up(first)
                assert device.connections == 1
            handed.set()
            second = await waiting
            assert await stand_in.agent_accepts(device) is False
    assert device.connections == 2
    assert max(first.values("ppg")) < min(second.values("ppg"))
    assert first.times("ppg")[-1] < second.times("ppg")[0]
    assert (second.states("link"), second.states("clock")) == (["up"], ["segment"])


async def test_without_bluetooth_there_is_only_a_problem():
    with bluez(adapters={}):
        async with Hardware() as hardware, background(hardware.look_around()):
            await eventually(lambda: "No Bluetooth adapter" in hardware.problem)
            assert not batteries(hardware)
