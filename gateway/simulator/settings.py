"""The settings of a `simulated` device."""

from typing import Literal

from pydantic import Field

from bus.options import Options

Activity = Literal["rest", "talking", "head movement", "walking", "running", "hopping", "recovery"]
IncidentKind = Literal["fall", "desaturation", "silence", "low battery", "held breath"]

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
