"""The `alerts` node."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from pydantic import Field

from bus.plumbing.options import Options
from nodes.alerts.observations import VITALS, Observation, Series, observe
from nodes.alerts.pulse_watch import Verdicts
from nodes.alerts.rules import (
    ASSUMED_MAX_BPM,
    CONDITIONS,
    LEVELS,
    AlertRule,
    default_severity,
    rules_for,
)
from nodes.core import Core
from nodes.frame import TICK_S, Frame

MAXIMUM = "max_heart_rate"  # the key of its roster event, and its place in the memo

# Withheld values pause a hold, since hard exercise withholds many. After this long without a
# value, what was seen before no longer counts.
_FORGET_S = 60.0
# What gives each measure: a node of this class, or one with this status column.
_SOURCES = {
    **VITALS,
    "core_temperature_c": "temperature_status",
    "no_breathing": "resp_status",
    **dict.fromkeys(("heart_rate_bpm", *Verdicts._fields), "HeartRate"),
    **dict.fromkeys(("fall", "collapse", "down"), "Fall"),
}


class AlertsSettings(Options):
    rules: tuple[AlertRule, ...] = Field(
        (), description="Changes and additions to the default rules: the `[[alert]]` tables"
    )


class Alerts(Core[AlertsSettings]):
    """Adds `alert` events, `raised` and then `cleared`, from the results of the nodes before it.

    A withheld value neither raises nor clears an alert. See docs/reference/alert-rules.md.
    """

    Settings = AlertsSettings
    _unmeasured: frozenset[str] = frozenset()

    def start(self) -> None:
        self._rules: dict[str, list[AlertRule]] | None = None  # by measure
        self._max_bpm: float | None = None  # that they were made for

    def comes_after(self, cores: Sequence[Core[Any]]) -> None:
        """Say which nodes run before it, so that it can close alerts that none of them feeds."""
        given = {name for core in cores for name in (type(core).__name__, core.status_column)}
        self._unmeasured = frozenset(m for m, source in _SOURCES.items() if source not in given)

    def __call__(self, frame: Frame) -> None:
        # All state is in the memo, so that an alert keeps its key when the recorder restarts.
        memo = frame.memo.setdefault("alerts", {"until_s": 0, "open": {}, "holds": {}, "seen": {}})
        if frame.end_s <= memo["until_s"]:
            return
        if self._rules is None or self._max_bpm != frame.memo.get(MAXIMUM):
            self._rules, self._max_bpm = {}, frame.memo.get(MAXIMUM)
            for rule in rules_for(frame.subject, self.settings.rules):
                self._rules.setdefault(rule.measure, []).append(rule.in_units(self._max_bpm))
            self._close_orphans(frame, max(frame.start_s, memo["until_s"]) + TICK_S)
        found: list[Observation] = []
        for series in observe(frame, memo["until_s"], memo["seen"], self._rules):
            for rule in self._rules.get(series.measure, ()):
                if rule.name in memo["open"] or rule.name in memo["holds"] or _stirs(rule, series):
                    found += (o for o in series.observations() if o.time_s > memo["until_s"])
                    break
        for observation in sorted(found, key=lambda o: o.time_s):
            for rule in self._rules[observation.measure]:
                _follow(frame, rule, observation, memo)
        memo["until_s"] = frame.end_s

    def _close_orphans(self, frame: Frame, at_s: float) -> None:
        """Close the alerts that nothing could clear, since the settings changed in a restart."""
        memo = frame.memo["alerts"]
        in_force = {rule.name: rule for rules in (self._rules or {}).values() for rule in rules}
        for name in sorted(memo["open"]):
            rule, raised_as = in_force.get(name), memo.get("raised_as", {}).get(name, {})
            if rule is None:
                _close(frame, at_s, name, f"Rule {name} is switched off")
            elif raised_as.get("measure", rule.measure) != rule.measure:
                _close(frame, at_s, name, f"Rule {name} now watches something else")
            elif rule.measure in self._unmeasured:
                _close(frame, at_s, name, f"No node measures what rule {name} watches")
        for name in memo["holds"].keys() - in_force.keys():
            del memo["holds"][name]


def open_alert_keys(memo: Mapping[str, Any]) -> set[str]:
    """The keys of the alerts that the graph with this memo has raised and not cleared."""
    return set(memo.get("alerts", {}).get("open", {}).values())


def close_alerts(frame: Frame, text: str) -> None:
    """Clear every open alert at the frame's start, as when its subject is no longer watched."""
    for name in sorted(frame.memo.get("alerts", {}).get("open", ())):
        _close(frame, frame.start_s, name, text)


def _close(frame: Frame, at_s: float, name: str, text: str, value: float | None = None) -> None:
    memo = frame.memo["alerts"]
    key, raised_as = memo["open"][name], memo.get("raised_as", {}).get(name, {})
    severity = raised_as.get("severity") or default_severity(key)
    frame.add_event(
        float(at_s), "alert", text, key=key, state="cleared", value=value, severity=severity
    )
    for table in ("open", "holds", "raised_as"):
        memo.get(table, {}).pop(name, None)


