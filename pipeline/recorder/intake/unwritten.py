"""What has been taken in, on its way into the journal. It waits here while the disk is full or
slow, so that monitoring need not."""

import asyncio
import logging
import time
from collections import Counter, deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from bus.messages.records import Row
from bus.plumbing.database import DiskError
from bus.plumbing.tasks import in_thread
from pipeline.recorder.intake.links import Group
from storage.archive.bookkeeping.journal import Journal

log = logging.getLogger("breathline.recorder")

MAX_BYTES = 64 << 20  # as much as a gateway holds: about an hour of eight packs
_PART_BYTES = 256 << 10  # in one write, so that a little room is enough to go on
_ROW_BYTES = 500
_PATIENCE_S = 3.0  # for a write; longer would hold up alerts, shorter would blame a busy disk
_RETRY_S = 0.5
_MEANWHILE = (
    "Until then nothing is saved, so do not stop: samples wait in the gateway's outbox and in "
    "memory."
)
_SLOW = f"The disk does not answer. Check that it is still there. {_MEANWHILE}"


@dataclass
class _Part:
    messages: list[tuple[str, bytes]] = field(default_factory=list)
    rows: list[Row] = field(default_factory=list)
    links: dict[str, Any] = field(default_factory=dict)
    size: int = 0


class Unwritten:
    """`messages` counts each subject's. `on_written` is told the subject and size of each."""

    def __init__(
        self, journal: Journal, messages: Counter[str], on_written: Callable[[str, int], None]
    ) -> None:
        self.problem = ""  # why viewers and graphs are ahead of the journal, while they are
        self.refused = False  # the last write failed
        self._journal, self._messages, self._on_written = journal, messages, on_written
        self._parts: deque[_Part] = deque()
        self._size = 0
        self._writing: asyncio.Task[None] | None = None
        self._retry_s = 0.0

    @property
    def full(self) -> bool:
        return self._size > MAX_BYTES

    def add(self, group: Group, rows: list[Row]) -> None:
        if not (group.links or rows):
            return
        # The first part may be in the journal's hands.
        if len(self._parts) < 2 or self._parts[-1].size > _PART_BYTES:
            self._parts.append(_Part())
        part = self._parts[-1]
        part.messages += group.messages
        part.rows += rows
        part.links.update({subject: dict(vars(link)) for subject, link in group.links.items()})
        size = sum(len(message) for _, message in group.messages) + _ROW_BYTES * len(rows)
        part.size += size
        self._size += size
        self._messages.update(subject for subject, _ in group.messages)

    async def write(self) -> None:
        """Returns once all is durable, or else with a `problem`; then writing goes on behind."""
        if self._writing and self._writing.done():
            self._writing.result()
            self._writing = None
        if not self._writing and self._parts and time.monotonic() >= self._retry_s:
            self._writing = asyncio.create_task(self._write_all())
        if self._writing and not self.problem:
            await asyncio.wait([self._writing], timeout=_PATIENCE_S)
            if self._writing.done():
                self._writing.result()
            elif self._parts:
                self._report(_SLOW)

    async def finish(self) -> None:
        """A last try, for as long as it takes. Nothing is being written afterwards."""
        if self._writing:
            await self._writing
        await self._write_all()

    async def _write_all(self) -> None:
        while self._parts:
            part = self._parts[0]
            try:
                await in_thread(self._journal.append, part.messages, part.rows, part.links)
            except DiskError as error:
                self.refused, self._retry_s = True, time.monotonic() + _RETRY_S
                self._report(f"{error} {_MEANWHILE}")
                return
            self._parts.popleft()
            self._size -= part.size
            for subject, message in part.messages:
                self._messages[subject] -= 1
                self._on_written(subject, len(message))
        if self.problem:
            log.info("The disk can be written to again. Recording resumes.")
        self.problem, self.refused = "", False

    def _report(self, problem: str) -> None:
        if problem != self.problem:
            log.error("%s", problem)
        self.problem = problem
