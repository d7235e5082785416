"""Finding a day's calmest rest, for the resting heart rate and RMSSD."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from breathline.reporting.study import HEART, MEASURES, Series, Stretch, Subject

ACTIVITY, RMSSD = (next(m for m in MEASURES if m.column == c) for c in ("activity_g", "rmssd_ms"))

_STILL_G = 0.04  # the `movement` node's limit for `still`
_SETTLE_S = 120.0  # after movement. Longer is truer, but finds rest on fewer days
_ARRIVAL_S = 40.0  # stillness that begins this early was not seen to follow any movement
_LEAST_S = 60.0
_HIGHEST_BPM = 100  # a torso is also still on an ergometer, and for long after hard effort
_HALF = 0.5
_RESTING = re.compile(r"\brest(ing)?\b", re.IGNORECASE)


class Rest(NamedTuple):
    length_s: float
    heart_rate_bpm: float
    heart_share: float
    rmssd_ms: float | None
    rmssd_share: float


def calmest_rest(parts: Sequence[Subject]) -> Rest | None:
    rests = (_rest_in(part, *stretch) for part in parts for stretch in _settled(part))
    return min(filter(None, rests), key=lambda rest: rest.heart_rate_bpm, default=None)


def _settled(subject: Subject) -> Iterator[Stretch]:
    activity = subject.series.get(ACTIVITY)
    stretches = list(_still(activity)) if activity else []
    for marker in subject.of_kind("marker"):
        if _RESTING.search(marker.text):
            extent_s = subject.extent_s(marker)
            # Where movement was measured, it has the last word.
            if not activity or np.isnan(activity.values[activity.inside(*extent_s)]).all():
                stretches.append(extent_s)
    for start_s, end_s in stretches:
        from_s = start_s if start_s < _ARRIVAL_S else start_s + _SETTLE_S
        if end_s - from_s >= _LEAST_S:
            yield from_s, end_s


def _still(activity: Series) -> Iterator[Stretch]:
    """A window's activity is that of its last step."""
    step_s, ends_s = activity.step_s, activity.end_s[activity.values <= _STILL_G]
    for run in np.split(ends_s, np.flatnonzero(np.diff(ends_s) > 1.5 * step_s) + 1):
        if len(run):
            yield float(run[0] - step_s), float(run[-1])


def _median(series: Series | None, start_s: float, end_s: float) -> tuple[float | None, float]:
    """With the share of windows that gave a value. Below half there is no median."""
    values = series.values[series.inside(start_s, end_s)] if series else np.empty(0)
    share = float(np.isfinite(values).mean()) if len(values) else 0.0
    return float(np.nanmedian(values)) if share >= _HALF else None, share


def _rest_in(subject: Subject, start_s: float, end_s: float) -> Rest | None:
    bpm, share = _median(subject.series.get(HEART), start_s, end_s)
    if bpm is None or bpm > _HIGHEST_BPM:
        return None
    return Rest(end_s - start_s, bpm, share, *_median(subject.series.get(RMSSD), start_s, end_s))
