"""Rows of `events` folded into the things they describe: one marker, alert or gap each."""

from collections.abc import Iterable
from dataclasses import dataclass

from bus.records import NS, Row

_OPENS = ("start", "raised")
_CLOSES = ("end", "cleared")


@dataclass(slots=True)
class Episode:
    """An instant has no `end_ns`; nor has a span that is still `open`."""

    subject: str
    kind: str
    key: str
    text: str
    start_ns: int
    end_ns: int | None = None
    open: bool = False
    acknowledged_ns: int | None = None
    value: float | None = None


def fold_events(rows: Iterable[Row]) -> list[Episode]:
    """The episodes behind these rows, by start. A key may be used again after it has closed.

    An end without a start, as in an excerpt of a recording, counts as an instant if it is a
    marker's and is left out if it is an alert's.
    """
    episodes: list[Episode] = []
    latest: dict[tuple[str, str, str], Episode] = {}
    for row in sorted(rows, key=lambda row: row["time"]):
        kind, key, state, text = (row.get(name) or "" for name in ("kind", "key", "state", "text"))
        identity, time_ns = (row["subject"], kind, key), row["time"]
        known = latest.get(identity)
        if state == "acknowledged":
            if known and known.acknowledged_ns is None:
                known.acknowledged_ns = time_ns
        elif known and known.open and (state in _CLOSES or (key and state in _OPENS)):
            if state in _CLOSES:
                known.end_ns, known.open = time_ns, False
        elif state != "cleared":
            episode = Episode(*identity, text, time_ns, value=row.get("value"))
            if row.get("duration_s"):
                episode.end_ns = time_ns + round(row["duration_s"] * NS)
            elif state in _OPENS:
                episode.open = True
            elif state == "end":
                episode.text = f"{text} (end)"
            if state in _OPENS:
                latest[identity] = episode
            episodes.append(episode)
    return episodes
