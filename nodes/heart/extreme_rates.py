"""Hearts too fast or too slow for the usual methods, and a pulse that has just stopped.

Each test asks for a very plain signal, since its answer may call for help.
"""

import math

import numpy as np

from bus.messages.records import Floats
from nodes.frame import Signal
from nodes.heart.optical.spectrum import STEP_BPM
from nodes.kernels import Floats1, Floats3, Mask1, Mask2, kernel, step
from nodes.kernels.arithmetic import changes, dot, extent, scale, top_place, total
from nodes.signals.short_windows import HOP, LENGTH, RATE_HZ

RACING_BPM = 215.0  # above any cadence that is kept up for long
RACING_STILL_BPM = 150.0  # where an accelerometer rules steps out
FASTEST_BPM = 420.0  # beyond it lie only hum and flicker
_LINE = 7  # bins on each side of a racing heart's rate
_LINE_SHARE = 0.55  # of all power: lower also takes a coarse artifact for a heart
_PART_SHARE = 0.02  # of the line, where a slower heart has lines too: with more, it is a harmonic
_KEPT_SHARE = 0.3  # of a wave's swing that averaging must leave, or the line is folded hum

_SLOW_S = 1.2  # longer intervals are counted; the spectrum may take them for two beats
_STRONG, _CALM = 0.5, 0.25  # of the steepest slope: an upstroke, and the most between two
_CALM_FROM = 0.42  # of an interval: before that comes the dicrotic wave
_WIDEST = 8  # samples for which an upstroke is strong: breathing rises for longer
_FORM = np.arange(-5, 12)  # samples around an upstroke that are compared
_GLANCE, _MOST_BUSY = 10, 14  # samples; and how many of 19 pairs of glances may hold an upstroke
_ALIKE = 0.9
_FADED = 0.2  # of the weakest of the ticks before: deep breaths shrink a pulse by less
# If those ticks differ by more than this, an artifact may have ended: the fall must be far deeper.
_EVEN = 1.8


