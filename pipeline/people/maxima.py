"""Giving a recording a maximum heart rate afterwards."""

from collections.abc import Iterator
from dataclasses import replace

from bus.messages.records import Batch, Event
from storage.recording import Recording

_KIND, _KEY = "roster", "max_heart_rate"


def maximum_event(time_ns: int, bpm: float) -> Event:
    return Event(time_ns, _KIND, f"Maximum heart rate {bpm:g} bpm", _KEY, value=bpm)


def is_maximum(kind: str | None, key: str | None) -> bool:
    return (kind, key) == (_KIND, _KEY)


def with_maximum(recording: Recording, bpm: float | None) -> Recording:
    """This one from its start, in place of any that it had."""
    if bpm is None:
        return recording

    def batches() -> Iterator[Batch]:
        first = [maximum_event(recording.start_ns, bpm)]
        for batch in recording.batches():
            events = [*first, *(e for e in batch.events if not is_maximum(e.kind, e.key))]
            yield replace(batch, events=tuple(sorted(events, key=lambda event: event.time_ns)))
            first = []

    return replace(recording, batches=batches)
