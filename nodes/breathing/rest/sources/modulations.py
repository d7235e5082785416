"""What breathing does to heartbeats, as evenly sampled series."""

import math
from typing import NamedTuple

import numpy as np

from bus.messages.records import Floats
from nodes.breathing.strap import StrapBeats
from nodes.frame import Beats
from nodes.kernels import Floats1, Floats2, Mask1, kernel
from nodes.kernels.arithmetic import dot, interpolated, scale, shift, total
from nodes.pulse.detector import CYCLE_POINTS
from nodes.pulse.quality import Mask, Pulse
from nodes.signals.medians import median

RATE_HZ = 2.8


class View(NamedTuple):
    """What is known beforehand of a series. Depths are shares of the quantity's usual size."""

    trust: float
    faint: float  # the RMS step from sample to sample at which its trust has halved
    shallow: float  # the depth below which it counts for less and less as proof of breathing


class Source(NamedTuple):
    rows: int
    views: tuple[View, ...]
    waveform: bool = True  # whether it has one with beats, which can show aliases and a held breath
    slowest_bpm: float = 0.0  # the least rate that it may give alone


# Where the interval swings at all, as in anyone awake and well, it is the best witness. Where it
# hardly does, a monitor's own clock can put a line there. An uneven heartbeat, sampling and
# rounding leave least trace in the pulse's level. A strap has no other view, so little must do.
SOURCES = {
    "ppg": Source(
        1 + CYCLE_POINTS,
        (
            View(2.8, 0.012, 0.055),
            View(0.75, 0.01, 0.018),
            View(0.3, 0.003, 0.045),
            View(0.5, 0.001, 0.045),
        ),
    ),
    "ecg": Source(4, (View(1.3, 0.005, 0.055), View(0.8, 0.003, 0.012), View(0.8, 0.003, 0.012))),
    # A slower rhythm may be an alias in intervals, and swaying in an accelerometer.
    "intervals": Source(1, (View(1.3, 0.005, 0.003),), False, 7.0),
    "acc": Source(3, (View(2.0, 0.0, 0.001), View(0.5, 0.0, 0.001)), False, 5.0),
}

# A step from beat to beat is cut to this many times the median step. Lower tames artifacts and
# squares off deep breaths.
_STEP_LIMIT, _INTERVAL_STEP_LIMIT = 4.0, 5.0
# Share kept of a step across odd beats, and across a hole or artifact: it is part breathing, and
# part disturbance.
_BRIDGED, _HOLE_BRIDGED = 0.5, 0.25
_ARCH = np.cos(2 * np.pi * (np.arange(CYCLE_POINTS) + 0.5) / CYCLE_POINTS) / CYCLE_POINTS
_ECG_VIEWS = np.eye(4)[[0, 1, 3]]


class Modulations(NamedTuple):
    """One source's series over a window, each as a share of the quantity's usual size."""

    name: str  # in `SOURCES`
    rows: Floats  # the interval, then the other measurements of a beat
    views: Floats  # mixtures of `rows` that show breathing in most people
    present: Mask  # where beats were near
    interval_s: float  # the median
    beat_times_s: Floats
    beat_views: Floats  # the views at each beat, before interpolation
    heart_bpm: float | None = None  # the mean
    disturbed: float = 0.0  # the share of the window that artifacts and odd beats have taken


def have_waveform(sources: tuple[Modulations, ...]) -> bool:
    return any(SOURCES[source.name].waveform for source in sources)


def of_pulse(pulse: Pulse, grid_s: Floats, uneven: bool) -> Modulations:
    """Rows: the interval and the points of a cycle. Views: interval, level, size and width."""
    views, sizes = _pulse_views(pulse.typical, pulse.height), pulse.cycles / pulse.height
    found = _evenly("ppg", pulse.time_s, pulse.interval_s, sizes, views, grid_s, uneven)
    if pulse.disturbed:
        return found._replace(disturbed=1 - np.count_nonzero(found.present) / len(grid_s))
    return found


@kernel
def _pulse_views(typical: Floats1, height: float) -> Floats2:
    views, form = np.zeros((4, 1 + CYCLE_POINTS)), typical.copy()
    shift(form, -total(form) / CYCLE_POINTS)
    scale(form, 1 / height)
    views[0, 0], energy, arched = 1.0, dot(form, form), dot(_ARCH, form)
    for k in range(CYCLE_POINTS):
        views[1, 1 + k] = 1 / CYCLE_POINTS
        views[2, 1 + k] = form[k] / energy
        views[3, 1 + k] = _ARCH[k] - arched * form[k] / energy
    return views


