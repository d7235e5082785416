"""A recorder and its gateways in the test's own process, on the embedded broker."""

import asyncio
import contextlib
import json
import math

import numpy as np

from bus.messages.records import NS, Batch, Block, Channel
from bus.messages.status import DeviceStatus, MemoryStatus, NearbyDevice
from bus.mqtt.address import BrokerSettings
from bus.mqtt.broker import broker_for
from bus.mqtt.client import BusClient
from bus.plumbing.tasks import background
from gateway.clocks import host_clock
from gateway.clocks.pace import Pace
from gateway.packs.backfill import Backfill
from gateway.packs.pack import PackPlan
from gateway.packs.roster import Device, Entry
from gateway.packs.schedule import Schedule
from gateway.packs.source import Source
from gateway.service import Gateway
from gateway.simulator import SimulatedSource
from pipeline.graph import GraphPlan
from pipeline.recorder.intake.share import Share
from pipeline.recorder.service import Recorder
from pipeline.settings.file import RecorderSettings
from storage.archive.reading.reader import Archive
from tests.support.simulated import simulated

WINDOWS = GraphPlan.of_nodes([{"type": "window"}])
ROOT = "breathline/v1/test/"


async def until(condition):
    async with asyncio.timeout(60):
        while not condition():
            await asyncio.sleep(0.02)


@contextlib.asynccontextmanager
async def recording(tmp_path, plan=WINDOWS, settings=None):
    """Gives the recorder, a client that hears the whole site, and what it heard."""
    async with (
        listening() as (client, heard),
        recorder_at(tmp_path, client.address, plan, settings) as recorder,
    ):
        await until(lambda: on(heard, "recorder/all/status"))
        yield recorder, client, heard


@contextlib.asynccontextmanager
async def listening():
    async with broker_for(BrokerSettings()) as address:
        heard = []
        client = BusClient(address, [ROOT + "#"], lambda *message: heard.append(message))
        async with background(client.run()):
            await until(lambda: client.connected)
            yield client, heard


@contextlib.asynccontextmanager
async def recorder_at(tmp_path, address, plan=WINDOWS, settings=None, share="1/1"):
    recorder = Recorder(tmp_path / "archive", "test", plan, RecorderSettings(), Share.parse(share))
    await recorder.open(settings or {})
    async with asyncio.TaskGroup() as group:
        group.create_task(recorder.run(address))
        await recorder.listening(asyncio.Event())
        yield recorder
        recorder.stop()
    await recorder.close()


def on(heard, topic):
    return [json.loads(message) for name, message, _ in heard if name == ROOT + topic]


def gateway_for(tmp_path, client, subjects, speed=math.inf, duration_s=40):
    def open_sources(start_ns, from_ns):
        return [SimulatedSource(simulated(1), start_ns, from_ns)]

    plans = [PackPlan(subject, open_sources) for subject in subjects]
    schedule = Schedule(Pace(speed), duration_s, 0.05, in_step=True)
    return contextlib.closing(
        Gateway("test", client.address, tmp_path / "outbox", plans, schedule, "g")
    )


class Unhurried(Backfill):
    """A memory whose fetch lasts until its shelf says that nothing of it is `unread`."""

    _was_last = False

    def __init__(self, shelf, address):
        self.status, self._unread, self._address = MemoryStatus("recording"), shelf.unread, address

    def take_up(self, state, folder):
        if state.get("asked"):
            self.fetch(last=False)

    def dumped(self):
        return {"asked": self.is_busy}

    def take(self, until_ns):
        self.status.missing_s = self._unread[self._address]
        if self.is_busy and not self.status.missing_s:
            self._become("recording", None, "Filled.")
        return Batch(0)

    @property
    def is_busy(self):
        return self.status.state == "fetching"

    def fetch(self, last):
        if not self._was_last:
            self._was_last = last
            self._become("fetching", 40.0, "Keep the strap on.")

    def skip(self):
        self._become("recording", None, f"Lost {self._unread[self._address]} s.")

    def _become(self, *told):
        self.status.state, self.status.done_pct, self.status.detail = told


class Counting(Source):
    """A worn device whose samples are its own count. It holds the newest back until it is let go,
    which takes a moment, as a real one does."""

    live, expected = True, ("ppg",)

    def __init__(self, shelf, device):
        self.status = DeviceStatus(device.profile, device.address)
        self._shelf, self._held, self._running = shelf, [], False
        if device.address in shelf.unread:
            self.backfill = Unhurried(shelf, device.address)
            self.status.memory = self.backfill.status

    async def run(self):
        address, shelf = self.status.address, self._shelf
        assert address not in shelf.linked
        shelf.linked.add(address)
        shelf.connections.append(address)
        self._running = True
        try:
            while True:
                await asyncio.sleep(0.01)
                self.status.link = "down" if address in shelf.flat else "up"
                if address not in shelf.flat:
                    shelf.sent.append(value := len(shelf.sent))
                    self._held.append((host_clock.now_ns(), value))
        finally:
            await asyncio.sleep(0.02)
            shelf.linked.remove(address)
            self._running = False

    def take(self, until_ns):
        until_ns -= NS // 20 * self._running
        due = [sample for sample in self._held if sample[0] < until_ns]
        del self._held[: len(due)]
        times, values = np.array(due, np.int64).reshape(-1, 2).T
        block = Block(Channel("ppg", "ppg", 1.0), times, values.astype(float))
        return Batch(until_ns, (block,) * bool(due))


class Shelf:
    """An outfitter with counting devices at `addresses`. `packs` are those of its settings."""

    scan_problem = ""

    def __init__(self, addresses=(), rssi_dbm=-60, **packs):
        self.entries = {
            subject: Entry(
                tuple(Device(n, {"profile": "p", "address": a}) for n, a in enumerate(worn))
            )
            for subject, worn in packs.items()
        }
        self.sent, self.connections, self.linked, self.flat = [], [], set(), set()
        self.unread = {}  # the devices that store, and how many seconds are missing of each
        self._found = [NearbyDevice(a, "P", "bluetooth", "p", rssi_dbm, 80) for a in addresses]

    def plan(self, subject, entry):
        def open_sources(start_ns, from_ns):
            return [Counting(self, device) for device in entry.devices]

        return PackPlan(subject, open_sources, True, fingerprint=repr(entry.devices), entry=entry)

    def nearby(self):
        return self._found

    async def look_around(self):
        await asyncio.Event().wait()


@contextlib.asynccontextmanager
async def worn_gateway(folder, address, shelf, name="g", **options):
    """Runs it for the length of the block, then stops it cleanly."""
    plans = [shelf.plan(*item) for item in shelf.entries.items()]
    schedule = Schedule(Pace(), None, 0.05, in_step=False)
    place = "test", address, folder / f"{name}-outbox"
    with contextlib.closing(
        Gateway(*place, plans, schedule, name, outfitter=shelf, **options)
    ) as gateway:
        async with asyncio.TaskGroup() as group:
            group.create_task(gateway.run())
            yield gateway
            gateway.stop()


def samples_of(root, subject):
    """Times and values, by channel."""
    batch = Batch.join(list(Archive(root).recording(subject).batches()))
    return {block.channel.name: block for block in batch.blocks}


def events_of(root, kind):
    return [row for row in Archive(root).table("events").to_pylist() if row["kind"] == kind]
