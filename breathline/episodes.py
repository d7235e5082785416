"""Rows of `events` folded into the things they describe: one marker, alert or gap each."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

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
    """The episodes behind these rows, by start. Rows that share a key may come in any order.

    An end without a start, as in an excerpt of a recording, counts as an instant if it is a
    marker's and is left out otherwise.
    """
    episodes: list[Episode] = []
    opened: dict[tuple[str, str, str], Episode] = {}
    sequels: list[tuple[str, Episode]] = []
    for row in rows:
        kind, key, state, text = (row.get(name) or "" for name in ("kind", "key", "state", "text"))
        episode = Episode(row["subject"], kind, key, text, row["time"], value=row.get("value"))
        if state in (*_CLOSES, "acknowledged"):
            sequels.append((state, episode))
            continue
        if row.get("duration_s"):
            episode.end_ns = episode.start_ns + round(row["duration_s"] * NS)
        episode.open = state in _OPENS and episode.end_ns is None
        if state in _OPENS:
            opened[episode.subject, kind, key] = episode
        episodes.append(episode)
    for state, sequel in sequels:
        first = opened.get((sequel.subject, sequel.kind, sequel.key))
        if first and state == "acknowledged":
            first.acknowledged_ns = sequel.start_ns
        elif first:
            # After seeking back in a replay, a span can be ended before its start.
            first.start_ns, first.end_ns = sorted((first.start_ns, sequel.start_ns))
            first.open = False
        elif sequel.kind == "marker":
            episodes.append(replace(sequel, text=f"{sequel.text} (end)"))
    return sorted(episodes, key=lambda episode: episode.start_ns)
