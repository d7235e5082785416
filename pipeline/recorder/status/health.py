"""How a recording is doing: each subject's figures, the disk, and the warnings."""

import asyncio
import logging
import shutil
import time
from pathlib import Path
from typing import Literal

from bus.messages.records import NS
from bus.messages.status import PackStatus, RecorderStatus, SubjectStatus
from gateway.clocks import host_clock
from nodes.kernels import store
from pipeline.recorder.graph_queue import GraphQueue
from pipeline.recorder.intake.commits import Commits

log = logging.getLogger("breathline.recorder")

_COUNTED = ("messages", "duplicates", "out_of_order", "refused", "deferred")
_CONNECTING_S = 3.0  # before the want of a broker is worth a warning
_LATE_WARNING_S = 30
_LASTING_S = 30
_BYTES_PER_SAMPLE = 4  # on disk, with room for results and for compacting
_LOW_DISK_S = 2 * 3600  # of recording left, at which to warn


def late_warning(queue: GraphQueue, now_s: float) -> str:
    """A device that falls silent hands over its last samples late, which needs no remedy."""
    late = {s: span for s, span in queue.late_s.items() if now_s - span[1] < _LATE_WARNING_S}
    if not late:
        return ""
    text = f"Samples of {', '.join(list(late)[:8])} came too late for the live results."
    lasts = any(last_s - first_s >= _LASTING_S for first_s, last_s in late.values())
    remedy = " This lasts: check the gateway's clock, and record into a new archive." * lasts
    return f"{text} They are archived.{remedy}"


class DiskWatch:
    """Warns while there is still time: by the space left, and by how long it will last."""

    def __init__(self, root: Path, low_bytes: float) -> None:
        self.free_bytes: int | None = None
        self.warning = ""
        self._root, self._low_bytes = root, low_bytes

    def check(self, samples_per_s: float) -> None:
        try:
            self.free_bytes = free = shutil.disk_usage(self._root).free
        except OSError:
            return
        warned, self.warning = self.warning, ""
        if free < max(self._low_bytes, samples_per_s * _BYTES_PER_SAMPLE * _LOW_DISK_S):
            self.warning = (
                f"The disk is running low: {free / 1e6:.0f} MB left for {self._root}. "
                "Free some space."
            )
            if not warned:
                log.warning("%s", self.warning)


class Health:
    """Publishes the recorder's status, about once a second."""

    def __init__(self, commits: Commits, disk: DiskWatch) -> None:
        self.status: RecorderStatus | None = None
        self._commits, self._gateways, self._disk = commits, commits.gateways, disk

    async def run(self) -> None:
        while True:
            self.publish("disk_full" if self._commits.unwritten.refused else "recording")
            await asyncio.sleep(max(1.0, len(self._commits.intake.links) / 128))

    def publish(self, state: Literal["recording", "disk_full", "stopped"]) -> None:
        commits, client = self._commits, self._commits.publisher.client
        subjects = {subject: self._subject(subject) for subject in commits.intake.links}
        self._disk.check(sum(s.samples / max(s.durable_s, 1) for s in subjects.values()))
        self.status = RecorderStatus(
            recorder=commits.share.writer,
            archive=str(commits.writer.root),
            time=host_clock.now_ns(),
            state=state,
            disk_free_bytes=self._disk.free_bytes,
            warnings=tuple(filter(None, self._warnings())),
            **{name: commits.intake.counts[name] for name in _COUNTED},
            dropped_results=client.dropped,
            intake_queue=len(commits.inbox),
            analysis_queue=commits.queue.samples,
            publish_queue=client.queued,
            processing_s=round(commits.queue.busy_s, 3),
            subjects=subjects,
        )
        commits.publisher.recorder_status(self.status)

    def _warnings(self) -> list[str]:
        commits, now_s = self._commits, time.monotonic()
        connecting = now_s - commits.intake.began_s <= _CONNECTING_S
        return [
            self._journal_problem() or commits.flusher.problem or self._disk.warning,
            "" if connecting else commits.publisher.client.problem,
            *commits.intake.complaints.recent(now_s, holds_up=True),
            *self._gateways.warnings,
            store.COMPILING if store.compiling.is_set() else "",
            late_warning(commits.queue, now_s),
            *commits.intake.complaints.recent(now_s, holds_up=False),
        ]

    def _journal_problem(self) -> str:
        commits = self._commits
        goes_on = not commits.unwritten.full and commits.flusher.has_room()
        problem = commits.unwritten.problem
        return problem and "Monitoring goes on from memory, for now. " * goes_on + problem

    def _subject(self, subject: str) -> SubjectStatus:
        intake, queue = self._commits.intake, self._commits.queue
        link, tally = intake.links[subject], intake.tallies[subject]
        pack = self._gateways.packs.get(subject) or PackStatus()
        samples, saved_s = tally.samples, round(intake.saved_s(subject), 2)
        if self._commits.unwritten.problem:  # the intake has counted what is only in memory
            before = self.status.subjects.get(subject) if self.status else None
            samples, saved_s = (before.samples, before.durable_s) if before else (0, 0.0)
        return SubjectStatus(
            samples=samples,
            durable_s=saved_s,
            age_s=round(time.monotonic() - tally.heard_s, 2),
            lag_s=round(queue.lag_s(subject, link.until_ns), 2),
            delay_s=round((host_clock.now_ns() - link.until_ns) / NS, 2) if link.until_ns else None,
            late_samples=queue.late_samples[subject],
            ended=link.ended,
            loss_pct=pack.loss_pct,
            outbox_messages=pack.outbox_messages,
            signed_out=link.signed_out,
        )
