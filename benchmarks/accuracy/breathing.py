"""Every breathing method, side by side."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace

from benchmarks.accuracy.markdown import table
from benchmarks.accuracy.peers import answer, peers
from benchmarks.accuracy.records import SETS, Record
from bus.messages.records import Row
from pipeline.evaluation.breathing_channel import find_breaths
from pipeline.evaluation.rates import (
    WINDOW_S,
    RatePair,
    pair_rates,
    reference_rates,
    summarise_rates,
)
from pipeline.evaluation.trial import run_trial
from pipeline.graph import DEFAULT_METHOD, GraphPlan, methods, preset_nodes

DEFAULT = f"`{DEFAULT_METHOD}`"
ALIGNED = '`pca`, `align = "beats"`'
PRESSURE = "`pca`, from arterial pressure"
CHANNEL = "Breathing channel (`--reference resp`)"
OTHER_CHANNELS = {
    f"{DEFAULT}, from PPG and ECG": (DEFAULT, ("ppg", "ecg")),
    f"{DEFAULT}, from ECG": (DEFAULT, ("ecg",)),
    PRESSURE: ("`pca`", ("abp",)),
}


def _published(method: str, **changes: str) -> GraphPlan:
    """A paper's preset without its heart rate, which costs time and feeds no breathing rate."""
    nodes = [node for node in preset_nodes(method) if not node["type"].startswith("heart_")]
    return GraphPlan.of_nodes([*nodes[:-1], nodes[-1] | changes])


def _number(value: float | None, spec: str = ".2f") -> str:
    return "–" if value is None else format(value, spec)


def _error(figures: Row) -> str:
    return f"{_number(figures['mae'])} ({100 * figures['coverage']:.0f} %)"


def _likeness(figures: Row) -> str:
    return " / ".join(_number(figures[f"waveform_{n}"]) for n in ("correlation", "coherence"))


class Breathing:
    def __init__(self) -> None:
        self._peers = peers()
        self._plans = {DEFAULT: GraphPlan.of_method()}
        self._plans |= {f"`{m}`": _published(m) for m in methods() if m != DEFAULT_METHOD}
        self._plans[ALIGNED] = _published("pca", align="beats")
        self._pairs: dict[tuple[str, str], list[RatePair]] = defaultdict(list)

    def add(self, data_set: str, record: Record) -> None:
        recording, ppg = record.recording, record.signals["ppg"]
        truth = reference_rates(record.marks, recording.duration_s)
        trial = run_trial(recording, self._plans, ("ppg",))
        pairs = pair_rates(trial, truth)
        for label, (plan, use) in OTHER_CHANNELS.items():
            if set(use) <= {channel.kind for channel in recording.channels}:
                other = run_trial(recording, {label: self._plans[plan]}, use)
                pairs += pair_rates(
                    other if label == PRESSURE else replace(other, trace=None), truth
                )
        found = (
            reference_rates(find_breaths(trial.trace), recording.duration_s) if trial.trace else {}
        )
        for end_s, rate_bpm in truth.items():
            values = ppg.between(end_s - WINDOW_S, end_s).values
            rates = {name: answer(peer, values, ppg.rate_hz) for name, peer in self._peers.items()}
            rates[CHANNEL] = found.get(end_s, float("nan"))
            pairs += [RatePair(n, recording.subject, end_s, rate_bpm, r) for n, r in rates.items()]
        for pair in pairs:
            self._pairs[pair.method, data_set].append(pair)

    def text(self) -> str:
        figures = {key: summarise_rates(pairs) for key, pairs in self._pairs.items()}

        def across(first: str, rows: list[tuple[str, str, Callable[[Row], str]]]) -> str:
            lines = [
                [title, *(cell(figures[m, s]) if (m, s) in figures else "–" for s in SETS)]
                for title, m, cell in rows
            ]
            return table([first, *SETS.values()], lines)

        def sizes(data_set: str, label: str = DEFAULT) -> str:
            pairs = self._pairs[label, data_set]
            return f"{len(pairs)} windows of {len({pair.subject for pair in pairs})} records"

        details: dict[str, Callable[[Row], str]] = {
            "Root mean square error": lambda f: _number(f["rmse"]),
            "Bias": lambda f: _number(f["bias"], "+z.2f"),
            "95 % limits of agreement": lambda f: (
                f"{_number(f['lower_limit'], '+.1f')} to {_number(f['upper_limit'], '+.1f')}"
            ),
            "Correlation": lambda f: _number(f["correlation"]),
            "Share of answers within 2 breaths/min": lambda f: _number(f["within_tolerance"]),
            "Median of the records' mean errors": lambda f: _number(f["median_record_mae"]),
        }
        parts = [
            "From PPG alone: mean absolute error in breaths/min, and in brackets the coverage. "
            + "; ".join(f"{title} has {sizes(name)}" for name, title in SETS.items())
            + ".",
            across("Method", [(m, m, _error) for m in (*self._plans, *self._peers)]),
            f"From other channels. Arterial pressure covers {sizes('bidmc', PRESSURE)}. The last "
            "row is the error of the breath finder that `evaluate` uses on a breathing channel.",
            across("Method", [(m, m, _error) for m in (*OTHER_CHANNELS, CHANNEL)]),
            f"{DEFAULT} from PPG, in detail:",
            across("Figure", [(title, DEFAULT, cell) for title, cell in details.items()]),
            "The derived waveform against the breathing channel: mean relative correlation / mean "
            "coherence at the breathing rate.",
            across("Method", [(m, m, _likeness) for m in (DEFAULT, "`pca`", ALIGNED, PRESSURE)]),
        ]
        return "\n\n".join(parts)
