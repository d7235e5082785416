"""From the inbox into the journal, a group at a time, and what follows each write."""

import asyncio
import logging
import time
from dataclasses import dataclass
from typing import Any

from pydantic import ValidationError

from bus.messages.control import Hello, first_fault
from bus.messages.records import Batch, Row
from bus.plumbing.database import DiskError
from bus.plumbing.errors import InputError
from bus.plumbing.tasks import in_thread
from pipeline.recorder.events.markers import Marking, parse_marker
from pipeline.recorder.events.silences import Silences
from pipeline.recorder.flusher import Flusher
from pipeline.recorder.graph_queue import GraphQueue
from pipeline.recorder.intake.admission import Intake
from pipeline.recorder.intake.inbox import Inbox
from pipeline.recorder.intake.links import Group
from pipeline.recorder.intake.share import Share
from pipeline.recorder.publisher import Publisher
from pipeline.recorder.status.gateways import Gateways
from storage.archive.writing.writer import ArchiveWriter

log = logging.getLogger("breathline.recorder")

_GROUP_WEIGHT = 500_000  # samples in one write to the journal
_DISK_RETRY_S = 0.5
_GRAPHS_RETRY_S = 0.02


@dataclass
class Commits:
    inbox: Inbox
    intake: Intake
    marking: Marking
    silences: Silences
    writer: ArchiveWriter
    flusher: Flusher
    queue: GraphQueue
    publisher: Publisher
    gateways: Gateways
    share: Share
    only_gateway: str | None
    disk_problem: str = ""

    async def run(self) -> None:
        """Until the inbox is stopped."""
        try:
            while True:
                stopping = self.inbox.stopping
                await self.inbox.wait()
                if not await self._commit(stopping) or stopping:
                    return
        finally:
            self.inbox.close()

    async def _commit(self, last: bool) -> bool:
        """Raw first: the journal, then the acks, and only then viewers and graphs."""
        inbox, intake, group, replies = self.inbox, self.intake, Group(), []
        now_s = time.monotonic()
        for subject, leaf, content in inbox.take():
            if leaf == "samples":
                intake.samples(group, subject, content, now_s)
            elif leaf == "hello":
                await self._on_hello(group, subject, content)
            elif reply := self._on_marker(group, content):
                replies.append(reply)
            if group.weight >= _GROUP_WEIGHT:
                break
        requests = len(inbox.requests)
        asked = self.marking.new([event for request in inbox.requests for event in request.events])
        for subject, event in asked:
            intake.on_roster(subject, event, now_s)
        group.events += asked
        if not len(inbox):
            group.events += self.silences.check(now_s, self.publisher.client.connected)
        rows = [intake.row(subject, event) for subject, event in group.events]
        group.links.update({subject: intake.links[subject] for subject in intake.touched})
        intake.touched.clear()
        if (group.links or rows) and not await self._journal(group, rows):
            return False
        urgent = set(intake.links) if last else group.urgent
        self.publisher.acks([*group.answers, *intake.acks(urgent, time.monotonic())])
        for reply in replies:
            self.publisher.marked(reply)
        inbox.on_written(requests)
        self._announce(group, rows)
        outs = [(s, e) for s, e in asked if e.kind == "roster" and s in intake.links]
        self.queue.put(group.batches + [(s, Batch(e.time_ns, events=(e,))) for s, e in outs])
        while self.queue.full and not inbox.stopping:
            await asyncio.sleep(_GRAPHS_RETRY_S)
        return True

    async def _journal(self, group: Group, rows: list[Row]) -> bool:
        """Keeps trying while the disk is full. False if it was stopped first."""
        links = {subject: dict(vars(link)) for subject, link in group.links.items()}
        while True:
            try:
                await in_thread(self.writer.journal.append, group.messages, rows, links)
            except DiskError as error:
                if not self.disk_problem:
                    log.error("%s Until then, samples wait in the gateway's outbox.", error)
                self.disk_problem = str(error)
                if self.inbox.stopping:
                    return False
                await asyncio.sleep(_DISK_RETRY_S)
                continue
            if self.disk_problem:
                log.info("There is space again. Recording resumes.")
            self.disk_problem = ""
            return True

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

    def _on_marker(self, group: Group, content: bytes) -> dict[str, Any] | None:
        try:
            marker = parse_marker(content)
            events = self.marking.marker(marker)
        except InputError as error:
            self.intake.complain(str(error), time.monotonic())
            return None
        group.events += self.marking.new(events)
        subjects = [subject for subject, _ in events]
        unknown = [s for s in subjects if marker.subject and s not in self.intake.links]
        unopened = [s for s, event in events if self.marking.closes_nothing(s, event)]
        reply = {"id": marker.id, "subjects": subjects, "unknown": unknown}
        return {**reply, **({"unopened": unopened} if unopened else {})} if events else None

    def _announce(self, group: Group, rows: list[Row]) -> None:
        for (subject, message), (_, batch) in zip(group.messages, group.batches, strict=True):
            self.flusher.on_journaled(subject, len(message))
            self.publisher.samples(subject, batch)
            if batch.events:
                events = [self.intake.row(subject, event) for event in batch.events]
                self.publisher.rows(subject, "events", events)
        for row in rows:
            self.publisher.rows(row["subject"], "events", [row])
