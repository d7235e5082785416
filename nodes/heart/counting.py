"""A window's heart rate from beats that are already timed."""

import math
from itertools import pairwise
from statistics import median, median_high

import numpy as np

from bus.messages.records import Floats
from nodes.ecg.state import Beating
from nodes.frame import Beats, Readings
from nodes.heart.estimate import Estimate, checked
from nodes.heart.rhythm import strap_rhythm
from nodes.signals.short_windows import LOOK_BACK_S, WINDOW_S

DOUBTFUL = 0.5  # with no more confidence than this, a rate gives way to the PPG's

_UNSEEN_S = 1.2  # of a window, besides an interval at each end: its last beat may not be sure yet
_CLEAR = 4.0  # height over noise at which an ECG beat is believed, however odd its timing
_FAINT = 2.5  # median height over noise below which even a steady rhythm is not believed
_LONGEST_FAINT_S = 1.2  # with more room between them, peaks of noise can be picked to keep time
_ALIKE = 0.9  # the spikes of a loose electrode stand clear too, but differ from each other
# At a fast or crowded rhythm the beats pass for each other's noise. They are all believed if this
# share of them is clear, or alike and not faint.
_SURE_SHARE = 0.85
_PLAIN_SHARE = 0.5  # of them must have the usual shape, unless two kinds alternate
_LONGEST = 2.4  # times the median: the pause after a premature beat is shorter, lost beats are not
_PAUSE = 1.7  # times the median: a longer interval may be a pause, or hide a lost beat
# The longest interval over the shortest, and over the median, from which beats may be missing. Less
# takes in steady rhythms with a stray beat, where what is steep between beats is noise.
_UNEVEN, _ROOMY = 1.5, 1.2
_CLEAN_SHARE = 0.25  # of the beats of an irregular rhythm: fewer lets crackle pass
_STEADY = 0.15  # share of the median interval by which steady intervals may differ from it
# With fewer intervals, or a beat moved further, peaks of noise could be made to keep time.
_MANY, _WRONG_WAVE_S = 14, 0.08
_IN_STEP = 0.1  # share of the median interval within which beats keep its pace
# Beats that keep pace must cover this much of a window and be this alike; or less of both, if the
# pace is within `_IN_STEP` of a recent rate. Less takes every second beat in noise for the pace.
_PACED, _STILL_PACED = (5.0, 0.93), (3.0, 0.8)
_STANDING_OUT = 3.5  # median height over noise that no peaks of a fibrillating wave reach
_NARROW = 80.0  # a second, of slopes over height: ventricular beats and waves are blunter
_JITTER = 0.02  # of an interval, from one to the next: a working heart has less, picked noise more
_LEAST_PACED = 6  # intervals
# A new pace under this share of a recent rate, or under this rate, may be every second beat.
_HALVED, _HALF_EFFORT_BPM = 0.75, 100.0
_LEAST_KNOWN_S = 3.0  # of whole intervals, in a window with holes
_SLOW_BPM = 34.0  # a slower rate is likelier to be lost beats, so it needs a plainer signal
_SLOW_INTERVALS = 3  # that must agree, however far back they reach
_LATE_S = 2.5  # how long after it is due a slow beat may still be unreported


def from_ecg(beats: Beats, end_s: float, lost_s: float = 0.0) -> Estimate:
    """Good if every beat stands clear of the noise, or if fainter beats keep a steady rhythm.

    `lost_s` is how much of the window is missing. Intervals with a hole in them are left out.
    """
    inside = _inside(beats, end_s)
    found = _in_window(beats, inside, lost_s)
    if (found.rate_bpm or 0) > _SLOW_BPM or found.status == "too_fast":
        return found
    if rate_bpm := _slow_ecg_bpm(beats, inside.stop, end_s):
        return checked(rate_bpm, "ecg", 1.0)
    if lost_s and found.status != "no_signal":
        return Estimate("gap")
    return Estimate("low_snr") if found.measured else found


