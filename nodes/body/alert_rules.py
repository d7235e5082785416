"""Alert rules: what an `[[alert]]` table may say, and the rules that hold without any."""

from collections.abc import Sequence
from typing import Any, Literal, Self

from pydantic import Field, model_validator

from bus.options import Options, did_you_mean

Level = Literal["heart_rate_bpm", "resp_rate_bpm", "spo2_pct", "temperature_c", "battery_pct"]
Condition = Literal["no_breathing", "silence", "fall", "down"]
Severity = Literal["notice", "warning", "grave"]

# The words and unit of each level.
LEVELS = {
    "heart_rate_bpm": ("Heart rate", "bpm"),
    "resp_rate_bpm": ("Breathing rate", "/min"),
    "spo2_pct": ("SpO2", "%"),
    "temperature_c": ("Temperature", "°C"),
    "battery_pct": ("Battery", "%"),
}
# The words for the start and the end of each condition.
CONDITIONS = {
    "no_breathing": ("No breathing rhythm in a clean signal", "Breathing rhythm is back"),
    "silence": ("Pack silent", "Pack is sending again"),
    "fall": ("Fell and is down", "Up again after the fall"),
    "down": ("Went down and stays down", "No longer lying down"),
}

# Limits that fit young adults in hard exercise do not reach, so that an alert is worth heeding.
_DEFAULTS: dict[str, dict[str, Any]] = {
    name: {"measure": measure, **limit, "hold_s": hold_s, "clear_s": clear_s}
    for name, measure, limit, hold_s, clear_s in (
        ("heart_rate_high", "heart_rate_bpm", {"above": 200, "hysteresis": 10}, 16, 10),
        ("heart_rate_low", "heart_rate_bpm", {"below": 40, "hysteresis": 4}, 16, 10),
        ("resp_rate_high", "resp_rate_bpm", {"above": 50, "hysteresis": 5}, 30, 10),
        ("resp_rate_low", "resp_rate_bpm", {"below": 5, "hysteresis": 1}, 30, 10),
        ("spo2_low", "spo2_pct", {"below": 90, "hysteresis": 2}, 10, 10),
        ("temperature_high", "temperature_c", {"above": 39.5, "hysteresis": 0.3}, 30, 30),
        ("temperature_low", "temperature_c", {"below": 28, "hysteresis": 1}, 120, 30),
        ("battery_low", "battery_pct", {"below": 15, "hysteresis": 5}, 0, 0),
        ("no_breathing", "no_breathing", {}, 30, 10),
        ("pack_silent", "silence", {}, 8, 4),
        ("fall", "fall", {}, 0, 0),
        ("down", "down", {}, 30, 0),
    )
}
for _name in ("heart_rate_low", "resp_rate_low", "spo2_low", "no_breathing", "fall"):
    _DEFAULTS[_name]["severity"] = "grave"
for _name in ("temperature_low", "battery_low"):
    _DEFAULTS[_name]["severity"] = "notice"
_OFF_BY_DEFAULT = ("down",)  # lying down is part of many drills


class AlertRule(Options):
    """One `[[alert]]` table. Under a default rule's name, it needs only what should differ."""

    name: str = Field(
        pattern=r"^[\w][\w .-]{0,39}$", description="A default rule to replace, or a new name"
    )
    measure: Level | Condition = Field(description="What it watches")
    above: float | None = Field(None, description="Raise when the measure is over this")
    below: float | None = Field(None, description="Raise when the measure is under this")
    hysteresis: float = Field(
        0.0, ge=0, description="How far back inside the limit the measure must come to clear"
    )
    hold_s: float = Field(10.0, ge=0, le=86_400, description="How long it must last to raise")
    clear_s: float = Field(10.0, ge=0, le=86_400, description="How long it must be over to clear")
    severity: Severity = Field("warning", description="The gravest open alert is shown first")
    subjects: tuple[str, ...] = Field((), description="Whom it is for; by default everyone")
    enabled: bool = Field(True, description="`false` switches the rule off")

    @model_validator(mode="before")
    @classmethod
    def _from_default(cls, values: Any) -> Any:
        if not isinstance(values, dict) or not isinstance(name := values.get("name"), str):
            return values
        default = _DEFAULTS.get(name)
        if default is None and "measure" not in values:
            raise ValueError(
                f"'{name}' is no default rule ({did_you_mean(name, _DEFAULTS)}); "
                "a new rule needs a 'measure'"
            )
        if default is None or values.get("measure", default["measure"]) != default["measure"]:
            return values
        own_limit = "above" in values or "below" in values
        return default | ({"above": None, "below": None} if own_limit else {}) | values

    @model_validator(mode="after")
    def _one_limit(self) -> Self:
        limits = (self.above is not None) + (self.below is not None)
        if self.measure in LEVELS and limits != 1:
            raise ValueError(f"rule '{self.name}' needs either 'above' or 'below'")
        if self.measure in CONDITIONS and limits:
            raise ValueError(f"'{self.measure}' has no level; remove 'above' and 'below'")
        return self


def default_rules() -> list[AlertRule]:
    return [
        AlertRule(name=name, enabled=name not in _OFF_BY_DEFAULT, **values)
        for name, values in _DEFAULTS.items()
    ]


def rules_for(subject: str, rules: Sequence[AlertRule]) -> list[AlertRule]:
    """The rules in force. Of one name, the subject's own beats everyone's, and that the default."""
    general = [rule for rule in rules if not rule.subjects]
    own = [rule for rule in rules if subject in rule.subjects]
    by_name = {rule.name: rule for rule in (*default_rules(), *general, *own)}
    return [rule for rule in by_name.values() if rule.enabled]
