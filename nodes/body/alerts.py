"""The `alerts` node."""

from typing import Any

from pydantic import Field

from bus.options import Options
from nodes.body.alert_rules import CONDITIONS, LEVELS, AlertRule, rules_for
from nodes.body.observations import Observation, observe
from nodes.core import Core
from nodes.frame import Frame

# Withheld values pause a hold, since hard exercise withholds many. After this long without a
# value, what was seen before no longer counts.
_FORGET_S = 60.0


class AlertsSettings(Options):
    rules: tuple[AlertRule, ...] = Field(
        (), description="Changes and additions to the default rules: the `[[alert]]` tables"
    )


class Alerts(Core[AlertsSettings]):
    """Adds `alert` events, `raised` and then `cleared`, from the results of the nodes before it.

    A withheld value neither raises nor clears an alert. docs/guides/alerts.md lists the rules.
    """

    Settings = AlertsSettings

    def start(self) -> None:
        self._rules: dict[str, list[AlertRule]] | None = None  # by measure

    def __call__(self, frame: Frame) -> None:
        # All state is in the memo, so that an alert keeps its key when the recorder restarts.
        memo = frame.memo.setdefault("alerts", {"until_s": 0, "open": {}, "holds": {}, "seen": {}})
        if self._rules is None:
            self._rules = {}
            for rule in rules_for(frame.subject, self.settings.rules):
                self._rules.setdefault(rule.measure, []).append(rule)
        for observation in observe(frame, memo["until_s"], memo["seen"]):
            if memo["open"]:
                self._clear_orphans(frame, observation.time_s, memo["open"])
            for rule in self._rules.get(observation.measure, ()):
                _follow(frame, rule, observation, memo)
        memo["until_s"] = max(memo["until_s"], frame.end_s)

    def _clear_orphans(self, frame: Frame, at_s: float, keys: dict[str, str]) -> None:
        """Close the alerts of rules that were taken out of the settings before a restart."""
        in_force = {rule.name for rules in (self._rules or {}).values() for rule in rules}
        for name in sorted(keys.keys() - in_force):
            text = f"Rule {name} is switched off"
            frame.add_event(float(at_s), "alert", text, key=keys.pop(name), state="cleared")


def _follow(frame: Frame, rule: AlertRule, seen: Observation, memo: dict[str, Any]) -> None:
    at_s, _, value = seen
    keys, holds = memo["open"], memo["holds"]
    raised = rule.name in keys
    if value is None:
        if hold := holds.get(rule.name):
            hold["paused"] = True
        return
    if _is_alarming(rule, value, raised) == raised:
        holds.pop(rule.name, None)
        return
    held_s = 0.0
    if hold := holds.get(rule.name):
        if not hold["paused"]:
            held_s = hold["held_s"] + at_s - hold["at_s"]
        elif at_s - hold["at_s"] <= _FORGET_S:
            held_s = hold["held_s"]
    if held_s < (rule.clear_s if raised else rule.hold_s):
        holds[rule.name] = {"held_s": held_s, "at_s": at_s, "paused": False}
        return
    holds.pop(rule.name, None)
    key = keys.pop(rule.name) if raised else keys.setdefault(rule.name, f"{rule.name}-{at_s:.0f}")
    frame.add_event(
        float(at_s),
        "alert",
        _words(rule, value, cleared=raised),
        key=key,
        state="cleared" if raised else "raised",
        value=float(value) if rule.measure in LEVELS else None,
        severity=rule.severity,
    )


def _is_alarming(rule: AlertRule, value: float, raised: bool) -> bool:
    margin = rule.hysteresis if raised else 0.0
    if rule.above is not None:
        return value > rule.above - margin
    if rule.below is not None:
        return value < rule.below + margin
    return bool(value)


def _words(rule: AlertRule, value: float, cleared: bool) -> str:
    if rule.measure in CONDITIONS:
        return CONDITIONS[rule.measure][cleared]
    what, unit = LEVELS[rule.measure]
    reading = f"{round(value, 1):g} {unit}".replace(" /", "/")
    if cleared:
        return f"{what} back to {reading}"
    if rule.above is not None:
        return f"{what} high: {reading} (limit {rule.above:g})"
    return f"{what} low: {reading} (limit {rule.below:g})"
