"""A Movesense Flash: once through unpatched bleak and a real gateway, and then on bad days."""

import asyncio
import random

import numpy as np
import pytest

from benchmarks.fuzz.movesense import check_day
from bus.messages.records import GAP_PERIODS, NS
from gateway.clocks import host_clock, stream_clock
from gateway.devices import movesense
from gateway.links import pairing
from gateway.memory.movesense import download, flash, logger
from gateway.worn import device_source
from tests.support.bluez import bluez
from tests.support.filling import site, status_of
from tests.support.live import eventually
from tests.support.movesense_day import Day, in_haste
from tests.support.movesense_flash import ECG, TIME, MovesenseFlash


async def test_two_minutes_away_are_filled_through_a_drop_and_a_kill(tmp_path, monkeypatch, caplog):
    for module, name, value in [
        (stream_clock, "WARM_UP_S", 0.2),
        (pairing, "EARLY_DROP_S", 0.0),
        (logger, "BUSY_S", 0.01),
        (flash, "TAIL_S", 0.0),
        (device_source, "LONGEST_RETRY_S", 0.1),
        (device_source, "FIRST_RETRY_S", 0.1),
        (host_clock, "_origin_ns", host_clock._origin_ns),
    ]:
        monkeypatch.setattr(module, name, value)
    sensor = MovesenseFlash(streams=["ecg", "acc"])
    vars(sensor).update(reboot_s=0.1, bytes_per_s=400_000, page=64)
    sensor.loses_answer = lambda opcode, count: (opcode, count) == (logger.FETCH, 1)
    with bluez([sensor]) as stand_in:
        async with site(tmp_path) as place:
            async with place.gateway(kill=True, A=[sensor.settings]) as gateway:
                await eventually(lambda: place.values("A", "ecg") and place.values("A", "acc_x"))
                stand_in.call(stand_in.drop, sensor, 1000)
                await eventually(lambda: status_of(gateway, "A").link == "down")
                host_clock.move_past(host_clock.now_ns() + 120 * NS)
                sensor.skip(120)
                sensor.in_range = True
                await eventually(lambda: status_of(gateway, "A").link == "up")
                await asyncio.sleep(0.3)
                back_ns = host_clock.now_ns()
                await place.ask(action="fetch", subject="A")
                await eventually(lambda: sensor.pieces > 200)
                stand_in.call(stand_in.drop, sensor)
                await eventually(lambda: len(place.values("A", "ecg", filled=[True])) > 10_000)
                place.confirms = False
            async with place.gateway(A=[sensor.settings]) as gateway:
                await eventually(lambda: "confirm" in status_of(gateway, "A").memory.detail)
                assert not sensor.sent_of(logger.ERASE)
                place.confirms = True
    for channel, rate_hz in {"ecg": 200, "acc_x": 52, "acc_y": 52, "acc_z": 52}.items():
        times, values = place.samples("A", channel)
        kept, measured = values[times < back_ns].tolist(), sensor.measured[channel]
        assert any(measured[at : at + len(kept)] == kept for at in range(1000)), channel
        assert len(place.values("A", channel, filled=[True])) > 120 * rate_hz
        steps = np.diff(times[times < back_ns])
        assert 0 < steps.min() <= steps.max() < GAP_PERIODS * NS / rate_hz
    assert (sensor.faults, sensor.logging) == ([], None)
    assert sensor.sent_of(logger.ERASE) and "not made" not in caplog.text
    assert not place.packets("A")
    assert not place.events("A", "warning", "saved", "skipped")


def hastily(test):
    """The test gets a day whose device streams ECG once it is started, and no time is waited."""

    def run(tmp_path):
        async def story():
            day = Day(MovesenseFlash(streams=["ecg"]), tmp_path)
            day.sensor.loses_answer = lambda opcode, count: False
            await test(day, day.sensor)
            await day.end()
            assert not (day.sensor.faults or day.unconfirmed_erasures or day.packets)
            assert all(data[1] <= movesense.REBOOT_TAG for data in day.captured)

        in_haste(story)

    return run


async def with_a_gap(day, **start):
    """Returns a time after it."""
    await day.start(**start)
    await asyncio.sleep(3)
    await day.away(3)
    await asyncio.sleep(3)
    return host_clock.now_ns()


@hastily
async def test_all_that_is_streamed_comes_back_though_answers_and_pieces_are_lost(day, sensor):
    sensor.streams, sensor.tires = list(movesense.PATHS), False
    sensor.loses_answer = lambda opcode, count: count == 1
    sensor.loses_piece = lambda count: count in (30, 31, 150)
    await day.start()
    await asyncio.sleep(8)
    for seconds in (5, 2.2, 3.3):
        await asyncio.sleep(4)
        await day.away(seconds)
    await asyncio.sleep(5)
    back_ns = host_clock.now_ns()
    await day.fetch()
    for channel in ("ecg", "acc_x", "beat_interval", "heart_rate", "temperature"):
        assert day.is_whole(channel, back_ns), channel
        assert len(day.filled[channel]) >= 20
    assert day.filled["heart_rate"][0][0] - day.filled["beat_interval"][0][0] > NS / 4
    assert (sensor.logs, sensor.reboots, day.told("warning", "skipped")) == ({}, 0, [])


