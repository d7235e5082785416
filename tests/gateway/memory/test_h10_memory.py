"""The H10's memory wired straight to the stand-in, so that it can be cut off at every step."""

import asyncio
import json
import time

import numpy as np
import pytest

from bus.messages.records import NS
from bus.messages.status import MemoryStatus
from gateway.clocks import host_clock
from gateway.devices import polar
from gateway.devices.options import DeviceOptions
from gateway.links.connection import Connection
from gateway.memory import filling
from gateway.memory.memory import Refusal
from gateway.memory.polar import h10, transfer
from gateway.packs.backfill import Delivered
from tests.support.beat_links import wandering
from tests.support.h10_memory import REMOVE, START, STOP, RecordingH10, sample_file

STORED_MS = wandering(np.random.default_rng(0), 90).tolist()
HOLE = [NS, NS + round(sum(STORED_MS[30:61]) * 1e6), STORED_MS[:30], STORED_MS[60:]]


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    monkeypatch.setattr(h10, "YOUNG_S", 0.05)
    monkeypatch.setattr(h10, "_POLL_S", 0.001)
    monkeypatch.setattr(RecordingH10, "fragile_s", 0.05)
    monkeypatch.setattr(RecordingH10, "pause_s", 0.0)
    for name, value in {"QUIET_S": 0.001, "DRAIN_S": 0.05, "BUSY_S": 0, "PACKET_S": 1}.items():
        monkeypatch.setattr(transfer, name, value)


class Pack(Connection):
    """A link, an outbox and a recorder. The gateway is killed at write number `fatal`."""

    def __init__(self, folder, device=None, fatal=None):
        super().__init__(lambda source, data: self.memory.receive(source, data))
        self.device = device or RecordingH10()
        self.device.notify, self.device.spawn = self.deliver, asyncio.create_task
        self.device.edit = lambda _: sample_file(STORED_MS)
        self.folder, self.fatal, self.writes, self.confirms = folder, fatal, 0, True
        self.state, self.batches = {}, []
        self.restart()

    def restart(self):
        self.lost, self.filling = "", filling.Filling("h", MemoryStatus(), self.folder, self.state)
        self.memory = h10.H10Memory(DeviceOptions(), self.filling)

    def lose_beats(self):
        self.state["beats"] = {"holes": [HOLE]}
        self.restart()

    def has(self, source):
        return True

    async def subscribe(self, source):
        pass

    read = subscribe

    async def _write(self, source, data):
        self.check()
        self.device.written(source, data)
        self.writes += 1
        if self.writes == self.fatal:
            self.lose("killed")
            self.device.disconnected()
            self.check()

    def step(self):
        self.batches.append(self.filling.take())
        self.state = json.loads(json.dumps(self.filling.dumped()))
        made = len(self.batches)
        self.filling.on_delivered(Delivered(made, made, made * self.confirms))

    async def do(self, exchange):
        """To its end, begun again after a kill."""
        working = asyncio.create_task(getattr(self.memory, exchange)(self))
        try:
            while not (self.lost or working.done()):
                self.step()
                await asyncio.wait([working], timeout=0.01)
        finally:
            working.cancel()
            await asyncio.gather(working, return_exceptions=True)
        if self.lost:
            self.restart()
            await self.do(exchange)
        else:
            self.step()
            working.result()

    def given(self, part):
        return [item for batch in self.batches for item in getattr(batch, part)]


async def test_a_kill_at_any_step_loses_nothing_and_harms_nothing(tmp_path):
    async def day(fatal):
        pack = Pack(tmp_path / str(fatal), fatal=fatal)
        pack.device.hold(b"theirs")
        pack.device.edit = lambda _: b"their beats"
        await pack.do("record")
        pack.device.edit = lambda _: sample_file(STORED_MS)
        pack.lose_beats()
        await pack.do("fetch")
        pack.device.check()
        assert pack.device.slot is None and not pack.state["notes"]
        assert {path.read_bytes() for path in pack.folder.iterdir()} == {b"their beats"}
        assert [block.values.tolist() for block in pack.given("blocks")] == [STORED_MS[30:60]]
        assert [packet.data for packet in pack.given("packets")] == [sample_file(STORED_MS)]
        return pack.writes

    await asyncio.gather(*map(day, range(1, await day(None) + 1)))


