"""All that the console knows of a recording. Every part of it is bounded."""

import math
from array import array
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from time import monotonic
from typing import Any

import numpy as np

from breathline.console.screen import STALE_S, Screen, stamp
from breathline.episodes import fold_events
from bus.records import NS, Batch, Floats, Row
from pipeline.recorder.watch import Watcher

TREND_COLUMNS = ("resp_rate_bpm", "heart_rate_bpm", "spo2_pct", "temperature_c", "snr_db")
TREND_ROWS = 2160  # six hours of 10-s steps; the oldest go first
EVENT_ROWS = 1000  # a subject; the oldest go first, but never an open alert or span
ROW_STALE_S = 30.0  # three missed rows at the default step
_WIDTH = 1 + len(TREND_COLUMNS)
_SLACK = 100  # rows over a limit before trimming, so that trimming is rare


@dataclass(slots=True)
class Track:
    """A subject's past, and the state of their pack."""

    trend: "array[float]" = field(default_factory=lambda: array("d"))
    events: dict[tuple[Any, ...], Row] = field(default_factory=dict)
    events_stamp: int = 0
    pack: Mapping[str, Any] = field(default_factory=dict)
    pack_stamp: int = 0

    def extend_trend(self, rows: Sequence[Row]) -> None:
        for row in rows:
            time_s = row["time"] / NS
            if not self.trend or time_s > self.trend[-_WIDTH]:
                values = (row.get(column) for column in TREND_COLUMNS)
                self.trend.append(time_s)
                self.trend.extend(v if isinstance(v, int | float) else math.nan for v in values)
        if len(self.trend) > (TREND_ROWS + _SLACK) * _WIDTH:
            del self.trend[: -TREND_ROWS * _WIDTH]

    def trend_between(self, after_s: float, until_s: float) -> Floats:
        """Rows of UTC seconds and `TREND_COLUMNS`, with NaN for what was withheld."""
        rows = np.array(self.trend).reshape(-1, _WIDTH)
        first, last = rows[:, 0].searchsorted((after_s, until_s), side="right")
        return rows[first:last]

    def add_events(self, rows: Sequence[Row]) -> None:
        for row in rows:
            if row.get("kind") in ("marker", "alert"):
                identity = (row["time"], *(row.get(n) or "" for n in ("key", "state", "text")))
                self.events[identity] = row
                self.events_stamp = stamp()
        if len(self.events) > EVENT_ROWS + _SLACK:
            episodes = fold_events(self.events.values())
            opened = {e.key: e.start_ns for e in episodes if e.open}
            identities = sorted(self.events, key=lambda identity: identity[0])
            identities.sort(key=lambda identity: identity[0] >= opened.get(identity[1], math.inf))
            for identity in identities[:-EVENT_ROWS]:
                del self.events[identity]


class Overview(Watcher):
    """Follows the recorder. While a replay looks back, `screen` is not the recorder's `front`."""

    def __init__(self) -> None:
        self.tracks: defaultdict[str, Track] = defaultdict(Track)
        self.front = self.screen = Screen()
        self.recorder: Mapping[str, Any] = {}
        self.recorder_stamp = 0
        self.epoch = stamp()  # changes when browsers must start afresh

    def on_samples(self, subject: str, batch: Batch) -> None:
        self.front.on_samples(subject, batch)

    def on_rows(self, subject: str, table: str, rows: Sequence[Row]) -> None:
        self.front.on_rows(subject, table, rows)
        if table == "vitals":
            self.tracks[subject].extend_trend(rows)
        elif table == "events":
            self.tracks[subject].add_events(rows)

    def on_notes(self, subject: str, end_s: float, notes: Mapping[str, Any]) -> None:
        self.front.on_notes(subject, end_s, notes)

    def on_pack_status(self, subject: str, status: Mapping[str, Any]) -> None:
        track = self.tracks[subject]
        track.pack, track.pack_stamp = status, stamp()

    def on_recorder_status(self, status: Mapping[str, Any]) -> None:
        self.recorder, self.recorder_stamp = status, stamp()

    def add_history(self, table: str, rows: Sequence[Row]) -> None:
        """Rows from before this recorder started, which may come after its first own."""
        by_subject = defaultdict(list)
        for row in rows:
            by_subject[row["subject"]].append(row)
        for subject, older in by_subject.items():
            track = self.tracks[subject]
            if table == "events":
                track.add_events(older)
                continue
            newer, track.trend = track.trend, array("d")
            track.extend_trend([row for row in older if not newer or row["time"] / NS < newer[0]])
            track.trend.extend(newer)
            self.front.subjects[subject].parts.setdefault("vitals", (stamp(), older[-1]))
        if rows:
            self.epoch = stamp()

    def look_back(self) -> Watcher:
        """Show an empty screen, for the caller to fill with an earlier stretch."""
        self.screen, self.epoch = Screen(), stamp()
        self.screen.watched = True
        return self.screen

    def show_front(self) -> None:
        if self.screen is not self.front:
            self.screen, self.epoch = self.front, stamp()

    @property
    def subjects(self) -> list[str]:
        names = {*self.tracks, *self.front.subjects, *self.recorder.get("subjects", ())}
        return sorted(names - {""})  # where a marker is kept that came before any pack

    def silent_s(self, subject: str, held: bool) -> float | None:
        """For how long no sample has come. Time stands still while a replay is `held`, but not
        for a pack that has ended."""
        latest = self.screen.subjects[subject]
        if latest.arrived is None or not latest.sample_ns:
            return None
        ended = self.screen is self.front and self.tracks[subject].pack.get("link") == "ended"
        waited_s = 0.0 if held and not ended else monotonic() - latest.arrived
        return max(latest.until_ns - latest.sample_ns, 0) / NS + waited_s

    def latest_vitals(self, held: bool) -> list[Row]:
        """The newest row on display for each subject that has one, and whether it is stale."""
        rows = []
        for name, latest in sorted(self.screen.subjects.items()):
            if "vitals" in latest.parts:
                row, silent_s = latest.parts["vitals"][1], self.silent_s(name, held)
                old = (latest.until_ns - row["time"]) / NS > ROW_STALE_S
                rows.append({**row, "stale": old or silent_s is None or silent_s > STALE_S})
        return rows
