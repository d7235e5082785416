"""How like each other a window's pulses are."""

import math

import numpy as np
from numpy.typing import NDArray

from bus.messages.records import Floats
from nodes.frame import Beats
from nodes.kernels import Floats1, Floats2, kernel
from nodes.kernels.arithmetic import dot, scale
from nodes.pulse.detector import CYCLE_POINTS, over_one_cycle
from nodes.signals.medians import column_middles, median

NO_PULSE_DB = -20.0
# Between artifacts, a good beat has this fit, and keeps within these ratios of the usual.
GOOD_FIT, _SIZE_RATIO, _INTERVAL_RATIO = 0.85, 2.0, 1.35
_LEVEL_AND_TREND = np.linalg.qr(np.vander(np.arange(CYCLE_POINTS), 2))[0]
_DETREND = np.eye(CYCLE_POINTS) - _LEVEL_AND_TREND @ _LEVEL_AND_TREND.T


def between_artifacts(
    beats: Beats, sure: NDArray[np.bool_], calm: NDArray[np.bool_]
) -> tuple[NDArray[np.bool_], Floats, float]:
    """A disturbed window's good beats, all intervals, and the good beats' SNR.

    After an artifact the detector compares beats with the artifact. Here they are compared with
    the `sure` ones, and an interval counts only between two good beats.
    """
    intervals = beats.features["interval_s"]
    timed = intervals[sure & (intervals > 0)]
    interval_s = median(timed) if len(timed) else 1.0
    cycles = over_one_cycle(beats.features["shape"], interval_s)
    fits, sizes = fits_of(cycles, sure), np.ptp(cycles.dot(_DETREND), axis=1)
    good = calm & (fits >= GOOD_FIT) & _within(sizes / median(sizes[sure]), _SIZE_RATIO)
    paired = good & np.roll(good, 1) & _within(intervals / interval_s, _INTERVAL_RATIO)
    paired[0] = sure[0] & good[0]
    good &= paired | np.roll(paired, -1)
    snr_db = decibels(median(fits[good])) if good.any() else NO_PULSE_DB
    return good, np.where(paired, intervals, np.nan), snr_db


def _within(ratios: Floats, most: float) -> NDArray[np.bool_]:
    return (ratios > 1 / most) & (ratios < most)


def decibels(fit: float) -> float:
    fit = min(max(fit, 0.01), 0.9999)
    return round(10 * math.log10(fit / (1 - fit)), 1)


def fits_of(cycles: Floats, among: NDArray[np.bool_] | None = None) -> Floats:
    """The share of each beat's energy that the typical beat explains.

    Level, trend and size are left free, since breathing changes them.
    """
    forms = _of_length_one(cycles.dot(_DETREND))
    typical = column_middles(forms if among is None else forms[among])  # no few wild beats move it
    return _explained(forms, typical)


@kernel
def _of_length_one(forms: Floats2) -> Floats2:
    for beat in range(len(forms)):
        scale(forms[beat], 1 / (math.sqrt(dot(forms[beat], forms[beat])) + 1e-300))
    return forms


@kernel
def _explained(forms: Floats2, typical: Floats1) -> Floats1:
    fits, energy = np.empty(len(forms)), dot(typical, typical) + 1e-300
    for beat in range(len(forms)):
        fits[beat] = max(dot(forms[beat], typical), 0.0) ** 2 / energy
    return fits
