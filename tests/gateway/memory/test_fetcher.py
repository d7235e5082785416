"""When a memory is started and read, with one that only counts, and in time that does not wait."""

import asyncio
import contextlib
from types import SimpleNamespace

from bus.messages.records import NS
from bus.plumbing.tasks import background
from gateway.clocks import host_clock
from gateway.devices.options import DeviceOptions
from gateway.memory.fetcher import Fetcher
from gateway.memory.holes import Edge, Hole
from gateway.memory.memory import Memory, Refusal
from gateway.memory.table import Kind
from gateway.packs.backfill import Delivered
from gateway.packs.pack import Pack, PackState
from gateway.worn.hardware import Hardware, HardwareSettings
from tests.support.movesense_day import in_haste


def lose_a_second(filling):
    now_ns = host_clock.now_ns()
    filling.holes.holes.append(Hole("ppg", 1, Edge(0, now_ns - NS), Edge(NS, now_ns)))


@contextlib.asynccontextmanager
async def resending(folder, refusals=0, lossy=False):
    """If `lossy`, its link loses something during each fetch."""
    seen = SimpleNamespace(refusals=refusals, fetches=0)

    class Eager(Memory):
        eager = True

        def receive(self, source, data):
            return False

        async def record(self, port):
            seen.filling, seen.refusals = self.filling, seen.refusals - 1
            if seen.refusals >= 0:
                raise Refusal("It is busy.")

        async def fetch(self, port):
            await asyncio.sleep(0.5)
            seen.fetches, self.filling.holes.holes = seen.fetches + 1, []
            if lossy:
                lose_a_second(self.filling)

    async def step():
        while True:
            await asyncio.sleep(0.25)
            fetcher.take(0)
            fetcher.on_delivered(Delivered(0, 0, 0))

    fetcher = Fetcher(Kind(Eager, runs=True, beats=False), DeviceOptions(), "pack")
    fetcher.take_up({}, folder)
    async with background(fetcher.serve(SimpleNamespace(lost="")), step()):
        await asyncio.sleep(1)
        yield fetcher, seen


def test_a_link_that_keeps_losing_packets_does_not_hold_up_a_sign_out(tmp_path):
    async def story():
        async with resending(tmp_path, lossy=True) as (fetcher, seen):
            lose_a_second(seen.filling)
            fetcher.fetch(last=True)
            await asyncio.sleep(10)
            assert not fetcher.is_busy and seen.fetches > 1

    in_haste(story)


def test_a_pack_goes_on_resending_while_another_device_holds_up_the_sign_out(tmp_path):
    async def story():
        async with resending(tmp_path) as (fetcher, seen):
            for _ in range(3):
                lose_a_second(seen.filling)
                fetcher.fetch(last=True)
                await asyncio.sleep(2)
            assert seen.fetches == 3

    in_haste(story)


def test_a_device_that_refused_to_record_is_asked_again_before_its_next_gap(tmp_path):
    async def story():
        async with resending(tmp_path, refusals=2) as (fetcher, _):
            assert fetcher.status.state == "off"
            await asyncio.sleep(200)
            assert (fetcher.status.state, fetcher.status.detail) == ("recording", "")

    in_haste(story)


def test_a_device_that_was_taken_off_is_not_asked_for_the_time_that_others_wore_it(tmp_path):
    def source(number, **fields):
        address = f"A0:9E:1A:00:00:0{number}"
        return Hardware().source(HardwareSettings(profile="open-pack", address=address, **fields))

    stays, last = source(1), {"ppg": [10**7, [NS, 5 * NS]]}
    state = PackState("", 0, 1, stored={"1/A0:9E:1A:00:00:02": {"clocked": {"last": last}}})
    pack = Pack([stays, source(2, stored=True)], state, folder=tmp_path)
    assert list(pack.backfills[1].dumped()["clocked"]["last"]) == ["ppg"]
    pack.wear([stays], [0])
    pack.wear([stays, source(2, stored=True)], [0, 1])
    assert not pack.backfills[1].dumped()["clocked"]["last"]