def _stirs(rule: AlertRule, series: Series) -> bool:
    """Whether any value is beyond either limit of the rule. If not, none can begin a hold."""
    if rule.measure in CONDITIONS:
        return any(series.values)
    above, in_effort = rule.above is not None, rule.in_effort
    limit = (rule.above if above else rule.below) or 0.0
    if in_effort is not None:
        limit = min(limit, in_effort) if above else max(limit, in_effort)
    for value in series.values:
        if value is not None and (value > limit if above else value < limit):
            return True
    return False


def _follow(frame: Frame, rule: AlertRule, seen: Observation, memo: dict[str, Any]) -> None:
    holds, raised = memo["holds"], rule.name in memo["open"]
    if seen.gone and raised:
        _close(frame, seen.time_s, rule.name, f"{LEVELS[rule.measure][0]} is no longer reported")
    elif seen.value is None:
        if hold := holds.get(rule.name):
            hold.update(paused=True, paused_s=seen.time_s)
    elif _is_alarming(rule, seen, seen.value, raised) == raised:
        holds.pop(rule.name, None)
        if raised and rule.unwitnessed and not seen.alone:
            _bear_out(frame, rule, seen, seen.value)
    elif (held_s := _held_s(holds.get(rule.name), seen.time_s)) < (
        rule.clear_s if raised else rule.hold_s
    ):
        holds[rule.name] = {"held_s": held_s, "at_s": seen.time_s, "paused": False}
    else:
        _turn(frame, rule, seen, seen.value, raised)


def _bear_out(frame: Frame, rule: AlertRule, seen: Observation, value: float) -> None:
    """An alert that gains its second witness is raised anew, so that it is heard again."""
    raised_as = frame.memo["alerts"].get("raised_as", {}).get(rule.name, {})
    if raised_as.get("severity", rule.severity) != rule.severity:
        _close(frame, seen.time_s, rule.name, "A second sign bears it out")
        _turn(frame, rule, seen, value, raised=False)


def _held_s(hold: dict[str, Any] | None, at_s: float) -> float:
    if hold is None or (hold["paused"] and at_s - hold["at_s"] > _FORGET_S):
        return 0.0
    # After a pause half a step counts, so that a value given every other time gets there too.
    step_s = (at_s - hold.get("paused_s", at_s)) / 2 if hold["paused"] else at_s - hold["at_s"]
    return float(hold["held_s"] + step_s)


def _turn(frame: Frame, rule: AlertRule, seen: Observation, value: float, raised: bool) -> None:
    """Clear an alert that is raised, or raise one that is not."""
    memo, text = frame.memo["alerts"], _words(rule, seen, value, cleared=raised)
    shown = float(value) if rule.measure in LEVELS and math.isfinite(value) else None
    if raised:
        _close(frame, seen.time_s, rule.name, text, shown)
        return
    if rule.percent_of_max:
        own = frame.memo.get(MAXIMUM)
        text += f", by {'their' if own else 'an assumed'} maximum of {own or ASSUMED_MAX_BPM:g}"
    key = f"{rule.name}-{seen.time_s:.0f}"
    severity = (seen.alone and rule.unwitnessed) or rule.severity
    frame.add_event(
        float(seen.time_s), "alert", text, key=key, state="raised", value=shown, severity=severity
    )
    memo["holds"].pop(rule.name, None)
    memo["open"][rule.name] = key
    memo.setdefault("raised_as", {})[rule.name] = {"measure": rule.measure, "severity": severity}


def _limit(rule: AlertRule, seen: Observation) -> float | None:
    if seen.in_effort and rule.in_effort is not None:
        return rule.in_effort
    return rule.below if rule.above is None else rule.above


def _is_alarming(rule: AlertRule, seen: Observation, value: float, raised: bool) -> bool:
    limit, margin = _limit(rule, seen), rule.hysteresis if raised else 0.0
    if limit is None:
        return bool(value)
    return value < limit + margin if rule.above is None else value > limit - margin


def _words(rule: AlertRule, seen: Observation, value: float, cleared: bool) -> str:
    if rule.measure in CONDITIONS:
        return CONDITIONS[rule.measure][cleared]
    what, unit = LEVELS[rule.measure]
    side = "low" if rule.above is None else "high"
    if math.isinf(value):
        reading = f"too {'high' if value > 0 else 'low'} to measure"
        return f"{what} {reading}" + ("" if cleared else f" (limit {_limit(rule, seen):g})")
    reading = f"{round(value, 1):g} {unit}".replace(" /", "/")
    if cleared:
        return f"{what} back to {reading}"
    return f"{what} {side}: {reading} (limit {_limit(rule, seen):g})"
