"""A window's heart rate from beats that are already timed, or from a device's own figure."""

import math
from statistics import median, median_high

from nodes.frame import Beats, Readings
from nodes.heart.segments import WINDOW_S
from nodes.heart.tracker import RANGE_BPM, Estimate

DOUBTFUL = 0.5  # with no more confidence than this, a rate gives way to the PPG's

_UNSEEN_S = 1.2  # of a window, besides an interval at each end: its last beat may not be sure yet
_CLEAR = 4.0  # height over noise at which an ECG beat is believed, however odd its timing
_FAINT = 2.5  # median height over noise below which even a steady rhythm is not believed
_ALIKE = 0.9  # the spikes of a loose electrode stand clear too, but differ from each other
_LONGEST = 2.4  # times the median: the pause after a premature beat is shorter, lost beats are not
_PAUSE = 1.7  # times the median: a longer interval may be a pause, or hide a lost beat
_CLEAN_SHARE = 0.25  # of the beats of an irregular rhythm: fewer lets crackle pass
_STEADY = 0.15  # share of the median interval by which steady intervals may differ from it
_FRESH_S = 5.0  # a device that has said nothing for longer has no rate


def from_ecg(beats: Beats, end_s: float) -> Estimate:
    """Good if every beat stands clear of the noise, or if fainter beats keep a steady rhythm."""
    first = beats.time_s.searchsorted(end_s - WINDOW_S)
    last = beats.known_s.searchsorted(end_s, side="right")
    intervals = beats.features["interval_s"][first + 1 : last].tolist()
    clarity = beats.features["clarity"][first:last].tolist()
    if not clarity:
        return Estimate("no_signal")
    if not _fill(intervals):
        return Estimate("low_snr")
    echoes = beats.features["echo"][first:last].tolist()
    intervals = _without_strays(intervals, echoes)
    if min(clarity) >= _CLEAR and median(echoes) >= _ALIKE:
        good = _plausible(intervals, beats.clean[first:last].tolist())
    else:
        good = median(clarity) >= _FAINT and any(echoes) and _steady(intervals, _STEADY)
    if not good:
        return Estimate("low_snr")
    confidence = sum(min(c / _CLEAR, 1.0) for c in clarity) / len(clarity)
    if max(intervals) > _PAUSE * median_high(intervals):
        confidence *= DOUBTFUL
    return _checked(60 * len(intervals) / sum(intervals), "ecg", confidence)


def from_intervals(strap: Readings, end_s: float) -> Estimate:
    """A strap says nothing of its signal's quality, so only a fairly steady rhythm is believed."""
    intervals = (strap.between(end_s - WINDOW_S, end_s).values[1:] / 1000).tolist()
    if not intervals:
        return Estimate("no_signal")
    if min(intervals) <= 0 or not _fill(intervals) or not _steady(intervals, 2 * _STEADY):
        return Estimate("no_rhythm")
    return _checked(60 * len(intervals) / sum(intervals), "device", None)


def from_reports(reports: Readings, end_s: float) -> Estimate:
    """The mean of a device's own rates. Devices report 0 when they have none."""
    reports = reports.between(end_s - WINDOW_S, end_s)
    rates = reports.values.tolist()
    if not rates or reports.time_s[-1] < end_s - _FRESH_S:
        return Estimate("gap")
    possible = [rate for rate in rates if RANGE_BPM[0] <= rate <= RANGE_BPM[1]]
    if rates[-1] not in possible:
        return Estimate("no_signal")
    return Estimate("ok", sum(possible) / len(possible), "device")


def _fill(intervals: list[float]) -> bool:
    """Whether the intervals follow each other through the whole window."""
    total_s = sum(intervals)
    if len(intervals) < 2 or math.isnan(total_s):
        return False
    return total_s + 2 * max(intervals) + _UNSEEN_S >= WINDOW_S


def _steady(intervals: list[float], share: float) -> bool:
    usual = median(intervals)
    return (1 - share) * usual <= min(intervals) and max(intervals) <= (1 + share) * usual


def _plausible(intervals: list[float], clean: list[bool]) -> bool:
    """Whether a heart could beat so: in fibrillation, with premature beats, or in bigeminy."""
    if max(intervals) > _LONGEST * median_high(intervals):
        return False
    if sum(clean) >= _CLEAN_SHARE * len(clean):
        return True
    return _steady(intervals[::2], _STEADY) and _steady(intervals[1::2], _STEADY)


def _without_strays(intervals: list[float], echoes: list[float]) -> list[float]:
    """Joins the halves of an ordinary interval that something unlike any beat has split."""
    longest = (1 + _STEADY) * median(intervals)
    joined = intervals[:1]
    for interval, echo in zip(intervals[1:], echoes[1:-1], strict=True):
        if echo < _ALIKE and joined[-1] + interval <= longest:
            joined[-1] += interval
        else:
            joined.append(interval)
    return joined


def _checked(rate_bpm: float, source: str, confidence: float | None) -> Estimate:
    if RANGE_BPM[0] <= rate_bpm <= RANGE_BPM[1]:
        return Estimate("ok", rate_bpm, source, confidence)
    return Estimate("no_rhythm")
