"""The report's section on one subject."""

from collections.abc import Sequence

from breathline.episodes import ALERTS
from breathline.reporting import words
from breathline.reporting.charts import trends
from breathline.reporting.comparison import Comparison
from breathline.reporting.completeness import complete_shares, missing_s
from breathline.reporting.markup import Content, Html, note, table, tag
from breathline.reporting.phase_table import phase_table
from breathline.reporting.recovery_table import own_recovery
from breathline.reporting.study import BEYOND, BREATHING, CHARTED, SPO2, Subject
from bus.messages.records import SEVERITIES
from storage.archive.bookkeeping.losses import FILE_LOST

_MAX_LISTED = 200  # alerts or gaps a subject; the archive's `events` table has them all
_CUT_SHORT = " A span that a sign-out cut short has no “after”, and no recovery."
_REST = "`breathline export --table events` gives them all."


def subject_section(
    number: int, subject: Subject, comparisons: Sequence[Comparison], clock: words.Clock
) -> Html:
    charted = subject.duration_s > 0 and any(measure in subject.series for measure in CHARTED)
    start = clock.moment(0).strftime(" from %d %b %Y, %H:%M") if words.is_dated(subject) else ""
    return tag(
        "section.subject",
        tag(
            "h2",
            words.named(subject),
            " ",
            tag("small", words.duration(subject.duration_s) + start),
        ),
        note(_summary(subject), _attendance(subject, clock)),
        (tag("p.caution", text) for text in [*_simulated(subject, clock), *_beyond_range(subject)]),
        trends(subject, clock) if charted else None,
        _markers(subject, comparisons, clock),
        own_recovery(comparisons, lambda time_ns: clock.text(subject.seconds(time_ns))),
        _alerts(subject, clock),
        tag(
            "div.pair",
            tag("div", _channels(subject)),
            tag("div", _gaps(subject, clock), _filled(subject, clock)),
        ),
        id=f"subject-{number}",
    )


def _summary(subject: Subject) -> str:
    series = subject.series.get(BREATHING)
    if series is None:
        if not subject.held:
            return "No sample was recorded."
        return "There is no breathing rate: the recording is too short, or its results are lost."
    windows = len(series.values)
    text = (
        f"A breathing rate was given for {len(series.given):,} of {words.count(windows, 'window')}."
    )
    if reasons := series.reasons(range(windows)).most_common():
        text += f" Withheld: {', '.join(f'{words.reason(r)} ({n:,})' for r, n in reasons)}."
    if SPO2 in subject.series and "uncalibrated" in subject.series[SPO2].statuses:
        text += " SpO₂ comes from an uncalibrated sensor: read its changes, not its level."
    return text


def _attendance(subject: Subject, clock: words.Clock) -> Content:
    stretches = [
        f"from {clock.text(start_s)} to {clock.text(end_s)}" for start_s, end_s in subject.away
    ]
    return f" Signed out {', '.join(stretches[:_MAX_LISTED])}." if stretches else None


def _simulated(subject: Subject, clock: words.Clock) -> list[str]:
    return [
        f"From {clock.text(start_s)} to {clock.text(end_s)} the pack was simulated. Those values "
        "are invented, and say nothing of this person."
        for start_s, end_s in subject.simulated[:_MAX_LISTED]
    ]


def _beyond_range(subject: Subject) -> list[str]:
    return [
        f"{measure.title} was {words.reason(status)} for {words.duration(windows * series.step_s)}."
        for measure, series in subject.series.items()
        for status in BEYOND
        if measure in CHARTED and (windows := series.statuses.count(status))
    ]


def _markers(subject: Subject, comparisons: Sequence[Comparison], clock: words.Clock) -> Content:
    if not comparisons:
        return None
    lines = (
        (
            [
                c.marker.text,
                clock.text(subject.seconds(c.marker.start_ns)),
                words.length(subject, c.marker),
            ],
            c.phases,
        )
        for c in comparisons
    )
    measures = [measure for measure in CHARTED if measure in subject.series]
    return [
        tag(
            "h3", "Before, during and after ", tag("small", words.count(len(comparisons), "marker"))
        ),
        phase_table(["Marker", "Start", "Length"], measures, lines),
        note(
            "Medians. * Fewer than half of the windows gave a value. † Overlapping windows. "
            "! Some were too fast or too slow to measure.",
            _CUT_SHORT if any(c.marker.cut_short for c in comparisons) else None,
        ),
    ]


def _alerts(subject: Subject, clock: words.Clock) -> Content:
    episodes = subject.of_kind(*ALERTS, "fall", "error")

    gravest = sorted(episodes, key=lambda e: -("", *SEVERITIES).index(e.severity))
    rows = (
        [
            e.text,
            tag(f"span.{e.severity}", e.severity) if e.severity else e.kind,
            words.ending(e),
            clock.text(subject.seconds(e.start_ns)),
            words.length(subject, e),
            words.acknowledged(e, clock),
        ]
        for e in sorted(gravest[:_MAX_LISTED], key=lambda e: e.start_ns)
    )
    heads = ["What", "Severity", "How it ended", "Start", "Length", "Acknowledged"]
    return [
        tag("h3", "Alerts"),
        table(heads, rows, numbers=range(3, 6)) if episodes else note("None."),
        note(f"The {_MAX_LISTED} gravest of {len(episodes):,}. {_REST}")
        if episodes[_MAX_LISTED:]
        else None,
    ]


def _channels(subject: Subject) -> Content:
    shares = complete_shares(subject)
    rows = (
        [
            channel.name,
            f"{channel.rate_hz:.5g} Hz" if channel.rate_hz else "–",
            f"{held.samples:,}",
            words.percent(shares.get(channel), 2),
        ]
        for channel, held in subject.held.items()
    )
    heads = ["Channel", "Rate", "Samples", "Complete"]
    return [tag("h3", "Completeness"), table(heads, rows, numbers=range(1, 4))]


def _filled(subject: Subject, clock: words.Clock) -> Content:
    if not (spans := subject.filled):
        return None
    rows = (
        [", ".join(sorted(channels)), clock.text(start_s), words.duration(end_s - start_s)]
        for start_s, end_s, channels in spans[:_MAX_LISTED]
    )
    return [
        tag("h3", "Filled from the device's memory"),
        table(["Channels", "Start", "Length"], rows, numbers=range(1, 3)),
        note(
            "Nobody saw these spans at the time. Their results were computed afterwards.",
            f" The first {_MAX_LISTED} are listed. {_REST}" if spans[_MAX_LISTED:] else None,
        ),
    ]


def _gaps(subject: Subject, clock: words.Clock) -> Content:
    gaps = subject.of_kind("gap")
    if not gaps:
        return [tag("h3", "Gaps"), note("None recorded.")]
    longest = sorted(gaps, key=lambda gap: gap.start_ns - (gap.end_ns or gap.start_ns))
    rows = (
        [
            f"{gap.key} {gap.text}" if gap.text == FILE_LOST else gap.text,
            clock.text(subject.seconds(gap.start_ns)),
            "unknown" if gap.end_ns is None else words.length(subject, gap),
        ]
        for gap in sorted(longest[:_MAX_LISTED], key=lambda gap: gap.start_ns)
    )
    total = f"{words.count(len(gaps), 'gap')}, {words.duration(missing_s(subject, gaps))} in all."
    rest = f" The {_MAX_LISTED} longest are listed. {_REST}" if gaps[_MAX_LISTED:] else ""
    heads = ["Cause", "Start", "Length"]
    return [tag("h3", "Gaps"), table(heads, rows, numbers=range(1, 3)), note(total, rest)]
