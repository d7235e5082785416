"""How the default breathing estimate holds up: other halves, ECG, no breathing, and motion."""

import csv
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path
from unittest.mock import patch

import numpy as np
from scipy import signal as dsp

from benchmarks.accuracy.field import windows_of
from benchmarks.accuracy.markdown import table
from benchmarks.accuracy.records import SETS, headers, records
from bus.messages.records import Channel, Floats, Row
from nodes.breathing.ops_ar import OpsAr
from nodes.breathing.rest import estimator, evidence, harmonics, levelling
from nodes.frame import Signal, Window
from nodes.pulse.quality import Quality
from nodes.pulse.snr_check import QUALITY_NOTE
from pipeline.evaluation.references import BreathMarks, artifacts_beside, marks_beside
from pipeline.graph import GraphPlan
from storage.formats import open_recording
from storage.recording import Recording
from tests.support.pulses import SHAPES, pulse

_CONSTANTS = (
    (evidence, "_CREDIT"),
    (evidence, "_LOCKED_CREDIT"),
    (evidence, "_SHORT_WEIGHT"),
    (harmonics, "_LOCKED"),
    (levelling, "_FLATTEN"),
    (estimator, "_UNCLEAR"),
    (estimator, "_MIXER_MEMORY_S"),
)
_FACTORS = (1.0, 2 / 3, 1.5)
_MIX_S = (120, 240)  # where the treadmill's PPG is added to a resting record
_RUNNING_FROM_S = 60
_GAINS = (0.5, 1, 2, 4)


def _of_arrays(arrays: Iterable[tuple[str, float, Floats]]) -> list[Window]:
    channels = {Channel(n, "ppg" if n == "ppg" else "acc", hz): values for n, hz, values in arrays}
    return windows_of(Recording.of_arrays("S", channels))


def errors(windows: Iterable[Window], marks: BreathMarks) -> Floats:
    """For each window with a reference: the absolute error, or NaN if it got no rate."""
    pairs = ((w.row["resp_rate_bpm"], marks.rate_bpm(w.start_s, w.end_s)) for w in windows)
    return np.array([abs((ours or np.nan) - true) for ours, true in pairs if true is not None])


def _cell(parts: Sequence[Floats]) -> str:
    if not parts:
        return "–"
    pooled = np.concatenate(parts)
    return f"{np.nanmean(pooled):.2f} ({100 * np.isfinite(pooled).mean():.0f} %)"


@dataclass(frozen=True)
class _Rest:
    """A resting record, and its windows from the PPG alone."""

    data_set: str
    half: int
    ppg: Signal
    marks: BreathMarks
    windows: list[Window]
    with_ecg: dict[str, Floats]  # errors, by the channels used
    artifacts_s: list[tuple[float, float]]

    def errors_again(self) -> Floats:
        """With the estimator's constants as they are now."""
        fresh = [
            replace(w, row={}, notes={QUALITY_NOTE: w.notes[QUALITY_NOTE]}) for w in self.windows
        ]
        node = OpsAr()
        for window in fresh:
            node.measure(window)
        return errors(fresh, self.marks)


def _resting(data: Path) -> Iterator[_Rest]:
    for name in SETS:
        pairs = zip(headers(data, name), records(data, name), strict=True)
        for number, (header, record) in enumerate(pairs):
            with_ecg = {
                use: errors(windows_of(record.recording.using(use.split(","))), record.marks)
                for use in ("ppg,ecg", "ecg")
                if "ecg" in record.signals
            }
            windows = windows_of(record.recording.using(["ppg"]))
            ppg, labels = record.signals["ppg"], _ppg_artifacts(header)
            yield _Rest(name, number % 2, ppg, record.marks, windows, with_ecg, labels)


def _ppg_artifacts(header: Path) -> list[tuple[float, float]]:
    path = artifacts_beside(marks_beside(header))
    rows = csv.DictReader(path.read_text("utf-8-sig").splitlines() if path.exists() else ())
    return [(float(r["start_s"]), float(r["end_s"])) for r in rows if r["channel"] == "ppg"]


def _scaled(rests: Sequence[_Rest], factors: Mapping[int, float]) -> list[Floats]:
    with ExitStack() as stack:
        for index, factor in factors.items():
            module, name = _CONSTANTS[index]
            stack.enter_context(patch.object(module, name, factor * getattr(module, name)))
        return [rest.errors_again() for rest in rests]


