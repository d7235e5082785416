"""How like each other a window's pulses are."""

import math

import numpy as np
from numpy.typing import NDArray

from bus.records import Floats
from nodes.frame import Beats
from nodes.medians import median
from nodes.pulse.detector import CYCLE_POINTS, over_one_cycle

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
    forms = cycles.dot(_DETREND)
    forms /= (np.sqrt(np.vecdot(forms, forms)) + 1e-300)[:, None]
    chosen = forms if among is None else forms[among]
    typical = np.sort(chosen, axis=0)[len(chosen) // 2]  # a mean would take on a few wild beats
    fits: Floats = np.maximum(forms.dot(typical), 0.0) ** 2 / (typical.dot(typical) + 1e-300)
    return fits
