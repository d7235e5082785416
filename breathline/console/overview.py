"""All that the console knows of a recording. Every part of it is bounded."""

import math
from array import array
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from breathline.console.event_log import EventLog
from breathline.console.screen import ROW_STALE_S, STALE_S, Screen, backlog_s, stamp
from breathline.console.tidy import number, tidy_pack, tidy_row, time_of
from breathline.episodes import Episode, ended_unseen, open_alerts
from bus.messages.records import NS, Batch, Floats, Row
from pipeline.recorder.watch import Watcher

TREND_COLUMNS = (
    "resp_rate_bpm",
    "heart_rate_bpm",
    "spo2_pct",
    "temperature_c",
    "core_temperature_c",
    "snr_db",
)
TREND_ROWS = 2160  # six hours of 10-s steps; the oldest go first
_WIDTH = 1 + len(TREND_COLUMNS)
_SLACK = 100  # rows over a limit before trimming, so that trimming is rare


@dataclass(slots=True)
class Track:
    """A subject's past, and the state of their pack."""

    trend: "array[float]" = field(default_factory=lambda: array("d"))
    events: EventLog = field(default_factory=EventLog)
    pack: Mapping[str, Any] = field(default_factory=dict)
    pack_stamp: int = 0

    def extend_trend(self, rows: Sequence[Row]) -> None:
        for row in rows:
            time_s = (time_of(row) or 0) / NS
            if time_s > (self.trend[-_WIDTH] if self.trend else 0):
                values = (number(row.get(column)) for column in TREND_COLUMNS)
                self.trend.append(time_s)
                self.trend.extend(math.nan if value is None else value for value in values)
        if len(self.trend) > (TREND_ROWS + _SLACK) * _WIDTH:
            del self.trend[: -TREND_ROWS * _WIDTH]

    def trend_between(self, after_s: float, until_s: float) -> Floats:
        """Rows of UTC seconds and `TREND_COLUMNS`, with NaN for what was withheld."""
        rows = np.array(self.trend).reshape(-1, _WIDTH)
        first, last = rows[:, 0].searchsorted((after_s, until_s), side="right")
        return rows[first:last]


class Overview(Watcher):
    """Follows the recorder. While a replay looks back, `screen` is not the recorder's `front`."""

    def __init__(self, replay: bool = False) -> None:
        self._replay = replay
        self.tracks: defaultdict[str, Track] = defaultdict(Track)
        self.front = self.screen = Screen()
        self.recorder: Mapping[str, Any] = {}
        self.recorder_stamp = 0
        self.epoch = stamp()  # changes when browsers must start afresh

    @property
    def wants_samples_at_once(self) -> bool:
        return self.front.watched

    def on_samples(self, subject: str, batch: Batch) -> None:
        self.front.on_samples(subject, batch)

    def on_rows(self, subject: str, table: str, rows: Sequence[Row]) -> None:
        self.front.on_rows(subject, table, rows)
        if table == "vitals":
            self.tracks[subject].extend_trend(rows)
        elif table == "events":
            self.tracks[subject].events.add(subject, rows)

    def on_notes(self, subject: str, end_s: float, notes: Mapping[str, Any]) -> None:
        self.front.on_notes(subject, end_s, notes)

    def on_pack_status(self, subject: str, status: Mapping[str, Any]) -> None:
        track = self.tracks[subject]
        track.pack, track.pack_stamp = tidy_pack(status), stamp()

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
                track.events.add(subject, older)
                continue
            newer, track.trend = track.trend, array("d")
            track.extend_trend([row for row in older if not newer or row["time"] / NS < newer[0]])
            track.trend.extend(newer)
            if last := tidy_row(subject, table, older[-1]):
                self.front.subjects[subject].parts.setdefault("vitals", (stamp(), last))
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
        ended = self.screen is self.front and self.tracks[subject].pack.get("link") == "ended"
        return self.screen.subjects[subject].silent_s(held and not ended)

    def age_s(self, subject: str, table: str) -> float | None:
        """The age of the result on display, if it can be known. A replay has its own time."""
        latest = self.screen.subjects[subject]
        if self._replay:
            return latest.trail_s(table)
        age_s = max(latest.trail_s(table), latest.waited_s(table))
        return None if math.isinf(age_s) else age_s + backlog_s(self.tracks[subject].pack)

    def latest_vitals(self, held: bool) -> list[Row]:
        """The newest row on display for each subject that has one, and whether it is stale."""
        rows = []
        for name, latest in sorted(self.screen.subjects.items()):
            if "vitals" in latest.parts:
                age_s, silent_s = self.age_s(name, "vitals"), self.silent_s(name, held)
                old = age_s is None or age_s > ROW_STALE_S
                stale = old or silent_s is None or silent_s > STALE_S
                age_s = None if age_s is None else round(age_s, 1)
                rows.append({**latest.parts["vitals"][1], "age_s": age_s, "stale": stale})
        return rows

    def ended_unseen(self) -> list[Episode]:
        return ended_unseen(e for track in self.tracks.values() for e in track.events.episodes)

    def open_alerts(self) -> list[Episode]:
        return open_alerts(e for track in self.tracks.values() for e in track.events.episodes)
