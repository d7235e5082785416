"""The grave alert that someone's pack is sending, and the analysis is not keeping up with it.

It goes by the outcome, whatever the cause: a gateway says how far each pack has come, and the graph
must get there in time.
"""

from collections import defaultdict, deque
from collections.abc import Callable, Mapping

from bus.messages.records import NS, Event
from bus.messages.status import PackStatus
from gateway.clocks import host_clock
from pipeline.recorder.events.alerts import OpenAlerts
from pipeline.recorder.graph_queue import GraphQueue
from pipeline.recorder.intake.admission import Intake
from pipeline.recorder.status.gateways import ONLINE_S

KIND = "unmonitored"
# Sooner would sound for a restart, or a backlog that is nearly through; later would leave a
# stopped heart unseen for longer.
_STALLED_S = 20.0
_CAUGHT_UP_S = 5.0
_CHECK_S = 0.7
_MAX_MARKS = 1000


class Stalls:
    def __init__(
        self,
        intake: Intake,
        alerts: OpenAlerts,
        packs: Mapping[str, PackStatus],
        queue: GraphQueue,
        cause: Callable[[], str],
    ) -> None:
        """`cause` gives what holds the recorder up, if anything does."""
        self._intake, self._packs, self._queue, self._cause = intake, packs, queue, cause
        self._checked_s = intake.began_s
        # How far a pack had come, and when that was heard, for all that its graph has yet to reach.
        self._marks: defaultdict[str, deque[tuple[int, float]]] = defaultdict(deque)
        self._open = {s: key for s, key in alerts.raised if key.rpartition("-")[0] == KIND}

    def check(self, now_s: float) -> list[tuple[str, Event]]:
        intake = self._intake
        if now_s - self._checked_s < max(_CHECK_S, len(intake.links) / 1000):
            return []
        self._checked_s, events = now_s, []
        present = [s for s, link in intake.links.items() if not (link.ended or link.signed_out)]
        behind_s = {s: self._behind_s(s, now_s) for s in {*present, *self._open}}
        for subject, key in list(self._open.items()):
            if (out := intake.is_signed_out(subject)) or behind_s[subject] < _CAUGHT_UP_S:
                del self._open[subject]
                text = "Signed out" if out else "The analysis has caught up"
                events.append(self._event(subject, text, key, "cleared"))
        # A silent gateway has an alert of its own.
        heard = (s for s in present if now_s - intake.tallies[s].heard_s < ONLINE_S)
        stalled = [s for s in heard if s not in self._open and behind_s[s] > _STALLED_S]
        if stalled:
            everyone = all(behind_s[subject] > _CAUGHT_UP_S for subject in present)
            key = f"{KIND}-{host_clock.now_ns() // NS}"
            for subject in stalled:
                self._open[subject] = key
                text = f"{'Nobody is' if everyone else 'Not'} monitored: {self._why(subject)}"
                events.append(self._event(subject, text, key, "raised"))
        return events

    def _event(self, subject: str, text: str, key: str, state: str) -> tuple[str, Event]:
        at_ns = self._intake.now_ns(subject)
        return subject, Event(at_ns, "alert", text, key, state, severity="grave")

    def _behind_s(self, subject: str, now_s: float) -> float:
        pack, marks = self._packs.get(subject), self._marks[subject]
        if pack is None or pack.reached_ns is None:
            marks.clear()
            return 0.0
        while marks and marks[-1][0] > pack.reached_ns:  # its gateway has started afresh
            marks.pop()
        if not marks or (marks[-1][0] < pack.reached_ns and len(marks) < _MAX_MARKS):
            marks.append((pack.reached_ns, now_s))
        while marks and self._queue.has_analysed(subject, marks[0][0]):
            marks.popleft()
        return max(now_s - marks[0][1] if marks else 0.0, _lag_s(pack))

    def _why(self, subject: str) -> str:
        if _lag_s(self._packs[subject]) > _STALLED_S:
            return "a device delivers far too late"
        if cause := self._cause():
            return cause
        if self._queue.has_analysed(subject, self._intake.links[subject].until_ns):
            return "the samples are held up on their way from the gateway"
        return "the analysis has fallen behind"


def _lag_s(pack: PackStatus) -> float:
    return max((device.lag_s or 0.0 for device in pack.devices), default=0.0)
