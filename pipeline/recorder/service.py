"""The recorder, as a command runs it and as its viewers see it."""

import asyncio
import logging
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from bus.messages.markers import Marker
from bus.messages.records import Row
from bus.messages.roster import RosterAnswer, RosterChange
from bus.messages.status import json_form
from bus.messages.topics import Topics
from bus.mqtt.address import Address
from bus.plumbing.database import DiskError
from bus.plumbing.errors import BreathlineError
from bus.plumbing.tasks import Later, in_thread
from pipeline.graph import GraphPlan
from pipeline.people.listing import NOBODY
from pipeline.recorder.fills.analysis import Progress, close_with_fills
from pipeline.recorder.history import History
from pipeline.recorder.intake.inbox import Inbox
from pipeline.recorder.intake.share import Share
from pipeline.recorder.status.metrics import prometheus_text
from pipeline.recorder.watch import Stored, Watcher
from pipeline.recorder.wiring import OpenArchive, Recording
from pipeline.settings.file import RecorderSettings
from storage.archive.bookkeeping.ledger import ArchiveBusy, is_locked
from storage.archive.layout.manifest import State
from storage.archive.reading.reader import Archive
from storage.archive.writing.writer import ArchiveWriter

log = logging.getLogger("breathline.recorder")


class Recorder:
    """Use `open`, `run` and `close` in this order. It is a `pipeline.recorder.watch.Watched`.

    Viewers start before the archive is begun, so that a taken port leaves none behind. What they
    ask meanwhile waits for it.
    """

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
        self.own_gateway = False  # one runs in this process, from the same settings
        self.people = NOBODY  # whom the roster offers
        self._plan, self._options, self._share = plan, options, share
        self._inbox = Inbox()
        self._archive: Later[OpenArchive] = Later()
        self._recording: Later[Recording] = Later()

    def check_free(self) -> None:
        """Raises if another recorder has the archive: that explains more than its taken ports."""
        if is_locked(self.root, self._share.writer):
            raise ArchiveBusy(self.root)

    async def open(self, settings: Mapping[str, Any]) -> None:
        """Start the archive, or take up an earlier one."""
        self._archive.set(await in_thread(self._open, settings))

    def _open(self, settings: Mapping[str, Any]) -> OpenArchive:
        writer = ArchiveWriter(self.root, self._share.writer, self.site, settings)
        try:
            writer.flush_all()
            reader = Archive(self.root, quiet=True)
            history = History.read(reader, writer, self._share)
        except BaseException:
            writer.release()
            raise
        if writer.subjects:
            log.info("Carrying on with %s.", self.root)
        expected = [pack["subject"] for pack in settings.get("pack", ())]
        return OpenArchive(writer, reader, self._share, history, expected)

    async def run(self, address: Address) -> None:
        """Record until `stop`, then finish what has been taken in."""
        recording = Recording(
            await self._archive.get(),
            self._plan,
            self._options,
            address,
            Topics(self.site),
            self._inbox,
            self.watchers,
            self.only_gateway,
            self.own_gateway,
        )
        recording.roster.people = self.people
        self._recording.set(recording)
        await recording.run()

    async def listening(self, stop: asyncio.Event) -> None:
        """Wait briefly for the broker, so that a gateway's first hello is not in vain."""
        client = (await self._recording.get()).client
        for _ in range(100):
            if stop.is_set() or client.connected:
                return
            await asyncio.sleep(0.01)

    def has_reached(self, duration_s: float | None, anew: bool = False) -> bool:
        """Whether every subject has this much signal, or has ended; `anew`, since this start."""
        recording = self._recording.value
        if duration_s is None or recording is None or recording.unwritten.problem:
            return False
        return recording.intake.has_reached(duration_s, anew)

    def wind_down(self) -> None:
        """Its own gateway is about to stop. A pack that ends with it is no cause for an alert."""
        if recording := self._recording.value:
            recording.silences.winding_down = True

    def stop(self) -> None:
        self._inbox.stop()

    async def close(self, progress: Progress = lambda step, done, of: None) -> State:
        try:
            if recording := self._recording.value:
                if recording.unwritten.problem:
                    raise DiskError(self.root, "the last samples did not fit")
                if not recording.queue.idle:  # the disk stopped the graphs, so results are missing
                    raise DiskError(self.root, "results did not fit")
                await recording.flusher.flush_results()
            writer = (await self._archive.get()).writer
            return await in_thread(close_with_fills, writer, self._plan, progress)
        except DiskError as error:
            raise BreathlineError(
                f"{error} All that was confirmed is safe: `breathline verify {self.root}` then "
                "finishes the archive."
            ) from None
        finally:
            self.release()

    def release(self) -> None:
        """Let go of the archive as it is, which `verify` or another recorder can take up."""
        if archive := self._archive.value:
            archive.writer.release()

    async def mark(self, marker: Marker) -> Stored:
        asked_s = time.monotonic()
        recording = await self._recording.get()
        if len(self._inbox):  # it is placed where each pack's signal is now
            await self._inbox.store([])
        events = recording.marking.marker(marker, time.monotonic() - asked_s)
        durable = await self._inbox.store(events)
        return Stored([recording.intake.row(subject, event) for subject, event in events], durable)

    async def acknowledge(self, subject: str, key: str) -> None:
        recording = await self._recording.get()
        await self._inbox.store(recording.marking.acknowledgement(subject, key))

    async def history(self, table: str, limit: int) -> list[Row]:
        return (await self._archive.get()).history.latest(table, limit)

    def roster(self, scan: bool = False) -> dict[str, Any]:
        if recording := self._recording.value:
            return recording.roster.view(scan)
        lists = ("wearers", "nearby", "gateways", "people", "profiles", "storing", "problems")
        return {name: [] for name in lists}

    async def change_roster(self, change: RosterChange) -> RosterAnswer:
        return await (await self._recording.get()).roster.change(change)

    @property
    def status(self) -> dict[str, Any]:
        """The latest status message, in its JSON form."""
        recording = self._recording.value
        return json_form(recording.health.status) if recording and recording.health.status else {}

    def metrics(self) -> str:
        return prometheus_text(self.status)
