"""Alert rules: what an `[[alert]]` table may say, and the rules that hold without any."""

from collections.abc import Sequence
from typing import Any, Literal, Self

from pydantic import Field, model_validator

from bus.plumbing.options import Options, did_you_mean

Level = Literal[
    "heart_rate_bpm",
    "resp_rate_bpm",
    "spo2_pct",
    "temperature_c",
    "core_temperature_c",
    "battery_pct",
]
Condition = Literal[
    "fibrillation",
    "no_pulse",
    "no_contact",
    "pulse_unreadable",
    "no_breathing",
    "silence",
    "fall",
    "collapse",
    "down",
]
Severity = Literal["notice", "warning", "grave"]

# The words and unit of each level.
LEVELS = {
    "heart_rate_bpm": ("Heart rate", "bpm"),
    "resp_rate_bpm": ("Breathing rate", "/min"),
    "spo2_pct": ("SpO2", "%"),
    "temperature_c": ("Temperature", "°C"),
    "core_temperature_c": ("Core temperature", "°C"),
    "battery_pct": ("Battery", "%"),
}
# The words for the start and the end of each condition.
CONDITIONS = {
    "fibrillation": (
        "Suspected fibrillation: go to them now, with the AED",
        "Steady pulse is back",
    ),
    "no_contact": ("Lost contact: wet and tighten the strap, or refit it", "Contact is back"),
    "no_pulse": ("No pulse found: check on them and the sensor", "Pulse found again"),
    "pulse_unreadable": ("Pulse unreadable: check the sensor's fit", "Pulse is readable again"),
    "no_breathing": ("No breathing rhythm in a clean signal", "Breathing rhythm is back"),
    "silence": ("Pack silent", "Pack is sending again"),
    "fall": ("Fell and is down", "Up again after the fall"),
    "collapse": ("Down and not moving after exertion: check on them", "Up again after exertion"),
    "down": ("Went down and stays down", "No longer lying down"),
}


def _rule(
    severity: Severity, measure: str, hold_s: float, clear_s: float, **limits: float
) -> dict[str, Any]:
    return dict(severity=severity, measure=measure, hold_s=hold_s, clear_s=clear_s, **limits)


# Limits that fit young adults in hard exercise do not reach, so that an alert is worth heeding.
# Healthy people do touch the first limits of the rates, in a sprint or in relaxing, so only the
# second ones are grave.
_DEFAULTS = {
    "fibrillation": _rule("grave", "fibrillation", 0, 10),
    "no_pulse": _rule("grave", "no_pulse", 14, 4),
    "heart_rate_very_high": _rule("grave", "heart_rate_bpm", 10, 10, above=220, hysteresis=10),
    "heart_rate_very_low": _rule("grave", "heart_rate_bpm", 10, 10, below=33, hysteresis=3),
    "no_breathing": _rule("grave", "no_breathing", 30, 10) | {"unwitnessed": "warning"},
    "resp_rate_very_low": _rule("grave", "resp_rate_bpm", 30, 10, below=4, hysteresis=1),
    "spo2_low": _rule("grave", "spo2_pct", 10, 10, below=90, hysteresis=2),
    "core_temperature_high": _rule(
        "grave", "core_temperature_c", 30, 30, above=39.5, hysteresis=0.3
    ),
    "fall": _rule("grave", "fall", 0, 0),
    "collapse": _rule("grave", "collapse", 40, 2),
    "heart_rate_high": _rule("warning", "heart_rate_bpm", 16, 10, above=200, hysteresis=10),
    "heart_rate_low": _rule("warning", "heart_rate_bpm", 16, 10, below=40, hysteresis=4),
    "resp_rate_low": _rule("warning", "resp_rate_bpm", 30, 10, below=5, hysteresis=1),
    "resp_rate_high": _rule(
        "warning", "resp_rate_bpm", 30, 10, above=50, in_effort=78, hysteresis=5
    ),
    "core_temperature_low": _rule(
        "warning", "core_temperature_c", 120, 30, below=35, hysteresis=0.3
    ),
    "temperature_high": _rule("warning", "temperature_c", 30, 30, above=39.5, hysteresis=0.3),
    "no_contact": _rule("warning", "no_contact", 14, 6),
    "pack_silent": _rule("warning", "silence", 8, 4),
    "down": _rule("warning", "down", 30, 0),
    "pulse_unreadable": _rule("notice", "pulse_unreadable", 90, 20),
    "temperature_low": _rule("notice", "temperature_c", 120, 30, below=28, hysteresis=1),
    "battery_low": _rule("notice", "battery_pct", 0, 0, below=15, hysteresis=5),
}
_OFF_BY_DEFAULT = ("down",)  # lying down is part of many drills
# For someone whose maximum is unknown, whom a rule in percent must not leave unwatched. It is that
# expected at 40: the younger are warned early, and the older late.
ASSUMED_MAX_BPM = 180.0


