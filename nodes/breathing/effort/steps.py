"""The phase of the stride, from an accelerometer or from the steps' artifact in an ECG."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.ndimage import median_filter, uniform_filter1d

from bus.records import Floats
from nodes.breathing.bands import SLOW_HZ

STEP_BAND_HZ = (0.6, 9.0)
STRIDES_BPM: Floats = np.geomspace(40, 112, 84)  # a stride is two steps

# Steps show as lines at multiples of the stride, most surely at the second.
_WEIGHTS = np.array((1.0, 1.3, 0.6, 0.6))
_ORDERS = np.arange(1, len(_WEIGHTS) + 1)
_SPAN, _HOP, _PADDED = 10 * SLOW_HZ, 5 * SLOW_HZ // 2, 512  # short-time spectra, in samples
_TAPER = np.hanning(_SPAN + 2)[1:-1]
_BINS = np.outer(_ORDERS, STRIDES_BPM / 60 / SLOW_HZ * _PADDED)
_BACKGROUND_BINS = 25  # 73 a minute: wider than a line, narrower than the noise's slope
_JOLT = 3.0  # samples are cut to this many times their usual size, so that a knock is no step
# What a change of pace costs between two spectra, for each 1 % and at most. Lower follows a change
# of gait sooner, and strays to half or twice the stride sooner.
_COST, _MOST_COST = 0.35, 7.0
_CHANGE = np.minimum(_COST * 100 * np.abs(np.log(STRIDES_BPM[:, None] / STRIDES_BPM)), _MOST_COST)
_FOLLOW = 5 * SLOW_HZ + 1  # samples over which the phase is followed


class Steps(NamedTuple):
    phase: Floats  # of the stride, in radians, on the grid of `SLOW_HZ`
    cadences_spm: Floats  # through the window
    clarity: float  # how far the lines stand out of the noise; about 2 by chance
    depth: float  # root mean square of the lines, in the unit of the rows


def find_steps(rows: Floats, unlikely: np.ndarray, cost: float) -> Steps:
    """The best line of steps in `rows`. Those of `STRIDES_BPM` that are `unlikely` pay `cost`."""
    count = rows.shape[1]
    limits = _JOLT * 1.5 * np.median(np.abs(rows), axis=1, keepdims=True)
    rows = np.clip(rows, -limits, limits)
    centres = np.arange(_HOP // 2, count, _HOP)
    padded = np.pad(rows, ((0, 0), (_SPAN // 2, _SPAN // 2)))
    spectra = fft.rfft(padded[:, centres[:, None] + np.arange(_SPAN)] * _TAPER, _PADDED)
    power = (spectra.real**2 + spectra.imag**2).sum(axis=0)
    noise = median_filter(power.mean(axis=0), _BACKGROUND_BINS) + 1e-300
    first, others = np.log1p(power / (2 * noise)) @ _combs()
    scores = np.minimum(first, others) + others  # one line alone may be fast breathing
    path = _best_path(scores - cost * unlikely)
    strides_bpm = np.interp(np.arange(count), centres, STRIDES_BPM[path])
    phase = np.cumsum(strides_bpm) * (2 * np.pi / 60 / SLOW_HZ)
    noises = noise[np.rint(_BINS[:, path[len(path) // 2]]).astype(np.intp)]
    phase, depth = _locked(rows, _locked(rows, phase, noises)[0], noises)
    clarity = float(scores[np.arange(len(path)), path].mean())
    return Steps(phase, 2 * STRIDES_BPM[path], clarity, depth)


@lru_cache(maxsize=1)
def _combs() -> Floats:
    """From a spectrum's bins to each stride's first line, and to the sum of its others."""
    nearness = np.maximum(1 - np.abs(np.arange(_PADDED // 2 + 1)[:, None, None] - _BINS), 0)
    return np.array((_WEIGHTS[0] * nearness[:, 0], _WEIGHTS[1:] @ nearness[:, 1:]))


def _best_path(scores: Floats) -> list[int]:
    """Viterbi's algorithm."""
    totals = [scores[0]]
    for score in scores[1:]:
        totals.append(score + (totals[-1] - _CHANGE).max(axis=1))
    path = [int(totals[-1].argmax())]
    for total in totals[-2::-1]:
        path.append(int((total - _CHANGE[path[-1]]).argmax()))
    return path[::-1]


def _locked(rows: Floats, phase: Floats, noises: Floats) -> tuple[Floats, float]:
    """The phase, corrected by how the lines drift against it, and the size of those lines."""
    turns = np.tile(np.exp(-1j * phase), (len(_ORDERS), 1)).cumprod(axis=0)
    lines = turns[:, None] * rows
    for _ in range(2):
        lines = uniform_filter1d(lines, _FOLLOW // 2 | 1, mode="constant")
    drifts = (lines[..., 1:] * lines[..., :-1].conj()).sum(axis=1)
    sizes = np.abs(drifts)
    usual = sizes.mean(axis=1)
    weights = _ORDERS * np.sqrt(usual / noises) / noises
    slips = (weights @ drifts.imag) / (
        (weights * _ORDERS) @ (sizes + 0.2 * usual[:, None]) + 1e-300
    )
    return phase + np.concatenate(([0], slips.cumsum())), float(np.sqrt(2 * usual.sum()))
