"""The alerts, falls and other events that only the filled samples bring to light.

An alert that nobody heard is stored under a kind of its own, so that no program takes it for one
that was sounded, is still open or waits to be acknowledged.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from bus.messages.records import NS, Row
from bus.messages.tables import AFTERWARDS, FOUND
from bus.plumbing.limits import MAX_TIME_NS

_NOT_OVER = "Not over when the recording ended"
_ALERTED_NS = 10 * NS  # an alert this soon after a fall is that fall's


class _Span(NamedTuple):
    first: Row
    last: Row | None

    @property
    def name(self) -> tuple[str, str, str]:
        """Its key ends in the second at which it began."""
        row = self.first
        return row["kind"], (row.get("key") or "").rpartition("-")[0], row.get("severity") or ""

    @property
    def end_ns(self) -> int:
        return int(self.last["time"]) if self.last else MAX_TIME_NS

    def overlaps(self, other: "_Span") -> bool:
        return bool(self.first["time"] <= other.end_ns and other.first["time"] <= self.end_ns)


def is_finding(row: Row) -> bool:
    return row["kind"] != "marker" and (row.get("text") or "").startswith(AFTERWARDS)


def is_grave_finding(row: Row) -> bool:
    """The first row of a grave alert that never sounded."""
    return (row["kind"], row.get("state"), row.get("severity")) == (FOUND, "start", "grave")


def _spans(rows: Iterable[Row]) -> list[_Span]:
    own = [row for row in rows if row["kind"] in ("alert", "fall")]
    ends = {(r["kind"], r.get("key")): r for r in own if r.get("state") in ("cleared", "end")}
    firsts = (row for row in own if row.get("state") in ("raised", "start"))
    return [_Span(row, ends.get((row["kind"], row.get("key")))) for row in firsts]


def _unseen(computed: list[_Span], live: list[_Span]) -> Iterator[_Span]:
    """Live, an alert may have come later or lasted longer. But one that stayed open right through
    a gap does not stand for a second emergency within it."""
    keys = {(span.name, span.first.get("key")) for span in computed}
    same = {(span.name, span.first.get("key")) for span in live} & keys
    spare = [span for span in live if (span.name, span.first.get("key")) not in same]
    for span in (span for span in computed if (span.name, span.first.get("key")) not in same):
        grave = span.first["kind"] == "fall" or span.first.get("severity") == "grave"
        seen = (s for s in (spare if grave else live) if s.name == span.name and s.overlaps(span))
        if (twin := next(seen, None)) is None:
            yield span
        elif grave:
            spare.remove(twin)


def as_finding(row: Row) -> Row:
    found = {**row, "text": AFTERWARDS + (row.get("text") or "")}
    if row["kind"] == "alert":
        found |= {"kind": FOUND, "state": "start" if row.get("state") == "raised" else "end"}
    return found


def findings(computed: Sequence[Row], live: Sequence[Row], from_ns: int, end: Row) -> list[Row]:
    """What a graph over all the samples has `computed` from the first filled one on, and the
    `live` rows lack. What is not over by then gets the times in `end`."""
    unseen = [s for s in _unseen(_spans(computed), _spans(live)) if s.first["time"] >= from_ns]
    graves_ns = [s.first["time"] for s in unseen if s.first.get("severity") == "grave"]
    rows = []
    for first, last in unseen:
        closing = {**first, **end, "text": _NOT_OVER, "state": "end", "value": None}
        rows += (pair := [as_finding(first), as_finding(last or closing)])
        alerted = any(0 <= at_ns - first["time"] <= _ALERTED_NS for at_ns in graves_ns)
        if first["kind"] == "fall" and not alerted:  # whatever the rules, it leads the report
            rows += [{**row, "kind": FOUND, "severity": "grave"} for row in pair]
    known = set(map(identity, live))
    others = (row for row in computed if row["kind"] not in ("alert", "fall"))
    return rows + [
        as_finding(row) for row in others if row["time"] >= from_ns and identity(row) not in known
    ]


def identity(row: Row) -> tuple[object, ...]:
    """The same for an event and its finding, and for all rows of one alert or fall."""
    kind = "alert" if row["kind"] == FOUND else row["kind"]
    if kind in ("alert", "fall"):
        return kind, row.get("key")
    return kind, row["time"], (row.get("text") or "").removeprefix(AFTERWARDS)
