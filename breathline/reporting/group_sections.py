"""The report's sections on the whole group."""

import statistics
from collections.abc import Sequence

import numpy as np

from breathline.episodes import ALERTS, Episode
from breathline.reporting import words
from breathline.reporting.charts import sparkline
from breathline.reporting.comparison import PHASES, Comparison, pooled
from breathline.reporting.completeness import least_complete_share
from breathline.reporting.markup import Content, Html, note, table, tag
from breathline.reporting.phase_table import phase_table, withheld
from breathline.reporting.quality import Activity, snr_by_activity
from breathline.reporting.slopes import slopes
from breathline.reporting.study import (
    BEYOND,
    BREATHING,
    CHARTED,
    CORE,
    HEART,
    SPO2,
    TEMPERATURE,
    Measure,
    Subject,
)
from bus.messages.tables import FOUND

_MAX_SUBJECT_COLUMNS = 8  # more do not fit a printed page


def headline(subjects: Sequence[Subject]) -> Html:
    rates = [s.series[BREATHING] for s in subjects if BREATHING in s.series]
    windows = sum(len(series.values) for series in rates)
    shares = [
        (share, s.present_s) for s in subjects if (share := least_complete_share(s)) is not None
    ]
    complete = statistics.fmean(*zip(*shares, strict=True)) if shares else None
    answered = sum(len(series.given) for series in rates) / windows if windows else None
    facts: dict[str, Content] = {
        "Subjects": str(len(subjects)),
        "Longest recording": words.duration(max((s.duration_s for s in subjects), default=0)),
        "Signal complete": words.percent(complete, 1),
        "Breathing rate given": words.percent(answered),
        "Alerts": _alert_count([alert for s in subjects for alert in s.of_kind(*ALERTS)], "small"),
    }
    return tag("dl.headline", (tag("div", tag("dt", k), tag("dd", v)) for k, v in facts.items()))


def _alert_count(alerts: Sequence[Episode], element: str) -> Content:
    found = [alert for alert in alerts if alert.kind == FOUND]
    sounded = [alert for alert in alerts if alert.kind != FOUND]
    grave = sum(alert.severity == "grave" for alert in sounded)
    weight = ".grave" * any(alert.severity == "grave" for alert in found)
    return [
        f"{len(sounded):,}",
        tag(f"{element}.grave", f" ({grave:,} grave)") if grave else None,
        tag(f"{element}.found{weight}", f" +{len(found):,} found afterwards") if found else None,
    ]


def overview(subjects: Sequence[Subject]) -> Html:
    measures = [
        m
        for m in (BREATHING, HEART, SPO2, TEMPERATURE, CORE)
        if any(m in s.series for s in subjects)
    ]
    heads = ["Subject", "Breathing trend", *(f"{m.title} {m.unit}" for m in measures)]
    heads += ["Recorded", "Rate given", "Complete", "Gaps", "Alerts"]
    rows = (
        [
            words.named(subject, number),
            sparkline(subject, BREATHING),
            *(_spread(subject, measure) for measure in measures),
            words.duration(subject.present_s),
            words.percent(answered_share(subject)),
            words.percent(least_complete_share(subject), 1),
            str(len(subject.of_kind("gap"))),
            _alert_count(subject.of_kind(*ALERTS), "small.below"),
        ]
        for number, subject in enumerate(subjects, 1)
    )
    return tag(
        "section",
        tag("h2", "The group"),
        table(heads, rows, numbers=range(2, len(heads))),
        note(
            "Medians, with the 5th to 95th percentile below. “Rate given” is the share of windows "
            "with a breathing rate that could be trusted. “Complete” is the least complete "
            "waveform, over the time signed in."
        ),
        id="group",
    )


def answered_share(subject: Subject) -> float | None:
    series = subject.series.get(BREATHING)
    return None if series is None else len(series.given) / len(series.values)


