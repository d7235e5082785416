"""Subjects of one archive who were one person, at different times, as one subject."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise

import pyarrow as pa
import pyarrow.compute as pc

from bus.messages.records import NS, Event, Row
from storage.archive.layout.manifest import StoredChannel, StoredSubject
from storage.archive.layout.schema import event_row, table_to_rows
from storage.archive.reading.reader import Archive

_FROM_ORIGIN = ("time_s", "window_start_s", "window_end_s")
_SLACK_NS = NS  # a pack that is handed on has its last and first samples this close, or closer

Stretch = tuple[int, int]


def stays_of(archive: Archive, subject: str) -> list[Stretch]:
    """From the first sample to the last, without the times that they were signed out."""
    stored = archive.manifest.subjects.get(subject)
    if stored is None or stored.origin_ns is None:
        return []
    since_ns, end_ns = archive.span(subject)
    changes = _roster(archive, subject)
    results_ns = archive.table("heart", [subject])["time"].cast(pa.int64()).to_numpy()
    stays = []
    for out_ns in (row["time"] for row in changes if row["state"] == "out"):
        if since_ns <= out_ns < end_ns:
            back = [r["time"] for r in changes if r["state"] == "in" and r["time"] >= out_ns]
            stays.append((since_ns, out_ns))
            since_ns = min([end_ns, *back, *results_ns[results_ns > out_ns + NS][:1].tolist()])
    return [(a, b) for a, b in [*stays, (since_ns, end_ns)] if a < b]


def _roster(archive: Archive, subject: str) -> list[Row]:
    rows = table_to_rows(archive.table("events", [subject]))
    return [row for row in rows if row["kind"] == "roster" and row["state"] in ("in", "out")]


def overlap_s(archive: Archive, first: str, second: str) -> float:
    """For how long both were being recorded."""
    ours, theirs = stays_of(archive, first), stays_of(archive, second)
    shared_ns = [min(a[1], b[1]) - max(a[0], b[0]) for a in ours for b in theirs]
    return sum(length_ns for length_ns in shared_ns if length_ns > _SLACK_NS) / NS


class Merged:
    """`channels` has, for each part, the name in `stored` of each of its channels, in order."""

    def __init__(self, parts: Mapping[str, StoredSubject]) -> None:
        origins = {old: p.origin_ns for old, p in parts.items() if p.origin_ns is not None}
        origin_ns = min(origins.values(), default=None)
        self.stored = StoredSubject(
            origin_ns=origin_ns,
            end_ns=max(parts[old].end_ns for old in origins or parts),
            last_ns=max(part.last_ns for part in parts.values()),
        )
        self.shifts_s = {old: (own - (origin_ns or 0)) / NS for old, own in origins.items()}
        self.latest = max(origins or parts, key=lambda old: parts[old].end_ns)
        self.channels: dict[str, list[str]] = {}
        for old in sorted(parts, key=lambda old: self.shifts_s.get(old, 0)):
            part = parts[old]
            self.channels[old] = [self._take(part, name) for name in part.channels]

    def _take(self, part: StoredSubject, name: str) -> str:
        """A channel with another scale gets a numbered name, as a replacement device's does."""
        own, channels = part.channels[name], self.stored.channels
        last_ns = own.last_ns or part.last_of(name)
        if (known := self.stored.name_of(own.channel(own.sent_as))) is None:
            taken = {known.casefold() for known in channels}
            names = (name, *(f"{own.sent_as[:16]}_{n}" for n in range(2, len(taken) + 3)))
            name = next(free for free in names if free.casefold() not in taken)
            channels[name] = own.model_copy(update={"last_ns": last_ns}, deep=True)
            return name
        whole = channels[known]
        rates = sorted([*_rates(whole), *_rates(own)])
        whole.first_ns, whole.rate_hz = rates[0]
        whole.rate_changes = [now for before, now in pairwise(rates) if now[1] != before[1]]
        whole.samples += own.samples
        whole.last_ns = max(whole.last_ns, last_ns)
        return known

    def retimed(self, table: pa.Table) -> pa.Table:
        """With the parts' seconds counted from the first sample of all. Others' rows stay."""
        parts = pa.array(list(self.shifts_s), pa.string())
        shifts_s = pa.array(list(self.shifts_s.values()), pa.float64())
        by_s = pc.take(shifts_s, pc.index_in(table["subject"], parts)).fill_null(0.0)
        for at, field in enumerate(table.schema):
            if field.name in _FROM_ORIGIN and field.type == pa.float64():
                table = table.set_column(at, field, pc.add(table[at], by_s))
        return table

    def events(self, archive: Archive, parts: Sequence[str]) -> list[Row]:
        """Theirs, each marker once, and a sign-out and sign-in between two of the parts."""
        rows: list[Row] = []
        marked: set[tuple[str, str]] = set()
        for old in sorted(parts, key=lambda old: old not in self.shifts_s):
            own = table_to_rows(archive.table("events", [old]))
            if old in self.shifts_s:
                marked.update(map(_identity, own))
            else:  # never heard, but marked with everyone
                own = [r for r in own if r["kind"] != "marker" or _identity(r) not in marked]
            rows += own
        stays = sorted((*stay, old) for old in parts for stay in stays_of(archive, old))
        for (_, out_ns, before), (in_ns, _, after) in pairwise(stays):
            if before != after:
                rows += _missing(archive, before, out_ns, "out")
                rows += _missing(archive, after, max(in_ns, out_ns), "in")
        return rows


def _rates(channel: StoredChannel) -> list[tuple[int, float]]:
    return [(channel.first_ns, channel.rate_hz), *channel.rate_changes]


def _identity(row: Row) -> tuple[str, str]:
    return row["key"] or row["text"], row["state"]


def _missing(archive: Archive, subject: str, time_ns: int, state: str) -> Iterable[Row]:
    told = (row["time"] for row in _roster(archive, subject) if row["state"] == state)
    if any(abs(told_ns - time_ns) <= _SLACK_NS for told_ns in told):
        return []
    event = Event(time_ns, "roster", f"Signed {state}", "pack", state)
    return [event_row(subject, event, archive.span(subject)[0])]
