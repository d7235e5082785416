"""PPG beat intervals against the ECG's."""

from collections import defaultdict

from benchmarks.accuracy.markdown import table
from benchmarks.accuracy.records import SETS, Record
from pipeline.evaluation.intervals import IntervalPair, pair_intervals, summarise_intervals
from pipeline.evaluation.trial import run_trial
from pipeline.graph import GraphPlan, preset_nodes

_ROWS = {
    "Ordinary ECG intervals": "{intervals}",
    "Share with an ordinary PPG interval": "{coverage:.3f}",
    "Mean absolute difference, ms": "{mae_ms:.1f}",
    "Bias, ms": "{bias_ms:+z.2f}",
    "95 % limits of agreement, ms": "{lower_limit_ms:+.1f} to {upper_limit_ms:+.1f}",
    "Share within the limits": "{within_limits:.3f}",
    "Correlation": "{correlation:.4f}",
}


class Intervals:
    def __init__(self) -> None:
        nodes = preset_nodes("ops-ar")
        before_windows = nodes[: [node["type"] for node in nodes].index("window")]
        self._plans = {"beats": GraphPlan.of_nodes(before_windows)}
        self._pairs: dict[str, list[IntervalPair]] = defaultdict(list)

    def add(self, data_set: str, record: Record) -> None:
        if "ecg" in record.signals:
            beats = run_trial(record.recording, self._plans, ("ppg", "ecg")).answers["beats"].beats
            self._pairs[data_set] += pair_intervals(record.recording.subject, beats)

    def text(self) -> str:
        figures = {SETS[name]: summarise_intervals(pairs) for name, pairs in self._pairs.items()}
        rows = [[title, *map(form.format_map, figures.values())] for title, form in _ROWS.items()]
        return table(["Figure", *figures], rows)
