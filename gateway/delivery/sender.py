"""Moves every pack's messages through the outbox to the broker, until each is confirmed."""

import asyncio
import contextlib
import logging
import random
import time
from collections.abc import Callable, Sequence

from pydantic import ValidationError

from bus.messages import payload
from bus.messages.control import Ack, Hello, to_json
from bus.messages.topics import Topics
from bus.mqtt.address import Address
from bus.mqtt.client import BusClient
from bus.plumbing.database import DiskError
from bus.plumbing.limits import MAX_JSON_BYTES
from gateway.delivery.backlog import ANOTHER_DAY_NS, oldest_ns
from gateway.delivery.lane import Lane
from gateway.delivery.outbox import Outbox, Update

log = logging.getLogger("breathline.gateway")

# Unconfirmed messages, over all packs: under what Mosquitto (1,000 messages) and the embedded
# broker (4 MB) keep for a slow subscriber.
_FLIGHT_MESSAGES = 900
_FLIGHT_BYTES = 2 << 20
_LANE_MESSAGES = 64
_UNSTORED_BYTES = 64 << 20  # held in memory while the outbox cannot be written; then packs wait
_WRITE_BYTES = 512 << 10  # in one transaction, which must fit the outbox's reserve
_ROUND_S = 0.3  # just over the packs' usual beat, which then makes every round
_DISK_RETRY_S = 0.25