def paced_bpm(beats: Beats, end_s: float, recent_bpm: float | None) -> float | None:
    """The pace of the runs of even beats in a window where noise hides or mistimes the others."""
    inside = _inside(beats, end_s)
    intervals = np.diff(beats.time_s[inside]).tolist()
    if len(intervals) < _LEAST_PACED:
        return None
    usual = median(intervals)
    even = [False, *(abs(interval - usual) < _IN_STEP * usual for interval in intervals), False]
    runs = [x for k, x in enumerate(intervals) if even[k + 1] and (even[k] or even[k + 2])]
    if (
        len(runs) < _LEAST_PACED
        or median([abs(b - a) for a, b in pairwise(runs)]) > _JITTER * usual
    ):
        return None
    rate_bpm = 60 * len(runs) / sum(runs)
    near = recent_bpm and abs(rate_bpm / recent_bpm - 1) < _IN_STEP
    if not near and rate_bpm < max(_HALVED * (recent_bpm or 0), _HALF_EFFORT_BPM):
        return None
    least_s, alike = _STILL_PACED if near else _PACED
    sure = sum(runs) >= least_s and median(beats.features["echo"][inside].tolist()) >= alike
    return rate_bpm if sure else None


def uneven_beats_s(beats: Beats, end_s: float) -> Floats | None:
    """The times of a window's beats, if they are so uneven that a missing one would not show."""
    inside = _inside(beats, end_s)
    intervals = [s for s in beats.features["interval_s"][inside][1:].tolist() if s > 0]
    if not intervals or (longest := max(intervals)) <= _UNEVEN * min(intervals):
        return None
    return beats.time_s[inside] if longest > _ROOMY * median(intervals) else None


def beating(beats: Beats, end_s: float) -> Beating:
    """What the beats show in a window where they cannot be counted."""
    inside, features = _inside(beats, end_s), beats.features
    clarity, echoes = features["clarity"][inside].tolist(), features["echo"][inside].tolist()
    sure = sum(c >= _CLEAR and echo >= _ALIKE for c, echo in zip(clarity, echoes, strict=True))
    return Beating(bool(clarity), sure > 0, sure >= max(_SURE_SHARE * len(clarity), _LEAST_PACED))


def are_narrow(beats: Beats, end_s: float, paced: bool) -> bool:
    """Whether a window's beats are sharp, and either keep a pace or stand out."""
    inside, features = _inside(beats, end_s), beats.features
    sharpness = (features["slope"][inside] / features["amplitude"][inside]).tolist()
    if len(sharpness) < _LEAST_PACED or not median(sharpness) > _NARROW:
        return False
    return paced or median(features["clarity"][inside].tolist()) >= _STANDING_OUT


def from_intervals(strap: Readings, end_s: float) -> Estimate:
    """A strap says nothing of its signal's quality, so an uneven rhythm must bear itself out."""
    inside = strap.between(end_s - WINDOW_S, end_s)
    intervals = (inside.values[1:] / 1000).tolist()
    if len(intervals) > 1 and min(intervals) > 0 and _steady(intervals, 2 * _STEADY):
        rate_bpm = 60 * len(intervals) / sum(intervals)
        # The stamps of the beats that did arrive show how long those of lost packets took.
        spanned_s = float(inside.time_s[-1] - inside.time_s[0])
        fresh = end_s - inside.time_s[-1] <= max(intervals) + _LATE_S
        known = _fill(intervals, sum(intervals)) or (fresh and sum(intervals) >= _LEAST_KNOWN_S)
        if rate_bpm > _SLOW_BPM and known and _fill(intervals, spanned_s + _LATE_S):
            return checked(rate_bpm, "device", None)
    past = strap.between(end_s - LOOK_BACK_S, end_s)
    slow = len(past.values) and slow_bpm((past.values / 1000).tolist(), end_s - past.time_s[-1])
    if slow and slow <= _SLOW_BPM:
        return checked(slow, "device", None)
    if not intervals:
        return Estimate("no_signal")
    if _steady(intervals, 2 * _STEADY):
        return Estimate("gap")
    return _uneven(past, len(intervals), end_s)


