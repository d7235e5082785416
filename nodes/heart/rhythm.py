"""A window's rhythm as one sensor shows it: which beats are normal, and whether any are."""

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from bus.messages.records import Floats, Row
from nodes.frame import Readings, Window
from nodes.kernels import Floats1, Integers1, Mask1, kernel, step
from nodes.signals.interval_marks import (
    EXTRA,
    LEAST_SUDDEN,
    MISSED,
    NORMAL,
    marks_of,
    usual_step,
)
from nodes.signals.medians import median, middle
from nodes.signals.states import share_in

INTERVALS_S = (0.23, 2.6)
NORMAL_SHARE = 0.5  # of a window: with less in runs of normal intervals, it has no usual rhythm

_NOTE = "rhythms"
_STAMP_SLACK_S = 0.25  # a strap's stamps follow its packets, and are rougher than its intervals
_READ_SHARE = 0.75  # of a window that must be readable, for its lack of rhythm to be the heart's
# Intervals are erratic if their usual step is over this at an interval of a second, and falls with
# this power of it down to the third figure. Lower takes in slow hearts that breathing swings.
_ERRATIC, _ERRATIC_POWER, _LEAST_ERRATIC = 0.12, 1.5, 0.06
_FORETOLD = 0.28  # unless the two before each explain this share of their variance, as in breathing
_FEWEST = 10  # intervals that can be so foretold
_MISTIMED_S = 0.045  # usual step between the intervals of all beats, up to which noise may make it
_RECENT = 16  # intervals that a new one is marked against
_MARKS = {EXTRA: "extra", MISSED: "after_missed"}


class Rhythm(NamedTuple):
    """The arrays have an entry for each beat, about the interval that ends at it."""

    time_s: Floats
    interval_s: Floats  # NaN where it is not known, or either of its beats is misshapen
    marks: Integers1  # those of `nodes.signals.interval_marks`
    normal_s: float  # the time in runs of normal intervals
    irregular: bool  # whether it is readable, and erratic or mostly extra beats

    @property
    def normal(self) -> Mask1:
        return np.asarray(self.marks == NORMAL)


def rhythm_of(window: Window, source: str) -> Rhythm | None:
    """From "ecg", "ppg" or a strap ("device"); None if the window has no such source."""
    known: dict[str, Rhythm | None] = window.notes.setdefault(_NOTE, {})
    if source not in known:
        known[source] = _of_strap(window) if source == "device" else _of_beats(window, source)
    return known[source]


def is_irregular(window: Window) -> bool:
    """Whether the rhythm is lastingly irregular, by the best source that can tell."""
    for source in ("ecg", "device", "ppg"):
        rhythm = rhythm_of(window, source)
        if rhythm and (rhythm.irregular or rhythm.normal_s >= NORMAL_SHARE * _length_s(window)):
            return rhythm.irregular
    return False


def _length_s(window: Window) -> float:
    return window.end_s - window.start_s


def _of_beats(window: Window, source: str) -> Rhythm | None:
    if not (beats := window.beats.get(source)):
        return None
    shapely = beats.features["plain"] > 0 if "plain" in beats.features else beats.clean
    timed = beats.features.get("interval_s", beats.time_s)  # without that feature, all are
    intervals_s = _between(beats.time_s, shapely, timed)
    read = share_in(window, source, "good") >= _READ_SHARE
    if source == "ppg":  # it hides extra beats, and its artifacts have intervals of any length
        read = read and np.nansum(intervals_s) >= _READ_SHARE * _length_s(window)
    rhythm = _judged(beats.time_s, intervals_s, _length_s(window), read)
    # Noise misshapes beats and times them on the wrong wave, but seldom moves most of them far.
    if rhythm.irregular and median(np.abs(np.diff(beats.time_s, 2))) < _MISTIMED_S:
        return rhythm._replace(irregular=False)
    return rhythm


def _of_strap(window: Window) -> Rhythm | None:
    if not (straps := window.readings_of("beat_interval")):
        return None
    return strap_rhythm(max(straps, key=lambda each: len(each.values)), _length_s(window))


def strap_rhythm(strap: Readings, length_s: float) -> Rhythm:
    """The first interval after a lost packet is left out: it is no neighbour of the one before."""
    intervals_s = strap.values / 1000
    lost = np.diff(strap.time_s, prepend=strap.time_s[:1]) > intervals_s + _STAMP_SLACK_S
    possible = (intervals_s >= INTERVALS_S[0]) & (intervals_s <= INTERVALS_S[1])
    known = possible & ~lost
    read = bool(intervals_s[known].sum() >= _READ_SHARE * length_s)
    return _judged(strap.time_s, np.where(known, intervals_s, np.nan), length_s, read)


