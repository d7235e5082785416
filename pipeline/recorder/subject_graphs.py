"""The recorder's graphs, one a subject, and taking one up again after a restart."""

import contextlib
import copy
import json
import logging
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from bus.messages.records import NS, Batch, Row
from nodes.alerts.raising import Alerts, open_alert_keys
from nodes.attendance import attended_since_s
from nodes.frame import TICK_S, Frame
from nodes.graph import Graph
from nodes.signals.align import Aligner
from nodes.stream import Streamed
from pipeline.graph import GraphPlan
from pipeline.recorder.events.alerts import Recall
from storage.archive.layout.schema import table_to_rows
from storage.archive.reading.reader import Archive

log = logging.getLogger("breathline.recorder")

# Signal that is run again before the point where results stop. Filters and trackers forget far
# sooner; more would only delay the first live result.
WARM_UP_S = 600
_OUTCOME_ROWS = 5000  # after this many, other subjects and the disk get their turn


@dataclass
class Outcome:
    """New rows by table, and the cursor to store with them: how far the results reach."""

    subject: str
    rows: dict[str, list[Row]] = field(default_factory=dict)
    notes: tuple[float, dict[str, Any]] | None = None  # of the newest window, with its end
    cursor: dict[str, Any] = field(default_factory=dict)
    due_ns: int = 0  # no frame is complete before the samples reach this
    late_samples: int = 0
    more: bool = False  # `go_on` has further rows


class SubjectGraphs:
    """For one thread at a time. Whatever fails here touches one subject, and no sample."""

    def __init__(self, plan: GraphPlan) -> None:
        self._plan = plan
        self._graphs: dict[str, Graph] = {}
        self._frames: dict[str, tuple[Iterator[Frame], int]] = {}  # to come; and what is stored
        self._alerts = any(issubclass(core, Alerts) for _, core, _ in plan.steps)

    def push(self, subject: str, batch: Batch) -> Outcome:
        return self._run(subject, [batch])

    def resume(self, archive: Archive, subject: str, cursor: Mapping[str, Any]) -> Outcome:
        """Bring a subject's graph up to the end of its stored samples, and return the rows that
        come after the cursor. As when live, it sees no filled samples that await closing."""
        stored = archive.manifest.subjects[subject]
        if (origin_ns := stored.origin_ns) is None:
            return Outcome(subject)
        done_s, memo = cursor.get("position_s", 0), copy.deepcopy(cursor.get("memo", {}))
        since_s = attended_since_s(memo)
        start_s = max(since_s, done_s - WARM_UP_S)
        aligner = Aligner(subject, origin_ns, start_s, memo)
        start_ns, done_ns = origin_ns + start_s * NS, origin_ns + done_s * NS
        for channel in archive.channels_before(subject, start_ns) if start_s > since_s else ():
            aligner.expect(channel)
        if not self._alerts:
            memo.pop("alerts", None)
        events = table_to_rows(archive.table("events", [subject]))
        recall = Recall(subject, origin_ns, done_s, events, open_alert_keys(memo))
        self._start(aligner)
        batches = archive.recording(subject, start_ns, filled=False).batches()
        return self._run(subject, (p for b in batches for p in b.split(done_ns)), recall)

    def _start(self, aligner: Aligner) -> Graph:
        self._graphs[aligner.subject] = self._plan.build(aligner, contain=True, link=Streamed)
        return self._graphs[aligner.subject]

    def _run(self, subject: str, batches: Iterable[Batch], recall: Recall | None = None) -> Outcome:
        graph = self._graphs[subject] if subject in self._graphs else self._start(Aligner(subject))
        frames = (frame for batch in batches for frame in graph.push(batch))
        self._frames[subject] = (recall.after(frames), recall.done_s) if recall else (frames, 0)
        return self.go_on(subject)

    def go_on(self, subject: str) -> Outcome:
        """While an outcome says that there is `more`, call this before the next `push`."""
        frames, done_s = self._frames.pop(subject)
        graph, outcome = self._graphs[subject], Outcome(subject)
        late_before = graph.aligner.late_samples
        try:
            for frame in frames:
                for table, rows in frame.rows.items():
                    outcome.rows.setdefault(table, []).extend(rows)
                if frame.windows:
                    outcome.notes = frame.windows[-1].end_s, frame.windows[-1].notes
                if sum(map(len, outcome.rows.values())) >= _OUTCOME_ROWS:
                    self._frames[subject], outcome.more = (frames, done_s), True
                    break
        except Exception as error:
            log.warning("The analysis of %s failed and starts afresh: %r", subject, error)
            log.debug("The failure in full", exc_info=True)
            old = graph.aligner
            anew = Aligner(subject, old.origin_ns, max(old.position_s, done_s), _storable(old.memo))
            graph = self._start(anew)
        aligner, memo = graph.aligner, _storable(graph.aligner.memo)
        outcome.cursor = {"position_s": max(aligner.position_s, done_s), "memo": memo}
        outcome.late_samples = max(0, aligner.late_samples - late_before)
        if aligner.origin_ns is not None:
            outcome.due_ns = aligner.origin_ns + (aligner.position_s + TICK_S) * NS - 1000
        return outcome


def _storable(memo: dict[str, Any]) -> dict[str, Any]:
    """A copy through JSON. One node's entry that cannot be stored does not cost the others."""
    kept = {}
    for name, entry in memo.items():
        with contextlib.suppress(ValueError, TypeError, RecursionError):
            kept[str(name)] = json.loads(json.dumps(entry, default=str, skipkeys=True))
    return kept
