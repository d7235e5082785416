"""Recordings straight through the graph, with no broker and no archive."""

from collections.abc import Callable, Iterator
from itertools import islice
from operator import itemgetter

import numpy as np

from bus.messages.records import Row
from bus.plumbing.errors import InputError
from nodes.signals.align import Aligner
from pipeline.graph import GraphPlan
from storage.formats.channels.naming import flags_for_kinds, flags_for_pulses
from storage.formats.labels import role_of
from storage.recording import Recording

_NOT_ANALYSED = ("other", "battery")


def check_usable(recording: Recording) -> None:
    """Raise InputError unless some channel is one that nodes can analyse."""
    if any(channel.kind not in _NOT_ANALYSED for channel in recording.channels):
        return
    if not recording.channels:
        raise InputError(
            f"{recording.subject} has none of the channels that --use names. `breathline info` "
            "shows what it has, and --channel says which column is which."
        )
    labels = [channel.label or channel.name for channel in recording.channels]
    shown = ", ".join(
        f"'{label}' ({channel.rate_hz:g} Hz)"
        for label, channel in zip(labels[:12], recording.channels, strict=False)
    )
    first = {
        b.channel.name: b.values for batch in islice(recording.batches(), 1) for b in batch.blocks
    }
    channels = recording.channels
    flags = flags_for_pulses(channels, lambda at: first.get(channels[at].name, np.empty(0)))
    remedy = f"By their shapes, try {flags}" if flags else "Nor does any look like a pulse"
    unknown = [channel for channel in channels if not role_of(channel.label)]
    lone = unknown[0] if len(unknown) == 1 and not flags else None
    if lone and (kinds := flags_for_kinds(lone, first.get(lone.name, np.empty(0)))):
        raise InputError(
            f"{recording.subject} does not say what '{lone.label}' measures, and its shape "
            f"does not show it. Say which: {kinds}."
        )
    raise InputError(
        f"{recording.subject} has no usable channel: none of {shown} is recognised as a pulse, "
        f"ECG, breathing or movement signal. {remedy}. --channel says which column is which."
    )


def table_rows(
    recording: Recording,
    plan: GraphPlan,
    table: str,
    on_progress: Callable[[float], None] = lambda done_s: None,
) -> Iterator[list[Row]]:
    """One table's rows, a few minutes at a time. Raises InputError if there can be none."""
    check_usable(recording)
    graph, any_rows = plan.build(Aligner(recording.subject)), False
    for batch in recording.batches():
        rows = [row for frame in graph.push(batch) for row in frame.rows.get(table, ())]
        if table == "events" and batch.events:
            from storage.archive.layout.schema import event_row

            origin_ns = graph.aligner.origin_ns
            rows += [event_row(recording.subject, event, origin_ns) for event in batch.events]
        if table in ("events", "beats"):
            rows.sort(key=itemgetter("time"))
        any_rows = any_rows or bool(rows)
        on_progress((batch.until_ns - recording.start_ns) / 1e9)
        if rows:
            yield rows
    if graph.aligner.origin_ns is None:
        raise InputError(f"{recording.subject} has no samples: all its values are missing.")
    window_s = _window_s(plan, table)
    if not any_rows and graph.aligner.position_s < window_s:
        raise InputError(
            f"{recording.subject} lasts {recording.duration_s:.4g} s, which is shorter than one "
            f"{window_s:g}-s window. Give a longer recording, or check --rate and --time-unit."
        )


def _window_s(plan: GraphPlan, table: str) -> float:
    """How much signal the table's first row needs; 0 for a table that has no windows."""
    node = {"vitals": "window", "heart": "heart_rate"}.get(table)
    lengths = [getattr(values, "window_s", 8) for name, _, values in plan.steps if name == node]
    return float(min(lengths, default=0))
