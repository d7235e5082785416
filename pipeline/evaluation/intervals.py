"""The PPG's beat intervals beside the ECG's, as in section 4.2 of Lin's report."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage, stats

from bus.messages.records import Floats, Row
from pipeline.evaluation.agreement import LIMIT_SDS, agreement
from pipeline.evaluation.rates import column

DELAYS_S = (-0.3, 1.2)  # from R wave to pulse; wide, since devices add delays of their own
MATCH_S = 0.12  # how far a pulse may lie from its expected time; under half the shortest interval
STRETCH_BEATS = 120  # that share one delay: more are surer, fewer follow exercise and drift
_BIN_S = 0.005


@dataclass(frozen=True, slots=True)
class IntervalPair:
    """An ordinary ECG interval, and the PPG's between the same two beats, or NaN."""

    subject: str
    time_s: float
    ecg_interval_ms: float
    ppg_interval_ms: float


def _beats(rows: Sequence[Row], source: str) -> tuple[Floats, Floats]:
    """Times, and the interval that ends at each beat where it is an ordinary one."""
    own = sorted((row for row in rows if row["source"] == source), key=lambda row: row["time_s"])
    intervals = [row.get("interval_ms") if row.get("beat_status") == "ok" else None for row in own]
    return np.array([row["time_s"] for row in own]), np.array(intervals, dtype=np.float64)


def pulse_delay_s(ecg_s: Floats, ppg_s: Floats) -> float:
    """The commonest time from an R wave to a pulse.

    Pairing with a neighbouring beat is as common, but is smeared by the heart's variability.
    """
    firsts, lasts = (ppg_s.searchsorted(ecg_s + delay_s) for delay_s in DELAYS_S)
    delays = [ppg_s[a:b] - at_s for at_s, a, b in zip(ecg_s, firsts, lasts, strict=True)]
    counts, edges = np.histogram(np.concatenate(delays), np.arange(*DELAYS_S, _BIN_S))
    return float(edges[ndimage.gaussian_filter1d(counts.astype(float), 2).argmax()] + _BIN_S / 2)


def _pulses_of(ecg_s: Floats, ppg_s: Floats) -> NDArray[np.intp]:
    """For each R wave the index of its pulse, or -1."""
    expected_s = ecg_s + pulse_delay_s(ecg_s, ppg_s)
    nearest = ((ppg_s[1:] + ppg_s[:-1]) / 2).searchsorted(expected_s)
    return np.where(np.abs(ppg_s[nearest] - expected_s) <= MATCH_S, nearest, -1)


def pair_intervals(subject: str, beats: Sequence[Row]) -> list[IntervalPair]:
    """From rows of the `beats` table."""
    (ecg_s, ecg_ms), (ppg_s, ppg_ms) = _beats(beats, "ecg"), _beats(beats, "ppg")
    matched_ms = np.full(len(ecg_s), np.nan)
    if len(ppg_s) and len(ecg_s) > 1:
        stretches = max(len(ecg_s) // STRETCH_BEATS, 1)
        for own in np.array_split(np.arange(1, len(ecg_s)), stretches):
            pulses = _pulses_of(ecg_s[own[0] - 1 : own[-1] + 1], ppg_s)
            both = (pulses[:-1] >= 0) & (np.diff(pulses) == 1)
            matched_ms[own[both]] = ppg_ms[pulses[1:][both]]
    rows = np.column_stack((ecg_s, ecg_ms, matched_ms))[np.isfinite(ecg_ms)]
    return [IntervalPair(subject, *row) for row in rows.tolist()]


def summarise_intervals(pairs: Sequence[IntervalPair]) -> Row:
    ecg_ms, ppg_ms = column(pairs, "ecg_interval_ms"), column(pairs, "ppg_interval_ms")
    found = agreement(ppg_ms, ecg_ms)
    figures: Row = {
        "intervals": len(pairs),
        "coverage": found.count / len(pairs),
        "mae_ms": found.mae,
        "bias_ms": found.bias,
        "lower_limit_ms": found.lower_limit,
        "upper_limit_ms": found.upper_limit,
        "within_limits": found.within_limits,
        "correlation": found.correlation,
        "bias_ci_ms": None,
        "limit_ci_ms": None,
    }
    if found.bias is not None and found.upper_limit is not None:
        error_ms = (found.upper_limit - found.bias) / LIMIT_SDS / math.sqrt(found.count)
        half_width_ms = float(stats.t.ppf(0.975, found.count - 1)) * error_ms
        figures.update(bias_ci_ms=half_width_ms, limit_ci_ms=math.sqrt(3) * half_width_ms)
    paired = np.isfinite(ppg_ms)
    for source, values in (("ecg", ecg_ms[paired]), ("ppg", ppg_ms[paired])):
        enough = len(values) > 1
        figures[f"{source}_mean_ms"] = float(values.mean()) if enough else None
        figures[f"{source}_sd_ms"] = float(values.std(ddof=1)) if enough else None
        figures[f"{source}_cv"] = float(values.std(ddof=1) / values.mean()) if enough else None
    return figures
