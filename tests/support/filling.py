"""Devices with `stored = true` on a real gateway, and a recorder that only listens and confirms."""

import asyncio
import contextlib
import json

import numpy as np

from bus.messages import payload
from bus.messages.control import Ack, Hello
from bus.messages.roster import RosterAnswer, RosterChange
from bus.messages.topics import Topics
from bus.mqtt.address import BrokerSettings
from bus.mqtt.broker import broker_for
from bus.mqtt.client import BusClient
from bus.plumbing.tasks import background
from gateway.clocks.pace import Pace
from gateway.packs.schedule import Schedule
from gateway.service import Gateway
from gateway.worn.hardware import Hardware
from pipeline.settings.file import PackSettings, device_of
from pipeline.settings.packs import Outfit, plan_pack
from tests.support.live import eventually

TOPICS = Topics("test")


class Site:
    """`batches` has each subject's, with whether they were `filled`. While `confirms` is false,
    messages are taken but never confirmed."""

    def __init__(self, folder, address):
        self.folder, self.confirms = folder, True
        self.batches, self._answers, self._seqs = {}, {}, {}
        self.client = BusClient(address, ["breathline/v1/test/#"], self._on_message)

    def _on_message(self, topic, message, retained):
        name, leaf = TOPICS.parse(topic)
        if leaf == "answers":
            answer = RosterAnswer.model_validate_json(message)
            self._answers[answer.id] = answer
        elif leaf == "hello":
            hello = Hello.model_validate_json(message)
            self._ack(name, hello.stream, answers=hello.number)
        elif leaf == "samples":
            envelope = payload.envelope_of(message)
            if envelope.seq == self._seqs.get(envelope.stream, 0) + 1:
                self._seqs[envelope.stream] = envelope.seq
                self.batches.setdefault(name, []).append((payload.decode(message), envelope.filled))
            self._ack(name, envelope.stream)

    def _ack(self, subject, stream, **fields):
        seq = self._seqs.get(stream, 0)
        ack = Ack(archive="a", stream=stream, seq=seq * self.confirms, taken=seq, **fields)
        self.client.publish(TOPICS.of(subject, "ack"), ack.packed())

    @contextlib.asynccontextmanager
    async def gateway(self, kill=False, **packs):
        """With these lists of device tables. At the end it is stopped, which fetches; or with
        `kill` it is cut off, and the next one goes on from its outbox."""
        settings = [
            PackSettings(subject, tuple(device_of(table, "device") for table in tables))
            for subject, tables in packs.items()
        ]
        async with Hardware() as hardware:
            plans = [plan_pack(pack, hardware) for pack in settings]
            place = "test", self.client.address, self.folder / "outbox"
            schedule, outfit = Schedule(Pace(), None, 0.05, False), Outfit(settings, hardware)
            with contextlib.closing(
                Gateway(*place, plans, schedule, "g", outfitter=outfit)
            ) as made:
                async with asyncio.TaskGroup() as group:
                    running = group.create_task(made.run(patience_s=0.5))
                    await eventually(lambda: made.sender.client.connected)
                    yield made
                    running.cancel() if kill else made.stop()

    async def ask(self, change=None, **fields):
        """The gateway's first answer to a roster change."""
        change = change or RosterChange(**fields)
        self._answers.pop(change.id, None)
        message = json.dumps(change.model_dump(exclude_none=True)).encode()
        self.client.publish(TOPICS.of_gateway("g", "orders"), message)
        await eventually(lambda: change.id in self._answers)
        return self._answers[change.id]

    async def done(self, **fields):
        """Its last answer."""
        change = RosterChange(**fields)
        async with asyncio.timeout(60):
            while (answer := await self.ask(change)).pending:
                await asyncio.sleep(0.05)
        return answer

    def samples(self, subject, channel, filled=(False, True)):
        """Times and values, in time order."""
        batches = (batch for batch, flag in self.batches.get(subject, ()) if flag in filled)
        blocks = [b for batch in batches for b in batch.blocks if b.channel.name == channel]
        times = np.concatenate([np.empty(0, np.int64), *(block.time_ns for block in blocks)])
        values = np.concatenate([np.empty(0), *(block.values for block in blocks)])
        return np.sort(times), values[times.argsort(kind="stable")]

    def values(self, subject, channel, filled=(False, True)):
        return self.samples(subject, channel, filled)[1].tolist()

    def events(self, subject, *states):
        events = (event for batch, _ in self.batches.get(subject, ()) for event in batch.events)
        return [event for event in events if not states or event.state in states]

    def packets(self, subject):
        return [packet for batch, _ in self.batches.get(subject, ()) for packet in batch.packets]


@contextlib.asynccontextmanager
async def site(folder):
    async with broker_for(BrokerSettings()) as address:
        made = Site(folder, address)
        async with background(made.client.run()):
            await eventually(lambda: made.client.connected)
            yield made


def status_of(gateway, subject, number=0):
    """A device's, as it is now."""
    (player,) = (player for player in gateway.players if player.plan.subject == subject)
    return player.pack.sources[number].status
