"""Running hardware sources as a pack would, and looking at what they gave."""

import asyncio
import contextlib
import time

import numpy as np

from bus.messages.records import GAP_PERIODS, NS
from bus.plumbing.tasks import background
from gateway.clocks.host_clock import now_ns
from gateway.worn.hardware import Hardware, HardwareSettings


class Taken:
    """Batches, checked against the contract of a live source as they are added."""

    def __init__(self):
        self.blocks, self.events, self.packets = {}, [], []
        self.until_ns = 0
        self.late = 0  # samples that came after a promise had passed them

    def add(self, batch):
        assert batch.until_ns >= self.until_ns
        for block in batch.blocks:
            earlier = self.blocks.setdefault(block.channel.name, [])
            assert np.isfinite(block.values).all()
            assert (np.diff(block.time_ns) > 0).all()
            assert not earlier or earlier[-1].time_ns[-1] < block.time_ns[0]
            self.late += int((block.time_ns < self.until_ns).sum())
            earlier.append(block)
        self.until_ns = batch.until_ns
        self.events += batch.events
        self.packets += batch.packets

    def values(self, name):
        return [value for block in self.blocks.get(name, ()) for value in block.values.tolist()]

    def times(self, name):
        return np.concatenate([block.time_ns for block in self.blocks[name]])

    def gaps(self, name):
        """The times on either side of each gap."""
        times = self.times(name)
        rates = np.concatenate([np.full(len(b), b.channel.rate_hz) for b in self.blocks[name]])
        before = np.flatnonzero(np.diff(times) * rates[1:] > GAP_PERIODS * NS)
        return [(int(times[at]), int(times[at + 1])) for at in before]

    def states(self, kind):
        return [event.state for event in self.events if event.kind == kind]


@contextlib.asynccontextmanager
async def worn(hardware, *tables):
    """A `Taken` for each settings table, with its `source` and `status`."""

    def take():
        for item in taken:
            item.add(item.source.take(now_ns()))

    async def keep_taking():
        while True:
            await asyncio.sleep(0.2)
            take()

    taken = [Taken() for _ in tables]
    for item, table in zip(taken, tables, strict=True):
        item.source = hardware.source(HardwareSettings.checked(table, "device"))
        item.status = item.source.status
    hardware.worn_together([item.source for item in taken])
    async with background(*(item.source.run() for item in taken), keep_taking()):
        yield taken
    take()


@contextlib.asynccontextmanager
async def running(*tables, **options):
    async with Hardware(**options) as hardware, worn(hardware, *tables) as taken:
        yield taken


def all_up(*taken):
    return eventually(lambda: all(item.status.link == "up" for item in taken))


async def eventually(condition, timeout_s=60):
    end_s = time.monotonic() + timeout_s
    while not condition():
        assert time.monotonic() < end_s, "the condition never came true"
        await asyncio.sleep(0.05)
