"""What real devices and BlueZ do on a first day, through unpatched bleak, with default settings.

The waits are real, so all cases share one run.
"""

import asyncio
import time

import numpy as np
import pytest

from bus.messages.records import NS
from gateway.devices import thermometer
from gateway.worn.hardware import Hardware
from tests.support import peripherals as fake
from tests.support.bluez import Adapter, bluez
from tests.support.live import all_up, eventually, worn

CASES = []


def case(*kinds, **traits):
    """A coroutine that gets the stand-in, the `Hardware`, and devices with these traits."""

    def add(check):
        CASES.append((check, kinds, traits))
        return check

    return add


def ecg_for(taken, seconds):
    return eventually(lambda: sum(map(len, taken.blocks.get("ecg", ()))) > 130 * seconds, 90)


@case(fake.H10, needs_bond=True, hangs_up_s=1.0, discovery_s=1.5)
@case(fake.H10, needs_bond=True, hangs_up_s=1.0)
@case(fake.H10, hangs_up_s=1.0)
async def a_new_h10_is_paired_and_no_stranger_is(stand_in, hardware, device):
    async with worn(hardware, device.settings) as (taken,):
        await ecg_for(taken, 4)
        assert len(device.keys) == 1
        assert device.connections <= 3
        assert await stand_in.agent_accepts(device)
        assert await stand_in.agent_accepts(fake.H10(255)) is False


@case(fake.H10, hangs_up_s=1.0, discovery_s=1.5)
async def one_that_may_not_pair_says_what_it_needs(stand_in, hardware, device):
    async with worn(hardware, {**device.settings, "pair": False}) as (taken,):
        await eventually(lambda: "remove `pair = false`" in taken.status.detail)
        assert await stand_in.agent_accepts(device) is False


@case(fake.Oximeter, can_pair=False, hangs_up_s=0.2, discovery_s=0.5)
async def a_weak_link_to_one_that_cannot_pair_recovers(stand_in, hardware, device):
    async with worn(hardware, device.settings) as (taken,):
        await eventually(lambda: "Pairing failed" in taken.status.detail)
        device.hangs_up_s = None
        await all_up(taken)


@case(fake.H10, needs_bond=True)
async def a_bond_keeps_its_adapter_and_a_stale_one_is_named(stand_in, hardware, device):
    async with worn(hardware, device.settings) as (taken,):
        await ecg_for(taken, 1)
        home = stand_in.adapter_of(device)
        for count in (1, 2, 3):
            stand_in.call(stand_in.drop, device)
            await eventually(lambda count=count: taken.status.reconnects == count)
            assert device.keys == {stand_in.adapter_of(device)} == {home}
        device.keys.clear()
        stand_in.call(stand_in.drop, device)
        await eventually(lambda: f"`bluetoothctl remove {device.address}`" in taken.status.detail)
        stand_in.call(stand_in.remove_bond, home, device)
        await all_up(taken)


@case(fake.H10, deaf_s=27)
@case(fake.H10, warming_s=27)
async def a_slow_start_is_awaited_with_heart_rate_meanwhile(stand_in, hardware, device):
    async with worn(hardware, device.settings) as (taken,):
        await eventually(lambda: len(taken.values("heart_rate")) >= 10)
        assert (taken.status.starting, "ecg" in taken.blocks) == (True, False)
        assert "Starting ACC and ECG" in taken.status.detail
        await ecg_for(taken, 1)
        await eventually(lambda: not taken.status.starting)
    assert (device.connections, taken.states("link"), taken.late) == (1, ["up"], 0)
    assert taken.values("ecg") == device.sent["ecg"]


@case(fake.H10, other_subscribers=1)
@case(fake.Movesense, other_subscribers=1)
@case(fake.BerryMed, other_subscribers=1)
@case(fake.Pc60fw, other_subscribers=1)
@case(fake.Strap, other_subscribers=1)
async def doubled_packets_are_stored_once(stand_in, hardware, device):
    async with worn(hardware, device.settings) as (taken,):
        await eventually(lambda: "Every packet comes twice" in taken.status.detail)
        await eventually(lambda: min(map(len, device.sent.values())) > 3)
    for channel, sent in device.sent.items():
        assert taken.values(channel) == sent, (device.profile, channel)


