"""What an archive held when its recorder started, for the recorder's own memory and for viewers."""

from collections import deque
from dataclasses import dataclass
from typing import Self

from bus.messages.records import NS, Row
from pipeline.recorder.events.alerts import OpenAlerts
from pipeline.recorder.intake.share import Share
from storage.archive.layout.schema import table_to_rows
from storage.archive.reading.reader import Archive
from storage.archive.writing.writer import ArchiveWriter

_VITALS_S = 3600


@dataclass(frozen=True)
class History:
    """One share's events, and its last hour of vitals, each by subject and time."""

    events: list[Row]
    vitals: list[Row]

    @classmethod
    def read(cls, archive: Archive, writer: ArchiveWriter, share: Share) -> Self:
        events, vitals = [], []
        if (writer.root / "events").exists():
            rows = table_to_rows(archive.table("events"))
            events = [row for row in rows if share.takes(row["subject"])]
        if subjects := writer.subjects:
            from_ns = min(stored.end_ns for stored in subjects.values()) - _VITALS_S * NS
            vitals = table_to_rows(archive.table("vitals", subjects, from_ns))
        return cls(events, vitals)

    def latest(self, table: str, limit: int) -> list[Row]:
        """At most `limit` rows a subject, and before them those of older alerts still open."""
        by_subject: dict[str, deque[Row]] = {}
        for row in {"events": self.events, "vitals": self.vitals}.get(table, ()):
            by_subject.setdefault(row["subject"], deque(maxlen=limit)).append(row)
        latest = [row for rows in by_subject.values() for row in rows]
        if table != "events":
            return latest
        raised, given = OpenAlerts(self.events).raised, set(map(id, latest))
        still_open = (row for row in self.events if (row["subject"], row["key"]) in raised)
        return [row for row in still_open if id(row) not in given] + latest
