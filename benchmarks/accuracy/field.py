"""Breathing as the field has it: people who move, lost packets, wrists, straps and torsos."""

import csv
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.accuracy.markdown import table
from benchmarks.accuracy.records import headers
from bus.messages.records import NS, Batch, Block, Channel, Floats, Row
from nodes.frame import Window
from pipeline.evaluation.rates import reference_rates
from pipeline.evaluation.references import marks_beside, read_marks
from pipeline.graph import GraphPlan, preset_nodes
from storage.formats import open_recording
from storage.recording import Recording

_CHAIN = {"ecg_beats", "bandpass", "ppg_beats", "window", "snr_check", "ops_ar"}
_PACKET_NS, _LOST = NS // 2, 0.02

Change = Callable[[Recording, Path], Recording]


class Scored(NamedTuple):
    """A window that has a reference. Its numbers are NaN where it got no rate."""

    half: int
    error_bpm: float
    confidence: float


def windows_of(recording: Recording, more: Iterable[str] = ()) -> list[Window]:
    """Through the default graph's nodes that bear on breathing, and `more`."""
    plan = GraphPlan.of_nodes([n for n in preset_nodes("ops-ar") if n["type"] in {*_CHAIN, *more}])
    return [w for frame in plan.run(recording.subject, recording.batches()) for w in frame.windows]


def vitals(recording: Recording, more: Iterable[str] = ()) -> dict[int, Row]:
    """By window end."""
    return {round(window.end_s): window.row for window in windows_of(recording, more)}


def _beside(header: Path, suffix: str) -> list[dict[str, str]]:
    path = header.with_suffix(suffix)
    return list(csv.DictReader(path.read_text("utf-8-sig").splitlines())) if path.exists() else []


def using(*kinds: str) -> Change:
    return lambda recording, _header: recording.using(kinds)