@hastily
async def test_with_nothing_missing_it_is_only_erased_and_then_logs_again(day, sensor):
    await day.start()
    await asyncio.sleep(3)
    await day.fetch(last=False)
    await asyncio.sleep(1)
    assert (len(sensor.sent_of(logger.ERASE)), sensor.sent_of(logger.FETCH)) == (1, [])
    assert (sensor.reboots, sensor.paths, bool(sensor.logging)) == (0, [TIME, ECG], True)


@hastily
async def test_an_unflushed_tail_and_a_tired_logger_cost_a_reboot_each(day, sensor):
    sensor.page = 1 << 20
    back_ns = await with_a_gap(day)
    await day.fetch(last=False)
    assert day.is_whole("ecg", back_ns)
    assert (sensor.reboots, len(sensor.sent_of(logger.ERASE))) == (2, 2)


@hastily
async def test_a_last_fetch_makes_no_gap_and_the_next_start_erases(day, sensor):
    await with_a_gap(day)
    await day.fetch()
    assert day.is_whole("ecg", host_clock.now_ns())
    assert (sensor.reboots, day.told("down")[1:], list(sensor.logs)) == (0, [], [1])
    for restarts in (False, True):
        await day.end()
        if restarts:
            sensor._boot(sensor._now_s())  # which flushes its log
        spent, downs = sensor.logs[1], len(day.told("down"))
        await day.start(new_wearer=True)
        await asyncio.sleep(12)
        assert list(sensor.logs.values()) == [sensor.logging] != [spent]
        assert (sensor.reboots, len(day.told("down")), day.saved()) == (1, downs, [])
        await day.away(3)
        await asyncio.sleep(3)
        await day.fetch()


@hastily
async def test_anothers_log_in_the_place_of_a_spent_one_is_saved(day, sensor):
    await with_a_gap(day)
    await day.fetch()
    await day.end()
    sensor.restart()
    sensor.logs.clear()
    left = sensor.hold_log(seconds=60)
    await day.start(new_wearer=True)
    await asyncio.sleep(3)
    await day.fetch()
    assert day.saved() == [left]


@hastily
async def test_a_fetch_survives_notifications_that_come_twice(day, sensor):
    day.garble, sensor.tires = lambda data: [data, data], False
    sensor.streams, sensor.loses_piece = ["ecg", "acc", "heart_rate"], lambda count: count == 9
    await day.start()
    await asyncio.sleep(5)
    await day.away(3)
    await asyncio.sleep(5)
    await day.fetch()
    for channel in ("ecg", "acc_x", "beat_interval"):
        assert day.filled[channel] and day.is_whole(channel, host_clock.now_ns()), channel
    assert (sensor.logs, day.told("warning", "skipped")) == ({}, [])


@hastily
async def test_both_logs_around_a_restart_are_used(day, sensor):
    sensor.tires = False
    await day.start()
    await asyncio.sleep(3)
    asyncio.get_running_loop().call_later(4, sensor.restart)
    await day.away(8)
    await asyncio.sleep(3)
    await day.away(3)
    await asyncio.sleep(3)
    await day.fetch()
    assert (np.diff(day.values("ecg")) > 0).all()
    assert len(day.filled["ecg"]) > 200 * (3 + 2.5)
    assert (sensor.logs, day.saved(), len(set(sensor.sent_of(logger.FETCH)))) == ({}, [], 2)


@hastily
async def test_nothing_is_erased_unless_the_recorder_confirms(day, sensor):
    sensor.tires = False
    await with_a_gap(day)
    day.confirms = False
    await day.fetch(last=False)
    assert "has not confirmed" in day.told("warning")[0]
    assert not sensor.sent_of(logger.ERASE)
    day.confirms = True
    await day.fetch()
    assert (sensor.logs, len(sensor.sent_of(logger.FETCH)), day.saved()) == ({}, 1, [])


@hastily
async def test_a_small_log_of_anothers_is_saved_before_erasing(day, sensor):
    left = sensor.hold_log()
    back_ns = await with_a_gap(day)
    await day.fetch(last=False)
    assert day.is_whole("ecg", back_ns)
    assert (list(sensor.logs.values()), day.saved()) == ([sensor.logging], [left])


@hastily
async def test_many_logs_of_others_are_left_alone_until_it_is_full(day, sensor):
    sensor.tires, others = False, [sensor.hold_log() for _ in range(6)]
    back_ns = await with_a_gap(day)
    await day.fetch(last=False)
    assert day.is_whole("ecg", back_ns)
    assert (min(sensor.sent_of(logger.FETCH))[0], len(sensor.logs)) == (7, 7)
    sensor.capacity = 10_000
    await day.away(1)
    await asyncio.sleep(3)
    assert "pack fetch" in day.told("warning")[0]
    await day.fetch(last=False)
    await asyncio.sleep(1)
    assert day.saved()[:6] == others
    assert list(sensor.logs.values()) == [sensor.logging]