@case(fake.H10, lag_s=lambda age_s: 7.0 * (age_s > 8))
@case(fake.H10, lag_s=lambda age_s: 7.0 * (8 < age_s < 17))
@case(fake.H10, lag_s=lambda age_s: 0.05 * max(age_s - 3, 0))
async def a_lag_makes_no_gap_and_moves_no_time(stand_in, hardware, device):
    async with worn(hardware, device.settings) as (taken,):
        await eventually(lambda: "s late" in taken.status.detail)
        await ecg_for(taken, 20)
    assert (taken.states("link"), taken.gaps("ecg"), taken.gaps("acc_x")) == (["up"], [], [])
    assert "lag" in taken.states("clock")
    assert taken.late == 0
    times_s = taken.times("ecg") / NS
    errors_s = times_s - np.arange(len(times_s)) / 130
    assert np.ptp(errors_s[5 * 130 :]) < 0.050  # before, a busy machine's own delays settle


@case(fake.Verity, recording=frozenset({1}))
@case(fake.Verity, recording=frozenset({2}))
@case(fake.Verity, recording=frozenset({2}), status_reply=12)
async def another_programs_recording_is_left_running(stand_in, hardware, device):
    before = device.recording
    async with worn(hardware, device.settings) as (taken,):
        await eventually(lambda: "recording" in taken.status.detail)
        await eventually(lambda: "ppg" in taken.blocks or device.connections > 1)
    assert device.recording == before


@case(fake.Verity, running={1: None})
@case(fake.Verity, running={1: None}, status_reply=1)
async def a_verity_that_was_left_streaming_is_restarted(stand_in, hardware, device):
    async with worn(hardware, device.settings) as (taken,):
        await eventually(lambda: "ppg" in taken.blocks and "acc_x" in taken.blocks)
    assert [measurement for opcode, measurement in device.commands if opcode == 3] == [1, 1, 2]


@case(fake.Movesense, jammed=True)
async def a_jammed_movesense_is_rebooted_once(stand_in, hardware, device):
    async with worn(hardware, device.settings) as (taken,):
        await ecg_for(taken, 1)
    assert [opcode for opcode, _ in device.commands].count(7) == 1


@case(fake.Core, heart_rate=150)
async def a_core_that_was_told_nothing_still_forgets_an_old_heart_rate(stand_in, hardware, device):
    async with worn(hardware, device.settings) as (taken,):
        await all_up(taken)
    assert device.heart_rate is None


@case(fake.Thermometer, values={thermometer.SITE: b"\5"})
async def a_pill_that_names_its_site_once_gives_core_temperature(stand_in, hardware, device):
    async with worn(hardware, device.settings) as (taken,):
        await eventually(lambda: taken.blocks)
    assert list(taken.blocks) == ["core_temperature"]


@case(*[fake.Thermometer] * 8)
async def seven_absent_packs_do_not_keep_out_the_eighth(stand_in, hardware, *devices):
    async with worn(hardware, *({**d.settings, "adapter": "hci2"} for d in devices)) as taken:
        await all_up(*taken)
        for device in devices[1:]:
            stand_in.call(stand_in.drop, device, 600)
        for count in (1, 2, 3):  # as they leave, and then while they are being tried
            left_s = time.monotonic()
            stand_in.call(stand_in.drop, devices[0], 2.0)
            await eventually(lambda count=count: taken[0].status.reconnects == count)
            print(f"back after {time.monotonic() - left_s:.1f} s")
            assert time.monotonic() - left_s < 10
            await eventually(lambda: stand_in.adapters["hci2"].connecting)
        assert all("not found" in item.status.detail for item in taken[1:])


@pytest.mark.timeout(240)
async def test_a_first_day():
    devices, checks = [], []
    for check, kinds, traits in CASES:
        own = [kind(len(devices) + number) for number, kind in enumerate(kinds)]
        for device in own:
            vars(device).update(traits)
        devices += own
        checks.append((check, own))
    adapters = {f"hci{n}": Adapter(capacity=20, filters_duplicates=True) for n in range(3)}
    with bluez(devices, adapters) as stand_in:
        async with Hardware() as hardware, asyncio.TaskGroup() as group:
            for check, own in checks:
                group.create_task(check(stand_in, hardware, *own))
