"""The `fall` node."""

from collections import deque
from dataclasses import dataclass
from typing import Any

from pydantic import Field

from nodes.core import Core
from nodes.frame import Frame
from nodes.movement.acceleration import Second, Vector, angle_deg, axes_of, is_gravity, seconds_of
from nodes.movement.impact import (
    CALM_G,
    LEAD_S,
    TURN_DEG,
    Impact,
    impact_before_writhing,
    impact_in,
    may_be_writhing,
)
from nodes.movement.mounting import (
    LYING_DEG,
    REFIT_S,
    UPRIGHT_DEG,
    Mounting,
    MountingSettings,
    mounting_in,
)

BODY_NOTE = "body"  # in a frame's notes: a `Body` by the end of each second that has samples

_CALM_S = 3  # staying down this long tells a fall from a burpee or a roll
_LONG_CALM_S = 8  # the same after a doubtful impact: longer lets more people lie down briskly
_SETTLE_S = 8  # from the impact to lying calm, at most
_UP_S = 3
# A sensor that has lately turned over more often than this is on a limb, or on someone at floor
# drills, where soft impacts and half turns are ordinary. The count fades in five minutes.
_MOST_TURNS, _TURNS_KEPT = 2.5, 1 - 1 / 300
_FULL_TURN_DEG = 70.0


@dataclass(slots=True)
class Body:
    """The wearer in one second, for later nodes."""

    second: Second
    up: Vector | None
    on_limb: bool
    down: str  # "fell", "lay" or ""

    @property
    def slumped(self) -> bool:
        return bool(self.up and angle_deg(self.second.mean_g, self.up) > UPRIGHT_DEG)


