"""What alert rules watch, drawn from a frame as a series for each measure."""

import math
from collections.abc import Container, Iterator, Sequence
from statistics import median_low
from typing import Any, NamedTuple

import numpy as np

from bus.messages.records import Row
from nodes.alerts.pulse_watch import PulseMemory, PulseWatch, Verdicts
from nodes.body.readings import OVERDUE_SPACINGS
from nodes.frame import TICK_S, Frame
from nodes.movement.exertion import Effort, Motion
from nodes.movement.fall import BODY_NOTE, Body
from nodes.signals.holes import has_nan

# The status column of each level in `vitals`.
VITALS = {
    "resp_rate_bpm": "resp_status",
    "spo2_pct": "spo2_status",
    "temperature_c": "temperature_status",
    "core_temperature_c": "core_temperature_status",
}
# A clean signal beyond the measuring range is beyond every limit on that side.
_BEYOND = {"too_fast": math.inf, "too_slow": -math.inf, "too_low": -math.inf}
# `no_rhythm` is given only to a signal that has passed the SNR check.
_NO_BREATHING = {"no_rhythm": True, "ok": False, "too_fast": False}
_OF_WEARER = ("fall", "down", "collapse", *Verdicts._fields)
_NO_VERDICTS = Verdicts()
# Nobody keeps up such a heart rate or such movement without breathing: there the rhythm is hidden.
_BREATHLESS_BPM, _BREATHLESS_ACTIVITIES = 140.0, ("moderate", "vigorous")
# A second witness of a stopped breath: a lower SpO2 or heart rate, or a wearer who is down.
_WITNESS_PCT, _WITNESS_BPM = 93.0, 40.0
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
    alone: bool = False  # a condition that holds, with no second witness


class Series(NamedTuple):
    """What one measure was in a frame. Most show nothing amiss, and are never looked at closely."""

    measure: str
    times_s: Sequence[float]
    values: Sequence[float | None]
    effort_s: Container[int] = ()  # the ends of the ticks that count as effort
    none_is_gone: bool = False
    alone_s: Container[float] = ()  # when a condition has no second witness

    def observations(self) -> Iterator[Observation]:
        for time_s, value in zip(self.times_s, self.values, strict=True):
            in_effort = math.ceil(time_s / TICK_S) * TICK_S in self.effort_s
            gone = self.none_is_gone and value is None
            yield Observation(time_s, self.measure, value, in_effort, gone, time_s in self.alone_s)


def observe(
    frame: Frame, after_s: float, state: dict[str, Any], watched: Container[str]
) -> list[Series]:
    """`state` is JSON that carries over from frame to frame, and knows all up to `after_s`."""
    first_s = int(max(frame.start_s, after_s)) + TICK_S
    ticks_s = range(first_s, int(frame.end_s) + 1, TICK_S)
    if not ticks_s:
        return []
    heard = _heard(frame)[-len(ticks_s) :]
    hearts = {row["window_end_s"]: row for row in frame.rows.get("heart", ())}
    rates_bpm = {s: _level(row, "heart_rate_bpm", "heart_status") for s, row in hearts.items()}
    found, effort_s = _wearer(frame, ticks_s, heard, hearts, rates_bpm, state, watched)
    found.append(Series("heart_rate_bpm", [*rates_bpm], [*rates_bpm.values()], effort_s))
    if rows := frame.rows.get("vitals"):
        for column, status in VITALS.items():
            levels = [_level(row, column, status) for row in rows]
            found.append(Series(column, [row["window_end_s"] for row in rows], levels, effort_s))
        found.append(_no_breathing(rows, frame.notes.get(BODY_NOTE, {})))
    if charges := _battery(frame, ticks_s, heard, state):
        found.append(Series("battery_pct", [*charges], [*charges.values()], effort_s, True))
    found.append(Series("silence", ticks_s, _silence(frame, ticks_s, heard, state)))
    return found


def _level(row: Row, column: str, status_column: str) -> float | None:
    status = row.get(status_column, "")
    return row.get(column) if status == "ok" else _BEYOND.get(status)


def _no_breathing(rows: list[Row], bodies: dict[int, Body]) -> Series:
    absent, alone_s = [], set()
    for row in rows:
        end_s, banded = row["window_end_s"], row.get("band_status")
        none = False if banded == "ok" else _NO_BREATHING.get(row.get("resp_status", ""))
        if none:
            heart_bpm = _level(row, "heart_rate_bpm", "heart_status")
            spo2_pct = _level(row, "spo2_pct", "spo2_status")
            down = (body := bodies.get(math.floor(end_s))) and body.down
            witnessed = (
                down
                or banded == "no_rhythm"
                or (spo2_pct is not None and spo2_pct < _WITNESS_PCT)
                or (heart_bpm is not None and heart_bpm < _WITNESS_BPM)
            )
            racing = (heart_bpm or 0) >= _BREATHLESS_BPM
            if not witnessed:
                alone_s.add(end_s)
                none = None if racing or row.get("activity") in _BREATHLESS_ACTIVITIES else none
        absent.append(none)
    return Series("no_breathing", [row["window_end_s"] for row in rows], absent, alone_s=alone_s)


