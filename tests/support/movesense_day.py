"""A Movesense Flash on a real source and fetcher, with no radio and in time that does not wait.

Every time limit is the product's own, and a minute takes a fraction of a second.
"""

import asyncio
import contextlib
import json
import time
from collections import defaultdict
from unittest import mock

from gateway.clocks import host_clock
from gateway.devices import movesense
from gateway.devices.decoder import LinkError
from gateway.devices.options import DeviceOptions
from gateway.links.connection import Connection
from gateway.memory.fetcher import Fetcher
from gateway.memory.table import MEMORIES
from gateway.packs.backfill import Delivered
from gateway.packs.source import DeviceStatus
from gateway.worn.device_source import DeviceSource


class _HastyLoop(asyncio.SelectorEventLoop):
    now_s = 1000.0

    def __init__(self):
        super().__init__()
        self._selector.select = self._pass

    def _pass(self, wait_s):
        self.now_s += wait_s + 1e-6
        return []

    def run_in_executor(self, executor, work, *arguments):
        async def at_once():
            return work(*arguments)

        return self.create_task(at_once())


def in_haste(story):
    """Run a coroutine function."""
    loop = _HastyLoop()
    with (
        mock.patch.object(time, "monotonic", lambda: loop.now_s),
        mock.patch.object(time, "time_ns", host_clock.now_ns),
        mock.patch.object(host_clock, "_origin_ns", 1_790_000_000 * 10**9),
        mock.patch.object(host_clock, "_elapsed_ns", lambda: round(loop.now_s * 1e9)),
        asyncio.Runner(loop_factory=lambda: loop) as runner,
    ):
        return runner.run(story())


class _Link(Connection):
    def __init__(self, receiver, sensor):
        super().__init__(receiver)
        self._sensor, self._subscribed = sensor, False

    def has(self, source):
        return source in self._sensor.characteristics

    async def subscribe(self, source):
        self.check()
        if not self._subscribed:
            self._subscribed = True
            self._sensor.subscribed(source)

    async def read(self, source):
        raise LinkError("nothing can be read")

    async def _write(self, source, data):
        self.check()
        self._sensor.written(source, data)


class Day:
    """`samples` has each channel's times and values, and `filled` those that came from memory."""

    def __init__(self, sensor, folder):
        self.sensor, self.folder = sensor, folder
        self.samples, self.filled = defaultdict(list), defaultdict(list)
        self.events, self.packets, self.captured = [], [], []
        self.confirms, self.unconfirmed_erasures = True, 0
        self.garble = lambda data: [data]  # what arrives of each notification
        self._state, self._made, self._confirmed, self._filled_at = "{}", 0, 0, 0
        self._link, self._tasks, self._running = None, [], []
        sensor.on_erase, sensor.hang_up = self._on_erase, self.drop

    def _on_erase(self):
        self.unconfirmed_erasures += self._confirmed < self._filled_at

    @contextlib.asynccontextmanager
    async def _connect(self, receiver):
        while not self.sensor.in_range:
            await asyncio.sleep(0.2)
        self._link = link = _Link(receiver, self.sensor)
        self.sensor.notify = lambda uuid, data: [link.deliver(uuid, d) for d in self.garble(data)]
        self.sensor.spawn = self._spawn
        try:
            yield link
        finally:
            self.drop()

    def _spawn(self, coroutine):
        self._tasks.append(asyncio.create_task(coroutine))
        return self._tasks[-1]

    def drop(self):
        if self._link:
            self._link.lose("The link dropped.")
            self.sensor.disconnected()
        for task in self._tasks:
            task.cancel()
        self._link, self._tasks = None, []

    async def away(self, seconds):
        self.sensor.in_range = False
        self.drop()
        await asyncio.sleep(seconds)
        self.sensor.in_range = True

    async def start(self, new_wearer=False):
        """As after a kill, if it ran before."""
        await self.end()
        options = DeviceOptions(streams=self.sensor.streams, stored=True)
        self.fetcher = Fetcher(MEMORIES["movesense"], options, "movesense")
        self.fetcher.take_up({} if new_wearer else json.loads(self._state), self.folder / "found")
        status = DeviceStatus(profile="movesense", address=self.sensor.address)
        source = DeviceSource(
            status, lambda: movesense.Movesense(options), self._connect, fetcher=self.fetcher
        )
        source.tap = lambda _, what, __, data: what == "received" and self.captured.append(data)
        self._running = [asyncio.create_task(job) for job in (source.run(), self._step(source))]

    async def end(self):
        self.drop()
        for task in self._running:
            task.cancel()
        for task in self._running:
            with contextlib.suppress(asyncio.CancelledError):
                await task
        self._running = []

    async def _step(self, source):
        while True:
            await asyncio.sleep(0.25)
            live, stored = source.take(host_clock.now_ns()), self.fetcher.take(0)
            for batch, kept in [
                (live, self.samples),
                (stored, self.samples),
                (stored, self.filled),
            ]:
                for block in batch.blocks:
                    pairs = zip(block.time_ns.tolist(), block.values.tolist(), strict=True)
                    kept[block.channel.name] += pairs
            self.events += [*live.events, *stored.events]
            self.packets += [*live.packets, *stored.packets]
            self._confirmed = self._made if self.confirms else self._confirmed
            self._state, self._made = json.dumps(self.fetcher.dumped()), self._made + 1
            self._filled_at = self._made if stored.blocks else self._filled_at
            self.fetcher.on_delivered(Delivered(self._made, self._made, self._confirmed))

    async def fetch(self, last=True):
        self.fetcher.fetch(last)
        async with asyncio.timeout(3600):
            while self.fetcher.is_busy:
                await asyncio.sleep(0.25)
        await asyncio.sleep(0.5)

    def values(self, channel, until_ns=2**63):
        return [value for at_ns, value in sorted(self.samples[channel]) if at_ns < until_ns]

    def is_whole(self, channel, until_ns):
        kept, measured = self.values(channel, until_ns), self.sensor.measured[channel]
        firsts = (at for at, value in enumerate(measured) if value == kept[0])
        return any(measured[at : at + len(kept)] == kept for at in firsts)

    def told(self, *states):
        return [event.text for event in self.events if event.state in states]

    def saved(self):
        return [path.read_bytes() for path in sorted(self.folder.glob("found/*.sbem"))]
