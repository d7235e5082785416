"""Days of a study whose results are known, because they are given instead of computed."""

from dataclasses import dataclass, field, replace
from datetime import UTC, datetime

import numpy as np

from bus.messages.records import NS, Batch, Channel, Event
from storage.archive.writing.writer import ArchiveWriter
from storage.recording import Recording
from tests.support.archives import journal_recording

MONDAY_NS = int(datetime(2026, 3, 2, 9, tzinfo=UTC).timestamp()) * NS
DAY_S = 86_400
PPG = Channel("ppg", "ppg", 5.0)
STILL, RUNNING = 0.01, 0.9


@dataclass
class Part:
    """A stretch with one heart rate, or with the status that withholds it."""

    seconds: int
    heart: float | str = 60.0
    activity_g: float | None = STILL
    marker: str = ""
    rmssd_ms: float | None = None


@dataclass
class Trainee:
    name: str
    parts: list[Part]
    start_s: float = 0  # after nine o'clock
    events: list[Event] = field(default_factory=list)  # timed from their first sample
    channel: Channel = PPG


def write_day(path, trainees, day=0, settings=None):
    """`day` counts from a Monday."""
    writer = ArchiveWriter(path, site="gym", settings=settings or {})
    for trainee in trainees:
        origin_ns = MONDAY_NS + round((day * DAY_S + trainee.start_s) * NS)
        ends_s = np.cumsum([part.seconds for part in trainee.parts]).tolist()
        events = [replace(event, time_ns=origin_ns + event.time_ns) for event in trainee.events]
        for number, (part, end_s) in enumerate(zip(trainee.parts, ends_s, strict=True)):
            at_ns, key = origin_ns + (end_s - part.seconds) * NS, f"{trainee.start_s}-{number}"
            if part.marker:
                events.append(Event(at_ns, "marker", part.marker, key, "", float(part.seconds)))
        samples = np.arange(round(ends_s[-1] * trainee.channel.rate_hz))
        recording = Recording.of_arrays(trainee.name, {trainee.channel: samples}, origin_ns)
        batch = replace(Batch.join(list(recording.batches())), events=tuple(events))
        list(journal_recording(writer, replace(recording, batches=lambda batch=batch: [batch])))
        rows = {
            table: [
                _row(trainee, origin_ns, ends_s, end_s, length_s, table)
                for end_s in range(length_s, ends_s[-1] + 1, step_s)
            ]
            for table, length_s, step_s in (("heart", 8, 2), ("vitals", 30, 10))
        }
        writer.flush_results(rows, {trainee.name: {"position_s": ends_s[-1], "memo": {}}})
    writer.close()
    return path


def _row(trainee, origin_ns, ends_s, end_s, length_s, table):
    """A window has the values of the part in which it ends."""
    part = trainee.parts[np.searchsorted(ends_s, end_s)]
    given = not isinstance(part.heart, str)
    row = {
        "subject": trainee.name,
        "time": origin_ns + end_s * NS,
        "window_start_s": float(end_s - length_s),
        "window_end_s": float(end_s),
        "heart_rate_bpm": part.heart if given else None,
        "heart_status": "ok" if given else part.heart,
    }
    if table == "vitals":
        row["resp_rate_bpm"] = part.heart / 4 if given else None
        row["resp_status"] = "ok" if given else "motion"
        row |= {"activity_g": part.activity_g, "rmssd_ms": part.rmssd_ms}
    return row