def racing_bpm(power: Floats, least_bpm: float) -> float | None:
    """The rate of a spectrum that is little but one fast line and its double.

    Beats then run into each other, and wide ones into a wave with no quiet to stand out from.
    """
    top = int(power.argmax())
    if top * STEP_BPM < least_bpm:
        return None
    if top * STEP_BPM >= 2 * least_bpm and power[top // 2] > _PART_SHARE * power[top]:
        top //= 2  # the strongest line was the second harmonic
    if top * STEP_BPM > FASTEST_BPM:
        return None
    near = power[top - _LINE : top + _LINE + 1]
    line = near.sum() + power[2 * top - _LINE : 2 * top + _LINE + 1].sum()
    others = (top // 3, top // 2, 2 * top // 3, 3 * top // 2)
    between = max(power[at - _LINE // 2 : at + _LINE // 2 + 2].sum() for at in others)
    if line < _LINE_SHARE * power.sum() or between > _PART_SHARE * line:
        return None
    return float(top + near @ np.arange(-_LINE, _LINE + 1) / near.sum()) * STEP_BPM


def is_hum(window: Signal, wave: Floats) -> bool:
    """Whether `wave`, the averaged window, is only what is left of something much faster."""
    rate_hz, values = window.rate_hz, window.values
    lag = max(round(rate_hz / RATE_HZ), 1)
    return bool(np.diff(wave).std() < _KEPT_SHARE * np.nanstd(values[lag:] - values[:-lag]))


@kernel
def maybe_slow(windows: Floats3) -> Mask2:
    """By window and channel, a quick look: is there a long stretch with no steep slope?"""
    slow = np.empty(windows.shape[:2], np.bool_)
    for k in range(len(windows)):
        for channel in range(windows.shape[1]):
            recent = windows[k, channel, -LENGTH - 1 :]
            (fall, rise), pairs, busy = changes(recent), 0, False
            for first in range(0, LENGTH, _GLANCE):
                down, up = changes(recent[first : first + _GLANCE + 1])
                before, busy = busy, (up if rise >= fall else down) >= _STRONG * max(rise, fall)
                pairs += first > 0 and (before or busy)
            slow[k, channel] = pairs <= _MOST_BUSY
    return slow


@kernel
def slow_upstrokes_s(ppg: Floats1, seen: Mask1) -> Floats1:
    """The times of the latest run of slow, like pulses with calm between, back from the end.

    NaN stands between two that are parted by a hole.
    """
    (slope, top), count = _rising_slope(ppg), len(ppg)
    times_s, kept = np.empty(count), count
    first, later, later_form = count, count, np.empty(0)
    while True:
        first, last = _run_before(slope, first, _STRONG * top)
        if first == last:
            break
        at = first + top_place(slope[first:last])
        if _is_cut(seen, at):
            later = later if len(later_form) else at
            continue
        soon = later - at < _SLOW_S * RATE_HZ and later < count
        if last - first > _WIDEST or slope[at] > top / _STRONG or soon:
            break
        form = _form(slope, at)
        if len(later_form):
            if not _is_calm(slope, at, later, top) or _differ(form, later_form, seen, at, later):
                break
            if not _all(seen[at:later]):
                times_s[kept - 1], kept = math.nan, kept - 1
        times_s[kept - 1], kept = (_centre(slope, first, last) - count) / RATE_HZ, kept - 1
        later, later_form = at, form
    return times_s[kept:]


@step
def _rising_slope(ppg: Floats1) -> tuple[Floats1, float]:
    """Its slope, turned so that the last window's steepest is a rise; and that steepest."""
    slope, (fall, rise) = np.zeros(len(ppg)), changes(ppg[-LENGTH - 1 :])
    for i in range(1, len(ppg)):
        slope[i] = ppg[i] - ppg[i - 1] if rise >= fall else ppg[i - 1] - ppg[i]
    return slope, max(rise, fall)


@step
def _is_cut(seen: Mask1, at: int) -> bool:
    """Whether an upstroke runs into a hole, or past the end."""
    return bool(at + _FORM[-1] >= len(seen) or not _all(seen[max(at - 3, 0) : at + 4]))


@step
def _is_calm(slope: Floats1, at: int, later: int, top: float) -> bool:
    """Between the dicrotic wave of one upstroke and the foot of the next."""
    lull = slope[at + int(_CALM_FROM * (later - at)) : later - _WIDEST]
    return not extent(lull)[1] > _CALM * top


@step
def _differ(form: Floats1, later_form: Floats1, seen: Mask1, at: int, later: int) -> bool:
    """Two upstrokes can be compared only if nothing of them, or between them, is missing."""
    return _all(seen[at : later + _FORM[-1]]) and dot(form, later_form) < _ALIKE


@step
def _centre(slope: Floats1, first: int, last: int) -> float:
    """The place of an upstroke, to a fraction of a sample."""
    moment = 0.0
    for i in range(first, last):
        moment += i * slope[i]
    return moment / total(slope[first:last])


@step
def _run_before(values: Floats1, end: int, least: float) -> tuple[int, int]:
    """The last run of values this high before `end`: its first place, and the place after it."""
    while end > 0 and not values[end - 1] >= least:
        end -= 1
    first = end
    while first > 0 and values[first - 1] >= least:
        first -= 1
    return first, end


@step
def _all(mask: Mask1) -> bool:
    count = 0
    for entry in mask:
        count += entry
    return count == len(mask)


@step
def _form(slope: Floats1, at: int) -> Floats1:
    form = np.empty(len(_FORM))
    for k in range(len(_FORM)):
        form[k] = slope[max(at + _FORM[k], 0)]
    scale(form, 1 / math.sqrt(dot(form, form)))
    return form


@kernel
def faded(windows: Floats3) -> Mask2:
    """By window and channel: whether it holds a tick with next to nothing of the pulse before."""
    found, ticks = np.empty(windows.shape[:2], np.bool_), LENGTH // HOP
    sizes = np.empty(2 * ticks)
    for k in range(len(windows)):
        for channel in range(windows.shape[1]):
            recent = windows[k, channel, -2 * LENGTH - 1 :]
            for tick in range(2 * ticks):
                sizes[tick] = max(changes(recent[tick * HOP : (tick + 1) * HOP + 1]))
            least, most = extent(sizes[:ticks])
            share = _FADED if most < _EVEN * least else _FADED**2
            found[k, channel] = extent(sizes[ticks:])[0] < share * least
    return found
