"""One subject's markers, alerts and changes of pack, as the page and the terminal keep them."""

import sys
from collections.abc import Iterable
from typing import Any

from breathline.console.screen import stamp
from breathline.console.tidy import tidy_row
from breathline.episodes import Episode, ended_unseen, fold_events
from bus.messages.records import DEVICE, SIMULATION, Row

EVENT_ROWS = 1000  # the oldest go first, but never an open alert, or a grave one that is unseen
WHOLE_HISTORY = sys.maxsize  # rows to ask for after a restart: the very first may still be open
_SETTLED_KEYS = 5000  # alerts no longer listed, whose end or acknowledgement is still known
_KEPT = (("roster", "pack"), (DEVICE, SIMULATION))
_UNSEEN_KEPT = 100
_SLACK = 100  # rows over the limit before trimming, so that trimming is rare


class EventLog:
    """Rows may come in any order and more than once, as they do around a restart."""

    def __init__(self) -> None:
        self.stamp = 0
        self.max_heart_rate_bpm: float | None = None
        self._rows: dict[tuple[Any, ...], Row] = {}
        self._settled: dict[str, dict[tuple[Any, ...], Row]] = {}
        self._trim_at = EVENT_ROWS + _SLACK
        self._max_since_ns = -1
        self._episodes: list[Episode] | None = []

    @property
    def episodes(self) -> list[Episode]:
        if self._episodes is None:
            self._episodes = fold_events(self._rows.values())
        return self._episodes

    @property
    def simulated(self) -> bool:
        """Whether the pack that they wear, or last wore, is."""
        told = [e for e in self.episodes if e.kind == DEVICE or e.state == "in"]
        return bool(told) and max(told, key=lambda e: (e.start_ns, e.kind == DEVICE)).state == "on"

    def add(self, subject: str, rows: Iterable[Row]) -> None:
        for given in rows:
            row = tidy_row(subject, "events", given)
            if row is None:
                continue
            kind, key, state, text = (row.get(n) or "" for n in ("kind", "key", "state", "text"))
            if kind == "alert":
                self._rows |= self._settled.pop(key, {})
            if kind in ("marker", "alert") or (kind, key) in _KEPT or state == "pause":
                self._rows[kind, key, row["time"], state, text] = row
                self.stamp, self._episodes = stamp(), None
            elif (kind, key) == ("roster", "max_heart_rate") and row["time"] >= self._max_since_ns:
                bpm = row.get("value") or 0
                self.max_heart_rate_bpm = bpm if bpm >= 1 else None
                self.stamp, self._max_since_ns = stamp(), row["time"]
        if len(self._rows) > self._trim_at:
            self._trim()

    def _trim(self) -> None:
        """Rows that share a key go together. An alert's sequels are put by, in case its first row
        comes again, so that what has ended never looks open."""
        groups: dict[tuple[Any, ...], list[tuple[Any, ...]]] = {}
        for identity in sorted(self._rows, key=lambda identity: identity[2]):
            kind, key, _, state, _ = identity
            groups.setdefault((kind, key) if key or state else identity, []).append(identity)
        still_open = {(e.kind, e.key) for e in self.episodes if e.open or e.kind == DEVICE}
        still_open |= {(e.kind, e.key) for e in ended_unseen(self.episodes)[:_UNSEEN_KEPT]}
        for name in sorted(groups, key=lambda name: (name in still_open, groups[name][-1][2])):
            if len(self._rows) <= EVENT_ROWS:
                break
            if name[0] == "alert" and name in still_open:
                continue
            gone = {identity: self._rows.pop(identity) for identity in groups[name]}
            if name[0] == "alert":
                self._settled[name[1]] = {i: row for i, row in gone.items() if i[3] != "raised"}
        while len(self._settled) > _SETTLED_KEYS:
            del self._settled[next(iter(self._settled))]
        self._episodes, self._trim_at = None, max(len(self._rows), EVENT_ROWS) + _SLACK