def _uneven(past: Readings, count: int, end_s: float) -> Estimate:
    """From the last `count` of a strap's intervals: all of them if the rhythm has long been
    irregular, and otherwise the normal ones."""
    rhythm = strap_rhythm(past, min(LOOK_BACK_S, end_s))
    intervals_s = rhythm.interval_s[-count:]
    if rhythm.irregular:
        earlier = (past.values / 1000).tolist()
        if max(earlier) > _LONGEST * median_high(earlier):
            return Estimate("no_rhythm")
        believed = intervals_s[count % 2 :].tolist()  # in pairs, for short and long may alternate
        enough = _fill(intervals_s.tolist(), float(intervals_s.sum()))
    else:
        believed = intervals_s[rhythm.normal[-count:]].tolist()
        fresh = end_s - past.time_s[-1] <= _LATE_S
        enough = fresh and sum(believed) >= _LEAST_KNOWN_S and rhythm.normal_s >= WINDOW_S / 2
    if not enough:
        return Estimate("no_rhythm")
    # A strap that counts noise, or fibrillation, is irregular too.
    return checked(
        60 * len(believed) / sum(believed), "device", DOUBTFUL if rhythm.irregular else None
    )


def slow_bpm(intervals: list[float], since_s: float) -> float | None:
    """The rate of the last few intervals, if they agree and the next beat is not overdue."""
    last = [interval for interval in intervals if not math.isnan(interval)][-_SLOW_INTERVALS:]
    if len(last) < _SLOW_INTERVALS or min(last) <= 0 or not _steady(last, 2 * _STEADY):
        return None
    return 60 * len(last) / sum(last) if since_s <= max(last) + _LATE_S else None


def _inside(beats: Beats, end_s: float) -> slice:
    first = beats.time_s.searchsorted(end_s - WINDOW_S)
    return slice(first, int(beats.known_s.searchsorted(end_s, side="right")))


def _in_window(beats: Beats, inside: slice, lost_s: float) -> Estimate:
    clarity = beats.features["clarity"][inside].tolist()
    if not clarity:
        return Estimate("no_signal")
    intervals = beats.features["interval_s"][inside][1:].tolist()
    echoes = beats.features["echo"][inside].tolist()
    clean = beats.clean[inside].tolist()
    spanned_s = sum(intervals)
    if lost_s:
        cut = beats.features["cut"][inside].tolist()
        whole = [k for k, broken in enumerate(beats.features["broken"][inside][1:]) if not broken]
        intervals = [intervals[k] for k in whole]
        if not sum(intervals) >= _LEAST_KNOWN_S:
            return Estimate("gap")
        clarity = [c for c, is_cut in zip(clarity, cut, strict=True) if not is_cut]
        echoes = [*(echoes[k] for k in whole), echoes[whole[-1] + 1]]
        spanned_s = float(np.ptp(beats.time_s[inside])) + lost_s + max(intervals)
    if not clarity or not _fill(intervals, spanned_s):
        return Estimate("low_snr")
    intervals = _without_strays(intervals, echoes)
    if min(clarity) >= _CLEAR and median(echoes) >= _ALIKE:
        good = _plausible(intervals, clean)
    else:
        steady = _steady(intervals, _STEADY) or _steady(_one_retimed(intervals), _STEADY)
        good = steady and median(clarity) >= _FAINT and any(echoes)
        good = good and median(intervals) <= _LONGEST_FAINT_S
    if not good and not _is_crowded(intervals, beats, inside):
        return Estimate("low_snr")
    confidence = sum([c / _CLEAR if c < _CLEAR else 1.0 for c in clarity]) / len(clarity)
    if max(intervals) > _PAUSE * median_high(intervals):
        confidence *= DOUBTFUL
    return checked(60 * len(intervals) / sum(intervals), "ecg", confidence)