def _halves(rests: Sequence[_Rest]) -> str:
    def by_set(found: Sequence[Floats], half: int) -> list[list[Floats]]:
        pairs = list(zip(rests, found, strict=True))
        return [[e for r, e in pairs if (r.data_set, r.half) == (s, half)] for s in SETS]

    def cost(found: Sequence[Floats], half: int) -> float:
        """Each set weighs alike, and a withheld window is as bad as an error of 2."""
        pooled = (np.nan_to_num(np.concatenate(parts), nan=2.0) for parts in by_set(found, half))
        return float(sum(np.log(part.mean()) for part in pooled))

    shipped = _scaled(rests, {})
    trials = [
        [shipped, *(_scaled(rests, {index: factor}) for factor in _FACTORS[1:])]
        for index in range(len(_CONSTANTS))
    ]
    rows = []
    for half, (this, other) in enumerate(("AB", "BA")):
        costs = np.array([[cost(found, 1 - half) for found in tried] for tried in trials])
        chosen = _scaled(rests, {i: _FACTORS[best] for i, best in enumerate(costs.argmin(axis=1))})
        rows.append([this, "as shipped", *map(_cell, by_set(shipped, half))])
        rows.append([this, f"chosen on {other}", *map(_cell, by_set(chosen, half))])
    return (
        "### Halves\n\nEach set's records go alternately into halves A and B. "
        f"{len(_CONSTANTS)} constants of the estimator are each tried at 2/3, 1 and 1.5 times the "
        "shipped value on one half, and the winners are scored together on the other. This shows "
        "how much rests on those values. It is no independent test, because the method and the "
        "shipped values were worked out with all records in view. Error in breaths/min (coverage), "
        "from PPG.\n\n" + table(["Half", "Constants", *SETS.values()], rows)
    )


def _sources(rests: Sequence[_Rest]) -> str:
    rows = []
    for half, use in product((0, 1), ("ppg,ecg", "ecg")):
        chosen = [r for r in rests if r.half == half and r.with_ecg]
        cells = (_cell([r.with_ecg[use] for r in chosen if r.data_set == s]) for s in SETS)
        rows.append(["AB"[half], f"`{use}`", *cells])
    return "The same halves with ECG:\n\n" + table(["Half", "`--use`", *SETS.values()], rows)


def _denied(rests: Sequence[_Rest]) -> str:
    unbroken = [
        all(w.row["resp_status"] == "no_rhythm" for w in run)
        for r in rests
        for run in zip(*(r.windows[skip:] for skip in range(4)), strict=False)
        if r.marks.rate_bpm(run[-1].start_s, run[-1].end_s)
    ]
    return (
        f"Of {len(unbroken)} windows of these sets in which the person was breathing, "
        f"{sum(unbroken)} were the fourth or later in a row with `no_rhythm`."
    )


def _percent(flags: Iterable[object]) -> str:
    return f"{100 * np.mean([bool(flag) for flag in flags]):.1f} %"


def _rows_of(values: Iterable[Floats]) -> list[Row]:
    return [window.row for one in values for window in _of_arrays([("ppg", 75.0, one)])]


def _synthetic() -> str:
    random, time_s = np.random.default_rng(0), np.arange(75 * 300) / 75
    empty = {
        "Flat line": [np.ones(len(time_s))],
        "White noise": list(random.standard_normal((4, len(time_s)))),
        "Drift": [time_s, np.sin(time_s / 10), random.standard_normal(len(time_s)).cumsum()],
    }
    for jitter in (0.0, 0.01, 0.02, 0.05):
        empty[f"Pulse without breathing, intervals varying by {100 * jitter:.0f} %"] = [
            pulse(0, heart_bpm, shape=shape, jitter=jitter, bits=8, length_s=300, seed=seed)
            for seed, (shape, heart_bpm) in enumerate(product(SHAPES, (55, 72, 110)))
        ]
    silent = [
        [name, _percent(r["resp_rate_bpm"] for r in _rows_of(v))] for name, v in empty.items()
    ]
    read = []
    for rate_bpm in (6, 9, 12, 15, 30, 48):
        rows = _rows_of(
            pulse(
                rate_bpm,
                heart_bpm,
                shape=shape,
                harmonic=0.8 * (rate_bpm == 6),
                bits=8,
                harmonic_phase=seed,
                seed=seed,
            )
            for seed, (shape, heart_bpm) in enumerate(product(SHAPES, (70, 110, 150)))
        )
        near = (abs((row["resp_rate_bpm"] or 0) - rate_bpm) <= 1 for row in rows)
        read.append([rate_bpm, _percent(near)])
    return (
        "### Synthetic signals\n\nAt 75 Hz. Pulses have 8 bits, four shapes and three heart rates."
        f"\n\n{table(['Signal', 'Windows with a rate'], silent)}\n\n"
        "Breathing changes the pulse's size and level by 10 % and its interval by 4 %; at 6 "
        "breaths/min it has a second harmonic 0.8 as strong.\n\n"
        + table(["Breaths/min", "Windows within 1 breath/min"], read)
    )


