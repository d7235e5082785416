"""A row for each person and archive. docs/reference/summary.md defines each column."""

import logging
import math
import statistics
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from breathline.reporting.completeness import least_complete_share
from breathline.reporting.recovery import AFTER_S
from breathline.reporting.study import BREATHING, CORE, HEART, SPO2, TEMPERATURE, Measure
from breathline.studies import effort
from breathline.studies.rest import calmest_rest
from breathline.studies.visits import Study, Visit
from bus.messages.records import Row
from bus.messages.tables import FOUND
from pipeline.people.listing import People
from storage.archive.layout.parquet import write_parquet
from storage.archive.layout.schema import TIME
from storage.exports.csv_text import CsvWriter
from storage.exports.replacement import replacing, text_target

log = logging.getLogger("breathline.study")

ZONES = tuple(f"zone_{number}_s" for number in range(6))
# Each measure's column for its extreme, and for the share of the time that gave a value.
_MEASURES = {
    HEART: ("peak_heart_rate_bpm", "heart_rate_share"),
    BREATHING: ("peak_resp_rate_bpm", "resp_rate_share"),
    SPO2: ("lowest_spo2_pct", "spo2_share"),
    TEMPERATURE: ("peak_temperature_c", "temperature_share"),
    CORE: ("peak_core_temperature_c", "core_temperature_share"),
}
COLUMNS = (
    *("archive", "date", "subject", "group", "time", "worn_s", "completeness"),
    *("load", "load_share", "grave_alerts", "alerts"),
    *(name for measure, own in _MEASURES.items() for name in (measure.column, *own)),
    *("max_heart_rate_bpm", *ZONES, "too_fast_s", "vigorous_s", "vigorous_share"),
    *("rest_s", "resting_heart_rate_bpm", "resting_heart_rate_share"),
    *("resting_rmssd_ms", "resting_rmssd_share"),
    *(f"recovery_{delay_s}_{end}" for delay_s in AFTER_S for end in ("bpm", "efforts", "share")),
    *("simulated", "incomplete", "age", "listed_resting_heart_rate_bpm"),
    *("grave_alerts_found", "alerts_found"),
)
_TYPES = {
    **dict.fromkeys(("archive", "subject", "group"), pa.string()),
    **dict.fromkeys(("simulated", "incomplete"), pa.bool_()),
    "date": pa.date32(),
    "time": TIME,
}
_MAX_NAMED = 20


def summarize(study: Study) -> list[Row]:
    rows = [row_of(visit, study.people) for visit in study.visits()]
    for note in notes_on(rows):
        log.warning("%s", note)
    return rows


def row_of(visit: Visit, people: People) -> Row:
    row: Row = {"archive": visit.day.label, "subject": visit.name, "group": visit.group}
    if visit.start:
        row |= {"date": visit.start.date(), "time": visit.parts[0].origin_ns}
    shares = [(least_complete_share(part), part.present_s) for part in visit.parts]
    if known := [(share, time_s) for share, time_s in shares if share is not None]:
        row["completeness"] = statistics.fmean(*zip(*known, strict=True))
    row |= {"worn_s": visit.worn_s, "simulated": visit.simulated, "incomplete": visit.incomplete}
    if visit.alerts_known:
        for kind, column in (("alert", "alerts"), (FOUND, "alerts_found")):
            severities = [alert.severity for alert in visit.alerts() if alert.kind == kind]
            row |= {f"grave_{column}": severities.count("grave"), column: len(severities)}
    for measure in _MEASURES:
        row |= _measured(visit, measure)
    row |= _of_effort(visit) | _of_rest(visit)
    row = {name: _rounded(name, value) for name, value in row.items()}
    if person := visit.person:
        row |= {"age": person.age, "listed_resting_heart_rate_bpm": person.resting_heart_rate_bpm}
        row |= {name: person.extras[listed] for listed, name in _extra_columns(people).items()}
    return row


def _rounded(name: str, value: Any) -> Any:
    """A share is rounded down, so that 1 means all."""
    if not isinstance(value, float):
        return value
    is_share = name == "completeness" or name.endswith("_share")
    return math.floor(value * 1000 + 1e-9) / 1000 if is_share else round(value, 2)


def _share(visit: Visit, time_s: float) -> float:
    return min(time_s / visit.worn_s, 1.0) if visit.worn_s > 0 else 0.0