class FallSettings(MountingSettings):
    impact_g: float = Field(
        1.6,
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
        self._wearer: _Wearer | None = None

    def __call__(self, frame: Frame) -> None:
        axes = axes_of(frame, frame.start_s)
        if axes is None:
            return
        wearer = self._wearer = self._wearer or _Wearer(self.settings, frame)
        wearer.remount(self.settings, frame)
        bodies = frame.notes[BODY_NOTE] = {}
        start_s = round(frame.start_s)
        for end_s, second in enumerate(seconds_of(axes, start_s, round(frame.end_s)), start_s + 1):
            if body := wearer.follow(frame, end_s, second):
                bodies[end_s] = body


class _Wearer:
    """Whether one subject is down. What must outlive a restart is in the memo."""

    def __init__(self, settings: FallSettings, frame: Frame) -> None:
        self._least_g = settings.impact_g
        self._mounting = Mounting(settings, frame)
        self._recent: deque[Second] = deque(maxlen=LEAD_S + _SETTLE_S + _LONG_CALM_S)
        self._calm_s = 0
        self._state: dict[str, Any] = frame.memo.setdefault(
            "fall", {"until_s": 0, "upright": False, "down": None}
        )

    def remount(self, settings: FallSettings, frame: Frame) -> None:
        if self._mounting.name != mounting_in(settings, frame):
            self._mounting = Mounting(settings, frame)

    @property
    def _down(self) -> str:
        return self._state["down"]["key"].partition("-")[0] if self._state["down"] else ""

    def follow(self, frame: Frame, end_s: int, second: Second) -> Body | None:
        state, mounting = self._state, self._mounting
        fallen = bool(state["down"] and (self._down == "fell" or state["down"].get("unsure")))
        mounting.learn(end_s, second, fallen)
        self._recent.append(second)
        if second.known:
            self._calm_s = self._calm_s + 1 if second.activity_g < CALM_G else 0
        elif not any(s.known for s in list(self._recent)[-_CALM_S:]):
            self._calm_s = 0
        if end_s <= state["until_s"]:
            return None
        state["until_s"] = end_s
        if not second.known:
            if end_s - state.get("seen_s", end_s) == REFIT_S:
                self._after_gap()
            return None
        state["seen_s"] = end_s
        self._count_turns(second.mean_g)
        self._judge(frame, end_s, mounting.up_at(end_s))
        return Body(second, mounting.up_at(end_s), mounting.seems_on_limb(end_s), self._down)

    def _count_turns(self, gravity_g: Vector) -> None:
        state = self._state
        state["turns"] = _TURNS_KEPT * state.get("turns", 0.0)
        if not is_gravity(gravity_g):
            return
        if angle_deg(gravity_g, state.setdefault("turned_to", gravity_g)) > TURN_DEG:
            state.update(turns=state["turns"] + 1, turned_to=gravity_g)

    def _after_gap(self) -> None:
        self._recent.clear()
        self._state.update(refitted=True, turns=0.0)
        self._state.pop("turned_to", None)
        if self._state["down"]:
            self._state["down"]["unsure"] = True

    def _judge(self, frame: Frame, at_s: int, up: Vector | None) -> None:
        """An impact comes first: the upward direction may be out of date."""
        state, gravity_g = self._state, self._recent[-1].mean_g
        tilt_deg = angle_deg(gravity_g, up) if up else None
        looks_upright = tilt_deg is not None and tilt_deg < UPRIGHT_DEG
        calm = self._calm_s >= _CALM_S and is_gravity(gravity_g)
        fell = self._down == "fell"
        if not fell and (impact := self._impact(calm, looks_upright)):
            sure = impact.hard and not looks_upright
            if calm and self._calm_s >= (_CALM_S if sure else _LONG_CALM_S):
                self._fall(frame, at_s, impact, looks_upright)
        elif not fell and not looks_upright and (impact := self._heavy_impact()):
            self._fall(frame, at_s, impact, looks_upright)
        elif state["down"]:
            if self._is_up_again(up):
                self._end(frame, at_s, "Got up")
                state["rose_s"] = at_s
        elif looks_upright:
            if (not state["upright"] or state.get("refitted")) and self._stays_near(gravity_g):
                state.update(upright=True, refitted=False)
        elif up and calm and state["upright"] and (tilt_deg or 0) > LYING_DEG:
            self._begin(frame, at_s, "lay", "Went down", up, None)

    def _impact(self, calm: bool, looks_upright: bool) -> Impact | None:
        """The blow that led here, while the wearer settles or seems to be getting up."""
        if self._calm_s > _LONG_CALM_S or not (calm or (looks_upright and self._down)):
            return None
        if looks_upright and not self._mounting.learns and not self._state.get("refitted"):
            return None
        seconds = self._since_rising(LEAD_S + _SETTLE_S + self._calm_s)
        impact = impact_in(seconds, seconds[-1].mean_g, self._least_g)
        if impact is None or looks_upright:
            return impact if impact and impact.hard and impact.steady else None
        restless = self._mounting.learns and self._state["turns"] > _MOST_TURNS
        if not restless and not self._mounting.on_limb:
            return impact
        full_turn = angle_deg(impact.before, seconds[-1].mean_g) > _FULL_TURN_DEG
        return impact if impact.hard and full_turn else None

    def _heavy_impact(self) -> Impact | None:
        if not may_be_writhing(self._recent):
            return None
        return impact_before_writhing(self._since_rising(len(self._recent)), self._least_g)

    def _since_rising(self, most_s: int) -> list[Second]:
        """The last seconds, without those in which the wearer got up: that too is a turn."""
        up_for_s = self._state["until_s"] - self._state.get("rose_s", -most_s) + _UP_S
        return list(self._recent)[-min(most_s, up_for_s) :]

    def _fall(self, frame: Frame, at_s: int, impact: Impact, looks_upright: bool) -> None:
        if self._down:
            self._end(frame, at_s, "Fell while down")
        peak_g = impact.peak_g and round(impact.peak_g, 1)
        text = f"Fell, with an impact of {peak_g:.1f} g" if peak_g else "Fell, in a short gap"
        self._begin(frame, at_s, "fell", text, impact.before, peak_g)
        if looks_upright:
            self._mounting.forget(at_s)
            self._state["down"]["unsure"] = True

    def _is_up_again(self, up: Vector | None) -> bool:
        """Back in the stance from before or upright, or else walking.

        Writhing can pass for walking, so that counts only in another direction than the one in
        which they lay, unless it is `unsure` that the sensor still sits as it did.
        """
        down = self._state["down"]
        lay_g = down.get("lay")
        stances = [down["before"]] if down.get("unsure") or not up else [down["before"], up]
        if any(map(self._stays_near, stances)):
            return True
        on_foot = self._mounting.on_foot() if down.get("unsure") or not up else None
        if on_foot is None:
            return False
        return bool(down.get("unsure") or not lay_g or angle_deg(on_foot, lay_g) > LYING_DEG)

    def _stays_near(self, direction: Vector) -> bool:
        last = list(self._recent)[-_UP_S:]
        return len(last) == _UP_S and all(
            angle_deg(second.mean_g, direction) < UPRIGHT_DEG for second in last
        )

    def _begin(
        self, frame: Frame, at_s: int, how: str, text: str, before: Vector, peak_g: float | None
    ) -> None:
        key = f"{how}-{at_s}"
        before, lay_g = ([round(g, 4) for g in v] for v in (before, self._recent[-1].mean_g))
        self._state.update(upright=False, down={"key": key, "before": before, "lay": lay_g})
        frame.add_event(float(at_s), "fall", text, key=key, state="start", value=peak_g)

    def _end(self, frame: Frame, at_s: int, text: str) -> None:
        frame.add_event(float(at_s), "fall", text, key=self._state["down"]["key"], state="end")
        self._state["down"] = None
