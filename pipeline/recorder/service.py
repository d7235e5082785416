"""The recorder: from the broker into the journal, through the graphs, into the archive."""

import asyncio
import logging
import time
from collections import deque
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from bus import limits
from bus.address import Address
from bus.client import BusClient
from bus.control import Hello, json_object, to_json
from bus.database import DiskError
from bus.errors import BreathlineError, InputError
from bus.markers import Marker
from bus.records import NS, Event, Row
from bus.tasks import background, in_thread
from bus.topics import Topics
from gateway.clocks import host_clock
from pipeline.graph import GraphPlan
from pipeline.recorder.flusher import Flusher
from pipeline.recorder.graph_queue import GraphQueue
from pipeline.recorder.health import (
    COUNTED,
    DiskWatch,
    late_warning,
    prometheus_text,
    subject_status,
)
from pipeline.recorder.intake import Group, Intake, Share
from pipeline.recorder.marking import Marking, parse_marker
from pipeline.recorder.publisher import Publisher
from pipeline.recorder.subject_graphs import Outcome
from pipeline.recorder.watch import Watcher
from pipeline.settings.file import RecorderSettings
from storage.archive.ledger import ArchiveBusy, is_locked
from storage.archive.manifest import State
from storage.archive.reader import Archive
from storage.archive.schema import event_row, table_to_rows
from storage.archive.writer import ArchiveWriter

log = logging.getLogger("breathline.recorder")

# What does not fit the inbox is left unconfirmed, so it comes again from the gateway's outbox.
_INBOX_MESSAGES = 10_000
_INBOX_BYTES = 32 << 20
_GROUP_WEIGHT = 500_000  # samples in one write to the journal
_GATHER_S = 0.02  # for the other packs' messages, so that they share a write
_IDLE_S = 0.5
_DISK_RETRY_S = 0.5
_CONNECTING_S = 3.0  # before the want of a broker is worth a warning


