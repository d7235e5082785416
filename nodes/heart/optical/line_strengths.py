"""How plainly a PPG's spectrum shows the lines of each pulse and each stride."""

import math

import numpy as np
from scipy.signal.windows import gaussian

from nodes.heart.optical.spectrum import BIN_COUNT
from nodes.kernels import Floats1, Floats2, kernel, step
from nodes.kernels.arithmetic import correlated
from nodes.signals.medians import middle

PULSE_BINS, STRIDE_BINS = np.arange(24, 150), np.arange(28, 68)

# A line's height is the log of 1 + its power over a floor, which is made of the median power and
# the power close by. The second keeps a strong line's side lobes from counting as lines.
_MEDIAN_FLOOR, _LOCAL_FLOOR, _LOCAL_BINS = 2.0, 0.15, 12
_PAR = 1.0  # the height from which a line speaks for its rate
# Of the first three multiples. The stride's may be no larger, or a lone pulse would pass for steps.
_PULSE_WEIGHTS, _STRIDE_WEIGHTS = np.array([1.0, 0.6, 0.3]), np.array([1.0, 0.6, 0.1])

_BELL = gaussian(8 * _LOCAL_BINS + 1, _LOCAL_BINS)
_LOCAL = _LOCAL_FLOOR * _BELL / _BELL.sum()
_MIRRORED = np.pad(np.arange(BIN_COUNT), len(_LOCAL) // 2, mode="symmetric")


@kernel
def line_scores(power: Floats1) -> tuple[Floats2, Floats1]:
    """Weighted heights over par: by multiple and pulse, and of all multiples by stride."""
    mirrored, floor = np.empty(len(_MIRRORED)), _MEDIAN_FLOOR * middle(power[PULSE_BINS[0] : 200])
    for i in range(len(_MIRRORED)):
        mirrored[i] = power[_MIRRORED[i]]
    heights = correlated(mirrored, _LOCAL)
    for i in range(BIN_COUNT):
        heights[i] = math.log(1 + power[i] / (floor + heights[i])) - _PAR
    pulses, strides = np.empty((3, len(PULSE_BINS))), np.zeros(len(STRIDE_BINS))
    for k in range(3):
        for place in range(len(PULSE_BINS)):
            pulses[k, place] = _PULSE_WEIGHTS[k] * _line(heights, k + 1, PULSE_BINS[place])
        for place in range(len(STRIDE_BINS)):
            strides[place] += _STRIDE_WEIGHTS[k] * _line(heights, k + 1, STRIDE_BINS[place])
    return pulses, strides


@step
def _line(heights: Floats1, multiple: int, rate_bin: int) -> float:
    """The grid is coarse for a third multiple, so its neighbours count."""
    at = multiple * rate_bin
    if at >= len(heights):
        return 0.0
    if multiple < 3:
        return float(heights[at])
    return float(max(max(heights[at - 1], heights[at]), heights[min(at + 1, len(heights) - 1)]))
