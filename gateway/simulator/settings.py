"""The settings of a `simulated` device."""

from typing import Literal, Self

from pydantic import Field, model_validator

from bus.plumbing.options import Options

Activity = Literal[
    "rest", "talking", "head movement", "walking", "running", "sprinting", "hopping", "recovery"
]
IncidentKind = Literal[
    "fall",
    "desaturation",
    "silence",
    "low battery",
    "held breath",
    "collapse",
    "racing heart",
    "slow heart",
    "cardiac arrest",
    "fibrillation",
    "extra beats",
    "lost contact",
]

HEART_INCIDENTS_BPM = {"racing heart": 230.0, "slow heart": 30.0}

_WEEK_S = 7 * 86_400


class Phase(Options):
    """One step of a schedule."""

    activity: Activity = Field(description="What the trainee does")
    duration_s: float = Field(ge=1, le=_WEEK_S, description="For how long")


class Incident(Options):
    """Something that happens once, on top of the schedule."""

    kind: IncidentKind = Field(description="What happens")
    at_s: float = Field(ge=0, le=52 * _WEEK_S, description="When, in seconds from the start")
    duration_s: float = Field(60.0, ge=1, le=52 * _WEEK_S, description="For how long")
    heart_rate_bpm: float | None = Field(
        None, ge=10, le=300, description="The rate of a racing heart (230) or a slow one (30)"
    )

    @model_validator(mode="after")
    def _rate_has_a_use(self) -> Self:
        if self.heart_rate_bpm is not None and self.kind not in HEART_INCIDENTS_BPM:
            raise ValueError("heart_rate_bpm is for 'racing heart' and 'slow heart'; remove it")
        return self


class SimulatedSettings(Options):
    """A simulated trainee wearing a full pack."""

    profile: Literal["simulated"] = Field("simulated", description="Chooses the simulator")
    seed: int | None = Field(
        None, ge=0, lt=2**63, description="Which trainee; by default the pack's number"
    )
    schedule: tuple[Phase, ...] = Field(
        (),
        max_length=1000,
        description="Phases that repeat; by default a round of activities, staggered by seed",
    )
    incidents: tuple[Incident, ...] = Field(
        (), max_length=100, description="Falls, desaturations and other things that happen once"
    )
    resp_rate_bpm: float | None = Field(
        None, ge=3, le=70, description="A fixed breathing rate; by default it follows the effort"
    )
    packet_loss_pct: float = Field(
        0.0, ge=0, le=50, description="How many of the half-second packets never arrive"
    )
    stored: bool = Field(False, description="After a `silence`, it sends what that hid")