class Sender:
    def __init__(
        self,
        outbox: Outbox,
        address: Address,
        topics: Topics,
        name: str,
        on_order: Callable[[bytes], None] = lambda message: None,
        minds_age: bool = False,
        now_ns: Callable[[], int] = time.time_ns,
    ) -> None:
        """With `minds_age`, `Backlogs` must run too."""
        self.outbox, self.name, self.topics = outbox, name, topics
        self._on_order, self._minds_age, self.now_ns = on_order, minds_age, now_ns
        self.lanes = {stream.subject: Lane(stream) for stream in outbox.streams()}
        self.disk_problem = ""
        self.answered = asyncio.Event()  # set whenever a recorder takes up a lane
        will = topics.status_of("gateway", name), to_json({"gateway": name, "online": False})
        filters = [topics.of(None, "ack"), topics.of_gateway(name, "orders")]
        self.client = BusClient(address, filters, self._on_message, self._on_connect, will)
        self._work = asyncio.Event()
        self._round = asyncio.Event()  # set and replaced after each round
        self._unstored_bytes = 0
        self._write_bytes = _WRITE_BYTES  # after a failure it starts small, and doubles
        self._run = random.getrandbits(48)
        self._turn = 0
        self._writing: asyncio.Task[None] | None = None

    @property
    def window(self) -> int:
        return min(_LANE_MESSAGES, max(2, _FLIGHT_MESSAGES // max(len(self.lanes), 1)))

    @property
    def full(self) -> bool:
        return self._unstored_bytes > _UNSTORED_BYTES

    def wake(self) -> None:
        self._work.set()

    async def until(self, condition: Callable[[], object]) -> None:
        while not condition():
            await self._round.wait()

    def _on_connect(self) -> None:
        for lane in self.lanes.values():
            lane.unsync()
        self.wake()

    def _on_message(self, topic: str, message: bytes, retained: bool) -> None:
        if retained or len(message) > MAX_JSON_BYTES:
            return
        try:
            name, leaf = self.topics.parse(topic)
            if leaf == "orders":
                self._on_order(message)
            if leaf != "ack" or (lane := self.lanes.get(name)) is None:
                return
            refused, pressed = lane.refused, not (synced := lane.synced) or lane.sent < lane.made
            lane.on_ack(Ack.model_validate_json(message, strict=True), time.monotonic())
        except (ValueError, ValidationError):
            return
        if lane.synced and not synced:
            self.answered.set()
        if lane.refused and lane.refused != refused and lane.live:
            log.error("%s Its samples are kept in the outbox.", lane.refused)
        if pressed or not lane.synced or not lane.live:
            self.wake()

    async def run(self) -> None:
        loop = asyncio.get_running_loop()
        while True:
            timer = loop.call_later(_ROUND_S, self.wake)
            await self._work.wait()
            timer.cancel()
            self._work.clear()
            fresh = await self.store(trim=False)
            if self.client.connected:
                await self._send(fresh)
            finished, self._round = self._round, asyncio.Event()
            finished.set()
            if self.disk_problem and not fresh:
                await asyncio.sleep(_DISK_RETRY_S)

    async def store(self, trim: bool = True) -> dict[Lane, Sequence[bytes]]:
        """Write new messages, and return them. Confirmed ones are dropped in the same write."""
        if self._writing is not None and not self._writing.done():  # its caller was cancelled
            await asyncio.wait([self._writing])
        size = self._write_bytes // max(len(self.lanes), 1)
        updates = {lane: u for lane in self.lanes.values() if (u := lane.update(size)) is not None}
        new = any(update.payloads for update in updates.values())
        if not new and not (updates and (trim or self._has_backlog())):
            return {}
        self._writing = asyncio.create_task(self._write(updates))
        try:
            await asyncio.shield(self._writing)
        except DiskError as error:
            if not self.disk_problem:
                log.warning("%s New samples wait in memory.", error)
            self.disk_problem, self._write_bytes = str(error), 1
            return {}
        self._write_bytes = min(2 * self._write_bytes + len(self.lanes), _WRITE_BYTES)
        if self._unstored_bytes:
            self.wake()
        elif self.disk_problem:
            log.info("The outbox can be written again.")
            self.disk_problem = ""
        return {lane: update.payloads for lane, update in updates.items()}

    async def _write(self, updates: dict[Lane, Update]) -> None:
        """A task of its own, so that no cancellation comes between writing and counting it."""
        try:
            await asyncio.to_thread(self.outbox.commit, list(updates.values()))
            for lane, update in updates.items():
                lane.on_stored(update)
        finally:
            self._unstored_bytes = sum(sum(map(len, ln.unstored)) for ln in self.lanes.values())

    def _has_backlog(self) -> bool:
        return any(lane.sent < lane.stored for lane in self.lanes.values())

    async def _send(self, fresh: dict[Lane, Sequence[bytes]]) -> None:
        lanes, window = list(self.lanes.values()), self.window
        room = _FLIGHT_BYTES - sum(sum(lane.flight) for lane in lanes)
        self._turn = (self._turn + 1) % max(len(lanes), 1)
        for lane in lanes[self._turn :] + lanes[: self._turn]:
            if lane.hello_due(time.monotonic()) is not None:
                await self._say_hello(lane)
            free, after = window - len(lane.flight), lane.sent
            if not lane.synced or lane.held or min(free, room) <= 0:
                continue
            messages = fresh.get(lane, ())
            if (beyond := after - lane.stored) >= 0:
                if not (self.disk_problem and lane.takes_unstored):
                    continue
                messages = list(map(payload.unstored, lane.unstored[beyond : beyond + free]))
            elif after != lane.stored - len(messages):
                messages = await asyncio.to_thread(self.outbox.read, lane.subject, after, free)
                if not lane.synced or lane.sent != after:
                    continue
            topic, share = self.topics.of(lane.subject, "samples"), 0
            for message in messages[:free]:
                share += len(message)
                last = share >= min(room, _FLIGHT_BYTES // len(lanes))
                lane.on_sent(len(message), time.monotonic())
                pressed = last or lane.sent < lane.made or len(lane.flight) > window // 2
                self.client.publish(topic, payload.urgent(message) if pressed else message)
                if last:
                    break
            room -= share

    async def _say_hello(self, lane: Lane) -> None:
        if self._minds_age and not lane.vouched and lane.stored > lane.confirmed:
            if lane.oldest_ns is None:
                lane.oldest_ns = await asyncio.to_thread(oldest_ns, self.outbox, lane)
            if lane.synced:
                return
            if lane.oldest_ns and self.now_ns() - lane.oldest_ns > ANOTHER_DAY_NS:
                lane.ask_first()
        hello = Hello(
            version=payload.PAYLOAD_VERSION,
            gateway=self.name,
            outbox=self.outbox.id,
            stream=lane.stream,
            first=lane.confirmed + 1,
            number=lane.greeting,
            live=lane.live,
            time_ns=self.now_ns(),
            asks=lane.asking,
            run=self._run,
            inherited=lane.inherited,
        )
        self.client.publish(self.topics.of(lane.subject, "hello"), hello.packed())

    async def finish(self) -> None:
        """After `run` has stopped: write what is left, and give unused space back."""
        while await self.store():
            pass
        if not any(lane.waiting for lane in self.lanes.values()):
            with contextlib.suppress(DiskError):
                await asyncio.to_thread(self.outbox.shrink)
