"""The phase of the stride, from an accelerometer or from the steps' artifact in an ECG."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from bus.messages.records import Floats
from nodes.kernels import Floats1, Floats2, Integers1, Mask1, Singles2, kernel, vectorised
from nodes.kernels.arithmetic import add_scaled, extent, interpolated, top_place
from nodes.movement.steps.phase_lock import lock
from nodes.signals.bands import SLOW_HZ, Singles, stretches
from nodes.signals.medians import middle, running_median

STEP_BAND_HZ = (0.6, 9.0)
STRIDES_BPM: Floats = np.geomspace(40, 112, 84)  # a stride is two steps

# Steps show as lines at multiples of the stride, most surely at the second.
_WEIGHTS = np.array((1.0, 1.3, 0.6, 0.6))
_ORDERS = np.arange(1, len(_WEIGHTS) + 1)
_SPAN, _HOP, _PADDED = 10 * SLOW_HZ, 3 * SLOW_HZ, 512  # short-time spectra, in samples
_TAPER = np.hanning(_SPAN + 2)[1:-1].astype(np.float32)
_BINS = np.outer(_ORDERS, STRIDES_BPM / 60 / SLOW_HZ * _PADDED)
_NEAREST_BINS = np.rint(_BINS.T).astype(np.intp)
_BACKGROUND_BINS = 25  # 73 a minute: wider than a line, narrower than the noise's slope
_USED_BINS = int(_BINS.max()) + 2 + _BACKGROUND_BINS // 2
_JOLT = 3.0  # samples are cut to this many times their usual size, so that a knock is no step
# What a change of pace costs between two spectra, for each 1 % and at most. Lower follows a change
# of gait sooner, and strays to half or twice the stride sooner.
_COST, _MOST_COST = 0.35, 7.0
_CHANGE = np.minimum(_COST * 100 * np.abs(np.log(STRIDES_BPM[:, None] / STRIDES_BPM)), _MOST_COST)


class Steps(NamedTuple):
    phase: Floats  # of the stride, in radians, on the grid of `SLOW_HZ`
    cadences_spm: Floats  # through the window
    clarity: float  # how far the lines stand out of the noise; about 2 by chance
    depth: float  # root mean square of the lines, in the unit of the rows
    first_share: float  # of their power, in the line at the stride itself


def find_steps(rows: Singles, unlikely: np.ndarray, cost: float) -> Steps:
    """The best line of steps in `rows`. Those of `STRIDES_BPM` that are `unlikely` pay `cost`."""
    rows, (centres, firsts) = _without_knocks(rows), _segments(rows.shape[1])
    spectra = fft.rfft(stretches(rows, firsts, _SPAN) * _TAPER, _PADDED)
    heights, noise = _heights(spectra, len(centres))
    scores = _scores(np.log1p(heights))
    path = _best_path(scores, unlikely, cost, _CHANGE)
    phase, clarity = _along(path, scores, centres, rows.shape[1])
    powers = lock(phase, rows, noise.take(_NEAREST_BINS[path[len(path) // 2]]))
    cadences_spm, first_share = 2 * STRIDES_BPM.take(path), powers[0] / (sum(powers) + 1e-300)
    return Steps(phase, cadences_spm, clarity, math.sqrt(sum(powers)), first_share)


@lru_cache(maxsize=8)
def _segments(count: int) -> tuple[Floats, Integers1]:
    """The middle of each short-time spectrum, and its first sample."""
    centres = np.arange(_HOP // 2, count, _HOP)
    return centres.astype(np.float64), centres - _SPAN // 2


@kernel
def _without_knocks(rows: Singles2) -> Singles2:
    cut, sizes = np.empty(rows.shape, np.float32), np.empty((rows.shape[1] + 2) // 3)
    for k in range(len(rows)):
        for i in range(len(sizes)):
            sizes[i] = abs(rows[k, 3 * i])
        limit = _JOLT * 1.5 * middle(sizes)
        for i in range(rows.shape[1]):
            cut[k, i] = min(max(float(rows[k, i]), -limit), limit)
    return cut


def _heights(spectra: NDArray[np.complex64], segments: int) -> tuple[Singles, Floats]:
    """By segment and bin, the power of all rows over twice the noise; and by bin, that noise."""
    power, mean = _powers(spectra.view(np.float32), segments)
    noise = running_median(mean, _BACKGROUND_BINS) + 1e-20
    return np.divide(power, 2 * noise, out=power, casting="same_kind"), noise


@kernel
def _powers(parts: Singles2, segments: int) -> tuple[Singles2, Floats1]:
    """Of all rows: by segment and bin, and by bin the mean over the segments."""
    power, mean = np.zeros((segments, _USED_BINS), np.float32), np.zeros(_USED_BINS)
    for k in range(len(parts)):
        for i in range(_USED_BINS):
            own = parts[k, 2 * i] ** 2 + parts[k, 2 * i + 1] ** 2
            power[k % segments, i] += own
            mean[i] += own / segments
    return power, mean


@kernel
def _scores(heights: Singles2) -> Floats2:
    """By segment and stride, the weighted heights of its lines."""
    scores = np.empty((len(heights), len(STRIDES_BPM)))
    for segment in range(len(heights)):
        for stride in range(len(STRIDES_BPM)):
            first = others = 0.0
            for k in range(len(_ORDERS)):
                at = int(_BINS[k, stride])
                below, above = heights[segment, at], heights[segment, at + 1]
                line = _WEIGHTS[k] * (below + (_BINS[k, stride] - at) * (above - below))
                first, others = (first, others + line) if k else (line, others)
            scores[segment, stride] = min(first, others) + others  # one line may be fast breathing
    return scores


@kernel
def _best_path(scores: Floats2, unlikely: Mask1, cost: float, change: Floats2) -> Integers1:
    """Viterbi's algorithm."""
    totals, path = np.zeros(scores.shape), np.empty(len(scores), np.int64)
    for segment in range(len(scores)):
        if segment:
            _best_arrivals(totals[segment - 1], change, totals[segment])
        for stride in range(len(unlikely)):
            totals[segment, stride] += scores[segment, stride] - cost * unlikely[stride]
    for segment in range(len(scores) - 1, -1, -1):
        if segment + 1 < len(scores):
            add_scaled(totals[segment], -1.0, change[path[segment + 1]])
        path[segment] = top_place(totals[segment])
    return path


@vectorised
def _best_arrivals(totals: Floats1, change: Floats2, into: Floats1) -> None:
    assert len(totals) == len(into) == len(change) == change.shape[1]
    best = extent(totals)[1]
    for j in range(len(into)):
        into[j] = best - _MOST_COST
    for i in range(len(totals)):
        if totals[i] > best - _MOST_COST:
            for j in range(len(into)):
                arrival = totals[i] - change[i, j]
                into[j] = arrival if arrival > into[j] else into[j]


@kernel
def _along(path: Integers1, scores: Floats2, centres: Floats1, count: int) -> tuple[Floats1, float]:
    """The phase that the path gives, and its mean score."""
    turns, samples, clarity = np.empty(len(path)), np.empty(count), 0.0
    for segment in range(len(path)):
        turns[segment] = STRIDES_BPM[path[segment]] * math.pi / 30 / SLOW_HZ
        clarity += scores[segment, path[segment]] / len(path)
    for i in range(count):
        samples[i] = i
    phase = interpolated(samples, centres, turns)
    for i in range(1, count):
        phase[i] += phase[i - 1]
    return phase, clarity
