"""From the inbox into the journal, a group at a time, and what follows each write."""

import asyncio
import time
from dataclasses import dataclass
from typing import Any

from pydantic import ValidationError

from bus.messages.control import Hello, first_fault
from bus.messages.records import Batch, Row
from bus.plumbing.errors import InputError
from pipeline.recorder.events.markers import Marking, parse_marker
from pipeline.recorder.events.silences import Silences
from pipeline.recorder.events.stalls import Stalls
from pipeline.recorder.flusher import Flusher
from pipeline.recorder.graph_queue import GraphQueue
from pipeline.recorder.intake.admission import Intake
from pipeline.recorder.intake.inbox import Inbox
from pipeline.recorder.intake.links import Group
from pipeline.recorder.intake.share import Share
from pipeline.recorder.intake.unwritten import Unwritten
from pipeline.recorder.publisher import Publisher
from pipeline.recorder.status.gateways import Gateways
from storage.archive.writing.writer import ArchiveWriter

_GROUP_WEIGHT = 500_000  # samples in one write to the journal
_HELD_UP_S = 0.5  # while the graphs are full, alerts and requests are served this often
_GRAPHS_RETRY_S = 0.02


@dataclass
class Commits:
    inbox: Inbox
    intake: Intake
    marking: Marking
    silences: Silences
    stalls: Stalls
    writer: ArchiveWriter
    unwritten: Unwritten
    flusher: Flusher
    queue: GraphQueue
    publisher: Publisher
    gateways: Gateways
    share: Share
    only_gateway: str | None

    async def run(self) -> None:
        """Until the inbox is stopped."""
        try:
            while True:
                stopping = self.inbox.stopping
                await self.inbox.wait()
                await self._commit(stopping)
                if stopping:
                    return
                await self._wait_for_graphs()
        finally:
            self.inbox.close()
            await self.unwritten.finish()

    async def _wait_for_graphs(self) -> None:
        end_s, inbox = time.monotonic() + _HELD_UP_S, self.inbox
        while self.queue.full and not (inbox.stopping or inbox.requests):
            if time.monotonic() > end_s:
                return
            await asyncio.sleep(_GRAPHS_RETRY_S)

    async def _commit(self, last: bool) -> None:
        """Raw first: the journal, then the acks, and only then viewers and graphs. Those wait for
        no disk that fails, though: nothing is confirmed meanwhile, and no result is stored."""
        inbox, intake, group, now_s = self.inbox, self.intake, Group(), time.monotonic()
        replies = await self._take(group, now_s) if last or not self.queue.full else []
        requests = len(inbox.requests)
        asked = self.marking.new([event for request in inbox.requests for event in request.events])
        for subject, event in asked:
            intake.on_roster(subject, event, now_s)
        outs = [
            (subject, Batch(event.time_ns, events=(event,)))
            for subject, event in asked
            if event.kind == "roster" and subject in intake.links
        ]
        group.events += asked + self.marking.follow(group.batches + outs)
        if not len(inbox):
            group.events += self.silences.check(now_s, self.publisher.client.connected)
        group.events += self.stalls.check(now_s)
        rows = [intake.row(subject, event) for subject, event in group.events]
        group.links.update({subject: intake.links[subject] for subject in intake.touched})
        intake.touched.clear()
        self.unwritten.add(group, rows)
        await (self.unwritten.finish() if last else self.unwritten.write())
        durable = not self.unwritten.problem
        acks = [*group.answers, *intake.acks({*intake.links} if last else group.urgent, now_s)]
        self.publisher.acks((subject, intake.as_durable(subject, ack)) for subject, ack in acks)
        for reply in replies:
            self.publisher.marked(reply if durable else {**reply, "unsaved": True})
        inbox.on_written(requests, durable)
        self._announce(group, rows)
        self.queue.put(group.batches + outs)

    async def _take(self, group: Group, now_s: float) -> list[dict[str, Any]]:
        """Returns the replies to markers."""
        replies = []
        for subject, leaf, content, at_s in self.inbox.take():
            if leaf == "samples" and self.unwritten.full:
                self.intake.counts["deferred"] += 1
            elif leaf == "samples":
                self.intake.samples(group, subject, content, now_s)
            elif leaf == "hello":
                await self._on_hello(group, subject, content)
            elif reply := self._on_marker(group, content, time.monotonic() - at_s):
                replies.append(reply)
            if group.weight >= _GROUP_WEIGHT:
                break
        return replies

    async def _on_hello(self, group: Group, subject: str, content: bytes) -> None:
        try:
            hello = Hello.model_validate_json(content, strict=True)
        except ValidationError as error:
            text = f"A hello for '{subject}' was refused: {first_fault(error)}."
            self.intake.complain(text, time.monotonic())
            return
        if self.only_gateway not in (None, hello.gateway):
            return
        self.intake.hello(group, subject, hello, time.monotonic())
        self.gateways.on_claimed(subject)
        # With a share, only its own subjects' samples cross the network to this recorder.
        if self.share.of > 1 and subject in self.intake.links:
            await self.publisher.client.subscribe(self.publisher.topics.of(subject, "samples"))

    def _on_marker(self, group: Group, content: bytes, waited_s: float) -> dict[str, Any] | None:
        try:
            marker = parse_marker(content)
            events = self.marking.marker(marker, waited_s)
        except InputError as error:
            self.intake.complain(str(error), time.monotonic())
            return None
        group.events += self.marking.new(events)
        subjects = [subject for subject, _ in events]
        unknown = [s for s in subjects if marker.subject and s not in self.intake.links]
        unopened = [s for s, event in events if self.marking.closes_nothing(s, event)]
        reply = {"id": marker.id, "subjects": subjects, "unknown": unknown}
        return (
            {**reply, **({"unopened": unopened} if unopened else {})}
            if events or marker.subject is None
            else None
        )

    def _announce(self, group: Group, rows: list[Row]) -> None:
        for subject, batch in group.batches:
            self.publisher.samples(subject, batch)
            if batch.events:
                events = [self.intake.row(subject, event) for event in batch.events]
                self.publisher.rows(subject, "events", events)
        for row in rows:
            self.publisher.rows(row["subject"], "events", [row])