def with_treadmill(
    ppg: Signal, treadmill: Mapping[str, Signal], gain: float, accelerometer: bool
) -> list[Window]:
    """The windows that are touched when a runner's PPG is added at `gain` times the strength."""
    start_s, end_s = _MIX_S
    values = ppg.between(0, end_s + 30).values.copy()
    running = {
        name: signal.between(_RUNNING_FROM_S, _RUNNING_FROM_S + end_s - start_s)
        for name, signal in treadmill.items()
    }
    added = running["ppg"].values - running["ppg"].values.mean()
    added = dsp.resample_poly(added, round(ppg.rate_hz), round(running["ppg"].rate_hz))
    band = dsp.butter(2, (0.5, 8), "bandpass", fs=ppg.rate_hz, output="sos")
    added *= gain * dsp.sosfiltfilt(band, values).std() / dsp.sosfiltfilt(band, added).std()
    values[round(start_s * ppg.rate_hz) :][: len(added)] += added
    arrays = [("ppg", ppg.rate_hz, values)]
    for name, axis in running.items():
        if accelerometer and axis.channel.kind == "acc":
            resting = round(start_s * axis.rate_hz), round(30 * axis.rate_hz)
            arrays.append((name, axis.rate_hz, np.pad(axis.values, resting, "mean")))
    return [w for w in _of_arrays(arrays) if w.end_s > start_s and w.start_s < end_s]


def treadmills(data: Path) -> list[dict[str, Signal]]:
    plan = GraphPlan.of_nodes([{"type": "window", "window_s": 240, "hop_s": 240}])
    recordings = (open_recording(header) for header in headers(data, "troika"))
    return [next(w for f in plan.run("S", r.batches()) for w in f.windows).raw for r in recordings]


def _motion(rests: Sequence[_Rest], data: Path) -> str:
    runners, rows = treadmills(data), []
    for gain in _GAINS:
        cells = []
        for accelerometer in (False, True):
            found = np.concatenate(
                [
                    errors(
                        with_treadmill(r.ppg, runners[i % len(runners)], gain, accelerometer),
                        r.marks,
                    )
                    for i, r in enumerate(rests)
                ]
            )
            cells.append(f"{_percent(found > 4)} ({_percent(np.isfinite(found))})")
        rows.append([gain, *cells])
    return (
        "### Motion\n\nTwo minutes of a TROIKA runner's PPG are added to each resting record, "
        "scaled by its strength at 0.5-8 Hz. Share of the affected windows whose rate is more than "
        "4 breaths/min off (share with any rate).\n\n"
        + table(["Strength against the pulse", "PPG alone", "With the accelerometer"], rows)
    )


def _artifacts(rests: Sequence[_Rest]) -> str:
    moments, windows = [], []
    for rest in (r for r in rests if r.data_set == "capnobase"):
        spans = np.array(rest.artifacts_s).reshape(-1, 2)
        for window in rest.windows:
            quality: Quality = window.notes[QUALITY_NOTE]
            inside = np.clip(spans, window.start_s, window.end_s)
            labelled_s = (inside[:, 1] - inside[:, 0]).sum()
            windows.append((labelled_s > 0, quality.pulse.reason, not window.row["resp_rate_bpm"]))
            # Windows overlap, so each judges only its middle third.
            pulse_s, reach_s = quality.pulse.time_s, 0.6 * quality.pulse.interval_s
            for at_s in window.start_s + np.arange(10, 20, 0.25):
                labelled = ((spans[:, 0] <= at_s) & (at_s <= spans[:, 1])).any()
                moments.append((labelled, not (np.abs(pulse_s - at_s) < reach_s).any()))
    rows = [
        [
            name,
            f"{sum(item[0] for item in items)} of {len(items)}",
            _percent(item[column] for item in items if item[0]),
            _percent(not item[column] for item in items if not item[0]),
        ]
        for name, items, column in (
            ("Quarter second without a usable beat", moments, 1),
            ("Window refused by `snr_check`", windows, 1),
            ("Window without a rate", windows, 2),
        )
    ]
    spans = np.array([span for rest in rests for span in rest.artifacts_s])
    return (
        "Against the PPG artifacts that CapnoBase's rater labelled. A window counts as labelled if "
        f"any label touches it. The {len(spans)} labels last {np.median(np.diff(spans)):.1f} s at "
        "the median, and the check is built to keep a window with so short an artifact.\n\n"
        + table(["Verdict", "Labelled", "Sensitivity", "Specificity"], rows)
    )


def sections(data: Path) -> str:
    rests = list(_resting(data))
    parts = _halves(rests), _sources(rests), _denied(rests), _synthetic()
    return "\n\n".join((*parts, _motion(rests, data), _artifacts(rests)))
