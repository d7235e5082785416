"""What alert rules watch, drawn from a frame in time order."""

import math
from collections.abc import Container, Iterator
from statistics import median_low
from typing import Any, NamedTuple

import numpy as np

from bus.records import Row
from nodes.body.effort import Effort
from nodes.body.fall import BODY_NOTE, Body
from nodes.body.pulse_watch import PulseWatch
from nodes.body.readings import OVERDUE_SPACINGS
from nodes.frame import TICK_S, Frame

# The status column of each level in `vitals`.
VITALS = {
    "resp_rate_bpm": "resp_status",
    "spo2_pct": "spo2_status",
    "temperature_c": "temperature_status",
    "core_temperature_c": "core_temperature_status",
}
# A clean signal beyond the measuring range is beyond every limit on that side.
_BEYOND = {"too_fast": math.inf, "too_slow": -math.inf, "too_low": -math.inf}
# A pack with readings alone is quiet between them. Until it has shown its spacing, it is given
# the time that the slowest thermometers take.
_FIRST_SPACING_S = 60
_BATTERY_GONE_S = 180  # without a report, in a pack that is heard: devices are asked every minute


class Observation(NamedTuple):
    """A level, or whether a condition holds. None is a withheld value."""

    time_s: float
    measure: str
    value: float | None
    in_effort: bool = False
    gone: bool = False  # what was measured has left the pack, so its alerts end


def observe(
    frame: Frame, after_s: float, state: dict[str, Any], watched: Container[str]
) -> list[Observation]:
    """Everything later than `after_s`. `state` is JSON that carries over from frame to frame."""
    first_s = int(max(frame.start_s, after_s)) + TICK_S
    ticks_s = range(first_s, int(frame.end_s) + 1, TICK_S)
    if not ticks_s:
        return []
    heard = _heard(frame)[-len(ticks_s) :]
    wearer, in_effort = _wearer(frame, ticks_s, state, "fall" in watched)
    levels = [*_from_rows(frame), *_battery(frame, ticks_s, heard, state)]
    found = [
        *wearer,
        *(o._replace(in_effort=math.ceil(o.time_s / TICK_S) * TICK_S in in_effort) for o in levels),
        *_silence(frame, ticks_s, heard, state),
    ]
    return sorted((o for o in found if o.time_s > after_s), key=lambda o: o.time_s)


def _level(row: Row, column: str, status_column: str) -> float | None:
    status = row.get(status_column, "")
    return row.get(column) if status == "ok" else _BEYOND.get(status)


def _from_rows(frame: Frame) -> Iterator[Observation]:
    for row in frame.rows.get("heart", ()):
        rate_bpm = _level(row, "heart_rate_bpm", "heart_status")
        yield Observation(row["window_end_s"], "heart_rate_bpm", rate_bpm)
    for row in frame.rows.get("vitals", ()):
        for column, status_column in VITALS.items():
            yield Observation(row["window_end_s"], column, _level(row, column, status_column))
        # `no_rhythm` is given only to a signal that has passed the SNR check.
        status = row.get("resp_status", "")
        absent = {"no_rhythm": True, "ok": False, "too_fast": False}.get(status)
        if row.get("band_status") == "ok":
            absent = False
        yield Observation(row["window_end_s"], "no_breathing", absent)


def _wearer(
    frame: Frame, ticks_s: range, state: dict[str, Any], falls_alert: bool
) -> tuple[list[Observation], set[int]]:
    """The conditions that take movement and heart together, and the ticks that count as effort."""
    by_second: dict[int, Body] = frame.notes.get(BODY_NOTE, {})
    hearts = {row["window_end_s"]: row for row in frame.rows.get("heart", ())}
    effort = Effort(state.setdefault("effort", {}))
    pulse = PulseWatch(frame, state.setdefault("pulse", {})) if hearts else None
    found, in_effort = [], set()
    for end_s in ticks_s:
        bodies = [by_second[s] for s in range(end_s - TICK_S + 1, end_s + 1) if s in by_second]
        row = hearts.get(end_s, {})
        effort.follow(end_s, bodies, _level(row, "heart_rate_bpm", "heart_status"))
        if effort.is_recent(end_s):
            in_effort.add(end_s)
        fell = bodies[-1].down == "fell" if bodies else None
        collapsed = effort.collapsed(end_s, bodies)
        conditions = {
            "fall": fell,
            "down": bodies[-1].down == "lay" if bodies else None,
            "collapse": None if fell and falls_alert else collapsed,  # one alert for one mishap
        }
        if pulse and row:
            verdicts = pulse.follow(row, bodies, bool(fell or collapsed))
            conditions["no_pulse"], conditions["pulse_unreadable"] = verdicts
        found += [Observation(end_s, *condition) for condition in conditions.items()]
    return found, in_effort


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
            overdue = end_s - state.get("heard_s", 0) > OVERDUE_SPACINGS * usual_s
        yield Observation(end_s, "silence", overdue)


def _battery(
    frame: Frame, ticks_s: range, heard: list[bool], state: dict[str, Any]
) -> Iterator[Observation]:
    """The emptiest of the pack's batteries, after each tick in which one reported or left."""
    reports: dict[int, dict[str, float]] = {}
    for readings in frame.readings_of("battery"):
        for time_s, charge in zip(readings.time_s.tolist(), readings.values.tolist(), strict=True):
            if 0 <= charge <= 100:
                end_s = int(time_s // TICK_S + 1) * TICK_S
                reports.setdefault(end_s, {})[readings.channel.name] = charge
    charges_pct = state.setdefault("batteries_pct", {})
    ages_s = state.setdefault("battery_ages_s", {})
    spacings_s = state.setdefault("battery_spacings_s", {})
    for end_s, alive in zip(ticks_s, heard, strict=True):
        for name, charge in (news := reports.get(end_s, {})).items():
            charges_pct[name], spacings_s[name], ages_s[name] = charge, ages_s.get(name, 0), 0
        left = False
        for name in list(charges_pct) if alive else ():
            ages_s[name] = ages_s.get(name, 0) + TICK_S
            if ages_s[name] > max(_BATTERY_GONE_S, OVERDUE_SPACINGS * spacings_s.get(name, 0)):
                del charges_pct[name]
                left = True
        if news or left:
            lowest_pct = min(charges_pct.values(), default=None)
            yield Observation(end_s, "battery_pct", lowest_pct, gone=lowest_pct is None)