def of_ecg(beats: Beats, usable: Mask, grid_s: Floats, uneven: bool) -> Modulations:
    """Rows: interval, and the complex's amplitude, slope and area."""
    sizes = np.column_stack([beats.features[n][usable] for n in ("amplitude", "slope", "area")])
    sizes /= np.abs(sizes).sum(axis=0) / len(sizes) + 1e-300
    intervals = beats.features["interval_s"][usable]
    return _evenly("ecg", beats.time_s[usable], intervals, sizes, _ECG_VIEWS, grid_s, uneven)


def of_strap(beats: StrapBeats, grid_s: Floats) -> Modulations:
    """The one row and view: the interval."""
    sizes = np.zeros((len(beats.time_s), 0))
    return _evenly("intervals", *beats, sizes, np.ones((1, 1)), grid_s, False)


def _evenly(
    name: str,
    time_s: Floats,
    intervals: Floats,
    sizes: Floats,
    views: Floats,
    grid_s: Floats,
    uneven: bool,
) -> Modulations:
    shares, intervals, interval_s, heart_bpm = _joined(time_s, intervals)
    if uneven:
        intervals, sizes = np.full(len(time_s), interval_s), _untimed(sizes, intervals)
    values = _tamed(intervals, interval_s, sizes, shares)
    rows, present = _on_grid(values, time_s, interval_s, grid_s)
    return Modulations(name, rows, views, present, interval_s, time_s, views.dot(values), heart_bpm)


def _untimed(sizes: Floats, intervals: Floats) -> Floats:
    """Less what follows each beat's interval. An early beat is a small one, so extra beats in a
    pattern would give every series that pattern's rate."""
    steps = np.diff(intervals)
    return sizes - np.outer(
        intervals, steps.dot(np.diff(sizes, axis=0)) / (steps.dot(steps) + 1e-30)
    )


@kernel
def _joined(time_s: Floats1, intervals: Floats1) -> tuple[Floats1, Floats1, float, float]:
    """The share to keep of the step into each beat; the intervals; their median; the mean rate.

    A beat after a hole has a size but no interval, and gets one from its neighbours.
    """
    count, timed = len(time_s), 0
    shares, timed_s, known = np.empty(count), np.empty(count), np.empty(count)
    for i in range(count):
        shares[i] = _HOLE_BRIDGED
        if intervals[i] > 0:
            shares[i] = 1.0 if time_s[i] - time_s[i - 1] <= 1.2 * intervals[i] else _BRIDGED
            timed_s[timed], known[timed], timed = time_s[i], intervals[i], timed + 1
    if timed < count:
        intervals = interpolated(time_s, timed_s[:timed], known[:timed])
    return shares, intervals, median(intervals), 60 * count / total(intervals)


@kernel
def _tamed(intervals: Floats1, interval_s: float, sizes: Floats2, shares: Floats1) -> Floats2:
    """By row and beat, the sum of the steps from beat to beat, the longest of them cut short."""
    count, measures = sizes.shape
    timing, sizing, values = (
        np.empty(count - 1),
        np.zeros(count - 1),
        np.zeros((1 + measures, count)),
    )
    for i in range(1, count):
        timing[i - 1] = abs(intervals[i] - intervals[i - 1]) / interval_s
        for k in range(measures):
            sizing[i - 1] += (sizes[i, k] - sizes[i - 1, k]) ** 2
        sizing[i - 1] = math.sqrt(sizing[i - 1])
    most_timing, most_sizing = _INTERVAL_STEP_LIMIT * median(timing), _STEP_LIMIT * median(sizing)
    for i in range(1, count):
        share = shares[i] * most_timing / max(timing[i - 1], most_timing + 1e-30)
        values[0, i] = values[0, i - 1] + share * (intervals[i] - intervals[i - 1]) / interval_s
        share = shares[i] * most_sizing / max(sizing[i - 1], most_sizing + 1e-30)
        for k in range(measures):
            values[1 + k, i] = values[1 + k, i - 1] + share * (sizes[i, k] - sizes[i - 1, k])
    return values


@kernel
def _on_grid(
    values: Floats2, time_s: Floats1, interval_s: float, grid_s: Floats1
) -> tuple[Floats2, Mask1]:
    """By straight lines between the beats; and where a beat is near."""
    rows, present = np.empty((len(values), len(grid_s))), np.empty(len(grid_s), np.bool_)
    beat = 0
    for i in range(len(grid_s)):
        while beat < len(time_s) - 2 and time_s[beat + 1] <= grid_s[i]:
            beat += 1
        part = min(max((grid_s[i] - time_s[beat]) / (time_s[beat + 1] - time_s[beat]), 0.0), 1.0)
        present[i] = abs(grid_s[i] - time_s[beat + int(part + 0.5)]) < 1.2 * interval_s
        for k in range(len(values)):
            rows[k, i] = values[k, beat] + part * (values[k, beat + 1] - values[k, beat])
    return rows, present
