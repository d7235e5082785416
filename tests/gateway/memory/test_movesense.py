"""A Movesense Flash through unpatched bleak and a real gateway."""

import asyncio
import time

import numpy as np
import pytest

from bus.messages.records import GAP_PERIODS, NS
from gateway.clocks import host_clock, stream_clock
from gateway.devices import movesense
from gateway.memory import fetcher
from gateway.memory.movesense import flash, logger
from gateway.worn import device_source
from tests.support.bluez import bluez
from tests.support.filling import site, status_of
from tests.support.live import eventually
from tests.support.movesense_flash import ECG, TIME, MovesenseFlash

CHANNELS = ("ecg", "acc_x", "acc_y", "acc_z", "beat_interval", "heart_rate", "temperature")


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    for module, name, value in [
        (stream_clock, "WARM_UP_S", 0.3),
        (movesense, "ANSWER_S", 0.3),
        (logger, "ANSWER_S", 0.3),
        (logger, "ERASE_S", 0.3),
        (logger, "BUSY_S", 0.02),
        (fetcher, "RETRY_S", 0.02),
        (flash, "TAIL_S", 0.0),
        (device_source, "LONGEST_RETRY_S", 0.2),
        (device_source, "FIRST_RETRY_S", 0.1),
        (host_clock, "_origin_ns", host_clock._origin_ns),
    ]:
        monkeypatch.setattr(module, name, value)


def device(number=1, streams=("ecg", "acc"), **ways):
    made = MovesenseFlash(number, list(streams))
    vars(made).update({"reboot_s": 0.1, "bytes_per_s": 1e6, "tires": False, "page": 64} | ways)
    return made


def assert_as_if_it_had_stayed(place, subject, sensor, channels, until_ns):
    for channel in channels:
        times, values = place.samples(subject, channel)
        kept, measured = values[times < until_ns].tolist(), sensor.measured[channel]
        firsts = (at for at, value in enumerate(measured) if value == kept[0])
        assert any(measured[at : at + len(kept)] == kept for at in firsts), channel
        assert place.values(subject, channel, filled=[True]), channel
        steps = np.diff(times[times < until_ns])
        longest_ns = {"ecg": GAP_PERIODS * NS / 200, "acc": GAP_PERIODS * NS / 52}
        assert 0 < steps.min() <= steps.max() < longest_ns.get(channel[:3], 1.5 * NS), channel


async def test_two_minutes_away_are_filled_through_a_lost_piece_a_drop_and_a_kill(tmp_path):
    sensor = device(streams=movesense.PATHS, tires=True, bytes_per_s=400_000)
    sensor.loses_piece = lambda count: count == 50
    erased_unconfirmed = []
    with bluez([sensor]) as stand_in:
        async with site(tmp_path) as place:
            sensor.on_erase = lambda: erased_unconfirmed.append(not place.confirms)
            async with place.gateway(kill=True, A=[sensor.settings]) as gateway:
                await eventually(lambda: len(place.values("A", "beat_interval")) > 3)
                stand_in.call(stand_in.drop, sensor, 0.3)
                await eventually(lambda: status_of(gateway, "A").link == "down")
                host_clock.move_past(host_clock.now_ns() + 120 * NS)
                sensor.skip(120)
                await eventually(lambda: status_of(gateway, "A").link == "up")
                back_ns = host_clock.now_ns()
                await place.ask(action="fetch", subject="A")
                await eventually(lambda: sensor.pieces > 300)
                stand_in.call(stand_in.drop, sensor)
                await eventually(lambda: len(place.values("A", "ecg", filled=[True])) > 10_000)
                place.confirms = False
            async with place.gateway(A=[sensor.settings]) as gateway:
                await eventually(lambda: "confirm" in status_of(gateway, "A").memory.detail)
                assert sensor.logs
                place.confirms = True
                await eventually(lambda: place.events("A", "filled"))
    assert_as_if_it_had_stayed(place, "A", sensor, CHANNELS, back_ns + NS)
    assert len(place.values("A", "ecg", filled=[True])) > 120 * 200
    assert (sensor.faults, sensor.logs, sensor.logging) == ([], {}, None)
    assert erased_unconfirmed
    assert not any(erased_unconfirmed)
    assert not place.packets("A")
    assert not place.events("A", "warning", "saved", "skipped")


async def test_bad_days_side_by_side(tmp_path):
    sensors = {
        "stays": device(1),
        "no logger": device(2, has_logger=False),
        "no flash": device(3, describes=False),
        "in use": device(4),
        "small": device(5),
        "many": device(6),
        "restarts": device(7),
        "tail": device(8, page=1 << 20),
    }
    sensors["in use"].start_log([TIME, ECG], time.time_ns() // 1000)
    left = sensors["small"].hold_log()
    others = [sensors["many"].hold_log() for _ in range(6)]
    away = [sensors[name] for name in ("no flash", "small", "many", "restarts", "tail")]
    packs = {name: [sensor.settings] for name, sensor in sensors.items()}
    with bluez(sensors.values()) as stand_in:
        async with site(tmp_path) as place, place.gateway(**packs) as gateway:
            await eventually(lambda: all(place.values(name, "acc_x") for name in packs))
            for sensor in away:
                stand_in.call(stand_in.drop, sensor, 1.0)
            await asyncio.sleep(0.7)
            stand_in.call(sensors["restarts"].restart)
            await eventually(lambda: all(status_of(gateway, n).link == "up" for n in packs))
            back_ns = host_clock.now_ns()
            await eventually(lambda: all(place.samples(n, "ecg")[0][-1] > back_ns for n in packs))
    assert not any(sensor.faults for sensor in sensors.values())
    warnings = {name: [event.text for event in place.events(name, "warning")] for name in packs}
    assert "needs the Flash model" in warnings.pop("no logger").pop()
    assert "did not start" in warnings.pop("in use").pop()
    assert not any(warnings.values())
    assert "Flash model" in place.events("no flash", "skipped")[0].text
    assert sensors["no flash"].logs
    assert sensors["in use"].logging
    assert (sensors["stays"].sent_of(logger.FETCH), sensors["stays"].logs) == ([], {})
    assert [path.read_bytes() for path in tmp_path.rglob("*.sbem")] == [left]
    assert [log.data for log in sensors["many"].logs.values()][:6] == others
    assert min(sensors["many"].sent_of(logger.FETCH)) == b"\7\0\0\0"
    for name in ("small", "many", "tail"):
        assert_as_if_it_had_stayed(place, name, sensors[name], CHANNELS[:4], back_ns)
    assert [name for name in packs if sensors[name].reboots] == ["tail"]
    assert not any(sensors[name].logs for name in ("small", "restarts", "tail"))
    filled = place.values("restarts", "ecg", filled=[True])
    assert len(filled) > 80
    assert (np.diff(place.values("restarts", "ecg")) > 0).all()
    assert not any(place.packets(name) for name in packs)
