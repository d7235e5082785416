"""How well two series of measurements agree."""

from dataclasses import dataclass

import numpy as np

from bus.messages.records import Floats

LIMIT_SDS = 1.96  # 95 % of normally distributed differences lie within this many deviations


@dataclass(frozen=True, slots=True)
class Agreement:
    """Errors, and Bland and Altman's bias and limits. None where there are too few pairs."""

    count: int
    mae: float | None = None
    rmse: float | None = None
    bias: float | None = None  # measured minus reference
    lower_limit: float | None = None
    upper_limit: float | None = None
    within_limits: float | None = None
    correlation: float | None = None  # Pearson's; None if either series is constant


def agreement(measured: Floats, reference: Floats) -> Agreement:
    """Over the pairs in which `measured` is not NaN."""
    answered = np.isfinite(measured)
    measured, reference = measured[answered], reference[answered]
    errors = measured - reference
    if not len(errors):
        return Agreement(0)
    mae, bias = float(np.abs(errors).mean()), float(errors.mean())
    rmse = float(np.sqrt((errors**2).mean()))
    if len(errors) == 1:
        return Agreement(1, mae, rmse, bias)
    reach = LIMIT_SDS * float(errors.std(ddof=1))
    within = float((np.abs(errors - bias) <= reach + 1e-9).mean())
    varies = min(np.ptp(measured), np.ptp(reference)) > 1e-9
    correlation = float(np.corrcoef(measured, reference)[0, 1]) if varies else None
    return Agreement(len(errors), mae, rmse, bias, bias - reach, bias + reach, within, correlation)


def error_by_coverage(errors: Floats, confidence: Floats) -> tuple[Floats, Floats]:
    """Coverage and mean absolute error as less and less confident answers are let in.

    NaN in `errors` is a window with no answer. Answers of equal confidence enter together, so a
    method that states none gives one point.
    """
    answered = np.isfinite(errors)
    doubt = -np.nan_to_num(confidence[answered], nan=-1.0)
    _, level, counts = np.unique(doubt, return_inverse=True, return_counts=True)
    kept = counts.cumsum()
    return kept / max(len(errors), 1), np.bincount(level, np.abs(errors[answered])).cumsum() / kept
