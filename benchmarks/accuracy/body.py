"""SpO2, falls and false alerts on real recordings."""

from collections import Counter
from pathlib import Path

import numpy as np

from benchmarks.accuracy.markdown import table
from bus.records import Channel, Row
from pipeline.graph import GraphPlan
from storage.formats import open_recording
from storage.recording import Recording

_SETS = ("bidmc", "capnobase", "marsh", "troika", "bami1")
_OXIMETER_HZ = 100


def sections(data: Path) -> dict[str, str]:
    return {"body": f"{_oximetry(data)}\n\n{_events(data)}"}


def _rows(recording: Recording, name: str) -> list[Row]:
    frames = GraphPlan.of_method().run(recording.subject, recording.batches())
    return [row for frame in frames for row in frame.rows.get(name, [])]


def _oximetry(data: Path) -> str:
    file = np.genfromtxt(data / "exports/csv/ppg_smartcare.csv", delimiter=",", names=True)
    light = {
        Channel("ppg_red", "ppg", _OXIMETER_HZ): file["RED_ADC"],
        Channel("ppg_ir", "ppg", _OXIMETER_HZ): file["IR_ADC"],
    }
    rows = _rows(Recording.of_arrays("oximeter", light), "vitals")
    answered = [row for row in rows if row["spo2_pct"]]
    ends = [round(row["window_end_s"] * _OXIMETER_HZ) for row in answered]
    lines = []
    for name, column, reference in (
        ("SpO2, uncalibrated", "spo2_pct", "SPO2_PCT"),
        ("Perfusion index", "perfusion_pct", "PERFUSION_INDEX"),
    ):
        theirs = [np.median(file[reference][end - 10 * _OXIMETER_HZ : end]) for end in ends]
        errors = np.array([row[column] for row in answered]) - theirs
        span = f"{min(theirs):.1f}-{max(theirs):.1f}"
        share = f"{len(answered)} of {len(rows)}"
        lines.append((name, span, share, f"{errors.mean():+.2f}", f"{errors.std():.2f}"))
    return (
        "### SpO2 from red and infrared\n\n"
        "One ten-minute oximeter recording (`ppg_smartcare.csv`), against the median of that "
        "device's own output over the same 10 s, in percentage points.\n\n"
        + table(("Measure", "Device's range", "Windows answered", "Bias", "SD"), lines)
    )


def _events(data: Path) -> str:
    lines = []
    for name in _SETS:
        hours, counts = 0.0, Counter[str]()
        for path in sorted((data / name).glob("*.hea")):
            recording = open_recording(path).using(("ppg", "ecg", "acc"))
            hours += recording.duration_s / 3600
            for row in _rows(recording, "events"):
                if row.get("state") in ("raised", "start"):
                    counts[row["key"].rpartition("-")[0]] += 1
        falls = [counts.pop(key, 0) for key in ("fell", "lay")]
        moving = any(channel.kind == "acc" for channel in recording.channels)
        alerts = ", ".join(f"{count} `{rule}`" for rule, count in sorted(counts.items()))
        lines.append((name, f"{hours:.1f}", *(falls if moving else ("", "")), alerts or "none"))
    return (
        "### Falls and alerts on real recordings\n\n"
        "The default graph and rules on PPG, ECG and accelerometer. The treadmill sets hold no "
        "falls; their sensors are on the wrist, with the mounting left to `learn`.\n\n"
        + table(("Set", "Hours", "Falls", "Going down", "Alerts raised"), lines)
    )
