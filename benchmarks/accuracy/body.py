"""SpO2, falls and false alerts on real recordings."""

from pathlib import Path

import numpy as np

from benchmarks.accuracy.markdown import table
from benchmarks.accuracy.records import headers
from bus.messages.records import SEVERITIES, Channel, Row
from pipeline.graph import GraphPlan
from storage.formats import open_recording
from storage.recording import Recording

_HEALTHY = ("runners", "harlab", "wesad", "drivedb", "marsh", "troika", "bami1")
_PATIENTS = ("bidmc", "capnobase")
_OXIMETER_HZ = 100


def sections(data: Path) -> dict[str, str]:
    return {"body": "\n\n".join(part(data) for part in (_oximetry, _falls, _alerts))}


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


def _falls(data: Path) -> str:
    alerted = {
        path.stem: any(row["key"].startswith("fall-") for row in _raised(open_recording(path)))
        for path in headers(data, "umafall")
    }
    people = sorted({name.partition("_")[0] for name in alerted})
    lines = []
    for label, group in ("All", people), ("One half", people[::2]), ("Other half", people[1::2]):
        own = {name: hit for name, hit in alerted.items() if name.partition("_")[0] in group}
        kinds = ([hit for name, hit in own.items() if kind in name] for kind in ("_fall_", "_adl_"))
        lines.append((label, len(group), *(f"{sum(hits)} of {len(hits)}" for hits in kinds)))
    return (
        "### Falls\n\n"
        "UMAFall's acted falls and daily movements, from a chest accelerometer at 20 Hz. The "
        "limits were chosen with all these people in view, so neither half is held out.\n\n"
        + table(("People", "Number", "Falls that alert", "Daily movements that alert"), lines)
    )


def _raised(recording: Recording) -> list[Row]:
    rows = _rows(recording, "events")
    return [row for row in rows if row["kind"] == "alert" and row["state"] == "raised"]


def _alerts(data: Path) -> str:
    lines, healthy_h, healthy_grave = [], 0.0, 0
    for name in (*_HEALTHY, *_PATIENTS):
        hours = 0.0
        listed: dict[str, dict[str, list[str]]] = {severity: {} for severity in SEVERITIES}
        for path in headers(data, name):
            recording = open_recording(path)
            hours += recording.duration_s / 3600
            for row in _raised(recording):
                places = listed[row["severity"]].setdefault(row["key"].rpartition("-")[0], [])
                places.append(f"{path.stem} {row['time_s']:.0f}")
        if name in _HEALTHY:
            healthy_h += hours
            healthy_grave += sum(map(len, listed["grave"].values()))
        cells = (
            "; ".join(f"`{rule}`: {', '.join(places)}" for rule, places in listed[severity].items())
            for severity in reversed(SEVERITIES)
        )
        lines.append((name + " (patients)" * (name in _PATIENTS), f"{hours:.1f}", *cells))
    return (
        "### Alerts on real recordings\n\n"
        "Every alert of the default graph and rules on all channels, by record and second. "
        f"Grave alerts in the {healthy_h:.1f} hours of healthy people: **{healthy_grave}**. "
        "The rules were tuned on these recordings, which hold no emergency.\n\n"
        + table(("Set", "Hours", "Grave", "Warnings", "Notices"), lines)
    )
