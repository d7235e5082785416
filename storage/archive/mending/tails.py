"""The end of each subject's samples, after a journal has lost its last messages."""

from collections.abc import Mapping
from typing import Any

from bus.messages.records import Row
from storage.archive.bookkeeping import losses
from storage.archive.layout.manifest import StoredSubject
from storage.archive.layout.schema import event_row

# Any gateway may claim a subject whose link is lost.
UNKNOWN_LINK = {"gateway": "", "outbox": "", "stream": "0" * 32, "seq": 0}


def rewound(
    links: Mapping[str, Any], subjects: Mapping[str, StoredSubject], unknown: bool, finished: bool
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The links, set back to what is stored, and each tail that may be lost.

    A gateway then sends all that it still has, and the recorder notes the rest as a gap.
    """
    new, tails = {}, {}
    for name in dict.fromkeys([*links, *subjects]):
        stored = subjects.get(name, StoredSubject())
        link = links.get(name) or {
            **UNKNOWN_LINK,
            "known": True,
            "live": True,
            "ended": finished,
            "until_ns": stored.end_ns,
        }
        known_ns, from_ns = link.get("until_ns", 0), _whole_until_ns(stored, unknown)
        if known_ns > stored.end_ns or (unknown and (not link["ended"] or from_ns < known_ns)):
            tails[name] = {
                "from_ns": from_ns or known_ns,
                "known_ns": max(known_ns, stored.end_ns),
                "last_ns": stored.last_ns,
            }
            link = {**link, "seq": 0, "until_ns": from_ns, "broken_by": losses.JOURNAL_LOST}
        new[name] = link
    return new, tails


def _whole_until_ns(stored: StoredSubject, unknown: bool) -> int:
    """Folders that were copied one after the other end at different times."""
    waveforms = (c.channel(name) for name, c in stored.channels.items())
    ends: dict[str, int] = {}
    for channel in (c for c in waveforms if c.is_waveform and unknown):
        own = stored.channels[channel.name]
        ends[own.sent_as] = max(ends.get(own.sent_as, 0), own.last_ns + losses.period_ns(channel))
    early = (
        ns
        for ns in ends.values()
        if (stored.origin_ns or 0) < ns < stored.end_ns - losses.STAGGER_NS
    )
    return min(early, default=stored.end_ns)


def closing_gaps(tails: Mapping[str, Any], subjects: Mapping[str, StoredSubject]) -> list[Row]:
    """A gap for each tail that no later samples have followed. Moves the subjects' ends."""
    rows = []
    for name, tail in tails.items():
        stored = subjects.get(name, StoredSubject())
        if stored.last_ns <= tail["last_ns"] and tail["from_ns"]:
            gap = losses.gap(losses.JOURNAL_LOST, tail["from_ns"], tail["known_ns"])
            rows.append(event_row(name, gap, stored.origin_ns))
            stored.end_ns = max(stored.end_ns, tail["known_ns"])
    return rows
