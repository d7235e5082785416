"""Which way is up on the wearer: given in the settings, or learned from the accelerometer."""

import math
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
# exercises can pass for walking, so only the first such stretch counts; hardly for running.
_WALKING_G, _RUNNING_G = 0.12, 0.7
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

    The first still stretch gives it. If the first stretch on foot disagrees, the pack may have
    lain on a table, and it is unknown until a still stretch agrees with that one. If running
    later disagrees too, the sensor is on a limb, and it stays unknown. What is learned is kept
    with its times in the memo, which all nodes share.
    """

    def __init__(self, settings: MountingSettings, memo: dict[str, Any]) -> None:
        self._recent: deque[Second] = deque(maxlen=_ON_FOOT_S)
        self._known: dict[str, Any] = {"until_s": 0, "ups": [], "on_foot": None, "final": True}
        if settings.mounting == "learn":
            self._known = memo.setdefault("mounting", self._known | {"final": False})
        elif settings.mounting != "limb":
            sign, axis = settings.mounting
            self._known["ups"] = [[0, [float(f"{sign}1") * (axis == name) for name in "xyz"]]]

    def wants(self, end_s: float) -> bool:
        """Whether the signal up to `end_s` could teach it anything."""
        return not self._known["final"] and end_s > self._known["until_s"]

    def up_at(self, time_s: float) -> Vector | None:
        return next((up for from_s, up in reversed(self._known["ups"]) if from_s <= time_s), None)

    def learn(self, end_s: int, second: Second, fallen: bool = False) -> None:
        """Take in the second that ends at `end_s`. Someone who has `fallen` is not standing."""
        self._recent.append(second)
        if not self.wants(end_s):
            return
        known, up = self._known, self.up_at(end_s)
        known["until_s"], on_foot = end_s, known["on_foot"]
        if up is None and not fallen and (still := self._steady(_STILL_S, 0, _STILL_G)):
            if on_foot is None or angle_deg(still, on_foot) < UPRIGHT_DEG:
                known["ups"].append([end_s, still])
        elif on_foot is None:
            known["on_foot"] = on_foot = self._steady(_ON_FOOT_S, _WALKING_G, math.inf)
            if up and on_foot and angle_deg(up, on_foot) > UPRIGHT_DEG:
                known["ups"].append([end_s, None])
        elif angle_deg(second.mean_g, up or on_foot) > UPRIGHT_DEG:
            running = self._steady(_ON_FOOT_S, _RUNNING_G, math.inf)
            if running and angle_deg(running, up or on_foot) > UPRIGHT_DEG:
                known["ups"].append([end_s, None])
                known["final"] = True

    def _steady(self, length_s: int, least_g: float, most_g: float) -> list[float] | None:
        """The direction of the last seconds, if it held and their activity was in this range."""
        seconds = list(self._recent)[-length_s:]
        if len(seconds) < length_s or not all(least_g <= s.activity_g < most_g for s in seconds):
            return None
        mean_g = mean_of(seconds)
        if is_gravity(mean_g) and all(angle_deg(s.mean_g, mean_g) < _STEADY_DEG for s in seconds):
            return [round(g, 4) for g in mean_g]
        return None