class AlertRule(Options):
    """One `[[alert]]` table. Under a default rule's name, it needs only what should differ."""

    name: str = Field(
        pattern=r"^[\w][\w .-]{0,39}$", description="A default rule to replace, or a new name"
    )
    measure: Level | Condition = Field(description="What it watches")
    above: float | None = Field(None, description="Raise when the measure is over this")
    below: float | None = Field(None, description="Raise when the measure is under this")
    in_effort: float | None = Field(
        None, description="The limit instead, during effort and for three minutes after it"
    )
    percent_of_max: bool = Field(
        False, description="For the heart rate: the limits are percent of each person's maximum"
    )
    hysteresis: float = Field(
        0.0, ge=0, description="How far back inside the limit the measure must come to clear"
    )
    hold_s: float = Field(10.0, ge=0, le=86_400, description="How long it must last to raise")
    clear_s: float = Field(10.0, ge=0, le=86_400, description="How long it must be over to clear")
    severity: Severity = Field("warning", description="The gravest open alert is shown first")
    unwitnessed: Severity | None = Field(
        None,
        description="For `no_breathing`: the severity instead, until there is a second witness",
    )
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
        if values.get("percent_of_max") and not values.keys() & {"above", "below"}:
            raise ValueError(f"rule '{name}' needs its percentage, as in above = 95")
        if default is None or values.get("measure", default["measure"]) != default["measure"]:
            return values
        if "above" in values or "below" in values:
            default = default | dict.fromkeys(("above", "below", "in_effort"))
        if "severity" in values:
            default = default | {"unwitnessed": None}
        return default | values

    @model_validator(mode="after")
    def _one_limit(self) -> Self:
        limits = (self.above is not None) + (self.below is not None)
        if self.measure in LEVELS and limits != 1:
            raise ValueError(f"rule '{self.name}' needs either 'above' or 'below'")
        if self.measure in CONDITIONS and (limits or self.in_effort is not None):
            raise ValueError(
                f"'{self.measure}' has no level; remove 'above', 'below' and 'in_effort'"
            )
        if self.unwitnessed and self.measure != "no_breathing":
            raise ValueError(f"'{self.measure}' needs no second witness; remove 'unwitnessed'")
        if self.percent_of_max and self.measure != "heart_rate_bpm":
            raise ValueError(f"'{self.measure}' has no maximum; remove 'percent_of_max'")
        if self.percent_of_max and not all(10 <= pct <= 120 for pct in self._limits().values()):
            raise ValueError(f"rule '{self.name}' needs limits of 10 to 120, as in above = 95")
        return self

    def _limits(self) -> dict[str, float]:
        limits = {"above": self.above, "below": self.below, "in_effort": self.in_effort}
        return {name: limit for name, limit in limits.items() if limit is not None}

    def in_units(self, max_bpm: float | None) -> Self:
        """With its limits in the measure's unit, for someone with this maximum heart rate."""
        if not self.percent_of_max:
            return self
        scale = (max_bpm or ASSUMED_MAX_BPM) / 100
        return self.model_copy(update={k: round(v * scale, 1) for k, v in self._limits().items()})


def default_rules() -> list[AlertRule]:
    return [
        AlertRule(name=name, enabled=name not in _OFF_BY_DEFAULT, **values)
        for name, values in _DEFAULTS.items()
    ]


def default_severity(key: str) -> str:
    """For an alert that was stored without a severity: that of the default rule in its key."""
    severity: str = _DEFAULTS.get(key.rpartition("-")[0], {}).get("severity", "warning")
    return severity


def rules_for(subject: str, rules: Sequence[AlertRule]) -> list[AlertRule]:
    """The rules in force. Of one name, the subject's own beats everyone's, and that the default."""
    general = [rule for rule in rules if not rule.subjects]
    own = [rule for rule in rules if subject in rule.subjects]
    by_name = {rule.name: rule for rule in (*default_rules(), *general, *own)}
    return [rule for rule in by_name.values() if rule.enabled]
