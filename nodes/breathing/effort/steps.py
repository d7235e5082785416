"""The phase of the stride, from an accelerometer or from the steps' artifact in an ECG."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import fft

from bus.records import Floats
from nodes.breathing.bands import SLOW_HZ, Singles
from nodes.breathing.regression import harmonics
from nodes.medians import middles, running_median

STEP_BAND_HZ = (0.6, 9.0)
STRIDES_BPM: Floats = np.geomspace(40, 112, 84)  # a stride is two steps

# Steps show as lines at multiples of the stride, most surely at the second.
_WEIGHTS = np.array((1.0, 1.3, 0.6, 0.6))
_ORDERS = np.arange(1, len(_WEIGHTS) + 1)
_SPAN, _HOP, _PADDED = 10 * SLOW_HZ, 3 * SLOW_HZ, 512  # short-time spectra, in samples
_TAPER = np.hanning(_SPAN + 2)[1:-1].astype(np.float32)
_BINS = np.outer(_ORDERS, STRIDES_BPM / 60 / SLOW_HZ * _PADDED)
_BACKGROUND_BINS = 25  # 73 a minute: wider than a line, narrower than the noise's slope
_JOLT = 3.0  # samples are cut to this many times their usual size, so that a knock is no step
# What a change of pace costs between two spectra, for each 1 % and at most. Lower follows a change
# of gait sooner, and strays to half or twice the stride sooner.
_COST, _MOST_COST = 0.35, 7.0
_CHANGE = np.minimum(_COST * 100 * np.abs(np.log(STRIDES_BPM[:, None] / STRIDES_BPM)), _MOST_COST)
_CHANGE = _CHANGE.astype(np.float32)
_BLOCK, _FOLLOW = 10, 13  # the phase is followed in blocks of so many samples, over so many blocks


class Steps(NamedTuple):
    phase: Floats  # of the stride, in radians, on the grid of `SLOW_HZ`
    cadences_spm: Floats  # through the window
    clarity: float  # how far the lines stand out of the noise; about 2 by chance
    depth: float  # root mean square of the lines, in the unit of the rows
    first_share: float  # of their power, in the line at the stride itself


def find_steps(rows: Singles, unlikely: np.ndarray, cost: float) -> Steps:
    """The best line of steps in `rows`. Those of `STRIDES_BPM` that are `unlikely` pay `cost`."""
    count = rows.shape[1]
    limits = _JOLT * 1.5 * middles(np.abs(rows[:, ::3]))[:, None]
    rows = np.minimum(np.maximum(rows, -limits), limits)
    centres, places, tapers = _segments(count)
    spectra = fft.rfft(rows.take(places, axis=1) * tapers, _PADDED)
    power = (spectra.real**2 + spectra.imag**2).sum(axis=0)
    noise = running_median(power.sum(axis=0), _BACKGROUND_BINS) / len(power) + np.float32(1e-20)
    first, others = np.log1p(power / (2 * noise)) @ _combs()
    scores = np.minimum(first, others) + others  # one line alone may be fast breathing
    path = _best_path(scores - np.float32(cost) * unlikely)
    strides_bpm = STRIDES_BPM.take(path)
    phase = np.interp(np.arange(count), centres, strides_bpm * (np.pi / 30 / SLOW_HZ)).cumsum()
    noises = noise.take(np.rint(_BINS[:, path[len(path) // 2]]).astype(np.intp))
    phase, powers = _locked(rows, phase, noises.astype(np.float64))
    clarity = float(scores[np.arange(len(path)), path].sum()) / len(path)
    return Steps(
        phase,
        2 * strides_bpm,
        clarity,
        float(powers.sum()) ** 0.5,
        powers[0] / (powers.sum() + 1e-300),
    )


@lru_cache(maxsize=8)
def _segments(count: int) -> tuple[np.ndarray, np.ndarray, Singles]:
    """The middle of each short-time spectrum, its samples, and their weights."""
    centres = np.arange(_HOP // 2, count, _HOP)
    places = centres[:, None] + np.arange(_SPAN) - _SPAN // 2
    return centres, places.clip(0, count - 1), _TAPER * ((places >= 0) & (places < count))


@lru_cache(maxsize=1)
def _combs() -> Singles:
    """From a spectrum's bins to each stride's first line, and to the sum of its others."""
    nearness = np.maximum(1 - np.abs(np.arange(_PADDED // 2 + 1)[:, None, None] - _BINS), 0)
    return np.array((_WEIGHTS[0] * nearness[:, 0], _WEIGHTS[1:] @ nearness[:, 1:]), np.float32)


def _best_path(scores: Singles) -> list[int]:
    """Viterbi's algorithm."""
    totals = [scores[0]]
    for score in scores[1:]:
        totals.append(score + (totals[-1][:, None] - _CHANGE).max(axis=0))
    path = [int(totals[-1].argmax())]
    for total in totals[-2::-1]:
        path.append(int((total - _CHANGE[path[-1]]).argmax()))
    return path[::-1]


def _locked(rows: Singles, phase: Floats, noises: Floats) -> tuple[Floats, Floats]:
    """The phase, corrected by how the lines drift against it, and the power of each line."""
    blocks, orders = len(phase) // _BLOCK, len(_ORDERS)
    waves, samples = (
        part[:, : blocks * _BLOCK].reshape(len(part), blocks, _BLOCK).swapaxes(0, 1)
        for part in (harmonics(phase, orders), rows)
    )
    sums = waves @ samples.swapaxes(1, 2)  # by block, wave and row
    phasors = sums[:, :orders] - 1j * sums[:, orders:]
    slip = np.zeros(blocks)
    for _ in range(2):
        turned = phasors * np.exp(-1j * slip[:, None] * _ORDERS)[..., None]
        lines = (_smoother(blocks) @ turned.reshape(blocks, -1).view(np.float64)).view(
            np.complex128
        )
        drifts = (lines[1:] * lines[:-1].conj()).reshape(blocks - 1, orders, -1).sum(axis=2)
        sizes = np.abs(drifts)
        usual = sizes.sum(axis=0) / blocks
        weights = _ORDERS * np.sqrt(usual / noises) / noises
        trust = (sizes + 0.2 * usual) @ (weights * _ORDERS)
        slip[1:] += (drifts.imag @ weights / (trust + 1e-300)).cumsum()
    middles_at = (np.arange(blocks) + 0.5) * _BLOCK
    return phase + np.interp(np.arange(len(phase)), middles_at, slip), 2 * usual


@lru_cache(maxsize=4)
def _smoother(blocks: int) -> Floats:
    """From blocks' sums to a sample's mean, under a triangle."""
    weights = np.maximum(
        1 - np.abs(np.arange(blocks)[:, None] - np.arange(blocks)) / (_FOLLOW / 2), 0
    )
    return np.asarray(weights / (weights.sum(axis=0).max() * _BLOCK))
