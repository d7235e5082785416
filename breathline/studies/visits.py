"""A study, read one day at a time as each person's visit."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, tzinfo

from breathline.episodes import ALERTS, Episode
from breathline.reporting import words
from breathline.reporting.document import natural
from breathline.reporting.study import Measure, Series, Subject, load_subjects
from breathline.reporting.zones import max_heart_rate_bpm
from pipeline.batch.days import Day
from pipeline.people.listing import NOBODY, People, Person
from storage.archive.bookkeeping.losses import EVENTS_LOST
from storage.archive.reading.reader import Archive

log = logging.getLogger("breathline.study")


@dataclass(frozen=True)
class Visit:
    """One person in one archive. They have several `parts` if their name was spelt in two ways."""

    day: Day
    name: str
    group: str | None
    person: Person | None
    parts: list[Subject]
    start: datetime | None  # None for a recording without a date
    max_bpm: float | None
    incomplete: bool  # the archive is open or damaged
    alerts_known: bool

    @property
    def worn_s(self) -> float:
        return sum(part.present_s for part in self.parts)

    @property
    def simulated(self) -> bool:
        """Wholly or in part."""
        return any(part.simulated for part in self.parts)

    def series(self, measure: Measure) -> list[Series]:
        return [part.series[measure] for part in self.parts if measure in part.series]

    def alerts(self) -> list[Episode]:
        return [alert for part in self.parts for alert in own_alerts(part)]


@dataclass(frozen=True)
class Study:
    days: Sequence[Day]
    people: People = NOBODY
    zone: tzinfo | None = None  # None is this machine's

    def visits(self) -> Iterator[Visit]:
        """By day and name. Only one day's results are held at a time."""
        for day in self.days:
            if not day.names and day.archive.manifest.state != "recording":
                log.warning("Nothing was recorded in %s.", day.label)
            parts: dict[str, list[Subject]] = {}
            for subject in load_subjects(day.archive, list(day.names)):
                parts.setdefault(day.names[subject.name], []).append(subject)
            for name in sorted(parts, key=natural):
                yield self._visit(day, name, sorted(parts[name], key=lambda part: part.origin_ns))

    def _visit(self, day: Day, name: str, parts: list[Subject]) -> Visit:
        archive, stored = day.archive, parts[0].name
        manifest = archive.manifest
        dated = [part for part in parts if words.is_dated(part)]
        unanalysed = any(part.name in archive.unanalysed for part in parts)
        maxima = [bpm for part in parts if (bpm := max_heart_rate_bpm(self.completed(part)))]
        return Visit(
            day,
            name,
            day.group_of(stored, self.people),
            self.people.find(stored),
            [replace(part, name=name) for part in parts],
            words.Clock(dated[0], self.zone).moment(0) if dated else None,
            maxima[-1] if maxima else None,
            manifest.state == "recording" or bool(manifest.losses or archive.damaged or unanalysed),
            _has_all_alerts(archive) and not unanalysed,
        )

    def completed(self, subject: Subject) -> Subject:
        """With the list's maximum heart rate, which stands above any that the day was given."""
        if (bpm := self.people.max_bpm(subject.name)) is None:
            return subject
        given = max_heart_rate_bpm(subject)
        if given == bpm:
            return subject
        text = f"Maximum heart rate {bpm:g} bpm, by the list of people"
        text += f", in place of {given:g}" if given else ""
        told = Episode(subject.name, "roster", "max_heart_rate", text, subject.origin_ns, value=bpm)
        return replace(subject, episodes=[*subject.episodes, told])


def own_alerts(subject: Subject) -> list[Episode]:
    """With those found afterwards, and without those that say that the recorder had stalled."""
    return [alert for alert in subject.of_kind(*ALERTS) if not alert.key.startswith("unmonitored-")]


def _has_all_alerts(archive: Archive) -> bool:
    """That none is stored says nothing if they were lost, or if no node looked for any."""
    if archive.has_lost("events") or EVENTS_LOST in archive.manifest.losses:
        return False
    nodes = archive.manifest.settings.get("graph", {}).get("node")
    return not nodes or any(node.get("type") == "alerts" for node in nodes)
