"""What breathing does to heartbeats, as evenly sampled series."""

from dataclasses import dataclass
from statistics import median

import numpy as np

from bus.records import Floats
from nodes.frame import Beats
from nodes.pulse.detector import CYCLE_POINTS
from nodes.pulse.quality import Mask, Pulse

RATE_HZ = 2.6
PPG_ROWS, ECG_ROWS = 1 + CYCLE_POINTS, 4
PPG_VIEWS, ECG_VIEWS = 4, 3

# A step from beat to beat is cut to this many times the median step. Lower tames artifacts and
# squares off deep breaths.
_STEP_LIMIT, _INTERVAL_STEP_LIMIT = 2.5, 3.75
_BRIDGED = 0.5  # share kept of a step across unusable beats: part breathing, part disturbance
_ARCH = np.cos(2 * np.pi * (np.arange(CYCLE_POINTS) + 0.5) / CYCLE_POINTS) / CYCLE_POINTS
_ECG_VIEWS = np.eye(ECG_ROWS)[[0, 1, 3]]
# For each view, the depth of modulation below which it counts for less and less as proof of
# breathing. An uneven heartbeat, sampling and rounding leave least trace in the pulse's level.
_PPG_SHALLOW = np.array([0.045, 0.018, 0.045, 0.045])
_ECG_SHALLOW = np.array([0.045, 0.012, 0.012])


@dataclass(frozen=True, slots=True, eq=False)
class Modulations:
    """One source's series over a window, each as a share of the quantity's usual size."""

    rows: Floats  # the interval, then the other measurements of a beat
    views: Floats  # mixtures of `rows` that show breathing in most people
    present: Mask  # where beats were near
    interval_s: float  # the median
    heart_bpm: float  # the mean
    beat_times_s: Floats
    beat_views: Floats  # the views at each beat, before interpolation
    shallow: Floats


def of_pulse(pulse: Pulse, grid_s: Floats) -> Modulations:
    """Rows: the interval and the points of a cycle. Views: interval, level, size and width."""
    typical = pulse.cycles.sum(axis=0) / len(pulse.cycles)
    height = typical.max() - typical.min()
    typical = (typical - typical.sum() / CYCLE_POINTS) / height
    views = np.zeros((PPG_VIEWS, PPG_ROWS))
    views[0, 0] = 1
    views[1, 1:] = 1 / CYCLE_POINTS
    views[2, 1:] = typical / (typical @ typical)
    views[3, 1:] = _ARCH - (typical @ _ARCH) * views[2, 1:]
    return _evenly(
        pulse.time_s, pulse.interval_s, pulse.cycles / height, views, _PPG_SHALLOW, grid_s
    )


def of_ecg(beats: Beats, usable: Mask, grid_s: Floats) -> Modulations:
    """Rows: interval, and the complex's amplitude, slope and area."""
    sizes = np.array([beats.features[name][usable] for name in ("amplitude", "slope", "area")]).T
    sizes /= np.abs(sizes).sum(axis=0) / len(sizes) + 1e-300
    intervals = beats.features["interval_s"][usable]
    return _evenly(beats.time_s[usable], intervals, sizes, _ECG_VIEWS, _ECG_SHALLOW, grid_s)


def _evenly(
    time_s: Floats, intervals: Floats, sizes: Floats, views: Floats, shallow: Floats, grid_s: Floats
) -> Modulations:
    interval_s = median(intervals.tolist())
    steps = np.zeros((len(time_s), 1 + sizes.shape[1]))
    timing, sizing = steps[1:, 0], steps[1:, 1:]
    timing[:] = (intervals[1:] - intervals[:-1]) / interval_s
    limit = _INTERVAL_STEP_LIMIT * median(np.abs(timing).tolist())
    timing[:] = np.minimum(np.maximum(timing, -limit), limit)
    sizing[:] = sizes[1:] - sizes[:-1]
    lengths = np.sqrt((sizing * sizing).sum(axis=1))
    sizing *= np.minimum(_STEP_LIMIT * median(lengths.tolist()) / (lengths + 1e-30), 1)[:, None]
    spans_s = time_s[1:] - time_s[:-1]
    steps[1:][spans_s > 1.01 * intervals[1:]] *= _BRIDGED
    places = np.interp(grid_s, time_s, np.arange(len(time_s), dtype=np.float64))
    before = np.minimum(places.astype(np.intp), len(time_s) - 2)
    values = steps.cumsum(axis=0)
    rows = (values[before] + (places - before)[:, None] * steps[before + 1]).T
    present = np.abs(grid_s - time_s[(places + 0.5).astype(np.intp)]) < 1.2 * interval_s
    heart_bpm = float(60 * len(intervals) / intervals.sum())
    return Modulations(
        rows, views, present, interval_s, heart_bpm, time_s, views @ values.T, shallow
    )
