"""The result tables and their columns. A node may add columns of its own to any row.

In a row in memory, `time` is UTC nanoseconds and an empty value is None or absent.
"""

from typing import Literal

ColumnType = Literal["text", "time", "number", "bytes"]

_WINDOW: dict[str, ColumnType] = {
    "subject": "text",
    "time": "time",
    "window_start_s": "number",
    "window_end_s": "number",
}

TABLES: dict[str, dict[str, ColumnType]] = {
    "vitals": {
        **_WINDOW,
        "resp_rate_bpm": "number",
        "resp_status": "text",
        "resp_confidence": "number",
        "resp_source": "text",
        "snr_db": "number",
        "heart_rate_bpm": "number",
        "heart_status": "text",
        "heart_source": "text",
        "band_rate_bpm": "number",
        "band_status": "text",
        "rmssd_ms": "number",
        "sdnn_ms": "number",
        "interval_cv": "number",
        "hrv_status": "text",
        "hrv_source": "text",
        "spo2_pct": "number",
        "spo2_status": "text",
        "spo2_source": "text",
        "spo2_ratio": "number",
        "perfusion_pct": "number",
        "temperature_c": "number",
        "temperature_status": "text",
        "core_temperature_c": "number",
        "core_temperature_status": "text",
        "posture": "text",
        "posture_status": "text",
        "activity_g": "number",
        "activity": "text",
        "cadence_spm": "number",
        "cadence_status": "text",
    },
    "heart": {
        **_WINDOW,
        "heart_rate_bpm": "number",
        "heart_status": "text",
        "heart_source": "text",
        "heart_confidence": "number",
        "ecg_state": "text",
        "ppg_state": "text",
    },
    "beats": {
        "subject": "text",
        "time": "time",
        "time_s": "number",
        "source": "text",
        "interval_ms": "number",
        "beat_status": "text",
        "beat_mark": "text",
    },
    "events": {
        "subject": "text",
        "time": "time",
        "time_s": "number",
        "kind": "text",
        "text": "text",
        "key": "text",
        "state": "text",
        "duration_s": "number",
        "value": "number",
        "severity": "text",
    },
    "packets": {
        "subject": "text",
        "time": "time",
        "device": "text",
        "source": "text",
        "data": "bytes",
        "error": "text",
    },
}

# Once gaps have been filled from a device's memory, the rows that new results displaced are in a
# table with this before its name. Events of the kind FILL say which spans those were. An alert
# that only the late samples show is of the kind FOUND, and the text of any such event says so.
SHOWN = "shown_"
FILL, FOUND = "fill", "found"
AFTERWARDS = "Found afterwards: "

# Events that the graph derives from the signals; a replay computes them afresh.
DERIVED_EVENTS = frozenset({"alert", "fall", "error", FOUND})

REASONS = {
    "gap": "samples are missing",
    "no_signal": "no signal",
    "motion": "moving too much",
    "low_snr": "signal too noisy",
    "no_rhythm": "no clear rhythm",
    "irregular": "heartbeat too irregular",
    "too_fast": "faster than can be measured",
    "too_slow": "slower than can be measured",
    "too_low": "lower than can be measured",
    "uncalibrated": "not calibrated",
    "error": "analysis failed",
}
