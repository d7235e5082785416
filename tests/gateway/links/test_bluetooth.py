"""Hardware sources through unpatched bleak, against the BlueZ stand-in."""

import asyncio

import pytest
from bleak import BleakClient, BleakScanner
from bleak.exc import BleakError

from bus.messages.records import NS
from gateway.clocks.host_clock import now_ns
from gateway.devices import polar
from tests.support import peripherals as fake
from tests.support.bluez import Adapter, bluez, private_bus
from tests.support.live import all_up, eventually, running


async def detail_of(table, **options):
    async with running(table, **options) as (taken,):
        await eventually(lambda: taken.status.link == "down")
        await eventually(lambda: taken.until_ns > now_ns() - NS)
        return taken.status.detail


async def test_polar_streams_are_restarted_if_stuck_and_stopped_on_exit():
    h10, verity = fake.H10(1, stuck=[0]), fake.Verity(2, mtu=None)
    with bluez([h10, verity]) as stand_in:
        async with running(h10.settings, verity.settings, keep_raw=True) as (chest, arm):
            await eventually(lambda: "acc_x" in chest.blocks and "acc_x" in arm.blocks)
            await eventually(lambda: "55 Hz, not the nominal 135 Hz" in arm.status.detail)
            assert (chest.status.battery_pct, chest.status.firmware) == (58, "3.1.1")
        assert not stand_in.links
    assert h10.commands == [(1, 0), (2, 0), (3, 0), (2, 0), (1, 2), (2, 2), (3, 0), (3, 2)]
    assert chest.values("ecg") == h10.sent["ecg"]
    assert arm.values("ppg_3") == verity.sent["ppg"]
    assert arm.blocks["acc_x"][0].channel.scale == pytest.approx(0.000244)
    assert {polar.CONTROL, polar.DATA} <= {packet.source for packet in chest.packets}
    assert set(chest.values("battery")) == {58}


async def test_a_silent_link_counts_as_down_and_is_made_anew():
    device = fake.OpenPack()
    with bluez([device]) as stand_in:
        async with running({**device.settings, "silence_s": 1}) as (taken,):
            await all_up(taken)
            stand_in.call(device.notify, device.characteristics[0], b"\x00")
            await eventually(lambda: taken.packets)
            device.muted = True
            await eventually(lambda: "silent" in taken.status.detail)
            assert taken.status.battery_pct is None
            device.muted = False
            await all_up(taken)
    assert taken.states("link") == ["up", "down", "up"]
    (gap,) = taken.gaps("ppg")
    assert taken.source.gap_cause(*gap) == "link silent"
    assert [(packet.data, bool(packet.error)) for packet in taken.packets] == [(b"\x00", True)]


async def test_one_dead_polar_stream_restarts_the_link():
    device = fake.H10()
    with bluez([device]) as stand_in:
        async with running({**device.settings, "silence_s": 2}) as (taken,):
            await eventually(lambda: taken.status.link == "up" and not taken.status.starting)
            stand_in.call(device.running[0].cancel)
            await eventually(lambda: taken.status.reconnects)
    assert any("no ECG data" in event.text for event in taken.events)


async def test_a_device_that_seems_not_to_advertise_comes_back_with_one_gap():
    device = fake.Oximeter()
    with bluez([device]) as stand_in:
        async with running(device.settings) as (taken,):
            await all_up(taken)
            stand_in.advertising = False
            stand_in.call(stand_in.drop, device, 3.0)
            await eventually(lambda: taken.status.reconnects)
    (gap,) = [event for event in taken.events if event.kind == "gap"]
    assert gap.text == "link down"
    assert gap.duration_s > 3


async def test_pairing():
    asked, told, refused = devices = [fake.H10(number, paired=False) for number in (1, 2, 3)]
    tables = asked.settings, {**told.settings, "pair": True}, {**refused.settings, "pair": False}
    with bluez(devices):
        async with running(*tables) as taken:
            await all_up(*taken[:2])
            await eventually(lambda: "FB005C81 needs pairing" in taken[2].status.detail)
    assert asked.connections == told.connections == 1
    assert [device.keys for device in devices] == [{"hci0"}, {"hci0"}, set()]


@pytest.mark.parametrize(
    ("capacity", "refusal", "expected"),
    [(5, "le-connection-refused", "may be full"), (1, "Connection limit exceeded", "is full")],
)
async def test_a_full_adapter_is_named(capacity, refusal, expected):
    devices = [fake.Oximeter(number) for number in range(capacity + 1)]
    with bluez(devices, {"hci0": Adapter(capacity=capacity, refusal=refusal)}):
        async with running(*(device.settings for device in devices)) as taken:
            await eventually(lambda: any(expected in item.status.detail for item in taken))
            await eventually(lambda: sum(item.status.link == "up" for item in taken) == capacity)


