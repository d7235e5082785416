"""The grave alerts of a day, which lead its report."""

from collections.abc import Sequence
from datetime import tzinfo

from breathline.episodes import Episode
from breathline.reporting import words
from breathline.reporting.markup import Content, note, table, tag
from breathline.reporting.study import Subject
from bus.messages.tables import FOUND

_MAX_LISTED = 40  # each subject's section has more
_MAX_NAMED = 3
_AFTERWARDS = (
    "“Found afterwards” showed only in what a device had stored while it was out of reach. No "
    "alarm sounded and nobody was told: check on these people."
)

_Found = tuple[int, Subject, Episode]  # with the number of the subject's section


def grave_alerts(subjects: Sequence[Subject], zone: tzinfo | None) -> Content:
    """One that several had at once, as when nobody was monitored, takes one line. Those found
    afterwards come first, since nobody knows of them yet."""
    lines: dict[tuple[object, ...], list[_Found]] = {}
    for number, subject in enumerate(subjects, 1):
        for alert in (alert for alert in subject.episodes if alert.severity == "grave"):
            shared = alert.key.startswith("unmonitored-") or subject.name
            alike = shared, alert.key, alert.text, alert.ending, alert.acknowledged_ns is None
            lines.setdefault(alike, []).append((number, subject, alert))
    if not lines:
        return None
    ordered = sorted(
        lines.values(), key=lambda found: (found[0][2].kind != FOUND, found[0][2].start_ns)
    )
    heads = ["Who", "What", "How it ended", "Start", "Length", "Acknowledged"]
    rest = len(ordered) - _MAX_LISTED
    return tag(
        "section",
        tag("h2", "Grave alerts"),
        table(heads, (_line(found, zone) for found in ordered[:_MAX_LISTED]), range(3, 6)),
        note(_AFTERWARDS) if ordered[0][0][2].kind == FOUND else None,
        note(f"And {rest:,} later ones, listed under their subjects.") if rest > 0 else None,
        id="grave",
    )


def _line(found: list[_Found], zone: tzinfo | None) -> list[Content]:
    _, subject, alert = found[0]
    clock = words.Clock(subject, zone)
    names = [[", " * bool(at), words.named(s, n)] for at, (n, s, _) in enumerate(found)]
    return [
        names if len(names) <= _MAX_NAMED else words.count(len(names), "subject"),
        tag("span.grave", alert.text),
        words.ending(alert),
        clock.text(subject.seconds(alert.start_ns)),
        words.length(subject, alert),
        words.acknowledged(alert, clock),
    ]
