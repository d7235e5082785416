"""Rows of `events` folded into the things they describe: one marker, alert or gap each."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace

from bus.messages.records import NS, SEVERITIES, Row
from bus.plumbing.limits import MAX_TIME_NS
from nodes.alerts.rules import default_severity

_OPENS = ("start", "raised")
_CLOSES = ("end", "cleared")


@dataclass(slots=True)
class Episode:
    """An instant has no `end_ns`; nor has a span that is still `open`. Every alert has a
    `severity`, and nothing else has."""

    subject: str
    kind: str
    key: str
    text: str
    start_ns: int
    end_ns: int | None = None
    open: bool = False
    acknowledged_ns: int | None = None
    value: float | None = None
    severity: str = ""


def fold_events(rows: Iterable[Row]) -> list[Episode]:
    """The episodes behind these rows, by start. Rows that share a key may come in any order.

    An end without a start, as in an excerpt of a recording, counts as an instant if it is a
    marker's and is left out otherwise.
    """
    episodes: list[Episode] = []
    opened: defaultdict[tuple[str, str, str], list[Episode]] = defaultdict(list)
    ends: defaultdict[tuple[str, str, str], list[Episode]] = defaultdict(list)
    acknowledged: dict[tuple[str, str, str], int] = {}
    for row in rows:
        kind, key, state, text = (row.get(name) or "" for name in ("kind", "key", "state", "text"))
        episode = Episode(row["subject"], kind, key, text, row["time"], value=row.get("value"))
        identity = episode.subject, kind, key
        if state == "acknowledged":
            acknowledged[identity] = episode.start_ns
            continue
        if state in _CLOSES:
            ends[identity].append(episode)
            continue
        if 0 < (row.get("duration_s") or 0) <= (MAX_TIME_NS - episode.start_ns) / NS:
            episode.end_ns = episode.start_ns + round(row["duration_s"] * NS)
        if kind == "alert":
            given = row.get("severity")  # which the first release did not store
            episode.severity = given if given in SEVERITIES else default_severity(key)
        episode.open = state in _OPENS and episode.end_ns is None
        if state in _OPENS:
            opened[identity].append(episode)
        episodes.append(episode)
    for episode in episodes:
        episode.acknowledged_ns = acknowledged.get((episode.subject, episode.kind, episode.key))
    for identity, sequels in ends.items():
        if identity in opened:
            _close(opened[identity], sorted(end.start_ns for end in sequels))
        elif identity[1] == "marker":
            episodes += [replace(end, text=f"{end.text} (end)") for end in sequels]
    return sorted(episodes, key=lambda episode: episode.start_ns)


def _close(starts: list[Episode], ends_ns: list[int]) -> None:
    """An end closes what was open before it, so a key that is used again is open again."""
    for end_ns in ends_ns:
        waiting = [episode for episode in starts if episode.open]
        earlier = [episode for episode in waiting if episode.start_ns < end_ns]
        for episode in earlier or [e for e in waiting if e.start_ns == end_ns]:
            episode.end_ns, episode.open = end_ns, False
    # After seeking back in a replay, or a step of the clock, a span can end before its start.
    if len(starts) == 1 and (only := starts[0]).open:
        only.start_ns, only.end_ns, only.open = ends_ns[-1], only.start_ns, False


def open_alerts(episodes: Iterable[Episode]) -> list[Episode]:
    """The gravest first. Among equals, one not yet acknowledged, and then the newest."""
    return sorted(
        (episode for episode in episodes if episode.kind == "alert" and episode.open),
        key=lambda e: (SEVERITIES.index(e.severity), e.acknowledged_ns is None, e.start_ns),
        reverse=True,
    )
