"""Time in heart-rate zones, for those whose maximum is known."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from breathline.reporting import words
from breathline.reporting.markup import Content, Html, note, table, tag
from breathline.reporting.study import HEART, Subject

_EDGES_PCT = (50, 60, 70, 80, 90)
_NAMES = (
    f"Below {_EDGES_PCT[0]}%",
    *(f"{low}–{high}%" for low, high in pairwise(_EDGES_PCT)),
    f"From {_EDGES_PCT[-1]}%",
    "No rate",
)
_PLAUSIBLE_BPM = (60, 300)


def max_heart_rate_bpm(subject: Subject) -> float | None:
    """The latest holds for the whole recording, so that a slip can be corrected."""
    low, high = _PLAUSIBLE_BPM
    given = (e.value for e in subject.of_kind("roster") if e.key == "max_heart_rate")
    return [None, *(bpm for bpm in given if bpm and low <= bpm <= high)][-1]


def zone_times_s(subject: Subject, max_bpm: float) -> list[float]:
    """For each zone, and then the time signed in that has no rate."""
    times_s = [0.0] * (len(_EDGES_PCT) + 1)
    if series := subject.series.get(HEART):
        zones = np.searchsorted(_EDGES_PCT, 100 * series.given / max_bpm, side="right")
        windows = np.bincount(zones, minlength=len(times_s))
        windows[0] += series.statuses.count("too_slow")
        windows[-1] += series.statuses.count("too_fast")
        times_s = (windows * series.step_s).tolist()
    return [*times_s, max(subject.present_s - sum(times_s), 0)]


def zones_section(subjects: Sequence[Subject]) -> Content:
    known = [(subject, bpm) for subject in subjects if (bpm := max_heart_rate_bpm(subject))]
    if not known:
        return None
    heads: list[Content] = ["Subject", "", "Maximum bpm", "Peak"]
    heads += [tag(f"span.key.zone-{number}", name) for number, name in enumerate(_NAMES)]
    unknown = len(subjects) - len(known)
    return tag(
        "section",
        tag("h2", "Time in heart-rate zones"),
        table(heads, (_row(*each) for each in known), numbers=range(2, len(heads))),
        note(
            "As shares of each subject's maximum, which was given or estimated from their age. "
            "“No rate” is time signed in without a heart rate that could be trusted; hard effort "
            "is often among it.",
            f" No maximum is known for {words.count(unknown, 'subject')}." if unknown else None,
        ),
        id="zones",
    )


def _row(subject: Subject, max_bpm: float) -> list[Content]:
    times_s, series = zone_times_s(subject, max_bpm), subject.series.get(HEART)
    peak: Content = "–"
    if series and "too_fast" in series.statuses:
        peak = tag("i.beyond", "too fast", title=words.reason("too_fast"))
    elif series and len(series.given):
        peak = words.percent(series.given.max() / max_bpm)
    lengths = (words.duration(time_s) if time_s else "–" for time_s in times_s)
    return [words.named(subject), zones_bar(times_s), f"{max_bpm:g}", peak, *lengths]


def zones_bar(times_s: list[float]) -> Html:
    edges = 100 * np.cumsum([0, *times_s]) / (sum(times_s) or 1)
    parts = (
        tag(f"rect.zone-{number}", x=f"{left:.2f}%", width=f"{right - left:.2f}%", height="100%")
        for number, (left, right) in enumerate(pairwise(edges))
    )
    return tag("svg.zones", parts, aria_hidden="true")