def _spread(subject: Subject, measure: Measure) -> Content:
    series = subject.series.get(measure)
    beyond = [tag("small.below", withheld(s)) for s in BEYOND if series and s in series.statuses]
    if series is None or not len(series.given):
        return beyond or "–"
    low, median, high = (
        f"{v:.{measure.digits}f}" for v in np.percentile(series.given, (5, 50, 95))
    )
    doubt = " uncalibrated" if "uncalibrated" in series.statuses else ""
    return [tag("b", median), tag("small.below", f"{low}–{high}{doubt}"), beyond]


def around_markers(groups: dict[str, list[Comparison]], before_s: float, after_s: float) -> Html:
    title = tag("h2", "Before, during and after")
    if not groups:
        hint = "No markers were made. Add them in the console, or with `breathline mark`."
        return tag("section", title, note(hint), id="markers")
    found = {measure for group in groups.values() for c in group for measure in c.phases}
    measures = [measure for measure in CHARTED if measure in found]
    lines = (
        (
            [label, str(len({c.subject.name for c in group})), str(len(group))],
            {m: [pooled(group, m, phase) for phase in range(len(PHASES))] for m in measures},
        )
        for label, group in groups.items()
    )
    return tag(
        "section",
        title,
        slopes(groups),
        phase_table(["Marker", "Subjects", "Times"], measures, lines),
        note(
            f"“Before” is the {words.duration(before_s)} up to a marker and “after” the "
            f"{words.duration(after_s)} from its end, whatever else was marked then. Only windows "
            "wholly inside a phase count. Here each subject counts once, by the median over their "
            "markers; each single marker is listed under its subject."
        ),
        note(
            "* Fewer than half of the windows (here: of the subjects) gave a value. "
            "† The marker is too short to hold a window, so those that overlap it most were used. "
            "! Some windows were too fast or too slow to measure, and are not in the median. "
            "A word in place of a number is why it was withheld."
        ),
        id="markers",
    )


def signal_quality(groups: dict[str, list[Comparison]], subjects: Sequence[Subject]) -> Html:
    title = tag("h2", "Signal quality by activity")
    activities = snr_by_activity(groups)
    if not activities:
        hint = "This needs a PPG, and activities that are marked as spans."
        return tag("section", title, note(hint), id="quality")
    names = [s.name for s in subjects] if 1 < len(subjects) <= _MAX_SUBJECT_COLUMNS else []
    low_db = min(0, *(activity.quartiles_db[0] for activity in activities))
    high_db = max(1, *(activity.quartiles_db[2] for activity in activities))
    heads = ["Activity", "", "SNR dB", "Windows", "Rate given", *names]
    rows = (
        [
            [activity.label, None if activity.whole else tag("sup", "†")],
            _quartile_bar(activity, low_db, high_db),
            tag("b", f"{activity.quartiles_db[1]:.1f}"),
            f"{activity.windows:,}",
            words.percent(activity.answered / activity.windows),
            *(
                f"{statistics.median(own):.1f}" if (own := activity.snr_db.get(name)) else "–"
                for name in names
            ),
        ]
        for activity in activities
    )
    return tag(
        "section",
        title,
        table(heads, rows, numbers=range(2, len(heads))),
        note(
            "The median signal-to-noise ratio of the PPG: the typical beat against what is left of "
            "the window. Bars run from the first to the third quartile. † No span was long enough "
            "to hold a window, so the figure includes some time outside the activity."
        ),
        id="quality",
    )


def _quartile_bar(activity: Activity, low_db: float, high_db: float) -> Html:
    first, median, third = (
        100 * (db - low_db) / (high_db - low_db) for db in activity.quartiles_db
    )
    return tag(
        "svg.quartiles",
        tag("line.grid", x2="100%", y1=7, y2=7),
        tag("rect", x=f"{first:.1f}%", width=f"{third - first:.1f}%", y=2, height=10),
        tag("circle", cx=f"{median:.1f}%", cy=7, r=4),
        aria_hidden="true",
    )
