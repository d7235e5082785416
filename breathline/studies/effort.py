"""A visit's time in zones, its load, and the heart's recovery after marked effort."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from breathline.reporting.comparison import Comparison, compare
from breathline.reporting.recovery import AFTER_S
from breathline.reporting.study import BEYOND, HEART, Series, Subject
from breathline.reporting.zones import zone_times_s
from breathline.studies.rest import ACTIVITY
from breathline.studies.visits import Visit

_VIGOROUS_G = 0.5  # the `movement` node's limit for `vigorous`
_EFFORT_SHARE = 0.7  # of the maximum, at a span's end. From less there is little to recover
_EFFORT_BPM = 130.0  # where no maximum is known
_STOPPING_S = 15.0  # after a span, in which movement may still be the span's own


def zones_s(visit: Visit) -> list[float] | None:
    """Below half the maximum, and then in each tenth of it."""
    if visit.max_bpm is None:
        return None
    each = [zone_times_s(part, visit.max_bpm)[:-1] for part in visit.parts]
    times_s: list[float] = np.sum(each, axis=0).tolist()
    return times_s if any(times_s) else None


def edwards_load(times_s: list[float]) -> float:
    """The minutes in each zone, weighted from 1 at 50-60 % of the maximum to 5 from 90 %."""
    return sum(weight * time_s / 60 for weight, time_s in enumerate(times_s))


def vigorous(visit: Visit) -> tuple[float | None, float | None]:
    """The seconds of vigorous movement, and the share of them that the load has seen."""
    time_s = seen_s = 0.0
    for part in visit.parts:
        if activity := part.series.get(ACTIVITY):
            step_s, ends_s = activity.step_s, activity.end_s[activity.values > _VIGOROUS_G]
            time_s += step_s * len(ends_s)
            if heart := part.series.get(HEART):
                seen_s += _zoned_s(heart, ends_s, step_s)
    if not visit.series(ACTIVITY):
        return None, None
    return time_s, min(seen_s / time_s, 1) if time_s else None


def _zoned_s(heart: Series, ends_s: np.ndarray, step_s: float) -> float:
    beyond = np.array([status in BEYOND for status in heart.statuses], bool)
    zoned_s = heart.end_s[np.isfinite(heart.values) | beyond]
    last, first = (zoned_s.searchsorted(at_s, "right") for at_s in (ends_s, ends_s - step_s))
    return float((last - first).sum() * heart.step_s)


def falls_after(span: Comparison, max_bpm: float | None) -> dict[int, float | None]:
    """If the span was an effort: the heart rate's fall by each of AFTER_S that a pause lasted.

    One whose last heart rate was withheld may have been an effort, and has falls of None.
    """
    recovery, end_s = span.recoveries.get(HEART), span.subject.extent_s(span.marker)[1]
    least_bpm = _EFFORT_SHARE * max_bpm if max_bpm else _EFFORT_BPM
    if recovery is None or (recovery.at_end.value or least_bpm) < least_bpm:
        return {}
    return {
        delay_s: None if recovery.late else fall
        for delay_s, fall in zip(AFTER_S, recovery.falls, strict=True)
        if _is_pause(span.subject, end_s, end_s + delay_s)
    }


def falls_of(visit: Visit) -> Iterator[dict[int, float | None]]:
    for part in (part for part in visit.parts if HEART in part.series):
        for span in compare(replace(part, series={HEART: part.series[HEART]}), 0, 0):
            yield falls_after(replace(span, subject=part), visit.max_bpm)


def _is_pause(subject: Subject, start_s: float, end_s: float) -> bool:
    if end_s > subject.duration_s or any(a < end_s and start_s < b for a, b in subject.away):
        return False
    if (activity := subject.series.get(ACTIVITY)) is None:
        return True
    first, last = activity.end_s.searchsorted([start_s + _STOPPING_S, end_s], "right")
    return not (activity.values[first:last] > _VIGOROUS_G).any()
