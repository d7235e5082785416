"""What alert rules watch, drawn from a frame in time order."""

from collections.abc import Iterator
from statistics import median_low
from typing import Any, NamedTuple

import numpy as np

from bus.records import Row
from nodes.frame import TICK_S, Frame

_VITALS = {
    "resp_rate_bpm": "resp_status",
    "spo2_pct": "spo2_status",
    "temperature_c": "temperature_status",
}
# A pack with readings alone is quiet between them. It is overdue after this many of its usual
# spacings, and until it has shown one, after the time that the slowest thermometers take.
_OVERDUE_SPACINGS = 2
_FIRST_SPACING_S = 60


class Observation(NamedTuple):
    """A level, or whether a condition holds. None is a withheld value."""

    time_s: float
    measure: str
    value: float | None


def observe(frame: Frame, after_s: float, state: dict[str, Any]) -> list[Observation]:
    """Everything later than `after_s`. `state` is JSON that carries over from frame to frame."""
    first_s = int(max(frame.start_s, after_s)) + TICK_S
    ticks_s = range(first_s, int(frame.end_s) + 1, TICK_S)
    if not ticks_s:
        return []
    heard = _heard(frame)[-len(ticks_s) :]
    found = [
        *_from_rows(frame),
        *_silence(frame, ticks_s, heard, state),
        *_falls(frame, ticks_s, heard, state),
        *_battery(frame, ticks_s, state),
    ]
    return sorted((o for o in found if o.time_s > after_s), key=lambda o: o.time_s)


def _trusted(row: Row, column: str, status_column: str) -> float | None:
    return row.get(column) if row.get(status_column) == "ok" else None


def _from_rows(frame: Frame) -> Iterator[Observation]:
    for row in frame.rows.get("heart", ()):
        rate_bpm = _trusted(row, "heart_rate_bpm", "heart_status")
        yield Observation(row["window_end_s"], "heart_rate_bpm", rate_bpm)
    for row in frame.rows.get("vitals", ()):
        for column, status_column in _VITALS.items():
            yield Observation(row["window_end_s"], column, _trusted(row, column, status_column))
        # `no_rhythm` is given only to a signal that has passed the SNR check.
        absent = {"no_rhythm": True, "ok": False}.get(row.get("resp_status", ""))
        if row.get("band_status") == "ok":
            absent = False
        yield Observation(row["window_end_s"], "no_breathing", absent)


def _heard(frame: Frame) -> list[bool]:
    """For each tick, whether any channel but the battery has a sample in it."""
    count = round((frame.end_s - frame.start_s) / TICK_S)
    heard = np.zeros(count, dtype=bool)
    for signal in frame.raw.values():
        present = np.isfinite(signal.values)
        if signal.rate_hz >= 1 and present.all():
            return [True] * count
        time_s = (signal.index + np.flatnonzero(present) + 1e-6) / signal.rate_hz
        heard[((time_s - frame.start_s) // TICK_S).astype(int)] = True
    for readings in frame.readings.values():
        if readings.channel.kind != "battery":
            heard[((readings.time_s - frame.start_s) // TICK_S).astype(int)] = True
    return list(heard.tolist())


def _silence(
    frame: Frame, ticks_s: range, heard: list[bool], state: dict[str, Any]
) -> Iterator[Observation]:
    if any(signal.rate_hz >= 1 for signal in frame.raw.values()):
        state["streams"] = True
    spacings_s = state.setdefault("spacings_s", [])
    for end_s, alive in zip(ticks_s, heard, strict=True):
        if alive:
            if "heard_s" in state:
                spacings_s[:] = [*spacings_s[-4:], end_s - state["heard_s"]]
            state["heard_s"] = end_s
        overdue = not alive
        if overdue and not state.get("streams"):
            usual_s = median_low(spacings_s or [_FIRST_SPACING_S])
            overdue = end_s - state.get("heard_s", 0) > _OVERDUE_SPACINGS * usual_s
        yield Observation(end_s, "silence", overdue)


def _falls(
    frame: Frame, ticks_s: range, heard: list[bool], state: dict[str, Any]
) -> Iterator[Observation]:
    events = [
        row
        for row in frame.rows.get("events", ())
        if row["kind"] == "fall" and row["time_s"] > ticks_s[0] - TICK_S
    ]
    if not events and "lying" not in state:
        return
    for end_s, alive in zip(ticks_s, heard, strict=True):
        while events and events[0]["time_s"] <= end_s:
            event = events.pop(0)
            how = "down" if event.get("key", "").startswith("lay") else "fall"
            state["lying"] = None if event.get("state") == "end" else how
        if "lying" in state:
            for measure in ("fall", "down"):
                yield Observation(end_s, measure, state["lying"] == measure if alive else None)


def _battery(frame: Frame, ticks_s: range, state: dict[str, Any]) -> Iterator[Observation]:
    """The emptiest of the pack's batteries, at the end of each tick in which one reported."""
    reports = sorted(
        (time_s, readings.channel.name, charge_pct)
        for readings in frame.readings_of("battery")
        for time_s, charge_pct in zip(
            readings.time_s.tolist(), readings.values.tolist(), strict=True
        )
        if time_s >= ticks_s[0] - TICK_S and 0 <= charge_pct <= 100
    )
    for time_s, name, charge_pct in reports:
        charges_pct = state.setdefault("batteries_pct", {})
        charges_pct[name] = charge_pct
        yield Observation((time_s // TICK_S + 1) * TICK_S, "battery_pct", min(charges_pct.values()))