def _slow_ecg_bpm(beats: Beats, last: int, end_s: float) -> float | None:
    """From the beats before `last`, as far back as they are plain and alike."""
    features, intervals = beats.features, list[float]()
    at = last - 1
    while at > 0 and beats.time_s[at - 1] >= end_s - LOOK_BACK_S:
        if len(intervals) == _SLOW_INTERVALS:
            break
        if not features["broken"][at]:
            if features["clarity"][at - 1 : at + 1].min() < _CLEAR or features["echo"][at] < _ALIKE:
                return None
            intervals.append(float(beats.time_s[at] - beats.time_s[at - 1]))
        at -= 1
    rate_bpm = slow_bpm(intervals, end_s - beats.time_s[last - 1]) if intervals else None
    return rate_bpm if rate_bpm and rate_bpm <= (1 + _STEADY) * _SLOW_BPM else None


def _fill(intervals: list[float], spanned_s: float) -> bool:
    """Whether beats with these intervals, over this long, leave no part of the window empty."""
    if len(intervals) < 2 or math.isnan(sum(intervals)):
        return False
    return spanned_s + 2 * max(intervals) + _UNSEEN_S >= WINDOW_S


def _steady(intervals: list[float], share: float) -> bool:
    usual = median(intervals)
    return (1 - share) * usual <= min(intervals) and max(intervals) <= (1 + share) * usual


def _one_retimed(intervals: list[float]) -> list[float]:
    """Among many beats, one that noise has timed on its wrong wave goes back to the middle."""
    if len(intervals) < _MANY:
        return intervals
    step, at = max((abs(b - a), k) for k, (a, b) in enumerate(pairwise(intervals)))
    if step > 2 * _WRONG_WAVE_S:
        return intervals
    middle = (intervals[at] + intervals[at + 1]) / 2
    return [*intervals[:at], middle, middle, *intervals[at + 2 :]]


def _plausible(intervals: list[float], clean: list[bool]) -> bool:
    """Whether a heart could beat so: in fibrillation, with premature beats, or in bigeminy."""
    if max(intervals) > _LONGEST * median_high(intervals):
        return False
    return sum(clean) >= _CLEAN_SHARE * len(clean) or _alternate(intervals)


def _alternate(intervals: list[float]) -> bool:
    return _steady(intervals[::2], _STEADY) and _steady(intervals[1::2], _STEADY)


def _is_crowded(intervals: list[float], beats: Beats, inside: slice) -> bool:
    """Whether these are the beats of a clean signal, in whatever rhythm."""
    usual = median_high(intervals)
    if usual > _LONGEST_FAINT_S or max(intervals) > _LONGEST * usual:
        return False
    clarity, echoes, plain = (
        beats.features[k][inside].tolist() for k in ("clarity", "echo", "plain")
    )
    alike = [c >= _FAINT and echo >= _ALIKE for c, echo in zip(clarity, echoes, strict=True)]
    sure = sum(c >= _CLEAR or like for c, like in zip(clarity, alike, strict=True))
    if sure < _SURE_SHARE * len(clarity):
        return False
    # In an otherwise steady rhythm, a doubled interval is a beat that noise has hidden.
    even = sum(abs(interval - usual) < _IN_STEP * usual for interval in intervals)
    if max(intervals) > _PAUSE * usual and even > _SURE_SHARE * len(intervals):
        return False
    if sum(plain) >= _PLAIN_SHARE * len(plain):
        return True
    return _alternate(intervals) and (all(alike[::2]) or all(alike[1::2]))


def _without_strays(intervals: list[float], echoes: list[float]) -> list[float]:
    """Joins the halves of an ordinary interval that something unlike any beat has split."""
    longest = (1 + _STEADY) * median(intervals)
    if 2 * min(intervals) > longest:
        return intervals
    joined = intervals[:1]
    for interval, echo in zip(intervals[1:], echoes[1:-1], strict=True):
        if echo < _ALIKE and joined[-1] + interval <= longest:
            joined[-1] += interval
        else:
            joined.append(interval)
    # Where the rhythm is uneven anyway, an odd beat between two close ones is a beat.
    return joined if _steady(joined, 2 * _STEADY) else intervals
