"""Which way is up on the wearer: given in the settings, or learned from the accelerometer."""

from collections import deque
from typing import Any, Literal

from pydantic import Field

from bus.options import Options
from nodes.body.acceleration import Second, Vector, angle_deg, is_gravity, mean_of

UPRIGHT_DEG = 35.0  # from the vertical; a runner leans less than this, a slouch about as much
LYING_DEG = 60.0

_STILL_G = 0.05  # a standing person sways less; higher would learn from someone bending over
_STILL_S = 5
# Steady movement this strong for this long is walking or running, which is done upright. Floor
# exercises can pass for it, so only the first such stretch counts.
_ON_FOOT_G = 0.12
_ON_FOOT_S = 15
_STEADY_DEG = 15.0


class MountingSettings(Options):
    mounting: Literal["learn", "+x", "-x", "+y", "-y", "+z", "-z", "limb"] = Field(
        "learn",
        description="The axis that reads +1 g on an upright wearer; `learn` to find it from "
        "standing still; `limb` on an arm or leg, where the sensor cannot show posture",
    )


class Mounting:
    """The upward direction at any time so far.

    The first still stretch gives it. The first stretch on foot corrects it, in case the pack
    lay on a table at first. Both are kept with their times in the memo, which all nodes share.
    """

    def __init__(self, settings: MountingSettings, memo: dict[str, Any]) -> None:
        self._given: Vector | None = None
        self._known: dict[str, Any] = {}
        if settings.mounting == "learn":
            self._known = memo.setdefault("mounting", {})
        elif settings.mounting != "limb":
            sign, axis = settings.mounting
            self._given = [float(f"{sign}1") * (axis == name) for name in "xyz"]
        self._learns = settings.mounting == "learn"
        self._recent: deque[Second] = deque(maxlen=_ON_FOOT_S)

    @property
    def settled(self) -> bool:
        """Whether there is nothing more to learn."""
        return not self._learns or "on_foot" in self._known

    def up_at(self, time_s: float) -> Vector | None:
        for stage in ("on_foot", "still"):
            if stage in self._known and self._known[stage]["from_s"] <= time_s:
                return list(self._known[stage]["up"])
        return self._given

    def learn(self, end_s: int, second: Second) -> None:
        """Take in the second that ends at `end_s`."""
        if self.settled:
            return
        self._recent.append(second)
        if second.activity_g < _STILL_G and "still" not in self._known:
            last = list(self._recent)[-_STILL_S:]
            if len(last) == _STILL_S and all(s.activity_g < _STILL_G for s in last):
                self._keep("still", end_s, last)
        elif len(self._recent) == _ON_FOOT_S and all(
            s.activity_g > _ON_FOOT_G for s in self._recent
        ):
            self._keep("on_foot", end_s, list(self._recent))

    def _keep(self, stage: str, end_s: int, seconds: list[Second]) -> None:
        up = mean_of(seconds)
        if is_gravity(up) and all(angle_deg(s.mean_g, up) < _STEADY_DEG for s in seconds):
            self._known[stage] = {"from_s": end_s, "up": [round(g, 4) for g in up]}
