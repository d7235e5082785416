"""The parts of a recorder at work, and how they are joined."""

import asyncio
import time
from collections.abc import Sequence
from dataclasses import dataclass

from bus.messages import payload
from bus.messages.control import to_json
from bus.messages.roster import RefusedRequest, RosterAnswer, parse_request
from bus.messages.topics import Topics
from bus.mqtt.address import Address
from bus.mqtt.client import BusClient
from bus.plumbing import limits
from bus.plumbing.errors import NewerFormatError
from bus.plumbing.tasks import background
from nodes.kernels import store
from pipeline.graph import GraphPlan
from pipeline.recorder.events.alerts import OpenAlerts
from pipeline.recorder.events.markers import Marking
from pipeline.recorder.events.silences import Silences
from pipeline.recorder.events.stalls import Stalls
from pipeline.recorder.flusher import Flusher
from pipeline.recorder.graph_queue import GraphQueue
from pipeline.recorder.history import History
from pipeline.recorder.intake.admission import Intake
from pipeline.recorder.intake.commits import Commits
from pipeline.recorder.intake.inbox import Inbox, Message
from pipeline.recorder.intake.share import Share
from pipeline.recorder.intake.unwritten import Unwritten
from pipeline.recorder.publisher import Publisher
from pipeline.recorder.roster import RosterDesk
from pipeline.recorder.status.gateways import Gateways
from pipeline.recorder.status.health import DiskWatch, Health
from pipeline.recorder.subject_graphs import Outcome
from pipeline.recorder.watch import Watcher
from pipeline.settings.file import RecorderSettings
from storage.archive.reading.reader import Archive
from storage.archive.writing.writer import ArchiveWriter

_GRAPHS_RETRY_S = 0.02
_COMPILING = "this first start compiles the analysis. Wait a minute or two; no sample is lost"


@dataclass(frozen=True)
class OpenArchive:
    """An archive that is locked for one share, with its journal emptied."""

    writer: ArchiveWriter
    reader: Archive
    share: Share
    history: History
    expected: Sequence[str]  # the subjects in the settings


class Recording:
    def __init__(
        self,
        archive: OpenArchive,
        plan: GraphPlan,
        options: RecorderSettings,
        address: Address,
        topics: Topics,
        inbox: Inbox,
        watchers: list[Watcher],
        only_gateway: str | None,
        own_gateway: bool,
    ) -> None:
        writer, share, events = archive.writer, archive.share, archive.history.events
        self._topics, self._share, self._inbox = topics, share, inbox
        self._watchers = watchers
        self.client = self._connect(address)
        alerts, links = OpenAlerts(events), writer.journal.facts("links")
        self.publisher = publisher = Publisher(self.client, topics, watchers, alerts)
        self.intake = intake = Intake(writer.id, links, writer.subjects, time.monotonic(), events)
        self.gateways = gateways = Gateways(intake, publisher, share, only_gateway)
        self.marking = Marking(intake, share, archive.expected, events, alerts)
        # A gateway in the same process claims all of its own, and knows who has signed out.
        awaited = [] if own_gateway else list(filter(share.takes, archive.expected))
        self.silences = Silences(intake, alerts, gateways.packs, awaited)
        self.roster = RosterDesk(intake, gateways, self.silences, inbox, publisher, share)
        self.flusher = Flusher(writer, options.flush_s, lambda: bool(self.unwritten.problem))
        self.unwritten: Unwritten = Unwritten(
            writer.journal, intake.unwritten, self.flusher.on_journaled
        )
        self.queue = GraphQueue(plan, self._on_outcome)
        self.commits = Commits(
            inbox,
            intake,
            self.marking,
            self.silences,
            Stalls(intake, alerts, gateways.packs, self.queue, self._hold_up),
            writer,
            self.unwritten,
            self.flusher,
            self.queue,
            publisher,
            gateways,
            share,
            only_gateway,
        )
        disk = DiskWatch(writer.root, options.low_disk_gb * 1e9)
        self.health = Health(self.commits, disk)
        cursors = writer.journal.facts("cursors")
        for subject in writer.subjects:
            self.queue.resume(archive.reader, subject, cursors.get(subject, {}))

    def _connect(self, address: Address) -> BusClient:
        topics, name = self._topics, self._share.writer
        filters = [topics.of(None, "samples")] if self._share.of == 1 else []
        filters += [topics.of(None, leaf) for leaf in ("hello", "status")]
        filters += [topics.markers, topics.status_of("gateway", None)]
        filters += [topics.roster, topics.of_gateway(None, "answers")]
        will = topics.status_of("recorder", name), to_json({"recorder": name, "state": "lost"})
        return BusClient(address, filters, self._on_message, self._on_connect, will)

    async def run(self) -> None:
        """Until the inbox is stopped; then it finishes what has been taken in."""
        flushed = asyncio.Event()
        async with background(self.client.run(), self.queue.run(self.flusher.has_room)):
            async with (
                background(self.health.run(), self.roster.run()),
                asyncio.TaskGroup() as group,
            ):
                group.create_task(self.flusher.run(flushed))
                await self.commits.run()
                while not (self.queue.idle or self.flusher.problem or self.unwritten.problem):
                    await asyncio.sleep(_GRAPHS_RETRY_S)
                flushed.set()
            self.health.publish("stopped")
            await self.client.flush()

    def _hold_up(self) -> str:
        if self.unwritten.full or not self.flusher.has_room():
            return "the disk takes nothing, and the memory set aside for that is used up"
        return _COMPILING if store.compiling.is_set() else ""

    def _on_connect(self) -> None:
        self.publisher.acks(self.intake.calls_to_resend())

    def _on_message(self, topic: str, message: bytes, retained: bool) -> None:
        now_s = time.monotonic()
        try:
            self._route(*self._topics.parse(topic), message, retained, now_s)
        except ValueError as error:
            self.intake.complain(f"A message on {topic[:120]!r} was refused: {error}.", now_s)
        except RefusedRequest as error:
            self.intake.complain(str(error), now_s)
            if error.id:
                self.roster.reply(RosterAnswer(id=error.id, outcome="refused", text=str(error)))

    def _route(self, name: str, what: str, message: bytes, retained: bool, now_s: float) -> None:
        limit = limits.MAX_MESSAGE_BYTES if what == "samples" else 4 * limits.MAX_JSON_BYTES
        if len(message) > limit:
            raise ValueError("it is over the size limit")
        if what in ("gateway", "status"):
            if message:  # an empty one only deletes what was retained
                take = self.gateways.on_gateway if what == "gateway" else self.gateways.on_pack
                take(name, message, retained, now_s)
        elif retained:
            return
        elif what == "answers":
            self.roster.on_answer(name, message)
        elif what == "roster":
            self.roster.on_request(parse_request(message))
        elif name and not self._share.takes(name):
            return
        else:
            pressing = self._presses(name, what, message)
            if not self._inbox.put(Message(name, what, message, now_s), pressing):
                self.intake.counts["deferred"] += 1

    def _presses(self, subject: str, what: str, message: bytes) -> bool:
        """Whether a result, a viewer or the gateway waits for this message to be written."""
        if what != "samples" or any(watcher.wants_samples_at_once for watcher in self._watchers):
            return True
        try:
            envelope, until_ns = payload.envelope_of(message), payload.promise_of(message)
        except (payload.PayloadError, NewerFormatError):
            return True
        return envelope.urgent or envelope.final or self.queue.completes_frame(subject, until_ns)

    def _on_outcome(self, outcome: Outcome) -> None:
        self.flusher.on_outcome(outcome)
        self.publisher.outcome(outcome)