def _measured(visit: Visit, measure: Measure) -> Row:
    """An extreme beyond the measuring range is unknown, and a milder one does not stand in."""
    extreme, share = _MEASURES[measure]
    given, time_s, statuses = [np.empty(0)], 0.0, set[str | None]()
    for series in visit.series(measure):
        sure = np.array([status != "uncalibrated" for status in series.statuses], bool)
        given.append(series.values[sure & np.isfinite(series.values)])
        time_s += len(given[-1]) * series.step_s
        statuses.update(series.statuses)
    row: Row = {share: _share(visit, time_s)}
    if len(values := np.concatenate(given)):
        row[measure.column] = float(np.median(values))
        if ("too_low" if measure is SPO2 else "too_fast") not in statuses:
            row[extreme] = float(values.min() if measure is SPO2 else values.max())
    return row


def _of_effort(visit: Visit) -> Row:
    row: Row = {"max_heart_rate_bpm": visit.max_bpm}
    if hearts := visit.series(HEART):
        row["too_fast_s"] = sum(heart.statuses.count("too_fast") * heart.step_s for heart in hearts)
    if times_s := effort.zones_s(visit):
        row |= dict(zip(ZONES, times_s, strict=True)) | {"load": effort.edwards_load(times_s)}
    if visit.max_bpm:
        row["load_share"] = _share(visit, sum(times_s or ()))
    row["vigorous_s"], row["vigorous_share"] = effort.vigorous(visit)
    efforts = list(effort.falls_of(visit))
    for delay_s in AFTER_S:
        falls = [own[delay_s] for own in efforts if delay_s in own]
        given = [fall for fall in falls if fall is not None]
        row[f"recovery_{delay_s}_efforts"] = len(falls)
        row[f"recovery_{delay_s}_share"] = len(given) / len(falls) if falls else None
        row[f"recovery_{delay_s}_bpm"] = statistics.median(given) if given else None
    return row


def _of_rest(visit: Visit) -> Row:
    if (rest := calmest_rest(visit.parts)) is None:
        return {"rest_s": 0.0}
    return {
        "rest_s": rest.length_s,
        "resting_heart_rate_bpm": rest.heart_rate_bpm,
        "resting_heart_rate_share": rest.heart_share,
        "resting_rmssd_ms": rest.rmssd_ms,
        "resting_rmssd_share": rest.rmssd_share,
    }


def _extra_columns(people: People) -> dict[str, str]:
    """The summary's name for each further column of the list."""
    names: dict[str, str] = {}
    for listed in people.extra_columns:
        name = listed
        while name in COLUMNS or (name != listed and name in people.extra_columns):
            name = f"listed_{name}"
        names[listed] = name
    return names


def repeats_in(rows: Sequence[Row]) -> list[tuple[Row, Row]]:
    """Each row of a recording that another archive has too, as a copy would, and that one's row."""
    longest: dict[tuple[str, int], Row] = {}
    dated = sorted((row for row in rows if row.get("time")), key=lambda row: -row["worn_s"])
    pairs = ((row, longest.setdefault((row["subject"], row["time"]), row)) for row in dated)
    return [(row, other) for row, other in pairs if other is not row]


def notes_on(rows: Sequence[Row]) -> Iterator[str]:
    if unknown := [row["subject"] for row in rows if row["max_heart_rate_bpm"] is None]:
        yield (
            f"Without a maximum heart rate there are no zones and no load: {_few(unknown)}. Give "
            "an age or a maximum in the list of people."
        )
    found = (row for row in rows if row.get("grave_alerts_found"))
    if unheard := [f"{row['subject']} in {row['archive']}" for row in found]:
        yield f"A grave alert was found afterwards, and never sounded: {_few(unheard)}."
    pairs = (sorted(row["archive"] for row in pair) for pair in repeats_in(rows))
    if twice := [" and ".join(pair) for pair in pairs]:
        yield f"These hold the same recordings, as an archive and its copy do: {_few(twice)}."


def _few(names: Iterable[str]) -> str:
    distinct = list(dict.fromkeys(names))
    more = f" and {len(distinct) - _MAX_NAMED} more" if distinct[_MAX_NAMED:] else ""
    return ", ".join(distinct[:_MAX_NAMED]) + more


def as_table(rows: Sequence[Row], people: People) -> pa.Table:
    types = {name: _TYPES.get(name, pa.float64()) for name in COLUMNS}
    for listed, name in _extra_columns(people).items():
        numbers = any(isinstance(person.extras[listed], float) for person in people)
        types[name] = pa.float64() if numbers else pa.string()
    return pa.table({n: pa.array([row.get(n) for row in rows], kind) for n, kind in types.items()})


def write_summary(rows: Sequence[Row], people: People, out: Path | None) -> None:
    if out and out.suffix.lower() == ".parquet":
        with replacing(out) as scratch:
            write_parquet(scratch, [as_table(rows, people)])
    else:
        with text_target(out) as file:
            CsvWriter(file, [*COLUMNS, *_extra_columns(people).values()]).write(rows)
