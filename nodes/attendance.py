"""A graph that stops when its subject signs out, and starts afresh when they come back."""

from collections.abc import Iterator, Mapping
from itertools import filterfalse
from typing import Any

from bus.messages.records import DEVICE, MOUNTING, NS, Batch, Event, Row
from nodes.alerts.raising import MAXIMUM, close_alerts
from nodes.frame import TICK_S, Frame
from nodes.graph import Graph
from nodes.movement.mounting import TOLD
from nodes.signals.align import TICK_NS, Aligner

_MEMO = "attendance"


def is_sign_out(event: Event) -> bool:
    return event.kind == "roster" and event.state == "out"


def _bears_on_graph(event: Event) -> bool:
    return is_sign_out(event) or (event.kind, event.key) == (DEVICE, MOUNTING) or _is_maximum(event)


def _is_maximum(event: Event) -> bool:
    return (event.kind, event.key) == ("roster", MAXIMUM) and 60 <= (event.value or 0) <= 300


def attended_since_s(memo: Mapping[str, Any]) -> int:
    """Nothing before this bears on later results, so a warm-up need not reach further back."""
    return int(memo.get(_MEMO, {}).get("since_s", 0))


def is_absent(memo: Mapping[str, Any]) -> bool:
    return bool(memo.get(_MEMO, {}).get("absent"))


def _without_windows_before(frame: Frame, since_s: int) -> Frame:
    """As at a first sign-in, the first window is the first that lies wholly in their time."""

    def is_early(row: Row) -> bool:
        start_s = row.get("window_start_s")
        return isinstance(start_s, int | float) and start_s < since_s

    frame.windows = [window for window in frame.windows if window.start_s >= since_s]
    for table, rows in list(frame.rows.items()):
        rows[:] = filterfalse(is_early, rows)
        if not rows:
            del frame.rows[table]
    return frame


class AttendedGraph(Graph):
    """Between a sign-out and the next sample there are no frames, and so no rows and no alerts.

    `aligner` is replaced at either end. Nodes see the jump in time, and start afresh.
    """

    _early: Batch | None = None  # samples of a return that the promise has not passed yet

    def push(self, batch: Batch) -> Iterator[Frame]:
        for event in sorted(
            filter(_bears_on_graph, batch.events), key=lambda e: (e.time_ns, e.kind == DEVICE)
        ):
            before, batch = batch.split(event.time_ns)
            yield from self._push(before)
            if event.kind == DEVICE:
                self.aligner.memo[TOLD] = event.state
            elif _is_maximum(event):
                self.aligner.memo[MAXIMUM] = event.value
            else:
                yield from self._sign_out(event.time_ns)
                self.aligner.memo.pop(TOLD, None)
        yield from self._push(batch)

    def _push(self, batch: Batch) -> Iterator[Frame]:
        if is_absent(self.aligner.memo):
            origin_ns = self.aligner.origin_ns or 0
            batch = Batch.join([self._early, batch]) if self._early else batch
            batch = batch.split(origin_ns + self.aligner.position_s * NS)[1]
            first_ns = min((int(block.time_ns[0]) for block in batch.blocks), default=None)
            if first_ns is None or first_ns >= batch.until_ns:
                self._early = batch if batch.blocks else None
                return
            self._start_at((first_ns - origin_ns) // TICK_NS * TICK_S, absent=False)
        since_s = attended_since_s(self.aligner.memo)
        for frame in super().push(batch):
            yield _without_windows_before(frame, since_s) if since_s else frame

    def _sign_out(self, time_ns: int) -> Iterator[Frame]:
        """One empty frame carries the rows that clear the open alerts."""
        aligner = self.aligner
        origin_ns, at_s = aligner.origin_ns, aligner.position_s
        if origin_ns is None or is_absent(aligner.memo):
            return
        if time_ns < origin_ns + attended_since_s(aligner.memo) * NS:
            return
        frame = Frame(at_s, at_s + TICK_S, {}, {}, {}, {}, aligner.subject, origin_ns)
        frame.memo = aligner.memo
        close_alerts(frame, "Signed out")
        self._start_at(at_s + TICK_S, absent=True)
        yield frame

    def _start_at(self, start_s: int, absent: bool) -> None:
        old, memo = self.aligner, {_MEMO: {"since_s": start_s, "absent": absent}}
        self.aligner, self._early = Aligner(old.subject, old.origin_ns, start_s, memo), None
        self.aligner.late_samples = old.late_samples
        self.aligner.memo.update({key: old.memo[key] for key in (TOLD, MAXIMUM) if key in old.memo})
