"""Which intervals between beats the heart's own pacemaker made, whatever sensor timed them.

Breathing moves intervals smoothly, and by more the slower the heart. An extra beat makes a sudden
dip, and a missed one a multiple. All steps here are between the logarithms of intervals.
"""

import math

import numpy as np

from nodes.kernels import Floats1, Integers1, kernel, step
from nodes.signals.medians import middle

# An interval is not known; normal; ended by an extra beat; the pause after one, or another that is
# out of step; or one in which beats were missed.
UNKNOWN, NORMAL, EXTRA, ODD, MISSED = range(5)

# A step is sudden from this many times the usual step, within these bounds. The upper is for each
# second of the usual interval. Lower finds later extra beats, and cuts into sinus arrhythmia.
_SUDDEN, LEAST_SUDDEN, _MOST_SUDDEN = 3.5, 0.1, 0.25
_DIP = 0.6  # of a sudden step: the fall that marks an extra beat, if a sudden rise follows
# No breath shortens an interval by more than this for each of its seconds, within these bounds.
_WIDEST, _WIDEST_BOUNDS = 0.35, (0.15, 0.35)
_SLOWING = 1.5  # breathing out slows a heart this many times faster than breathing in speeds it
_LEAP_COST = 2.5  # intervals that must follow a leap, for it to be a change of pace
_FARTHEST = 0.5  # no pace changes by more at once
_REACH = 32  # intervals in a row that may be passed over
_SUSPECT, _SUSPECT_SHARE = 3, 0.06  # with so many marked, smaller steps are extra beats too
_MULTIPLE = 0.12  # of the usual interval: how near to a multiple of it a missed beat leaves one


@kernel
def marks_of(intervals_s: Floats1) -> Integers1:
    """A mark for each of some intervals in a row, which are NaN where they are not known."""
    count, usual_s = len(intervals_s), middle(intervals_s)
    logs, marks = np.empty(count), np.empty(count, np.int64)
    for i in range(count):
        logs[i] = math.log(intervals_s[i])
    widest = min(max(_WIDEST * usual_s, _WIDEST_BOUNDS[0]), _WIDEST_BOUNDS[1])
    kept = _smoothest(logs, widest, _SLOWING * widest)
    _drop_dips(logs, kept, _sudden(kept, usual_s))
    marked = 0
    for i in range(count):
        marked += math.isnan(kept[i]) and not math.isnan(logs[i])
    if marked >= max(_SUSPECT, _SUSPECT_SHARE * count):
        sudden = _sudden(kept, usual_s)
        kept = _smoothest(kept, sudden, sudden)
    last = _first(kept)
    for i in range(count):
        last = last if math.isnan(kept[i]) else kept[i]
        marks[i] = _mark(math.exp(logs[i] - last)) if math.isnan(kept[i]) else NORMAL
    return marks


@step
def usual_step(logs: Floats1) -> float:
    """The median step from one known value to the next."""
    steps = np.empty(max(len(logs) - 1, 0))
    for i in range(len(steps)):
        steps[i] = abs(logs[i + 1] - logs[i])
    return middle(steps)


@step
def _sudden(kept: Floats1, usual_s: float) -> float:
    most, sudden = _MOST_SUDDEN * usual_s, _SUDDEN * usual_step(kept)
    return max(sudden if sudden < most else most, LEAST_SUDDEN)


@step
def _smoothest(logs: Floats1, fall: float, rise: float) -> Floats1:
    """The longest chain of values that seldom fall or rise by more, with NaN for the rest."""
    count, end, tops = len(logs), -1, np.empty(len(logs))
    scores, links, kept = np.empty(count), np.empty(count, np.int64), np.empty(count)
    for i in range(count):
        scores[i], links[i], kept[i] = 0.0 if math.isnan(logs[i]) else 1.0, -1, math.nan
        for before in range(i - 1, max(i - _REACH, 0) - 1 if scores[i] else i, -1):
            change = logs[i] - logs[before]
            if abs(change) < _FARTHEST:
                smooth = -fall <= change <= (rise if before == i - 1 else fall)
                score = scores[before] + (1.0 if smooth else 1 - _LEAP_COST)
                if score > scores[i]:
                    scores[i], links[i] = score, before
            if scores[i] >= tops[before] + 1:  # no earlier chain could do better
                break
        if scores[i] > (scores[end] if end >= 0 else 0.0):
            end = i
        tops[i] = scores[end] if end >= 0 else 0.0
    while end >= 0:
        kept[end], end = logs[end], links[end]
    return kept


@step
def _drop_dips(logs: Floats1, kept: Floats1, sudden: float) -> None:
    """Take out of `kept` each run of extra beats, and the pause that ends it."""
    last, early = _first(kept), False
    for i in range(len(logs)):
        fall, rise = last - logs[i], logs[i + 1] - logs[i] if i + 1 < len(logs) else math.nan
        if early:
            kept[i], early = math.nan, fall > sudden
            continue
        rebounds = rise > sudden or (math.isnan(rise) and fall > sudden)
        early = fall > _DIP * sudden and (rebounds or math.isnan(kept[i]))
        if early or (i == 0 and rise > _SLOWING * sudden):
            kept[i], early = math.nan, True
        elif not math.isnan(kept[i]):
            last = logs[i]


@step
def _first(kept: Floats1) -> float:
    for i in range(len(kept)):
        if not math.isnan(kept[i]):
            return float(kept[i])
    return math.nan


@step
def _mark(ratio: float) -> int:
    """For an interval that is not normal, from its ratio to the last that was."""
    if math.isnan(ratio):
        return UNKNOWN
    if ratio < 1 - _DIP * LEAST_SUDDEN:
        return EXTRA
    return MISSED if ratio > 1.5 and abs(ratio - np.rint(ratio)) < _MULTIPLE else ODD