def _judged(time_s: Floats, intervals_s: Floats, length_s: float, read: bool) -> Rhythm:
    marks = marks_of(intervals_s)
    known_s, normal_s, missed_s = times_covered_s(intervals_s, marks)
    # Missed beats are the sensor's fault, as long as normal ones show the pace between them.
    accounted_s = normal_s + missed_s * (normal_s > 0)
    broken_up = normal_s < NORMAL_SHARE * length_s and accounted_s < _READ_SHARE * length_s
    erratic = known_s >= NORMAL_SHARE * length_s and _is_erratic(intervals_s, marks)
    return Rhythm(
        time_s, intervals_s, marks, 0.0 if erratic else normal_s, read and (broken_up or erratic)
    )


@kernel
def _between(time_s: Floats1, shapely: Mask1, timed: Floats1) -> Floats1:
    """`timed` is NaN where a hole may hide a beat."""
    intervals_s = np.empty(len(time_s))
    for i in range(len(time_s)):
        known = i > 0 and shapely[i - 1] and shapely[i] and not math.isnan(timed[i])
        interval_s = time_s[i] - time_s[i - 1] if known else math.nan
        intervals_s[i] = interval_s if INTERVALS_S[0] <= interval_s <= INTERVALS_S[1] else math.nan
    return intervals_s


@kernel
def times_covered_s(intervals_s: Floats1, marks: Integers1) -> tuple[float, float, float]:
    """By all that are known, by normal ones with a normal neighbour, and by missed beats."""
    known_s = normal_s = missed_s = 0.0
    for i in range(len(marks)):
        known_s += 0.0 if math.isnan(intervals_s[i]) else intervals_s[i]
        before, after = i > 0 and marks[i - 1] == NORMAL, i + 1 < len(marks)
        if marks[i] == NORMAL and (before or (after and marks[i + 1] == NORMAL)):
            normal_s += intervals_s[i]
        elif marks[i] == MISSED:
            missed_s += intervals_s[i]
    return known_s, normal_s, missed_s


@kernel
def _is_erratic(intervals_s: Floats1, marks: Integers1) -> bool:
    usual_s, logs = middle(intervals_s), np.empty(len(marks))
    for i in range(len(marks)):
        logs[i] = math.nan if marks[i] == MISSED else math.log(intervals_s[i] / usual_s)
    usual = usual_step(logs)
    if not usual > max(_ERRATIC * usual_s**_ERRATIC_POWER, _LEAST_ERRATIC):
        return False
    return _foretold(logs, 4 * usual) < _FORETOLD


@step
def _foretold(logs: Floats1, limit: float) -> float:
    """The share of variance that the two values before each explain; NaN if there are too few."""
    sums, products, three, count = np.zeros(3), np.zeros((3, 3)), np.empty(3), 0
    for i in range(2, len(logs)):
        if not math.isnan(logs[i] + logs[i - 1] + logs[i - 2]):
            count += 1
            for k in range(3):
                three[k] = min(max(logs[i - k], -limit), limit)
                sums[k] += three[k]
                for other in range(k + 1):
                    products[k, other] += three[k] * three[other]
    if count < _FEWEST:
        return math.nan
    for k in range(3):
        for other in range(k + 1):
            products[k, other] -= sums[k] * sums[other] / count
    one, two, shared = products[1, 0], products[2, 0], products[2, 1]
    explained = one * one * products[2, 2] + two * two * products[1, 1] - 2 * one * two * shared
    return float(explained / ((products[1, 1] * products[2, 2] - shared**2) * products[0, 0]))


class BeatMarker:
    """Fills in `beat_mark` in one source's rows of `beats`, from what came before each."""

    def __init__(self) -> None:
        self._recent_s: deque[float] = deque(maxlen=_RECENT)
        self._normal_s = math.nan

    def __call__(self, row: Row) -> None:
        interval_ms = row["beat_status"] != "low_snr" and row["interval_ms"]
        self._recent_s.append(interval_s := interval_ms / 1000 if interval_ms else math.nan)
        if abs(interval_s - self._normal_s) < LEAST_SUDDEN * interval_s:
            self._normal_s = interval_s
        elif interval_ms:
            mark = marks_of(np.array(self._recent_s)).item(-1)
            if mark in _MARKS:
                row["beat_mark"] = _MARKS[mark]
            self._normal_s = interval_s if mark == NORMAL else self._normal_s
