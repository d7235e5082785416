"""Rows of `events` folded into the things they describe: one marker, alert or gap each."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace

from bus.messages.records import NS, SEVERITIES, Row
from bus.messages.tables import AFTERWARDS, FOUND
from bus.plumbing.limits import MAX_TIME_NS
from nodes.alerts.rules import default_severity

_OPENS = ("start", "raised")
_CLOSES = ("end", "cleared")
_SIGNED_OUT = "Signed out"
ALERTS = ("alert", FOUND)


@dataclass(slots=True)
class Episode:
    """An instant has no `end_ns`; nor has a span that is still `open`. Every alert has a
    `severity`, also one that was only `found` afterwards, and nothing else has."""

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
    state: str = ""  # of its first row
    ending: str = ""  # the words of the row that cleared an alert
    cut_short: bool = False  # its subject signed out while it lasted, and that is its `end_ns`

    @property
    def is_unseen_grave(self) -> bool:
        return (self.kind, self.severity) == ("alert", "grave") and self.acknowledged_ns is None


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
        episode.state = state
        identity = episode.subject, kind, key
        if state == "acknowledged":
            acknowledged[identity] = episode.start_ns
            continue
        if state in _CLOSES:
            ends[identity].append(episode)
            continue
        if 0 < (row.get("duration_s") or 0) <= (MAX_TIME_NS - episode.start_ns) / NS:
            episode.end_ns = episode.start_ns + round(row["duration_s"] * NS)
        if kind in ALERTS:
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
            _close(opened[identity], sorted(sequels, key=lambda end: end.start_ns))
        elif identity[1] == "marker":
            episodes += [replace(end, text=f"{end.text} (end)") for end in sequels]
    episodes.sort(key=lambda episode: episode.start_ns)
    _cut_at_sign_outs(episodes)
    return episodes


def _cut_at_sign_outs(episodes: list[Episode]) -> None:
    """Signing out is not how a drill or an emergency ends, though it is the last that is known."""
    outs_ns = defaultdict(list)
    for episode in episodes:
        if (episode.kind, episode.state) == ("roster", "out"):
            outs_ns[episode.subject].append(episode.start_ns)
    for episode in episodes:
        if episode.kind in ALERTS:
            episode.cut_short = episode.ending == _SIGNED_OUT
        elif episode.kind == "marker" and (episode.open or episode.end_ns is not None):
            end_ns = MAX_TIME_NS if episode.end_ns is None else episode.end_ns
            within = (ns for ns in outs_ns[episode.subject] if episode.start_ns <= ns <= end_ns)
            if (out_ns := next(within, None)) is not None:
                episode.end_ns, episode.open, episode.cut_short = out_ns, False, True


def _close(starts: list[Episode], ends: list[Episode]) -> None:
    """An end closes what was open before it, so a key that is used again is open again."""
    for end_ns, text in ((end.start_ns, end.text) for end in ends):
        waiting = [episode for episode in starts if episode.open]
        earlier = [episode for episode in waiting if episode.start_ns < end_ns]
        for episode in earlier or [e for e in waiting if e.start_ns == end_ns]:
            episode.end_ns, episode.open = end_ns, False
            episode.ending = text.removeprefix(AFTERWARDS) * (episode.kind in ALERTS)
    # After seeking back in a replay, or a step of the clock, a span can end before its start.
    if len(starts) == 1 and (only := starts[0]).open:
        only.start_ns, only.end_ns, only.open = ends[-1].start_ns, only.start_ns, False
        only.ending = ends[-1].text * (only.kind == "alert")


def open_alerts(episodes: Iterable[Episode]) -> list[Episode]:
    """The gravest first. Among equals, one not yet acknowledged, and then the newest."""
    return sorted(
        (episode for episode in episodes if episode.kind == "alert" and episode.open),
        key=lambda e: (SEVERITIES.index(e.severity), e.acknowledged_ns is None, e.start_ns),
        reverse=True,
    )


def ended_unseen(episodes: Iterable[Episode]) -> list[Episode]:
    """Grave alerts that ended before anyone acknowledged them, the newest first."""
    found = (episode for episode in episodes if episode.is_unseen_grave and not episode.open)
    return sorted(found, key=lambda episode: -episode.start_ns)
