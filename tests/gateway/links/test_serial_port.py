"""Hardware sources through a pseudo-terminal."""

import asyncio
import sys

import numpy as np
import pytest

from tests.support.live import eventually, running
from tests.support.peripherals import bluesentry_record, nonin_frame
from tests.support.terminal import terminal

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="it has no pseudo-terminals")


@pytest.fixture
def port(tmp_path):
    with terminal(tmp_path / "port") as opened:
        yield opened


def noisy(frames, damaged):
    """Noise before every 40th frame, and one frame spoilt."""
    random = np.random.default_rng(0)
    for number, frame in enumerate(frames):
        noise = b"" if number % 40 else random.bytes(random.integers(1, 30))
        yield noise + (frame[:2] + b"\xf3" + frame[3:] if number == damaged else frame)


def damage_gaps(taken, name):
    return [gap for gap in taken.gaps(name) if taken.source.gap_cause(*gap) == "damaged packets"]


@pytest.mark.parametrize("data_format", [2, 7])
async def test_nonin_with_noise(port, data_format):
    table = {"profile": "nonin", "address": str(port.path), "data_format": data_format}
    async with running(table) as (taken,):
        await eventually(lambda: port.listen() == bytes([2, 0x70, 2, 2, data_format, 3]))
        frames = (nonin_frame(n, n, data_format) for n in range(226))
        await port.play(noisy(frames, 100), 1 / 75)
        await eventually(lambda: 225 in taken.values("ppg"))
    assert taken.values("ppg") == [n for n in range(226) if n != 100]
    times = taken.times("ppg")
    assert (times[99], times[100]) in damage_gaps(taken, "ppg")
    assert (set(taken.values("spo2")), set(taken.values("heart_rate"))) == ({97}, {140})
    assert taken.packets
    assert all(packet.error for packet in taken.packets)


async def test_a_nonin_that_sends_no_waveform_is_asked_for_one(port):
    async with running({"profile": "nonin", "address": str(port.path)}):
        await eventually(lambda: port.listen() == bytes.fromhex("027002020703"))


async def test_bluesentry_with_noise(port):
    table = {"profile": "bluesentry", "address": str(port.path), "inputs": ["ppg", "ecg"]}
    async with running({**table, "rate_hz": 75}) as (taken,):
        await eventually(lambda: port.listen() == b"!a2d00F0$")
        records = (bluesentry_record((0xFF80 + n) % 0x10000, [n, 2 * n]) for n in range(226))
        await port.play(noisy(records, 100), 1 / 75)
        await eventually(lambda: 225 in taken.values("ppg"))
    assert port.listen().endswith(b"$!")
    assert taken.values("ecg") == [2 * n for n in range(226) if n != 100]
    assert len(taken.gaps("ppg")) == len(damage_gaps(taken, "ppg")) == 1


async def test_an_unplugged_port_is_named_and_opened_again(port):
    table = {"profile": "nonin", "address": str(port.path), "data_format": 2}
    second = [nonin_frame(n, n) for n in range(50)]
    async with running(table) as (taken,):
        await eventually(port.listen)
        await port.play(second, 1 / 75)
        await eventually(lambda: taken.status.link == "up")
        port.unplug()
        await eventually(lambda: "There is no serial port" in taken.status.detail)
        await asyncio.sleep(1)
        port.plug()
        await eventually(lambda: len(port.listen()) == 12)
        await port.play(second, 1 / 75)
        await eventually(lambda: taken.status.link == "up")
        async with running(table) as (rival,):
            await eventually(lambda: "Another program" in rival.status.detail)
    assert taken.states("link") == ["up", "down", "up"]
    assert "link down" in [taken.source.gap_cause(*gap) for gap in taken.gaps("ppg")]
