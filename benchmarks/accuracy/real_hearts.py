"""Alerts, variability and heart rate on hearts that are not regular, and on straps that slip."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from statistics import fmean, median
from typing import NamedTuple

from benchmarks.accuracy.heart import labels_beside, reference_rates
from benchmarks.accuracy.markdown import table
from benchmarks.accuracy.records import headers
from bus.messages.records import Row
from pipeline.graph import GraphPlan
from storage.formats import open_recording

_SETS = ("fibrillation", "alarms", "sports", "mitdb")
_IN_TIME_S, _LATE_S = 45, 4  # after an emergency's start, and after its end
_GROSS_MS, _GROSS_SHARE = 10.0, 0.5
_WRONG_BPM = 10.0


class Run(NamedTuple):
    """One record through the default graph."""

    header: Path
    hours: float
    vitals: dict[int, Row]  # by the window's end
    rates_bpm: dict[int, float]  # of the windows that the reference has
    grave: list[tuple[str, float, float]]  # rule, and when it was raised and cleared


def _run(header: Path) -> Run:
    recording, rows = open_recording(header), dict[str, list[Row]]()
    for frame in GraphPlan.of_method().run(header.stem, recording.batches()):
        for name in ("vitals", "heart", "events"):
            rows.setdefault(name, []).extend(frame.rows.get(name, ()))
    alerts = [e for e in rows["events"] if e["kind"] == "alert" and e["severity"] == "grave"]
    cleared_s = {e["key"]: e["time_s"] for e in alerts if e["state"] == "cleared"}
    grave = [
        (e["key"].rpartition("-")[0], e["time_s"], cleared_s.get(e["key"], math.inf))
        for e in alerts
        if e["state"] == "raised"
    ]
    rated = rows["vitals" if header.parent.name == "sports" else "heart"]
    rates_bpm = {
        round(r["window_end_s"]): r["heart_rate_bpm"] for r in rated if r["heart_rate_bpm"]
    }
    vitals = {round(row["window_end_s"]): row for row in rows["vitals"]}
    return Run(header, recording.duration_s / 3600, vitals, rates_bpm, grave)


def _delays_s(run: Run) -> Iterator[float | None]:
    """For each emergency, until a grave alert on the heart stood; None if none did in time."""
    for label in labels_beside(run.header, "emergencies"):
        start_s, end_s = float(label["start_s"]), float(label["end_s"])
        delays_s = [
            max(raised_s - start_s, 0)
            for rule, raised_s, cleared_s in run.grave
            if raised_s <= min(start_s + _IN_TIME_S, end_s + _LATE_S) and cleared_s > start_s
            if "breath" not in rule and "resp" not in rule
        ]
        yield min(delays_s, default=None)


def _alerts(runs: Sequence[Run]) -> list[str]:
    delays_s = [delay_s for run in runs for delay_s in _delays_s(run)]
    caught_s = [delay_s for delay_s in delays_s if delay_s is not None]
    calm = [run for run in runs if not run.header.with_suffix(".emergencies.csv").exists()]
    false = Counter(rule for run in calm for rule, _, _ in run.grave)
    return [
        f"{len(caught_s)} of {len(delays_s)}" if delays_s else "",
        f"{median(caught_s):.0f}" if caught_s else "",
        f"{sum(run.hours for run in calm):.1f}" if calm else "",
        (", ".join(f"{n} `{rule}`" for rule, n in false.items()) or "0") if calm else "",
    ]


def _variability(runs: Sequence[Run], rhythm: str) -> list[str]:
    given, gross = [], []
    for run in runs:
        for label in labels_beside(run.header, "variability"):
            if label["rhythm"] == rhythm:
                ours = run.vitals.get(int(label["end_s"]), {}).get("rmssd_ms")
                given.append(ours is not None)
                if ours is not None and label["rmssd_ms"]:
                    true = float(label["rmssd_ms"])
                    gross.append(abs(ours - true) > max(_GROSS_MS, _GROSS_SHARE * true))
    return [str(len(given)), f"{fmean(given):.3f}", f"{fmean(gross):.3f}" if gross else ""]


def _rates(runs: Sequence[Run]) -> list[str]:
    references = [(run, reference_rates(run.header)) for run in runs]
    errors = [
        abs(run.rates_bpm[end_s] - bpm)
        for run, reference in references
        for end_s, bpm in reference.items()
        if end_s in run.rates_bpm
    ]
    coverage = len(errors) / sum(len(reference) for _, reference in references)
    wrong = fmean(error > _WRONG_BPM for error in errors)
    return [f"{coverage:.3f}", f"{fmean(errors):.2f}", f"{wrong:.3f}"]


def sections(data: Path) -> str:
    paths = {name: headers(data, name) for name in _SETS}
    halves = {
        (name, half): [_run(header) for header in paths[name][first::2]]
        for name in _SETS
        for first, half in enumerate(("first", "second"))
    }
    alerts = table(
        ("Set", "Half", "Emergencies caught", "Median delay, s", "Other hours", "False alerts"),
        ((*key, *_alerts(runs)) for key, runs in halves.items()),
    )
    variability = table(
        ("Rhythm", "Half", "Windows", "Given", "Grossly wrong"),
        (
            (rhythm, half, *_variability(runs, rhythm))
            for rhythm in ("normal", "ectopy", "fibrillation")
            for (name, half), runs in halves.items()
            if name == "mitdb"
        ),
    )
    rates = table(
        ("Set", "Half", "Coverage", "Mean absolute error, bpm", f"Over {_WRONG_BPM:g} bpm off"),
        ((*key, *_rates(runs)) for key, runs in halves.items() if key[0] in ("sports", "mitdb")),
    )
    return f"""### Emergencies and false alerts

An emergency is caught if a grave alert on the heart stands at some time in its first \
{_IN_TIME_S} s. Every grave
alert is false in a record with no labelled emergency or true alarm. None of these sets has an \
accelerometer.

{alerts}

### Variability among extra beats

RMSSD on MIT-BIH, against that of the beats that its cardiologists marked as normal. Grossly wrong \
is over {_GROSS_MS:g} ms
and over {100 * _GROSS_SHARE:g} % off. In atrial `fibrillation`, none should be given.

{variability}

### Heart rate in sport and in arrhythmia

`sports` is scored on 30-s windows against the strap's own rate, where that is 120 or more. The \
strap is itself wrong at
times. MIT-BIH is scored on 8-s windows against its marked beats.

{rates}"""