def _wearer(
    frame: Frame,
    ticks_s: range,
    heard: list[bool],
    hearts: dict[float, Row],
    rates_bpm: dict[float, float | None],
    state: dict[str, Any],
    watched: Container[str],
) -> tuple[list[Series], set[int]]:
    """The conditions that take movement and heart together, and the ticks that count as effort."""
    by_second: dict[int, Body] = frame.notes.get(BODY_NOTE, {})
    effort = Effort(state.setdefault("effort", {}))
    memory = PulseMemory.of(state.get("pulse", {}))
    pulse = PulseWatch(frame, memory, effort, "fibrillation" in watched) if hearts else None
    verdicts, effort_s = [], set()
    for end_s, alive in zip(ticks_s, heard, strict=True):
        motion = fell = lay = collapsed = None
        of_pulse = _NO_VERDICTS
        if by_second:
            bodies = [by_second[s] for s in range(end_s - TICK_S + 1, end_s + 1) if s in by_second]
            motion = Motion.of(bodies) if bodies else None
        effort.follow(end_s, motion, rates_bpm.get(end_s))
        if effort.is_recent(end_s):
            effort_s.add(end_s)
        if motion:
            fell, lay = motion.last.down == "fell", motion.last.down == "lay"
            collapsed = effort.collapsed(end_s, motion)
        if pulse and (row := hearts.get(end_s)):
            of_pulse = pulse.follow(row, motion, alive, bool(fell or collapsed))
        if fell and "fall" in watched:
            collapsed = None  # one alert for one mishap
        verdicts.append((fell, lay, collapsed, *of_pulse))
    if pulse:
        state["pulse"] = memory.stored()
    by_measure = zip(_OF_WEARER, zip(*verdicts, strict=True), strict=True)
    return [Series(measure, ticks_s, values) for measure, values in by_measure], effort_s


def _heard(frame: Frame) -> list[bool]:
    """For each tick, whether any channel but the battery has a sample in it."""
    count = round((frame.end_s - frame.start_s) / TICK_S)
    for signal in frame.raw.values():
        if signal.rate_hz >= 1 and not has_nan(signal.values):
            return [True] * count
    heard = np.zeros(count, dtype=bool)
    for signal in frame.raw.values():
        present = np.isfinite(signal.values)
        time_s = (signal.index + np.flatnonzero(present) + 1e-6) / signal.rate_hz
        heard[((time_s - frame.start_s) // TICK_S).astype(int)] = True
    for readings in frame.readings.values():
        if readings.channel.kind != "battery":
            heard[((readings.time_s - frame.start_s) // TICK_S).astype(int)] = True
    return list(heard.tolist())


def _silence(frame: Frame, ticks_s: range, heard: list[bool], state: dict[str, Any]) -> list[bool]:
    """For each tick, whether the pack is overdue."""
    if state.get("streams") or any(signal.rate_hz >= 1 for signal in frame.raw.values()):
        state["streams"] = True
        return [not alive for alive in heard]
    spacings_s, overdue = state.setdefault("spacings_s", []), []
    for end_s, alive in zip(ticks_s, heard, strict=True):
        if alive:
            if "heard_s" in state:
                spacings_s[:] = [*spacings_s[-4:], end_s - state["heard_s"]]
            state["heard_s"] = end_s
        usual_s = median_low(spacings_s or [_FIRST_SPACING_S])
        overdue.append(end_s - state.get("heard_s", 0) > OVERDUE_SPACINGS * usual_s)
    return overdue


def _battery(
    frame: Frame, ticks_s: range, heard: list[bool], state: dict[str, Any]
) -> dict[int, float | None]:
    """The emptiest of the pack's batteries, after each tick in which one reported or left."""
    reports: dict[int, dict[str, float]] = {}
    for readings in frame.readings_of("battery"):
        for time_s, charge in zip(readings.time_s.tolist(), readings.values.tolist(), strict=True):
            if 0 <= charge <= 100:
                end_s = int(time_s // TICK_S + 1) * TICK_S
                reports.setdefault(end_s, {})[readings.channel.name] = charge
    charges_pct = state.setdefault("batteries_pct", {})
    lowest_pct: dict[int, float | None] = {}
    if not reports and not charges_pct:
        return lowest_pct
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
            lowest_pct[end_s] = min(charges_pct.values(), default=None)
    return lowest_pct
