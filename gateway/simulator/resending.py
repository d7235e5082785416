"""A simulated pack with `stored = true`: after a silence, it sends what that hid."""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from bus.messages.records import NS, Batch, Event
from bus.messages.status import MemoryStatus
from gateway.packs.backfill import Backfill, joined, length
from gateway.packs.source import Source

_PACE = 4  # seconds that it resends in a second, as a busy radio might
_HURRIED_NS = 60 * NS  # in one step, when someone waits


class Resending(Backfill):
    """`open_hidden` plays only what the silences hide, from a given time."""

    def __init__(
        self,
        start_ns: int,
        silences_ns: Iterable[tuple[int, int]],
        open_hidden: Callable[[int], Source],
    ) -> None:
        self.status = MemoryStatus("recording")
        self._open_hidden = open_hidden
        # One from the very start is no gap: the recording begins after it.
        self._silences_ns = [span for span in joined(silences_ns) if span[0] > start_ns]
        self._sent_ns = self._now_ns = start_ns
        self._hidden: Source | None = None
        self._hurried = False
        self._events: list[Event] = []

    def take_up(self, state: dict[str, Any], folder: Path) -> None:
        self._sent_ns = state.get("sent_ns", self._sent_ns)
        self._now_ns = state.get("now_ns", self._now_ns)

    def dumped(self) -> dict[str, Any]:
        return {"sent_ns": self._sent_ns, "now_ns": self._now_ns}

    def _due(self, by_ns: int) -> tuple[int, int] | None:
        return next((span for span in self._silences_ns if self._sent_ns < span[1] < by_ns), None)

    def take(self, until_ns: int) -> Batch:
        """A silence is resent from the step after its end, behind the live samples."""
        due, elapsed_ns = self._due(self._now_ns), max(until_ns - self._now_ns, 0)
        self._now_ns, sent = self._now_ns + elapsed_ns, Batch(0)
        if due:
            from_ns = max(due[0] - 1000, self._sent_ns)  # which covers the rounding of its edges
            self._hidden = self._hidden or self._open_hidden(from_ns)
            reach_ns = _HURRIED_NS if self._hurried else min(_PACE * elapsed_ns, _HURRIED_NS)
            done = from_ns + reach_ns >= due[1]
            self._sent_ns = due[1] + 1000 if done else from_ns + reach_ns
            sent = self._hidden.take(self._sent_ns)
            if done:
                self._end(f"Filled {length((due[1] - due[0]) / NS)} from its memory.", "filled")
        self._update_status()
        events, self._events = tuple(self._events), []
        return Batch(0, sent.blocks, events)

    def _end(self, text: str, state: str) -> None:
        self._hidden, self.status.detail = None, text
        self._events.append(Event(self._now_ns, "link", text, "simulated", state))

    def _update_status(self) -> None:
        status, due = self.status, self._due(self._now_ns)
        hidden_ns = (
            min(end_ns, self._now_ns) - max(start_ns, self._sent_ns)
            for start_ns, end_ns in self._silences_ns
        )
        status.missing_s = round(sum(max(ns, 0) for ns in hidden_ns) / NS, 1)
        status.state, status.done_pct = "fetching" if due else "recording", None
        self._hurried &= bool(due)
        status.unasked = bool(due) and not self._hurried
        if due:
            status.detail = "Reading what it stored. Keep it switched on and near."
            status.done_pct = round(100 * max(self._sent_ns - due[0], 0) / (due[1] - due[0]), 1)

    @property
    def is_busy(self) -> bool:
        return self._hurried

    def fetch(self, last: bool) -> None:
        self._hurried = True
        self._update_status()
        if not self._hurried:
            away = f"It is out of reach, with a gap of {length(self.status.missing_s)}."
            self.status.detail = away if self.status.missing_s else "Nothing is missing."

    def skip(self) -> None:
        before_s = self.status.missing_s
        if self._due(self._now_ns):
            self._sent_ns = max(end_ns for _, end_ns in self._silences_ns if end_ns < self._now_ns)
            self._update_status()
            lost = length(before_s - self.status.missing_s)
            self._end(f"The fetch was skipped. Gaps of {lost} stay in the archive.", "skipped")
