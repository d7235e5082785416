"""What breathing does to heartbeats, as evenly sampled series."""

from typing import NamedTuple

import numpy as np

from bus.records import Floats
from nodes.breathing.strap import StrapBeats
from nodes.frame import Beats
from nodes.medians import median
from nodes.pulse.detector import CYCLE_POINTS
from nodes.pulse.quality import Mask, Pulse

RATE_HZ = 2.8


class Source(NamedTuple):
    rows: int
    trust: tuple[float, ...]  # of each view


# The pulse's interval and level show breathing most often, and count double. An interval from the
# ECG or a strap mostly repeats the pulse's, and counts half.
SOURCES = {
    "ppg": Source(1 + CYCLE_POINTS, (2, 2, 1, 1)),
    "ecg": Source(4, (0.5, 1, 1)),
    "intervals": Source(1, (0.5,)),
    "acc": Source(3, (2, 0.5)),
}

# A step from beat to beat is cut to this many times the median step. Lower tames artifacts and
# squares off deep breaths.
_STEP_LIMIT, _INTERVAL_STEP_LIMIT = 2.5, 3.75
# Share kept of a step across odd beats, and across a hole or artifact: it is part breathing, and
# part disturbance.
_BRIDGED, _HOLE_BRIDGED = 0.5, 0.25
_WHOLE = 0.92  # share of a window near a beat, if none is lost: the last ones are not known yet
_ARCH = np.cos(2 * np.pi * (np.arange(CYCLE_POINTS) + 0.5) / CYCLE_POINTS) / CYCLE_POINTS
_CENTRING = np.eye(CYCLE_POINTS) - 1 / CYCLE_POINTS
_PPG_VIEWS = np.zeros((4, 1 + CYCLE_POINTS))  # size and width depend on the window's pulse
_PPG_VIEWS[0, 0], _PPG_VIEWS[1, 1:] = 1, 1 / CYCLE_POINTS
_ECG_VIEWS = np.eye(4)[[0, 1, 3]]
# For each view, the depth of modulation below which it counts for less and less as proof of
# breathing. An uneven heartbeat, sampling and rounding leave least trace in the pulse's level.
_PPG_SHALLOW = (0.045, 0.018, 0.045, 0.045)
_ECG_SHALLOW = (0.045, 0.012, 0.012)
_STRAP_SHALLOW = (0.003,)  # it has no other view, so what is shallow is judged by its doubt


class Modulations(NamedTuple):
    """One source's series over a window, each as a share of the quantity's usual size."""

    name: str  # in `SOURCES`
    rows: Floats  # the interval, then the other measurements of a beat
    views: Floats  # mixtures of `rows` that show breathing in most people
    present: Mask  # where beats were near
    interval_s: float  # the median
    beat_times_s: Floats
    beat_views: Floats  # the views at each beat, before interpolation
    shallow: tuple[float, ...]
    heart_bpm: float | None = None  # the mean
    disturbed: float = 0.0  # the share of the window that artifacts and odd beats have taken


def of_pulse(pulse: Pulse, grid_s: Floats) -> Modulations:
    """Rows: the interval and the points of a cycle. Views: interval, level, size and width."""
    form = pulse.typical.dot(_CENTRING) / pulse.height
    views = _PPG_VIEWS.copy()
    views[2, 1:] = size = form / form.dot(form)
    views[3, 1:] = _ARCH - form.dot(_ARCH) * size
    sizes = pulse.cycles / pulse.height
    found = _evenly("ppg", pulse.time_s, pulse.interval_s, sizes, views, _PPG_SHALLOW, grid_s)
    if pulse.disturbed:
        return found._replace(disturbed=max(1 - float(found.present.mean()) / _WHOLE, 0.0))
    return found


def of_ecg(beats: Beats, usable: Mask, grid_s: Floats) -> Modulations:
    """Rows: interval, and the complex's amplitude, slope and area."""
    sizes = np.array([beats.features[name][usable] for name in ("amplitude", "slope", "area")]).T
    sizes /= np.abs(sizes).sum(axis=0) / len(sizes) + 1e-300
    intervals = beats.features["interval_s"][usable]
    return _evenly("ecg", beats.time_s[usable], intervals, sizes, _ECG_VIEWS, _ECG_SHALLOW, grid_s)


def of_strap(beats: StrapBeats, grid_s: Floats) -> Modulations:
    """The one row and view: the interval."""
    sizes = np.zeros((len(beats.time_s), 0))
    return _evenly("intervals", *beats, sizes, np.ones((1, 1)), _STRAP_SHALLOW, grid_s)


def _evenly(
    name: str,
    time_s: Floats,
    intervals: Floats,
    sizes: Floats,
    views: Floats,
    shallow: tuple[float, ...],
    grid_s: Floats,
) -> Modulations:
    shares = np.where(time_s[1:] - time_s[:-1] <= 1.2 * intervals[1:], 1.0, _BRIDGED)
    if not (timed := intervals > 0).all():  # a beat after a hole has a size but no interval
        shares[~timed[1:]] = _HOLE_BRIDGED
        intervals = np.interp(time_s, time_s[timed], intervals[timed])
    count, interval_s = len(time_s), median(intervals)
    timing, sizing = (intervals[1:] - intervals[:-1]) / interval_s, sizes[1:] - sizes[:-1]
    steps = np.zeros((1 + sizes.shape[1], count + 1))  # into each beat, and none out of the last
    steps[0, 1:-1] = timing * (shares * _taming(np.abs(timing), _INTERVAL_STEP_LIMIT))
    steps[1:, 1:-1] = sizing.T * (shares * _taming(np.sqrt(np.vecdot(sizing, sizing)), _STEP_LIMIT))
    values = np.add.accumulate(steps[:, :-1], axis=1)
    places = np.interp(grid_s, time_s, np.arange(count, dtype=np.float64))
    before = places.astype(np.intp)
    rows = values.take(before, axis=1) + (places - before) * steps.take(before + 1, axis=1)
    present = np.abs(grid_s - time_s[(places + 0.5).astype(np.intp)]) < 1.2 * interval_s
    heart_bpm = 60 * count / sum(intervals.tolist())
    return Modulations(
        name, rows, views, present, interval_s, time_s, views.dot(values), shallow, heart_bpm
    )


def _taming(lengths: Floats, limit: float) -> Floats:
    """The factors that cut steps of these lengths to `limit` times their median."""
    longest = limit * median(lengths)
    return longest / np.maximum(lengths, longest + 1e-30)
