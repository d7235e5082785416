"""Whose values in an archive were invented by the simulator, and when."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bus.messages.records import DEVICE, NS, SIMULATION, Batch, Event, Row, Times
from bus.messages.roster import SIMULATED
from bus.plumbing.limits import MAX_TIME_NS
from storage.archive.layout.schema import table_to_rows
from storage.archive.reading.reader import Archive
from storage.recording import Recording

COLUMN = "simulated"
NOTE = "SIMULATED: invented values"
_SIGNED_IN = f"Signed in with {SIMULATED}"

Stretches = Sequence[tuple[int, int]]  # in nanoseconds, with both ends


def simulated_stretches(archive: Archive) -> dict[str, Stretches]:
    """By subject, for those who have any."""
    events, rows = archive.table("events"), defaultdict(list)
    for row in table_to_rows(events.filter(pc.is_in(events["kind"], pa.array([DEVICE, "roster"])))):
        rows[row["subject"]].append(row)
    settings = (archive.manifest.settings, *archive.manifest.earlier_settings)
    listed = {subject for each in settings for subject in _listed(each)}
    found = {name: _stretches(rows[name], name in listed) for name in archive.subjects}
    return {name: stretches for name, stretches in found.items() if stretches}


def _listed(settings: Mapping[str, Any]) -> Iterator[str]:
    for pack in settings.get("pack", ()):
        if any(device.get("profile") == SIMULATED for device in pack.get("device", ())):
            yield pack.get("subject")


def _stretches(rows: list[Row], listed: bool) -> Stretches:
    """Earlier releases left it to the settings, and to the words of a sign-in."""
    told = any(row["key"] == SIMULATION for row in rows)
    since_ns, stretches = 0 if listed and not told else None, []
    for row in sorted(rows, key=lambda row: (row["time"], row["state"] != "out")):
        if row["state"] == "on" or (row["state"], row["text"]) == ("in", _SIGNED_IN):
            since_ns = row["time"] if since_ns is None else since_ns
        elif row["state"] in ("out", "off") and since_ns is not None:
            stretches.append((since_ns, row["time"]))
            since_ns = None
    return stretches if since_ns is None else [*stretches, (since_ns, MAX_TIME_NS)]


def within(stretches: Stretches, times_ns: Times) -> np.ndarray[Any, np.dtype[np.bool_]]:
    flags = np.zeros(len(times_ns), bool)
    for start_ns, end_ns in stretches:
        flags |= (start_ns <= times_ns) & (times_ns <= end_ns)
    return flags


def with_column(table: pa.Table, simulated: Mapping[str, Stretches]) -> pa.Table:
    """A table with `subject` and `time`, and now also whether each row is simulated."""
    times_ns, flags = (
        table["time"].cast(pa.int64()).fill_null(0).to_numpy(),
        np.zeros(len(table), bool),
    )
    for subject, stretches in simulated.items():
        own = pc.equal(table["subject"], subject).fill_null(False).to_numpy(zero_copy_only=False)
        flags[own] = within(stretches, times_ns[own])
    return table if COLUMN in table.column_names else table.append_column(COLUMN, pa.array(flags))


def with_events(recording: Recording, archive: Archive) -> Recording:
    """For a replay, which keeps no settings: what an earlier release left to those is told."""
    if recording.subject not in archive.subjects:
        return recording
    if SIMULATION in archive.table("events", [recording.subject])["key"].to_pylist():
        return recording
    stretches = simulated_stretches(archive).get(recording.subject, ())
    told = [
        Event(max(ns, recording.start_ns), DEVICE, NOTE, SIMULATION, "on") for ns, _ in stretches
    ]
    return _led_by(told, recording)


def with_markers(recording: Recording, stretches: Stretches) -> Recording:
    """For formats that have annotations, and no place for a column."""
    parts = ((max(a, recording.start_ns), min(b, recording.end_ns)) for a, b in stretches)
    marks = [Event(a, "marker", NOTE, COLUMN, duration_s=(b - a) / NS) for a, b in parts if a < b]
    return _led_by(marks, recording)


def _led_by(events: list[Event], recording: Recording) -> Recording:
    def batches() -> Iterator[Batch]:
        for number, batch in enumerate(recording.batches()):
            yield batch if number else replace(batch, events=(*events, *batch.events))

    return replace(recording, batches=batches)
