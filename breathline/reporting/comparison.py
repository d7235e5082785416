"""Each measure before, during and after each marker."""

import statistics
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import IO

import numpy as np

from breathline.episodes import Episode
from breathline.reporting.recovery import AFTER_S, Recovery, recovery_of
from breathline.reporting.study import BEYOND, BREATHING, HEART, Indices, Measure, Series, Subject
from bus.messages.records import Row
from storage.exports.csv_text import CsvWriter

PHASES = ("before", "during", "after")
RECOVERING = (HEART, BREATHING)
_DETAILS = ("mean", "sd", "min", "max", "windows", "answered", "withheld")
COLUMNS = (
    *("subject", "marker", "key", "time", "start_s", "end_s", "measure"),
    *(f"{phase}_median" for phase in PHASES),
    *("during_change", "after_change", "during_basis"),
    *(f"{phase}_{detail}" for phase in PHASES for detail in _DETAILS),
    *("end_value", "end_basis", *(f"recovery_{delay_s}_s" for delay_s in AFTER_S)),
    *("cut_short", "simulated"),
)


@dataclass(frozen=True, slots=True)
class Phase:
    values: list[float]  # of the windows that gave one
    windows: int
    reason: str | None  # the commonest reason for withholding
    whole: bool  # false if the windows reach beyond the phase
    beyond: bool  # some windows were outside the measuring range, so the median is too mild

    @classmethod
    def of(cls, series: Series, windows: Indices, whole: bool = True) -> "Phase":
        values = series.values[windows]
        given = values[np.isfinite(values)].tolist()
        reasons = series.reasons(windows).most_common() if len(given) < len(windows) else []
        beyond = any(reason in BEYOND for reason, _ in reasons)
        return cls(given, len(windows), reasons[0][0] if reasons else None, whole, beyond)

    @property
    def median(self) -> float | None:
        return statistics.median(self.values) if self.values else None

    @property
    def sparse(self) -> bool:
        return 2 * len(self.values) < self.windows


@dataclass(frozen=True, slots=True)
class Comparison:
    subject: Subject
    marker: Episode
    phases: dict[Measure, tuple[Phase, Phase, Phase]]
    recoveries: dict[Measure, Recovery]  # of a span that truly ended, and before the recording did

    @property
    def is_simulated(self) -> bool:
        return self.subject.is_simulated(*self.subject.extent_s(self.marker))


def compare(subject: Subject, before_s: float, after_s: float) -> list[Comparison]:
    """No window of `before` or `after` holds a moment of the marker itself."""
    comparisons = []
    for marker in subject.of_kind("marker"):
        start_s, end_s = subject.extent_s(marker)
        phases = {
            measure: (
                Phase.of(series, series.inside(start_s - before_s, start_s)),
                Phase.of(series, *series.during(start_s, end_s)),
                Phase.of(series, series.inside(end_s, end_s + after_s * (not marker.cut_short))),
            )
            for measure, series in subject.series.items()
        }
        ended = start_s < end_s < subject.duration_s and not marker.cut_short
        recoveries = {
            measure: recovery_of(subject.series[measure], start_s, end_s)
            for measure in RECOVERING
            if ended and measure in subject.series
        }
        comparisons.append(Comparison(subject, marker, phases, recoveries))
    return comparisons


def by_label(comparisons: Sequence[Comparison]) -> dict[str, list[Comparison]]:
    """Grouped under each label's first spelling; case and spacing do not tell labels apart."""
    spellings: dict[str, str] = {}
    groups: dict[str, list[Comparison]] = {}
    for comparison in comparisons:
        text = " ".join(comparison.marker.text.split())
        groups.setdefault(spellings.setdefault(text.casefold(), text), []).append(comparison)
    return groups


def pooled(comparisons: Sequence[Comparison], measure: Measure, phase: int) -> Phase:
    """One value a subject, the median over their markers, so that everyone weighs the same.

    `windows` then counts the subjects that had any.
    """
    phases = _usable(comparisons, measure, phase)
    reasons = [found.reason for _, found in phases if found.reason]
    return Phase(
        list(subject_medians(comparisons, measure, phase).values()),
        len({name for name, _ in phases}),
        statistics.mode(reasons) if reasons else None,
        all(found.whole for _, found in phases),
        any(found.beyond for _, found in phases),
    )


def subject_medians(
    comparisons: Sequence[Comparison], measure: Measure, phase: int
) -> dict[str, float]:
    medians: dict[str, list[float]] = {}
    for name, found in _usable(comparisons, measure, phase):
        if (median := found.median) is not None:
            medians.setdefault(name, []).append(median)
    return {name: statistics.median(own) for name, own in medians.items()}


def _usable(
    comparisons: Sequence[Comparison], measure: Measure, phase: int
) -> list[tuple[str, Phase]]:
    """Markers too short for a window count only if all with this label are."""
    found = [(c.subject.name, c.phases[measure][phase]) for c in comparisons if measure in c.phases]
    found = [(name, own) for name, own in found if own.windows]
    return [(name, own) for name, own in found if own.whole] or found


def write_csv(file: IO[str], comparisons: Sequence[Comparison]) -> None:
    writer = CsvWriter(file, COLUMNS)
    for comparison in comparisons:
        writer.write(list(rows_of(comparison)))


def rows_of(comparison: Comparison) -> Iterator[Row]:
    subject, marker = comparison.subject, comparison.marker
    start_s, end_s = subject.extent_s(marker)
    head = {"subject": subject.name, "marker": marker.text, "key": marker.key}
    flags = {"cut_short": marker.cut_short, "simulated": comparison.is_simulated}
    for measure, phases in comparison.phases.items():
        row: Row = {**head, "time": marker.start_ns, "start_s": start_s, "end_s": end_s}
        row.update(flags, measure=measure.column)
        if phases[1].windows:
            row["during_basis"] = "inside" if phases[1].whole else "overlapping"
        for name, phase in zip(PHASES, phases, strict=True):
            row.update({f"{name}_{key}": value for key, value in _figures(phase).items()})
        for name in PHASES[1:]:
            if "before_median" in row and f"{name}_median" in row:
                row[f"{name}_change"] = row[f"{name}_median"] - row["before_median"]
        if recovery := comparison.recoveries.get(measure):
            row["end_value"] = recovery.at_end.value
            if recovery.at_end.value is not None:
                row["end_basis"] = "after" if recovery.late else "inside"
            falls = zip(AFTER_S, recovery.falls, strict=True)
            row.update({f"recovery_{delay_s}_s": fall for delay_s, fall in falls})
        yield {key: round(v, 3) if isinstance(v, float) else v for key, v in row.items()}


def _figures(phase: Phase) -> Row:
    values = phase.values
    figures: Row = {"windows": phase.windows, "answered": len(values), "withheld": phase.reason}
    if values:
        mean = statistics.fmean(values)
        figures.update(median=phase.median, mean=mean, min=min(values), max=max(values))
        if len(values) > 1:
            figures["sd"] = (
                sum((value - mean) ** 2 for value in values) / (len(values) - 1)
            ) ** 0.5
    return figures
