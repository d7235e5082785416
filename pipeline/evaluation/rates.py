"""Respiratory rates beside their reference, and the figures that sum them up."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from bus.messages.records import Floats, Row
from pipeline.evaluation.agreement import agreement
from pipeline.evaluation.breathing_channel import likeness
from pipeline.evaluation.references import Reference
from pipeline.evaluation.trial import Trial

WINDOW_S = 30
HOP_S = 10
TOLERANCE_BPM = 2.0

_PairT = TypeVar("_PairT")


@dataclass(frozen=True, slots=True)
class RatePair:
    """A window that has a reference, and one method's answer. NaN where there is none."""

    method: str
    subject: str
    window_end_s: float
    reference_bpm: float
    resp_rate_bpm: float
    resp_status: str = "ok"
    resp_confidence: float = math.nan
    waveform_correlation: float = math.nan
    waveform_coherence: float = math.nan


def reference_rates(
    reference: Reference, duration_s: float, window_s: int = WINDOW_S
) -> dict[int, float]:
    """By window end, the rate of each window that has one."""
    ends_s = range(window_s, int(duration_s + 1e-6) + 1, HOP_S)
    rates = {end_s: reference.rate_bpm(end_s - window_s, end_s) for end_s in ends_s}
    return {end_s: rate for end_s, rate in rates.items() if rate is not None}


def pair_rates(trial: Trial, truth: dict[int, float]) -> list[RatePair]:
    """Every method faces the same windows: the answer that counts is the one given at their end."""
    pairs = []
    for method, answers in trial.answers.items():
        for end_s, reference_bpm in truth.items():
            row = answers.vitals.get(end_s, {})
            rate_bpm, confidence = row.get("resp_rate_bpm"), row.get("resp_confidence")
            alike = math.nan, math.nan
            if rate_bpm is not None and trial.trace and end_s in answers.waveforms:
                start_s, rate_hz, values = answers.waveforms[end_s]
                alike = likeness(values, rate_hz, start_s, trial.trace, reference_bpm)
            pairs.append(
                RatePair(
                    method,
                    trial.recording.subject,
                    end_s,
                    reference_bpm,
                    math.nan if rate_bpm is None else rate_bpm,
                    row.get("resp_status") or "no_window",
                    math.nan if confidence is None else confidence,
                    *alike,
                )
            )
    return pairs


def column(pairs: Sequence[object], name: str) -> Floats:
    return np.array([getattr(pair, name) for pair in pairs], dtype=np.float64)


def grouped(pairs: Sequence[_PairT], name: str) -> dict[str, list[_PairT]]:
    groups: dict[str, list[_PairT]] = {}
    for pair in pairs:
        groups.setdefault(getattr(pair, name), []).append(pair)
    return groups


def _errors(pairs: Sequence[RatePair]) -> Floats:
    return np.abs(column(pairs, "resp_rate_bpm") - column(pairs, "reference_bpm"))


def _mean(values: Floats) -> float | None:
    known = values[np.isfinite(values)]
    return float(known.mean()) if len(known) else None


def summarise_rates(pairs: Sequence[RatePair]) -> Row:
    """The figures of one method. A window with no answer lowers the coverage, not the error."""
    found = agreement(column(pairs, "resp_rate_bpm"), column(pairs, "reference_bpm"))
    errors = _errors(pairs)
    by_record = [_mean(_errors(own)) for own in grouped(pairs, "subject").values()]
    record_maes = [mae for mae in by_record if mae is not None]
    return {
        "windows": len(pairs),
        "coverage": found.count / len(pairs),
        "mae": found.mae,
        "rmse": found.rmse,
        "bias": found.bias,
        "lower_limit": found.lower_limit,
        "upper_limit": found.upper_limit,
        "correlation": found.correlation,
        "within_tolerance": _mean((errors[np.isfinite(errors)] <= TOLERANCE_BPM).astype(float)),
        "mean_record_mae": float(np.mean(record_maes)) if record_maes else None,
        "median_record_mae": float(np.median(record_maes)) if record_maes else None,
        "waveform_correlation": _mean(column(pairs, "waveform_correlation")),
        "waveform_coherence": _mean(column(pairs, "waveform_coherence")),
        "over_twice_tolerance": _mean(
            (errors[np.isfinite(errors)] > 2 * TOLERANCE_BPM).astype(float)
        ),
    }
