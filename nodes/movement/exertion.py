"""Whether the wearer is working or at rest, and whether they have gone down after hard work."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from nodes.frame import TICK_S
from nodes.movement.acceleration import Vector, angle_deg, is_gravity, mean_of
from nodes.movement.fall import Body
from nodes.movement.mounting import LYING_DEG, UPRIGHT_DEG

STILL_G = 0.1  # a chest that pants on the ground moves less than this

_WALKING_G, _RUNNING_G = 0.15, 0.5
_WORKING_BPM, _STRAINING_BPM = 140.0, 150.0  # a brisk walk uphill reaches the first
_BOUT_S, _UNEVEN_BOUT_S = 10, 30  # shorter is a fidget, or the fall itself
_RECOVERY_S = 180  # breathing stays fast for about this long after effort
_COLLAPSE_S = 120  # going down later than this after exertion is taken for a rest


class Motion(NamedTuple):
    """The wearer in one tick."""

    last: Body
    gravity_g: Vector
    least_g: float  # the activity of its calmest second
    most_g: float

    @classmethod
    def of(cls, bodies: Sequence[Body]) -> "Motion":
        seconds = [body.second for body in bodies]
        activities_g = sorted([second.activity_g for second in seconds])
        return cls(bodies[-1], mean_of(seconds), activities_g[0], activities_g[-1])


class Effort:
    """Follows tick after tick. `state` is JSON that outlives a restart."""

    def __init__(self, state: dict[str, Any]) -> None:
        self._state = state

    def follow(self, end_s: int, motion: Motion | None, heart_bpm: float | None) -> None:
        """A fast heart shows effort only where the accelerometer does not show stillness."""
        if motion is None:
            # Running often hides the rate, so effort lasts until a rate shows that it has ended.
            working = self._state.get("effort_for_s", 0) >= _BOUT_S
            self._bout("effort", end_s, working if heart_bpm is None else heart_bpm >= _WORKING_BPM)
            return
        hard = motion.least_g > (STILL_G if (heart_bpm or 0) >= _STRAINING_BPM else _RUNNING_G)
        self._bout("effort", end_s, hard or motion.most_g > _WALKING_G)
        self._follow_exertion(end_s, motion.gravity_g, hard)

    def _bout(self, name: str, end_s: int, going_on: bool, least_s: int = _BOUT_S) -> bool:
        """Notes the time if it has gone on for long enough."""
        key = name + "_for_s"
        length_s = self._state[key] = self._state.get(key, 0) + TICK_S if going_on else 0
        if length_s >= least_s:
            self._state[f"{name}_s"] = end_s
        return length_s >= least_s

    def _follow_exertion(self, end_s: int, direction: Vector, hard: bool) -> None:
        """A run counts soon, and gives the stance. Hard movement that keeps turning must last
        longer, since taking the pack off looks like it."""
        state = self._state
        held = "heading" in state and angle_deg(direction, state["heading"]) < UPRIGHT_DEG
        if not held and is_gravity(direction):
            state["heading"] = direction
        self._bout("exertion", end_s, hard, _UNEVEN_BOUT_S)
        if self._bout("run", end_s, hard and held):
            state.update(stance=state["heading"], exertion_s=end_s)

    def is_recent(self, time_s: float) -> bool:
        return bool(time_s <= self._state.get("effort_s", -_RECOVERY_S) + _RECOVERY_S)

    def is_upright(self, motion: Motion) -> bool:
        """Whether they are known to be, if only by the stance that they last ran in."""
        up = motion.last.up or self._state.get("stance")
        return bool(up and angle_deg(motion.gravity_g, up) <= UPRIGHT_DEG)

    def collapsed(self, end_s: int, motion: Motion) -> bool | None:
        """Down since soon after exertion, and not moving. None while they stir or lean.

        Where the upward direction is not known, the stance in exertion stands in for it.
        """
        state = self._state
        up, gravity_g = motion.last.up or state.get("stance"), motion.gravity_g
        if motion.last.on_limb or not up:
            return False
        tilt_deg = angle_deg(gravity_g, up)
        if tilt_deg < UPRIGHT_DEG:
            state["spent"] = False
            return False
        if not tilt_deg > LYING_DEG or not is_gravity(gravity_g):
            return None
        if end_s <= state.get("exertion_s", -_COLLAPSE_S) + _COLLAPSE_S:
            state["spent"] = True
        if not state.get("spent"):
            return False
        return True if motion.most_g < STILL_G else None
