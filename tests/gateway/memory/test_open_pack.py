"""A pack that resends, through unpatched bleak and a real gateway."""

import numpy as np
import pytest

from bus.messages.records import GAP_PERIODS
from bus.messages.roster import RosterChange
from gateway.clocks import stream_clock
from gateway.memory import fetcher, open_pack
from tests.support.bluez import bluez
from tests.support.filling import site, status_of
from tests.support.live import eventually
from tests.support.peripherals import OpenPack
from tests.support.resending_pack import ResendingPack


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    monkeypatch.setattr(stream_clock, "WARM_UP_S", 0.3)
    monkeypatch.setattr(open_pack, "ANSWER_S", 1.0)


def assert_as_if_it_had_stayed(place, subject):
    times, values = place.samples(subject, "ppg")
    assert (np.diff(values) == 1).all()
    assert 0 < np.diff(times).min() <= np.diff(times).max() < GAP_PERIODS * 10**7
    assert (np.diff(place.values(subject, "temperature")) == 1).all()
    assert len(place.values(subject, "ppg", filled=[True])) > 100


async def test_gaps_are_filled_once_through_lost_packets_a_drop_and_a_kill(tmp_path):
    pack, old = ResendingPack(), OpenPack(2)
    pack.loses, pack.pause_s = lambda number: number in (1, 9, 20), 0.05
    pack.other_subscribers = 1
    packs = {"A": [pack.settings], "B": [{**old.settings, "stored": True}]}
    with bluez([pack, old]) as stand_in:
        async with site(tmp_path) as place:
            async with place.gateway(kill=True, **packs):
                await eventually(lambda: place.values("A", "ppg") and place.values("B", "ppg"))
                stand_in.call(stand_in.drop, pack, 2.0)
                await eventually(lambda: place.values("A", "ppg", filled=[True]))
            async with place.gateway(**packs):
                asked = len(pack.requests)
                await eventually(lambda: len(pack.requests) > asked)
                stand_in.call(stand_in.drop, pack)
                await eventually(lambda: len(place.events("A", "down")) == 2)
    assert_as_if_it_had_stayed(place, "A")
    assert "Filled" in place.events("A", "filled")[-1].text
    assert "cannot resend" in place.events("B", "warning")[0].text
    assert not place.values("B", "ppg", filled=[True])


async def test_a_hand_on_waits_for_the_fetch_through_a_kill_and_others_can_be_skipped(
    tmp_path, monkeypatch
):
    devices = {name: ResendingPack(number) for number, name in enumerate("ABC")}
    packs = {name: [device.settings] for name, device in devices.items()}
    move = RosterChange(action="move", subject="A", to="Z")
    with bluez(devices.values()) as stand_in:
        async with site(tmp_path) as place:
            async with place.gateway(kill=True, **packs) as gateway:
                await eventually(lambda: all(place.values(name, "ppg") for name in packs))
                assert "Nothing is missing" in (await place.ask(action="fetch", subject="A")).text
                assert (await place.ask(action="skip", subject="A")).outcome == "refused"
                for device in devices.values():
                    stand_in.call(stand_in.drop, device, 1000)
                await eventually(lambda: status_of(gateway, "C").memory.missing_s > 1.5)
                assert (await place.ask(move)).pending
                assert "come into range" in status_of(gateway, "A").memory.detail
                clash = await place.ask(action="move", subject="B", to="Z")
                assert "pack skip A" in clash.text
                leaving = RosterChange(action="remove", subject="B")
                assert (await place.ask(leaving)).pending
                assert "s stay in the archive" in (await place.ask(action="skip", subject="B")).text
                await eventually(lambda: place.events("B", "out"))
                assert "signed out" in (last := await place.ask(leaving)).text
                assert "skipped" in last.text and not last.pending
                assert not place.events("A", "out")
            devices["A"].in_range = True
            async with place.gateway(**packs) as gateway:
                await eventually(lambda: place.values("Z", "ppg"))
                assert "Filled" in (await place.ask(move)).text
                monkeypatch.setattr(fetcher, "AWAY_S", 0.3)
    assert_as_if_it_had_stayed(place, "A")
    assert not place.values("Z", "ppg", filled=[True])
    assert "out of reach" in place.events("C", "skipped")[0].text
