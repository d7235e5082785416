"""Samples on their way through the graphs, in a thread beside the event loop."""

import asyncio
import time
from collections import Counter
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

from bus.messages.records import NS, Batch
from bus.plumbing.tasks import in_thread
from nodes.attendance import is_sign_out
from nodes.kernels import compiler
from pipeline.graph import GraphPlan
from pipeline.recorder.subject_graphs import Outcome, SubjectGraphs
from storage.archive.reading.reader import Archive

_MAX_SAMPLES = 2_000_000  # waiting in all; beyond it the intake waits, and so do the gateways
_MAX_BATCHES = 64  # of one subject, before they go to its graph whether a frame is due or not
_STILL_LATE_S = 20.0  # over _MAX_BATCHES, which is how seldom a stalled graph is fed
_TURN_S = 0.05  # of work before results are handed back; shorter costs more switches of thread
_KERNELS_A_TURN = 8  # loaded ahead in pauses, so that the first window or run does not wait


class GraphQueue:
    """A subject's batches wait until they complete a frame, and then go as one. So the further
    behind the graphs are, the longer and cheaper their frames become."""

    def __init__(self, plan: GraphPlan, on_outcome: Callable[[Outcome], None]) -> None:
        self.samples = 0
        self.busy_s = 0.0
        self.late_samples: Counter[str] = Counter()
        self.late_s: dict[str, tuple[float, float]] = {}  # from and until when they kept coming
        self._graphs, self._on_outcome = SubjectGraphs(plan), on_outcome
        self._waiting: dict[str, list[Batch]] = {}
        self._due_ns: dict[str, int] = {}
        self._fed_ns: dict[str, int] = {}
        self._ready: dict[str, None] = {}  # subjects, in the order they became ready
        self._resuming: dict[str, Callable[[], Outcome]] = {}
        self._wake = asyncio.Event()

    def resume(self, archive: Archive, subject: str, cursor: Mapping[str, Any]) -> None:
        self._resuming[subject] = partial(self._graphs.resume, archive, subject, cursor)
        self._ready[subject] = None

    @property
    def full(self) -> bool:
        return self.samples > _MAX_SAMPLES

    def put(self, batches: list[tuple[str, Batch]]) -> None:
        for subject, batch in batches:
            self._waiting.setdefault(subject, []).append(batch)
            self.samples += batch.samples
            self._check(subject)
        if self.full:
            self._ready.update(dict.fromkeys(self._waiting))
        if self._ready:
            self._wake.set()

    def _check(self, subject: str) -> None:
        waiting = self._waiting.get(subject)
        if waiting and (
            self.completes_frame(subject, waiting[-1].until_ns)
            or len(waiting) >= _MAX_BATCHES
            or self.full
            or any(map(is_sign_out, waiting[-1].events))
        ):
            self._ready[subject] = None

    def completes_frame(self, subject: str, until_ns: int) -> bool:
        return until_ns >= self._due_ns.get(subject, 0)

    def has_analysed(self, subject: str, until_ns: int) -> bool:
        """Whether the graph has given all that the samples up to there can give."""
        fed = until_ns <= self._fed_ns.get(subject, 0)
        return fed or not self.completes_frame(subject, until_ns)

    def lag_s(self, subject: str, until_ns: int) -> float:
        """Signal that is durable and could have been analysed, but has not been."""
        due_ns = self._due_ns.get(subject)
        return max(0.0, (until_ns - due_ns) / NS) if due_ns else 0.0

    @property
    def idle(self) -> bool:
        return not self._ready

    async def run(self, has_room: Callable[[], bool]) -> None:
        """`has_room` says whether more rows may be made."""
        while True:
            while not self._ready and compiler.unloaded():
                await in_thread(compiler.load_ahead, _KERNELS_A_TURN)
            if not self._ready:
                self._wake.clear()
                await self._wake.wait()
            while not has_room():
                await asyncio.sleep(_TURN_S)
            jobs = [(subject, list(self._waiting.get(subject, ()))) for subject in self._ready]
            for outcome, used in await in_thread(self._work, jobs):
                subject = outcome.subject
                del self._ready[subject]
                self.samples -= sum(batch.samples for batch in used)
                if used:
                    self._fed_ns[subject] = max(batch.until_ns for batch in used)
                    del self._waiting[subject][: len(used)]
                    if not self._waiting[subject]:
                        del self._waiting[subject]
                self._due_ns[subject] = outcome.due_ns
                if outcome.late_samples:
                    self.on_late(subject, outcome.late_samples, time.monotonic())
                if outcome.more:
                    self._resuming[subject] = partial(self._graphs.go_on, subject)
                    self._ready[subject] = None
                self._check(subject)
                self._on_outcome(outcome)

    def on_late(self, subject: str, samples: int, now_s: float) -> None:
        self.late_samples[subject] += samples
        first_s, last_s = self.late_s.get(subject, (now_s, now_s))
        self.late_s[subject] = first_s if now_s - last_s < _STILL_LATE_S else now_s, now_s

    def _work(self, jobs: list[tuple[str, list[Batch]]]) -> list[tuple[Outcome, list[Batch]]]:
        began_s, cpu_s = time.monotonic(), time.thread_time()
        done: list[tuple[Outcome, list[Batch]]] = []
        for subject, batches in jobs:
            if resume := self._resuming.pop(subject, None):
                done.append((resume(), []))
            else:
                done.append((self._graphs.push(subject, Batch.join(batches)), batches))
            if time.monotonic() - began_s > _TURN_S:
                break
        self.busy_s += time.thread_time() - cpu_s
        return done