async def test_links_that_an_adapter_refuses_go_to_another():
    devices = [fake.Oximeter(number) for number in range(8)]
    adapters = {"hci0": Adapter(capacity=5), "hci1": Adapter(capacity=3)}
    with bluez(devices, adapters) as stand_in:
        async with running(*(device.settings for device in devices)) as taken:
            await all_up(*taken)
            assert sorted(map(stand_in.adapter_of, devices)) == ["hci0"] * 5 + ["hci1"] * 3
            await eventually(lambda: not any(adapter.scanning for adapter in adapters.values()))
    assert [adapter.overlaps for adapter in adapters.values()] == [0, 0]


async def test_a_link_left_by_a_killed_gateway_is_taken_over():
    device = fake.Oximeter()
    with bluez([device]) as stand_in:
        async with running(device.settings) as (first,):
            await all_up(first)
            assert device.address in stand_in.links  # so it does not advertise
            async with running(device.settings) as (second,):
                await all_up(second)


async def test_bluetooth_off_is_named_and_outlasted():
    device = fake.Oximeter()
    with bluez([device], {"hci0": Adapter(powered=False)}) as stand_in:
        async with running(device.settings) as (taken,):
            await eventually(lambda: "turned off" in taken.status.detail)
            stand_in.call(stand_in.power, "hci0", True)
            await all_up(taken)


async def test_no_service_no_adapter_and_no_permission(monkeypatch, tmp_path):
    table = fake.Strap().settings
    monkeypatch.setenv("DBUS_SYSTEM_BUS_ADDRESS", f"unix:path={tmp_path}/none")
    assert "service is not running" in await detail_of(table)
    with private_bus():
        assert "service is not running" in await detail_of(table)
    with bluez(adapters={}):
        assert "No Bluetooth adapter was found" in await detail_of(table)
    with bluez():
        assert "no Bluetooth adapter hci7" in await detail_of(table, adapters=["hci7"])
    with bluez(rules='<deny send_destination="org.bluez"/>'):
        assert "No permission" in await detail_of(table)


async def test_a_device_at_fault_is_named():
    narrow, strap = fake.H10(1, mtu=23), fake.Strap(2)
    tables = [narrow.settings, {**strap.settings, "profile": "berrymed"}, fake.Strap(3).settings]
    with bluez([narrow, strap]):
        details = await asyncio.gather(*map(detail_of, tables))
    assert "MTU (23) is too small" in details[0]
    assert "lacks the service" in details[1]
    assert "not found" in details[2]


async def test_a_movesense_is_restarted_if_stuck_and_tells_a_core_the_heart_rate():
    chest, sensor = fake.Movesense(1, stuck=[2]), fake.Core(2)
    table = {**chest.settings, "streams": ["ecg", "acc", "heart_rate", "temperature"]}
    with bluez([chest, sensor]):
        async with running(table, sensor.settings) as (taken, warmth):
            await eventually(lambda: sensor.heart_rate == 120 and "acc_z" in taken.blocks)
            await eventually(lambda: "/Meas/Temp: the device answers 404" in taken.status.detail)
    assert (chest.running, sensor.heart_rate) == ({}, None)
    assert chest.commands[:4] == [(1, 1), (1, 2), (2, 2), (1, 2)]
    assert taken.values("acc_z") == chest.sent["acc_z"]
    assert not taken.gaps("acc_z") + taken.gaps("ecg") + taken.packets
    assert "heart_rate" not in warmth.blocks


async def test_the_stand_in_is_as_unkind_as_bluez():
    """With bleak alone, so that the tests which rest on it cannot pass by its kindness."""
    device, callbacks, packets = fake.Oximeter(paired=False), [], []
    with bluez([device]) as stand_in:
        async with BleakScanner(lambda found, advert: callbacks.append(found)):
            await eventually(lambda: callbacks)
            with pytest.raises(BleakError, match="AuthenticationFailed"):
                await BleakClient(callbacks[0], pair=True).connect()
            device.needs_bond = False
            async with BleakClient(callbacks[0]) as first, BleakClient(callbacks[0]) as second:
                await second.start_notify(device.characteristics[0], lambda *_: None)
                await first.start_notify(device.characteristics[0], lambda _, p: packets.append(p))
                await eventually(lambda: len(packets) >= 3)
                assert packets[0] == packets[1] != packets[2]
                before = len(callbacks)
                stand_in.call(stand_in.drop, device, 600)
                await eventually(lambda: len(callbacks) > before and not first.is_connected)
            with pytest.raises(TimeoutError):
                await BleakClient(callbacks[0], timeout=0.3).connect()
