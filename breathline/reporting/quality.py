"""The PPG's signal-to-noise ratio by marked activity."""

from dataclasses import dataclass, field

import numpy as np

from breathline.reporting.comparison import Comparison
from breathline.reporting.study import BREATHING, SNR


@dataclass
class Activity:
    label: str
    snr_db: dict[str, list[float]] = field(default_factory=dict)  # each subject's windows
    windows: int = 0
    answered: int = 0  # windows with a breathing rate
    whole: bool = True  # false if its spans were too short to hold a window

    @property
    def quartiles_db(self) -> list[float]:
        values = [value for own in self.snr_db.values() for value in own]
        quartiles: list[float] = np.percentile(values, (25, 50, 75)).tolist()
        return quartiles


def snr_by_activity(groups: dict[str, list[Comparison]]) -> list[Activity]:
    """One entry for each label that marks a span with an SNR in it, cleanest first."""
    activities = [_activity(label, comparisons) for label, comparisons in groups.items()]
    return sorted((a for a in activities if a.snr_db), key=lambda a: -a.quartiles_db[1])


def _activity(label: str, comparisons: list[Comparison]) -> Activity:
    subjects = {c.subject.name: c.subject for c in comparisons if SNR in c.phases}
    inside: dict[str, set[int]] = {}
    overlapping: dict[str, set[int]] = {}
    for comparison in comparisons:
        subject = comparison.subject
        start_s, end_s = subject.extent_s(comparison.marker)
        if subject.name in subjects and end_s > start_s:
            windows, whole = subject.series[SNR].during(start_s, end_s)
            (inside if whole else overlapping).setdefault(subject.name, set()).update(
                windows.tolist()
            )
    activity = Activity(label, whole=bool(inside))
    for name, chosen in (inside or overlapping).items():
        snr_db, rates = (subjects[name].series[m].values[sorted(chosen)] for m in (SNR, BREATHING))
        if np.isfinite(snr_db).any():
            activity.snr_db[name] = snr_db[np.isfinite(snr_db)].tolist()
        activity.windows += len(chosen)
        activity.answered += int(np.isfinite(rates).sum())
    return activity
