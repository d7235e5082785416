"""Which way is up on the wearer: given in the settings, or learned from the accelerometer."""

import math
from collections import deque
from typing import Any, get_args

from pydantic import Field

from bus.messages.records import MountingName
from bus.plumbing.options import Options
from nodes.frame import Frame
from nodes.movement.acceleration import Second, Vector, angle_deg, is_gravity, mean_of

TOLD = "mounted"  # in the memo: what the pack's own events say

UPRIGHT_DEG = 35.0  # from the vertical; a runner leans less than this, a slouch about as much
LYING_DEG = 60.0
REFIT_S = 10  # after a gap this long the sensor may sit otherwise, or be another one

_STILL_G = 0.05  # a standing person sways less; higher would learn from someone bending over
_STILL_S = 5
# Steady movement this strong for this long is walking or running, which is done upright. Floor
# exercises can pass for walking, so only the first such stretch counts; hardly for running.
_WALKING_G, _RUNNING_G = 0.12, 0.7
_ON_FOOT_S = 15
_STEADY_DEG = 15.0
_KEPT_S = 900  # how long a replaced direction can be looked up: longer than any frame


class MountingSettings(Options):
    mounting: MountingName = Field(
        "learn",
        description="The axis that reads +1 g on an upright wearer; `learn` to find it from "
        "standing still; `limb` on an arm or leg, where the sensor cannot show posture",
    )
    mounting_of: dict[str, MountingName] = Field(
        {}, description="The same by subject: the `mounting` of each `[[pack]]`"
    )


def mounting_in(settings: MountingSettings, frame: Frame) -> str:
    """The pack's own word stands above the settings, since packs change hands."""
    if (told := frame.memo.get(TOLD)) is None:
        return settings.mounting_of.get(frame.subject, settings.mounting)
    return str(told) if told in get_args(MountingName) else settings.mounting


class Mounting:
    """The upward direction at any time so far.

    The first still stretch gives it. If the first stretch on foot disagrees, the pack may have
    lain on a table, and it is unknown until a still stretch agrees with that one. If running
    later disagrees too, the sensor is on a limb, and it stays unknown. After a gap all this begins
    again, unless the sensor comes back pointing as before. What is learned is kept with its times
    in the memo, which all nodes share.
    """

    def __init__(self, settings: MountingSettings, frame: Frame) -> None:
        self.name = name = mounting_in(settings, frame)
        self.learns, self.on_limb = name == "learn", name == "limb"
        self._recent: deque[Second] = deque(maxlen=_ON_FOOT_S)
        self._known: dict[str, Any] = {"until_s": 0, "ups": [], "on_foot": None, "final": False}
        if self.learns:
            self._known = frame.memo.setdefault("mounting", self._known)
        elif not self.on_limb:
            sign, axis = name[0], name[1]
            self._known["ups"] = [[0, [float(f"{sign}1") * (axis == each) for each in "xyz"]]]

    def wants(self, end_s: float) -> bool:
        """Whether the signal up to `end_s` could teach it anything."""
        return self.learns and end_s > self._known["until_s"]

    def up_at(self, time_s: float) -> Vector | None:
        up: Vector | None
        for from_s, up in reversed(self._known["ups"]):
            if from_s <= time_s:
                return up
        return None

    def seems_on_limb(self, time_s: float) -> bool:
        final = self._known["final"] and self._known["ups"][-1][0] <= time_s
        return bool(self.on_limb or final)

    def on_foot(self) -> Vector | None:
        """The direction of the last seconds, if they were spent walking or running."""
        return self._steady(_ON_FOOT_S, _WALKING_G, math.inf)

    def forget(self, at_s: int) -> None:
        """What was learned has proved wrong."""
        if self.learns:
            self._set(at_s, None)
            self._known.update(on_foot=None, final=False, former=None)

    def learn(self, end_s: int, second: Second, down: bool = False) -> None:
        """Take in the second that ends at `end_s`. Someone who is `down` is not standing."""
        if second.known:
            self._recent.append(second)
        if not self.wants(end_s):
            return
        known = self._known
        known["until_s"] = end_s
        if second.known:
            known["seen_s"] = end_s
            if not known["final"]:
                self._weigh(end_s, down)
        elif end_s - known.get("seen_s", end_s) == REFIT_S:
            self._doubt(end_s)

    def _doubt(self, at_s: int) -> None:
        known, up = self._known, self.up_at(at_s)
        former = [up, known["on_foot"]] if up else known.get("former")
        # A runner may have gone down unseen, and lying still must not be learned as standing.
        wary = known.get("wary") or any(s.activity_g >= _RUNNING_G for s in self._recent)
        self.forget(at_s)
        known.update(former=former, wary=wary)
        self._recent.clear()

    def _weigh(self, end_s: int, down: bool) -> None:
        known, up = self._known, self.up_at(end_s)
        on_foot = known["on_foot"]
        if up is None and not down and (up := self._found()):
            self._set(end_s, up)
            known["wary"] = False
        elif on_foot is None:
            known["on_foot"] = on_foot = self.on_foot()
            if up and on_foot and angle_deg(up, on_foot) > UPRIGHT_DEG:
                self._set(end_s, None)
        elif (last := self._recent[-1]).activity_g >= _RUNNING_G and (
            angle_deg(last.mean_g, up or on_foot) > UPRIGHT_DEG
        ):
            running = self._steady(_ON_FOOT_S, _RUNNING_G, math.inf)
            if running and angle_deg(running, up or on_foot) > UPRIGHT_DEG:
                self._set(end_s, None)
                known["final"] = True

    def _found(self) -> Vector | None:
        """The direction from before a gap if the sensor points that way, or that of standing."""
        known, on_foot = self._known, self._known["on_foot"]
        if known.get("former") and (held := self._steady(_STILL_S, 0, math.inf)):
            up: Vector = known["former"][0]
            if all(angle_deg(up, seen) < UPRIGHT_DEG for seen in (held, on_foot or held)):
                known["on_foot"] = on_foot or known["former"][1]
                return up
        still = self._steady(_STILL_S, 0, _STILL_G)
        if on_foot is None:
            return None if known.get("wary") else still
        return still if still and angle_deg(still, on_foot) < UPRIGHT_DEG else None

    def _set(self, at_s: int, up: Vector | None) -> None:
        ups = self._known["ups"]
        ups.append([at_s, up])
        while len(ups) > 1 and ups[1][0] < at_s - _KEPT_S:
            del ups[0]

    def _steady(self, length_s: int, least_g: float, most_g: float) -> list[float] | None:
        """The direction of the last seconds, if it held and their activity was in this range."""
        if len(self._recent) < length_s or not least_g <= self._recent[-1].activity_g < most_g:
            return None
        seconds = list(self._recent)[-length_s:]
        if not all(least_g <= s.activity_g < most_g for s in seconds):
            return None
        mean_g = mean_of(seconds)
        if is_gravity(mean_g) and all(angle_deg(s.mean_g, mean_g) < _STEADY_DEG for s in seconds):
            return [round(g, 4) for g in mean_g]
        return None
