"""The `fall` node."""

from collections import deque
from typing import Any

from pydantic import Field

from nodes.body.acceleration import (
    Second,
    Vector,
    angle_deg,
    axes_of,
    is_gravity,
    mean_of,
    seconds_of,
)
from nodes.body.mounting import LYING_DEG, UPRIGHT_DEG, Mounting, MountingSettings
from nodes.core import Core
from nodes.frame import Frame

_CALM_G = 0.15  # someone on the ground may stir this much; higher also takes in slow walking
_CALM_S = 3  # staying down this long tells a fall from a burpee or a roll
_SETTLE_S = 6  # from the impact to lying calm, at most
_BEFORE_S = 2  # the direction before a fall is taken over this time, a second before the impact
_TURN_DEG = 50.0  # lower catches slumps against a wall, and also hard landings in a crouch
_UP_S = 3


class FallSettings(MountingSettings):
    impact_g: float = Field(
        2.5,
        gt=1,
        le=16,
        description="The least impact of a fall; must be in the sensor's range",
    )


class Fall(Core[FallSettings]):
    """Adds `fall` events: a `start` on falling or going down, and an `end` on getting up.

    A fall is an impact, a turn of the body and then calm. Going down is from upright to lying
    without an impact. The event's key begins with `fell` or `lay`.
    """

    Settings = FallSettings

    def start(self) -> None:
        self._mounting: Mounting | None = None
        self._recent: deque[Second] = deque(maxlen=_BEFORE_S + 1 + _SETTLE_S + _CALM_S)
        self._calm_s = 0

    def __call__(self, frame: Frame) -> None:
        axes = axes_of(frame, frame.start_s)
        if axes is None:
            return
        mounting = self._mounting = self._mounting or Mounting(self.settings, frame.memo)
        state = frame.memo.setdefault("fall", {"until_s": 0, "upright": False, "down": None})
        start_s = round(frame.start_s)
        for end_s, second in enumerate(seconds_of(axes, start_s, round(frame.end_s)), start_s + 1):
            mounting.learn(end_s, second, _has_fallen(state))
            self._recent.append(second)
            self._calm_s = self._calm_s + 1 if second.activity_g < _CALM_G else 0
            if end_s > state["until_s"]:
                state["until_s"] = end_s
                self._judge(frame, end_s, state, mounting.up_at(end_s))

    def _judge(self, frame: Frame, at_s: int, state: dict[str, Any], up: Vector | None) -> None:
        down = state["down"]
        if down and self._stays_near(up or down["before"]):
            self._end(frame, at_s, state, "Got up")
            return
        gravity_g = self._recent[-1].mean_g
        tilt_deg = angle_deg(gravity_g, up) if up else None
        if tilt_deg is not None and tilt_deg < UPRIGHT_DEG:
            state["upright"] = state["upright"] or self._stays_near(gravity_g)
            return
        if self._calm_s < _CALM_S or not is_gravity(gravity_g):
            return
        if (
            self._calm_s == _CALM_S
            and not _has_fallen(state)
            and (impact := self._impact(gravity_g))
        ):
            peak_g, before = impact
            if down:
                self._end(frame, at_s, state, "Fell while down")
            text = f"Fell, with an impact of {peak_g:.1f} g"
            self._begin(frame, at_s, state, "fell", text, before, round(peak_g, 1))
        elif up and not down and state["upright"] and (tilt_deg or 0) > LYING_DEG:
            self._begin(frame, at_s, state, "lay", "Went down", up, None)

    def _stays_near(self, direction: Vector) -> bool:
        last = list(self._recent)[-_UP_S:]
        return len(last) == _UP_S and all(
            angle_deg(second.mean_g, direction) < UPRIGHT_DEG for second in last
        )

    def _impact(self, after: Vector) -> tuple[float, Vector] | None:
        """The blow that ended in this calm and the direction before it, if the body turned."""
        seconds = list(self._recent)
        for at in range(_BEFORE_S + 1, len(seconds) - _CALM_S):
            if seconds[at].peak_g >= self.settings.impact_g:
                before = mean_of(seconds[at - 1 - _BEFORE_S : at - 1])
                if all(angle_deg(before, g) > _TURN_DEG for g in (seconds[at + 1].mean_g, after)):
                    return max(second.peak_g for second in seconds[at:]), before
        return None

    @staticmethod
    def _begin(
        frame: Frame,
        at_s: int,
        state: dict[str, Any],
        how: str,
        text: str,
        before: Vector,
        peak_g: float | None,
    ) -> None:
        key = f"{how}-{at_s}"
        state.update(upright=False, down={"key": key, "before": [round(g, 4) for g in before]})
        frame.add_event(float(at_s), "fall", text, key=key, state="start", value=peak_g)

    @staticmethod
    def _end(frame: Frame, at_s: int, state: dict[str, Any], text: str) -> None:
        frame.add_event(float(at_s), "fall", text, key=state["down"]["key"], state="end")
        state["down"] = None


def _has_fallen(state: dict[str, Any]) -> bool:
    return bool(state["down"] and state["down"]["key"].startswith("fell"))
