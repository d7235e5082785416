"""An H10 that records, through unpatched bleak and a real gateway.

Each test wears several straps at once, since most of its time is spent waiting for heartbeats.
"""

import asyncio

import numpy as np
import pytest

from bus.plumbing.errors import BreathlineError
from gateway.devices import polar
from gateway.memory import beats, fetcher
from gateway.memory.polar import h10, transfer
from gateway.worn.hardware import HardwareSettings
from tests.support.bluez import bluez
from tests.support.filling import site, status_of
from tests.support.h10_memory import GET, START, STOP, RecordingH10, sample_file
from tests.support.live import eventually


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    monkeypatch.setattr(h10, "YOUNG_S", 1.5)
    monkeypatch.setattr(RecordingH10, "fragile_s", 1.5)
    monkeypatch.setattr(RecordingH10, "period_s", 0.25)
    monkeypatch.setattr(RecordingH10, "pause_s", 0.0)
    monkeypatch.setattr(beats, "CLEAR_STEPS", 8)
    monkeypatch.setattr(fetcher, "RETRY_S", 0.05)
    for name, value in {"QUIET_S": 0.005, "DRAIN_S": 0.1, "BUSY_S": 0.01}.items():
        monkeypatch.setattr(transfer, name, value)


def strap(number, **options):
    return RecordingH10(number, mean_ms=230, step_ms=40, **options)


def packs_of(straps, **settings):
    return {
        name: [{**one.settings, "streams": ["heart_rate"], **settings}]
        for name, one in straps.items()
    }


def has_beats(place, names, count=10):
    return eventually(lambda: all(len(place.values(n, "beat_interval")) > count for n in names))


def assert_unbroken(values, device):
    """They are what it measured, with none left out and none twice."""
    windows = np.lib.stride_tricks.sliding_window_view(device.measured_ms(), len(values))
    assert (np.abs(windows - values) < 1).all(axis=1).any()


async def test_a_strap_that_was_away_has_the_intervals_of_one_that_stayed(tmp_path, monkeypatch):
    away, cut = strap(1), strap(2, mtu=23)
    straps = {"A": away, "B": cut}
    packs = packs_of({"B": cut}) | {"A": [away.settings]}
    away.other_subscribers, away.refusals = 1, {GET: [202, 106]}
    cut.run_packets, cut.pause_s = 2, 0.05
    with bluez(straps.values()) as stand_in:

        def loses(count):
            if count == 3:
                stand_in.call(stand_in.drop, cut)
            return count == 1

        cut.loses = loses
        async with site(tmp_path) as place:
            async with place.gateway(kill=True, **packs):
                await has_beats(place, straps)
                for device in straps.values():
                    stand_in.call(stand_in.drop, device, 1.0)
                await eventually(lambda: all(place.events(name, "down") for name in straps))
                place.confirms = False
                for name in straps:
                    assert (await place.ask(action="remove", subject=name)).pending
                await eventually(lambda: all(STOP in one.requests for one in straps.values()))
                # Nothing records from here on, so later holes are not worth waiting for.
                monkeypatch.setattr(fetcher, "SETTLE_S", 0)
                await eventually(lambda: all(place.packets(name) for name in straps))
                await asyncio.sleep(0.2)
                assert away.slot.file and cut.slot.file
                files = {name: device.slot.file for name, device in straps.items()}
            place.confirms = True
            async with place.gateway(**packs):
                await eventually(lambda: all(place.events(name, "out") for name in straps))
    for name, device in straps.items():
        device.check()
        assert device.slot is None and device.requests.count(START) == 1
        assert [packet.data for packet in place.packets(name)] == [files[name]]
        filled_ns, _ = place.samples(name, "beat_interval", filled=[True])
        times, values = place.samples(name, "beat_interval")
        assert len(filled_ns) > 3
        assert_unbroken(values[: times.searchsorted(filled_ns[-1]) + 6], device)
        assert not place.events(name, "warning")
    assert place.values("A", "ecg") and not place.values("A", "ecg", filled=[True])
    assert not list(tmp_path.rglob("*.BPB"))


async def test_others_recordings_are_saved_first_and_refusals_cost_one_warning(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(h10, "MOST_CUTS", 1)
    monkeypatch.setattr(fetcher, "AWAY_S", 0.3)
    monkeypatch.setattr(RecordingH10, "off_strap_s", 0.0)
    straps = {name: strap(number) for number, name in enumerate("ABCDEFGH")}
    yesterdays = sample_file([980, 1000, 500])
    straps["A"].hold("Nacht ü".encode(), file=yesterdays)
    straps["B"].hold(b"1")
    straps["C"].hold(b"1", file=yesterdays)
    straps["C"].refusals = {GET: [106]}
    straps["D"].refusals = {START: [209]}
    straps["E"].hold(b"1", file=b"")
    straps["E"].bricked = True
    straps["F"].characteristics = polar.heart_rate.MEASUREMENT, polar.CONTROL, polar.DATA
    straps["G"].keys = {"hci0"}
    straps["H"].can_pair = False
    words = {"C": "error 106", "D": "battery", "E": "factory", "F": "firmware"}
    words |= {"G": "bluetoothctl trust", "H": "can be paired", "B": "did not start"}
    with bluez(straps.values(), bonds=[("hci0", straps["G"])]) as stand_in:
        async with site(tmp_path) as place, place.gateway(**packs_of(straps)) as gateway:
            await has_beats(place, "B", 1)
            assert STOP not in straps["B"].requests  # the streams have not waited
            await has_beats(place, straps, 1)
            await eventually(lambda: status_of(gateway, "B").memory.state == "recording")
            assert status_of(gateway, "D").memory.state == "off"
            await eventually(lambda: status_of(gateway, "A").memory.state == "recording")
            stand_in.call(straps["A"].take_off)
            await eventually(lambda: place.events("A", "down"))
    assert "not worn" in place.events("A", "skipped")[0].text and straps["A"].slot
    for name, word in words.items():
        warnings = [e.text for e in place.events(name, "warning") if "too young" not in e.text]
        assert len(warnings) == 1 and word in warnings[0], name
        assert not place.events(name, "skipped")
    saved = sorted(path.read_bytes() for path in tmp_path.rglob("*.BPB"))
    assert len(saved) == 2 and yesterdays in saved
    assert straps["C"].slot.file == yesterdays
    assert not any(place.packets(name) for name in straps)
    assert not any(device.faults for device in straps.values())
    assert [name for name, device in straps.items() if device.bricked] == ["E"]


def test_stored_intervals_need_live_ones():
    with pytest.raises(BreathlineError, match="add 'heart_rate'"):
        HardwareSettings.checked({**strap(1).settings, "streams": ["ecg"]}, "device")