class Recorder:
    """Use `open`, `run` and `close` in this order. It is a `pipeline.recorder.watch.Watched`."""

    def __init__(
        self,
        root: Path,
        site: str,
        plan: GraphPlan,
        options: RecorderSettings,
        share: Share = Share(),  # noqa: B008
    ) -> None:
        self.root, self.site = root, site
        self.watchers: list[Watcher] = []
        self.only_gateway: str | None = None  # a demo or replay listens to its own alone
        self.status: dict[str, Any] = {}
        self._options, self._share = options, share
        self._topics = Topics(site)
        self._publisher = Publisher(self._topics, self.watchers)
        self._queue = GraphQueue(plan, self._on_outcome)
        self._disk = DiskWatch(root, options.low_disk_gb * 1e9)
        self._inbox: deque[tuple[str, str, bytes]] = deque()
        self._inbox_bytes = 0
        self._requests: list[tuple[list[tuple[str, Event]], asyncio.Future[None]]] = []
        self._work, self._opened, self._stop = asyncio.Event(), asyncio.Event(), asyncio.Event()
        self._disk_problem = ""
        self._accepting = True

    def check_free(self) -> None:
        """Raises if another recorder has the archive: that explains more than its taken ports."""
        if is_locked(self.root, self._share.writer):
            raise ArchiveBusy(self.root)

    async def open(self, settings: Mapping[str, Any]) -> None:
        """Start the archive, or take up an interrupted one."""
        writer = await in_thread(ArchiveWriter, self.root, self._share.writer, self.site, settings)
        self._writer, self._flusher = writer, Flusher(writer, self._options.flush_s)
        await in_thread(writer.flush_all)
        archive = Archive(self.root, quiet=True)
        links, cursors = writer.journal.facts("links"), writer.journal.facts("cursors")
        self._intake = Intake(writer.id, links, writer.subjects, time.monotonic())
        expected = [pack["subject"] for pack in settings.get("pack", ())]
        self._history = await in_thread(self._read_history, archive)
        self._marking = Marking(self._intake, self._share, expected, self._history["events"])
        for subject in writer.subjects:
            self._queue.resume(archive, subject, cursors.get(subject, {}))
        if writer.subjects:
            log.info("Carrying on with %s.", self.root)
        self._opened.set()

    def _read_history(self, archive: Archive) -> dict[str, list[Row]]:
        """This share's events, and its last hour of vitals."""
        history: dict[str, list[Row]] = {"events": [], "vitals": []}
        if (self.root / "events").exists():
            events = table_to_rows(archive.table("events"))
            history["events"] = [row for row in events if self._share.takes(row["subject"])]
        if subjects := self._writer.subjects:
            from_ns = min(stored.end_ns for stored in subjects.values()) - 3600 * NS
            history["vitals"] = table_to_rows(archive.table("vitals", subjects, from_ns))
        return history

    async def run(self, address: Address) -> None:
        """Record until `stop`, then finish what has been taken in."""
        topics, name = self._topics, self._share.writer
        filters = [topics.of(None, "samples")] if self._share.of == 1 else []
        filters += [topics.of(None, leaf) for leaf in ("hello", "status")]
        filters += [topics.markers, topics.status_of("gateway", None)]
        will = topics.status_of("recorder", name), to_json({"recorder": name, "state": "lost"})
        client = BusClient(address, filters, self._on_message, self._on_connect, will)
        self._client = self._publisher.client = client
        flushed = asyncio.Event()
        async with background(client.run(), self._queue.run(self._flusher.has_room)):
            async with background(self._report()), asyncio.TaskGroup() as group:
                group.create_task(self._flusher.run(flushed))
                await self._take_in()
                while not self._queue.idle and not self._flusher.problem:
                    await asyncio.sleep(_GATHER_S)
                flushed.set()
            self._publish_status("stopped")
            await client.flush()

    async def listening(self, stop: asyncio.Event) -> None:
        """Wait briefly for the broker, so that a gateway's first hello is not in vain."""
        for _ in range(100):
            if stop.is_set() or (self._publisher.client and self._publisher.client.connected):
                return
            await asyncio.sleep(0.01)

    def has_reached(self, duration_s: float | None) -> bool:
        """Whether every subject has this much signal, or has ended."""
        if duration_s is None or not self._intake.links or self._disk_problem:
            return False
        links = self._intake.links.items()
        return all(link.ended or self._intake.durable_s(s) >= duration_s for s, link in links)

    def stop(self) -> None:
        self._stop.set()
        self._work.set()

    async def close(self, progress: Callable[[int, int], None] = lambda done, of: None) -> State:
        try:
            if not self._queue.idle:  # the disk stopped the graphs, so results are missing
                raise DiskError(self.root, "results did not fit")
            await self._flusher.flush_results()
            return await in_thread(self._writer.close, progress)
        except DiskError as error:
            raise BreathlineError(
                f"{error} All that was confirmed is safe: `breathline verify {self.root}` then "
                "finishes the archive."
            ) from None
        finally:
            self.release()

    def release(self) -> None:
        """Let go of the archive as it is, which `verify` or another recorder can take up."""
        if hasattr(self, "_writer"):
            self._writer.release()

    def _on_connect(self) -> None:
        for subject, ack in self._intake.calls_to_resend():
            self._client.publish(self._topics.of(subject, "ack"), ack.packed())

    def _on_message(self, topic: str, message: bytes, retained: bool) -> None:
        now_s = time.monotonic()
        try:
            name, what = self._topics.parse(topic)
            if len(message) > limits.MAX_MESSAGE_BYTES or (
                what != "samples" and len(message) > 4 * limits.MAX_JSON_BYTES
            ):
                raise ValueError("it is over the size limit")
            if what == "gateway" and message:
                self._publisher.gateway_status(name, json_object(message))
            elif what == "status" and message and name in self._intake.links:
                status = json_object(message)
                if status.get("gateway") == self._intake.links[name].gateway:
                    if not retained and status.get("devices"):
                        self._intake.tallies[name].heard_s = now_s
                    self._publisher.pack_status(name, status)
        except ValueError as error:
            self._intake.complain(f"A message on {topic[:120]!r} was refused: {error}.", now_s)
            return
        if retained or what in ("gateway", "status") or (name and not self._share.takes(name)):
            return
        if len(self._inbox) >= _INBOX_MESSAGES or self._inbox_bytes >= _INBOX_BYTES:
            self._intake.counts["deferred"] += 1
            return
        self._inbox.append((name, what, message))
        self._inbox_bytes += len(message)
        self._work.set()

    async def _take_in(self) -> None:
        loop = asyncio.get_running_loop()
        try:
            while True:
                stopping = self._stop.is_set()
                if not self._inbox and not self._requests and not stopping:
                    self._work.clear()
                    timer = loop.call_later(_IDLE_S, self._work.set)
                    await self._work.wait()
                    timer.cancel()
                    await asyncio.sleep(_GATHER_S)
                if not await self._commit_group(stopping) or stopping:
                    return
        finally:
            self._accepting = False
            for _, request in self._requests:
                request.cancel()

    async def _commit_group(self, last: bool) -> bool:
        """Raw first: the journal, then the acks, and only then viewers and graphs."""
        intake, group, replies = self._intake, Group(), []
        now_s = time.monotonic()
        for _ in range(len(self._inbox)):
            if group.weight >= _GROUP_WEIGHT:
                break
            subject, what, message = self._inbox.popleft()
            self._inbox_bytes -= len(message)
            if what == "samples":
                intake.samples(group, subject, message, now_s)
            elif what == "hello":
                await self._on_hello(group, subject, message)
            elif reply := self._on_marker(group, message):
                replies.append(reply)
        requests = list(self._requests)
        group.events += self._marking.new([e for events, _ in requests for e in events])
        if not self._inbox and self._client.connected:
            group.events += self._marking.silences(now_s)
        rows = [self._row(subject, event) for subject, event in group.events]
        if (group.links or rows) and not await self._journal(group, rows):
            return False
        urgent = set(intake.links) if last else group.urgent
        for subject, ack in (*group.answers, *intake.acks(urgent, time.monotonic())):
            self._client.publish(self._topics.of(subject, "ack"), ack.packed())
        for reply in replies:
            self._client.publish(self._topics.marked, to_json(reply))
        for _, request in requests:
            if not request.done():
                request.set_result(None)
        del self._requests[: len(requests)]
        self._announce(group, rows)
        self._queue.put(group.batches)
        while self._queue.full and not self._stop.is_set():
            await asyncio.sleep(_GATHER_S)
        return True

    async def _journal(self, group: Group, rows: list[Row]) -> bool:
        """Keeps trying while the disk is full. False if it was stopped first."""
        links = {subject: vars(link) for subject, link in group.links.items()}
        while True:
            try:
                await in_thread(self._writer.journal.append, group.messages, rows, links)
            except DiskError as error:
                if not self._disk_problem:
                    log.error("%s Until then, samples wait in the gateway's outbox.", error)
                self._disk_problem = str(error)
                if self._stop.is_set():
                    return False
                await asyncio.sleep(_DISK_RETRY_S)
                continue
            if self._disk_problem:
                log.info("There is space again. Recording resumes.")
            self._disk_problem = ""
            return True

    async def _on_hello(self, group: Group, subject: str, message: bytes) -> None:
        try:
            hello = Hello.model_validate_json(message)
        except ValueError:
            self._intake.complain(
                f"A malformed hello for '{subject}' was refused.", time.monotonic()
            )
            return
        if self.only_gateway not in (None, hello.gateway):
            return
        self._intake.hello(group, subject, hello, time.monotonic())
        # With a share, only its own subjects' samples cross the network to this recorder.
        if self._share.of > 1 and subject in self._intake.links:
            await self._client.subscribe(self._topics.of(subject, "samples"))

    def _on_marker(self, group: Group, message: bytes) -> dict[str, Any] | None:
        try:
            marker = parse_marker(message)
            events = self._marking.marker(marker)
        except InputError as error:
            self._intake.complain(str(error), time.monotonic())
            return None
        group.events += self._marking.new(events)
        subjects = [subject for subject, _ in events]
        unknown = [s for s in subjects if s == marker.subject and s not in self._intake.links]
        return {"id": marker.id, "subjects": subjects, "unknown": unknown} if events else None

    def _row(self, subject: str, event: Event) -> Row:
        tally = self._intake.tallies.get(subject)
        return event_row(subject, event, tally.origin_ns if tally else None)

    def _announce(self, group: Group, rows: list[Row]) -> None:
        for (subject, message), (_, batch) in zip(group.messages, group.batches, strict=True):
            self._flusher.on_journaled(subject, len(message))
            self._publisher.samples(subject, batch)
            if batch.events:
                self._publisher.rows(
                    subject, "events", [self._row(subject, e) for e in batch.events]
                )
        for row in rows:
            self._publisher.rows(row["subject"], "events", [row])

    def _on_outcome(self, outcome: Outcome) -> None:
        self._flusher.on_outcome(outcome)
        if notes := outcome.notes:
            self._publisher.tell(lambda watcher: watcher.on_notes(outcome.subject, *notes))
        for table, rows in outcome.rows.items():
            self._publisher.rows(outcome.subject, table, rows)

    async def _report(self) -> None:
        while True:
            self._publish_status("disk_full" if self._disk_problem else "recording")
            await asyncio.sleep(max(1.0, len(self._intake.links) / 128))

    def _publish_status(self, state: str) -> None:
        intake, client = self._intake, self._client
        if self._disk_problem and self.status:  # the intake has counted what is not written yet
            subjects = self.status["subjects"]
        else:
            subjects = subject_status(intake, self._queue, self._publisher.packs)
        self._disk.check(sum(s["samples"] / max(s["durable_s"], 1) for s in subjects.values()))
        warnings = [
            self._disk_problem or self._flusher.problem or self._disk.warning,
            client.problem if time.monotonic() - intake.began_s > _CONNECTING_S else "",
            late_warning(self._queue),
            *intake.recent_complaints(time.monotonic()),
            *(text for texts in self._publisher.gateway_warnings.values() for text in texts),
        ]
        self.status = {
            "recorder": self._share.writer,
            "archive": str(self.root),
            "time": host_clock.now_ns(),
            "state": state,
            "disk_free_bytes": self._disk.free_bytes,
            "warnings": [warning for warning in warnings if warning],
            **{name: intake.counts[name] for name in COUNTED},
            "dropped_results": client.dropped,
            "intake_queue": len(self._inbox),
            "analysis_queue": self._queue.samples,
            "publish_queue": client.queued,
            "processing_s": round(self._queue.busy_s, 3),
            "subjects": subjects,
        }
        self._publisher.recorder_status(self.status)

    async def _request(self, events: list[tuple[str, Event]]) -> list[Row]:
        written = asyncio.get_running_loop().create_future()
        if self._accepting and len(self._requests) < _INBOX_MESSAGES:
            self._requests.append((events, written))
            self._work.set()
            await asyncio.wait([written])
            if not written.cancelled():
                return [self._row(subject, event) for subject, event in events]
        raise BreathlineError("The recording has ended or is held up, so this was not saved.")

    async def mark(self, marker: Marker) -> list[Row]:
        await self._opened.wait()
        return await self._request(self._marking.marker(marker))

    async def acknowledge(self, subject: str, key: str) -> None:
        await self._opened.wait()
        await self._request(self._marking.acknowledgement(subject, key))

    async def history(self, table: str, limit: int) -> list[Row]:
        await self._opened.wait()
        by_subject: dict[str, deque[Row]] = {}
        for row in self._history.get(table, ()):
            by_subject.setdefault(row["subject"], deque(maxlen=limit)).append(row)
        return [row for rows in by_subject.values() for row in rows]

    def metrics(self) -> str:
        return prometheus_text(self.status)