async def test_a_quick_hand_on_waits_for_nothing_and_the_next_wearer_gets_their_beats(tmp_path):
    first = Pack(tmp_path)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(h10, "YOUNG_S", 180)
        await first.do("record")
        await first.do("fetch")
    assert STOP not in first.device.requests
    second = Pack(tmp_path, first.device)
    second.lose_beats()
    await second.do("record")
    second.device.check()
    assert len(second.given("blocks")) == 1 and not second.given("packets")
    assert len(list(tmp_path.iterdir())) == 1 and second.device.requests.count(START) == 2


@pytest.mark.parametrize(
    ("name", "date_s", "uptime_s"), [("B0000001", 1e6, 0), ("B0000001", 1e6, -50), ("1", 1e6, 1e6)]
)
async def test_a_doubtful_age_is_counted_anew(tmp_path, name, date_s, uptime_s):
    pack = Pack(tmp_path)
    pack.device.hold(name.encode())
    since = host_clock.now_ns() - int(date_s * NS), time.monotonic() - uptime_s
    pack.filling.notes["running"] = [name, *since]
    await pack.do("record")
    assert STOP in pack.device.requests
    pack.device.check()


async def test_what_cannot_be_saved_or_confirmed_is_not_erased(tmp_path, monkeypatch):
    monkeypatch.setattr(filling, "PATIENCE_S", 0.1)
    (tmp_path / "file").touch()
    blocked, unconfirmed = Pack(tmp_path / "file"), Pack(tmp_path)
    blocked.device.hold(b"1", file=b"theirs")
    with pytest.raises(Refusal, match="left alone"):
        await blocked.do("record")
    await unconfirmed.do("record")
    unconfirmed.lose_beats()
    unconfirmed.confirms = False
    await unconfirmed.do("fetch")
    assert "not erased" in unconfirmed.given("events")[-1].text
    assert blocked.device.slot and unconfirmed.device.slot
    unconfirmed.confirms = True
    await unconfirmed.do("record")
    assert unconfirmed.device.slot.file is None and len(unconfirmed.given("packets")) == 1


async def test_a_skipped_download_does_not_confuse_the_next(tmp_path):
    pack = Pack(tmp_path)
    await pack.do("record")
    pack.lose_beats()
    pack.device.mtu, pack.device.run_packets, pack.device.pause_s = 23, 1, 0.01
    fetching = asyncio.create_task(pack.do("fetch"))
    await pack.until(lambda: pack.device.file_packets > 2, 10)
    fetching.cancel()
    await asyncio.wait([fetching])
    pack.restart()
    pack.device.pause_s = 0.0
    await pack.do("fetch")
    pack.device.check()
    assert len(pack.given("blocks")) == 1 and pack.device.slot is None


async def test_with_nothing_missing_it_is_erased_unread_and_nonsense_is_kept_raw(tmp_path):
    whole, garbled = Pack(tmp_path), Pack(tmp_path)
    await asyncio.gather(whole.do("record"), garbled.do("record"))
    garbled.lose_beats()
    garbled.device.edit = lambda _: b"\xff\xff"
    await garbled.do("fetch")
    await whole.do("fetch")
    assert [packet.data for packet in garbled.given("packets")] == [b"\xff\xff"]
    assert garbled.filling.is_wanted and "no readable" in garbled.given("events")[-1].text
    files = [ask[0] for ask in whole.device.requests if isinstance(ask, tuple) and b"." in ask[1]]
    assert files == [REMOVE]
    assert whole.memory.receive(polar.DEVICE_NOTICES, b"\2") and not whole.memory.receive("", b"")
