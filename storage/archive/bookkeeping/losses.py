"""Gaps that damage has caused. They travel with the data, so that all made from it says so."""

import time
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from bus.messages.records import GAP_PERIODS, NS, Batch, Channel, Event, Row
from storage.archive.layout.manifest import StoredSubject
from storage.archive.layout.schema import event_row

FILE_LOST = "lost with a damaged or missing file"
JOURNAL_LOST = "lost with a damaged journal"
EVENTS_LOST = "markers and other events were lost to damage"
CAUSES = (FILE_LOST, JOURNAL_LOST, EVENTS_LOST)

STAGGER_NS = 3 * NS  # a pack's channels stop and start this far apart with nothing wrong

Stretch = tuple[int, int]


def gap(cause: str, start_ns: int, end_ns: int = 0, channel: str = "") -> Event:
    """It has no duration if its end is unknown."""
    duration_s = (end_ns - start_ns) / NS if end_ns > start_ns else None
    return Event(start_ns, "gap", cause, channel, duration_s=duration_s)


def events_lost(ends_ns: Iterable[int]) -> Row:
    """The row that stands for events of which not even the subject is known."""
    return event_row("", gap(EVENTS_LOST, max(ends_ns, default=time.time_ns())), None)


def causes_in(rows: Iterable[Row]) -> set[str]:
    return {row["text"] for row in rows if row.get("kind") == "gap" and row.get("text") in CAUSES}


def with_causes(about: Mapping[str, Any], causes: Iterable[str]) -> dict[str, Any]:
    """A writer's facts, with these among its `losses`."""
    return {**about, "losses": sorted({*about.get("losses", ()), *causes})}


def period_ns(channel: Channel) -> int:
    return round(NS / channel.rate_hz) if channel.rate_hz else 0


def uncovered(whole: Stretch, held: Sequence[Stretch], channel: Channel) -> list[Stretch]:
    """What lies in `whole` and in none of `held`, each of which is a first and a last sample."""
    step_ns, (at_ns, end_ns), holes = period_ns(channel), whole, []
    for first_ns, last_ns in (*sorted(held), (end_ns, end_ns)):
        if min(first_ns, end_ns) - at_ns > (GAP_PERIODS - 1) * step_ns:
            holes.append((at_ns, min(first_ns, end_ns)))
        at_ns = max(at_ns, last_ns + step_ns)
    return holes


def hole_before(batch: Batch, stored: StoredSubject) -> Stretch | None:
    """Where waveforms break off between what is stored and this batch, if no gap says so."""
    holes, seen = [], set()
    for block in batch.blocks:
        known = next((c for c in stored.channels.values() if c.holds(block.channel)), None)
        if known and block.channel.is_waveform and block.channel.name not in seen:
            step_ns = period_ns(block.channel)
            due_ns = known.last_ns + step_ns if known.last_ns else stored.end_ns
            if block.time_ns[0] - due_ns > GAP_PERIODS * step_ns and (
                due_ns > stored.end_ns - STAGGER_NS
            ):
                holes.append((due_ns, int(block.time_ns[0])))
        seen.add(block.channel.name)
    if not holes:
        return None
    start_ns, end_ns = min(start for start, _ in holes), max(end for _, end in holes)
    explained = (e.kind == "gap" and abs(e.time_ns - start_ns) < STAGGER_NS for e in batch.events)
    return None if any(explained) else (start_ns, end_ns)
