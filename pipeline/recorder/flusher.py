"""When the journal's messages and the graphs' rows go into Parquet."""

import asyncio
import logging
import math
import time
from collections.abc import Callable
from typing import Any

from bus.messages.records import Row
from bus.plumbing.database import DiskError
from bus.plumbing.tasks import in_thread
from pipeline.recorder.subject_graphs import Outcome
from storage.archive.writing.writer import ArchiveWriter

log = logging.getLogger("breathline.recorder")

# Nothing is at risk between flushes: they decide only how fresh the Parquet files are against how
# many there are. The pause grows with the recording, and with the number of subjects.
_SHORTEST_S = 10.0
_SHARE_OF_ELAPSED = 2 / 3  # so at 10, 30, 90 and 270 s
_PER_SUBJECT_S = 0.5
_SUBJECT_BYTES = 1 << 20  # in the journal, which bring a flush forward
_MAX_ROWS = 20_000  # in memory, likewise; at twice as many the graphs wait
_HELD_ROWS = 200_000  # while the disk takes none: about an hour of eight packs, in 100 MB
_RETRY_S = 3.0


class Flusher:
    """Rows that a kill takes from here are computed again from the samples. So none is stored
    while the graphs are `ahead` of the journal."""

    def __init__(self, writer: ArchiveWriter, longest_s: float, ahead: Callable[[], bool]) -> None:
        self._ahead = ahead
        self.problem = ""
        self.rows_waiting = 0
        self._writer, self._longest_s = writer, longest_s
        self._began_s = self._results_s = time.monotonic()
        self._journaled: dict[str, tuple[float, int]] = {}  # since when, and how many bytes
        self._subjects: set[str] = set()
        self._outcomes: list[Outcome] = []  # their rows alone
        self._cursors: dict[str, dict[str, Any]] = {}  # each subject's latest

    def has_room(self) -> bool:
        return self.rows_waiting < (_HELD_ROWS if self.problem or self._ahead() else 2 * _MAX_ROWS)

    def on_journaled(self, subject: str, size: int) -> None:
        since_s, held = self._journaled.get(subject) or (time.monotonic(), 0)
        self._journaled[subject] = since_s, held + size
        self._subjects.add(subject)

    def on_outcome(self, outcome: Outcome) -> None:
        self._outcomes.append(Outcome(outcome.subject, outcome.rows))
        if outcome.cursor:
            self._cursors[outcome.subject] = outcome.cursor
        self.rows_waiting += 1 + sum(len(rows) for rows in outcome.rows.values())

    async def run(self, stop: asyncio.Event) -> None:
        """Ends between two writes once `stop` is set."""
        while not stop.is_set():
            beat_s = _RETRY_S if self.problem else max(0.5, len(self._subjects) / 64)
            try:
                async with asyncio.timeout(beat_s):
                    await stop.wait()
            except TimeoutError:
                await self._try_flush(beat_s)

    async def _try_flush(self, beat_s: float) -> None:
        try:
            await self._flush_due(beat_s)
            self.problem = ""
        except DiskError as error:
            if not self.problem:
                log.warning("%s Samples stay in the journal meanwhile.", error)
            self.problem = str(error)

    async def _flush_due(self, beat_s: float) -> None:
        now_s, count = time.monotonic(), len(self._subjects)
        grown_s = max(_SHORTEST_S, (now_s - self._began_s) * _SHARE_OF_ELAPSED)
        pause_s = min(self._longest_s, max(grown_s, count * _PER_SUBJECT_S))
        old = [s for s, (since_s, _) in self._journaled.items() if now_s - since_s >= pause_s]
        large = [s for s, (_, size) in self._journaled.items() if size >= _SUBJECT_BYTES]
        turn = max(16 if count <= 16 else 1, math.ceil(2 * count * beat_s / pause_s))
        subjects = dict.fromkeys(large + old[:turn])  # a crowd takes turns
        for subject in subjects:
            waiting = self._journaled.pop(subject)
            try:
                if await in_thread(self._writer.flush_signals, subject):
                    self.on_journaled(subject, _SUBJECT_BYTES)
            except DiskError:
                self._journaled[subject] = waiting
                raise
        results = now_s - self._results_s >= pause_s or self.rows_waiting >= _MAX_ROWS
        if results and not self._ahead():
            await self.flush_results()
        if subjects or results or self.problem:
            await in_thread(self._writer.describe)

    async def flush_results(self) -> None:
        count, weight = len(self._outcomes), self.rows_waiting
        reached = [Outcome(subject, cursor=cursor) for subject, cursor in self._cursors.items()]
        await in_thread(store_outcomes, self._writer, self._outcomes[:count] + reached)
        del self._outcomes[:count]
        for outcome in reached:
            if self._cursors.get(outcome.subject) is outcome.cursor:
                del self._cursors[outcome.subject]
        self.rows_waiting -= weight
        self._results_s = time.monotonic()


def store_outcomes(writer: ArchiveWriter, outcomes: list[Outcome]) -> None:
    rows: dict[str, list[Row]] = {}
    cursors: dict[str, Any] = {}
    for outcome in outcomes:
        for table, new in outcome.rows.items():
            rows.setdefault(table, []).extend(new)
        if outcome.cursor:
            cursors[outcome.subject] = outcome.cursor
    writer.flush_results(rows, cursors)