@hastily
async def test_a_log_that_another_program_began_meanwhile_is_left_running(day, sensor):
    await day.start()
    await asyncio.sleep(3)
    asyncio.get_running_loop().call_later(1, sensor.restart)
    asyncio.get_running_loop().call_later(2, sensor.start_log, [ECG])
    await day.away(3)
    await asyncio.sleep(3)
    await day.fetch()
    assert "did not start" in day.told("warning")[0]
    assert (sensor.logging, sensor.sent_of(logger.SET_STATE)) == (sensor.logs[2], [b"\3"])


@hastily
async def test_anothers_log_under_our_id_fills_nothing_and_is_saved(day, sensor):
    await day.start()
    await asyncio.sleep(3)
    sensor.restart()
    sensor.logs.clear()
    left = sensor.hold_log()
    await day.away(3)
    await asyncio.sleep(3)
    await day.fetch()
    assert day.saved() == [left]
    assert len(day.filled["ecg"]) < 100


@hastily
async def test_an_earlier_wearers_log_is_stopped_and_saved_not_mixed_in(day, sensor):
    sensor.appends = False
    await with_a_gap(day)
    await day.start(new_wearer=True)
    await asyncio.sleep(3)
    earlier = sensor.logs[1].data
    assert sensor.logging is sensor.logs[2]
    await day.fetch()
    assert (day.saved(), dict(day.filled), day.told("warning")) == ([earlier], {}, [])


@hastily
async def test_a_log_whose_holes_were_given_up_is_not_erased_unsaved(day, sensor):
    sensor.tires = sensor.appends = False
    await day.start()
    await asyncio.sleep(3)
    sensor.in_range = False
    day.drop()
    await asyncio.sleep(1)
    day.fetcher.fetch(last=True)
    day.fetcher.skip()
    sensor.in_range = True
    day.fetcher.carry_on()
    await asyncio.sleep(3)
    unfetched = sensor.logs[1].data
    await day.fetch()
    assert day.saved() == [unfetched]


@hastily
async def test_a_download_that_never_arrives_fails_and_erases_nothing(day, sensor):
    sensor.tires, sensor.streams = False, ["temperature"]
    sensor.loses_piece = lambda count: True
    await with_a_gap(day)
    await day.fetch()
    assert "keep getting lost" in day.told("skipped")[0]
    assert not sensor.sent_of(logger.ERASE)


@hastily
async def test_a_jam_is_rebooted_away_and_one_that_stays_does_not_loop(day, sensor):
    sensor.jammed = True
    await day.start()
    await asyncio.sleep(20)
    assert (sensor.reboots, bool(sensor.logging), day.told("warning")) == (1, True, [])
    sensor.stop_log()
    sensor._use_memory = lambda *_: 409
    await day.away(1)
    await asyncio.sleep(35)
    assert sensor.reboots == 1 + flash.MAX_REBOOTS
    assert "Restarting did not help" in day.told("warning")[0]
    assert max(day.samples["ecg"])[0] > host_clock.now_ns() - NS


@hastily
async def test_a_model_with_no_logger_costs_one_warning(day, sensor):
    sensor.has_logger = False
    await with_a_gap(day)
    await day.fetch()
    assert ["needs the Flash model" in text for text in day.told("warning", "skipped")] == [True]
    assert max(day.samples["ecg"])[0] > host_clock.now_ns() - NS


@hastily
async def test_a_model_without_flash_keeps_its_log_and_logs_no_more(day, sensor):
    sensor.describes = False
    await with_a_gap(day)
    await day.fetch(last=False)
    await day.away(1)
    await asyncio.sleep(3)
    assert ["Flash model" in text for text in day.told("warning")] == [True]
    assert (len(sensor.logs), sensor.logging, dict(day.filled)) == (1, None, {})


@pytest.mark.parametrize("seed", [1007, 1038])
def test_random_days(tmp_path, seed):
    assert check_day(tmp_path, seed)


def test_a_download_holds_little_and_needs_only_the_lost_pieces_again(monkeypatch):
    monkeypatch.setattr(download, "MAX_HELD_BYTES", 2000)
    data, got, passes = random.Random(0).randbytes(10_000), b"", 0
    pieces = download.Download()
    while not pieces.is_whole:
        pieces.begin_pass()
        for at in range(0, len(data) + 1, 100):
            if (passes, at) not in [(0, 500), (1, 900), (1, 9900)]:
                pieces.add(at, data[at : at + 100])
            got += pieces.take(4096)
        assert len(got) == [500, 9900, 10_000][passes]
        passes += 1
    assert (got, passes) == (data, 3)
    pieces.begin_pass()
    pieces.add(100, bytes(100))
    assert pieces.is_replaced