def with_lost_packets(*kinds: str) -> Change:
    def change(recording: Recording, header: Path) -> Recording:
        random = np.random.default_rng(list(header.stem.encode()))
        kept = random.random((recording.end_ns - recording.start_ns) // _PACKET_NS + 2) >= _LOST
        kept[0], whole = True, recording.using(kinds)

        def batches() -> Iterator[Batch]:
            for batch in whole.batches():
                left = (b[kept[(b.time_ns - whole.start_ns) // _PACKET_NS]] for b in batch.blocks)
                yield replace(batch, blocks=tuple(left))

        return replace(whole, batches=batches)

    return change


def as_strap(recording: Recording, header: Path) -> Recording:
    """The labelled beats as a strap would report them, on the record's own clock."""
    return strap_of(
        recording, np.array([float(r["time_s"]) for r in _beside(header, ".beats.csv")])
    )


def strap_of(recording: Recording, time_s: Floats) -> Recording:
    channel = Channel("beat_interval", "beat_interval", 0, "ms")
    time_ns = recording.start_ns + np.rint(np.append(0, time_s[1:]) * NS).astype(np.int64)
    block = Block(channel, time_ns, np.rint(np.diff(time_s, prepend=time_s[0]) * 1024) / 1.024)
    batch = Batch(recording.end_ns, (block,))
    return replace(recording, channels=(channel,), batches=lambda: iter([batch]))


def scored(data: Path, name: str, change: Change) -> list[Scored]:
    return [
        window._replace(half=number % 2)
        for number, header in enumerate(headers(data, name))
        for window in scored_record(header, change)
    ]


def scored_record(header: Path, change: Change) -> Iterator[Scored]:
    recording = open_recording(header)
    truth = {int(r["end_s"]): float(r["bpm"]) for r in _beside(header, ".rates.csv")}
    truth = truth or reference_rates(read_marks(marks_beside(header)), recording.duration_s)
    rows = vitals(change(recording, header))
    for end_s, true_bpm in truth.items():
        row = rows.get(round(end_s), {})
        error = abs((row.get("resp_rate_bpm") or np.nan) - true_bpm)
        yield Scored(0, error, row.get("resp_confidence") or np.nan)


def error_and_coverage(windows: Sequence[Scored]) -> tuple[float, float]:
    errors = np.array([window.error_bpm for window in windows])
    answered = np.isfinite(errors)
    return float(errors[answered].mean()) if answered.any() else np.nan, float(answered.mean())


def running(records: Sequence[Path], change: Change) -> dict[str, float]:
    """Against a strap that reads low at speed, so that it is a floor more than a reference."""
    found = []
    for header in records:
        rows = vitals(change(open_recording(header), header))
        for given in _beside(header, ".running.csv"):
            rate_bpm = rows.get(int(given["end_s"]), {}).get("resp_rate_bpm") or np.nan
            labels = (given[name] or "nan" for name in ("strap_bpm", "step_alias_bpm", "confirmed"))
            found.append((rate_bpm, *map(float, labels)))
    rate, strap, alias, confirmed = np.array(found).T
    answered, error = np.isfinite(rate), np.abs(rate - strap)
    return {
        "coverage": answered.mean(),
        "too_low": (rate < 0.75 * strap)[answered].mean(),
        "on_step_alias": ((np.abs(rate - alias) < 2) & (error > 0.1 * strap))[answered].mean(),
        "confirmed_coverage": answered[confirmed > 0].mean(),
        "confirmed_mae": error[answered & (confirmed > 0)].mean(),
    }


def treadmill(records: Sequence[Path]) -> tuple[float, float]:
    """The share of windows with a rate, and of those within 2/min of heart rate less cadence."""
    more = ("heart_rate", "heart_summary", "movement")
    rows = [row for header in records for row in vitals(open_recording(header), more).values()]
    columns = ("resp_rate_bpm", "heart_rate_bpm", "cadence_spm")
    rate, heart, cadence = np.array([[row.get(c) or np.nan for c in columns] for row in rows]).T
    off = np.abs(rate - np.abs(heart - cadence))
    return float(np.isfinite(rate).mean()), float((off[np.isfinite(off)] < 2).mean())


CASES: dict[str, tuple[str, Change]] = {
    "Walking, stairs and jogging, in a shirt whose ECG is mostly ruined": (
        "harlab",
        using("ecg", "acc"),
    ),
    "Parked and driving, ECG": ("drivedb", using("ecg")),
    "Seated, wrist PPG and accelerometer": ("wesad", using("ppg", "acc")),
    "Seated, wrist accelerometer alone": ("wesad", using("acc")),
    "At rest, chest accelerometer alone": ("sternum", using("acc")),
    "At 27 breaths and 75 beats a minute, which looks like 48 breaths": ("mirror", using("ppg")),
    "Labelled beats alone, as a strap's intervals": ("capnobase", as_strap),
    "PPG with 2 % of half-second packets lost": ("bidmc", with_lost_packets("ppg")),
}


def _cell(windows: Sequence[Scored]) -> str:
    if not windows:
        return "–"
    error, coverage = error_and_coverage(windows)
    return f"{error:.2f} ({100 * coverage:.0f} %)"


def _honesty(windows: Sequence[Scored]) -> str:
    answered = [window for window in windows if np.isfinite(window.error_bpm)]
    said = np.mean([window.confidence for window in answered])
    return f"{said:.2f} / {np.mean([window.error_bpm <= 2 for window in answered]):.2f}"


def sections(data: Path) -> str:
    rows = []
    for title, (name, change) in CASES.items():
        found = scored(data, name, change)
        halves = ([window for window in found if window.half == half] for half in (0, 1))
        rows.append([title, f"`{name}`", _cell(found), *map(_cell, halves), _honesty(found)])
    runners = headers(data, "runners")
    runs = {
        "All": running(runners, using("ecg")),
        **{f"Half {h}": running(runners[n::2], using("ecg")) for n, h in enumerate("AB")},
        "2 % lost": running(runners, with_lost_packets("ecg")),
    }
    meanings = {
        "coverage": "Running windows with a rate",
        "too_low": "Rates under three quarters of the strap's",
        "on_step_alias": "Rates within 2/min of heart rate less cadence, unless the strap agrees",
        "confirmed_coverage": "Confirmed windows with a rate",
        "confirmed_mae": "Their mean difference from the strap, breaths/min",
    }
    figures = [
        [text, *(f"{run[key]:.3f}" for run in runs.values())] for key, text in meanings.items()
    ]
    answered, on_alias = treadmill(headers(data, "troika"))
    parts = (
        table(["Case", "Set", "Error (coverage)", "Half A", "Half B", "Confidence / true"], rows),
        table(["`runners`, from ECG alone", *runs], figures),
        f"On TROIKA's treadmill, which has no breathing reference, {100 * answered:.0f} % of the "
        f"windows get a rate, and {100 * on_alias:.1f} % of those lie within 2/min of heart rate "
        "less cadence.",
    )
    return "\n\n".join(parts)
