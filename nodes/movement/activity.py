"""The `movement` node."""

import numpy as np
from pydantic import Field

from bus.messages.records import Floats
from nodes.core import WindowCore
from nodes.frame import Frame, Window
from nodes.movement.acceleration import (
    Vector,
    activity_g,
    angle_deg,
    axes_of,
    is_gravity,
    present_of,
    seconds_of,
)
from nodes.movement.mounting import LYING_DEG, UPRIGHT_DEG, Mounting, MountingSettings, mounting_in
from nodes.movement.steps.cadence import cadence_spm
from nodes.movement.steps.felt import LOWEST_RATE_HZ

_LEVELS_G = (("still", 0.04), ("light", 0.15), ("moderate", 0.5), ("vigorous", np.inf))
_POSTURE_S = 3  # longer steadies it against steps, shorter follows a change sooner
_LEAST_PRESENT = 0.75  # the share of samples needed: holes spread the steps' spectral line


class MovementSettings(MountingSettings):
    recent_s: float = Field(
        10.0, ge=4, le=600, description="Activity and cadence cover this much of the window's end"
    )


class Movement(WindowCore[MovementSettings]):
    """Writes `posture`, `activity_g`, `activity` and `cadence_spm` from the accelerometer.

    They describe the end of the window, so that they follow a change within one hop.
    """

    Settings = MovementSettings
    status_column = "posture_status"

    def start(self) -> None:
        self._mounting: Mounting | None = None

    def __call__(self, frame: Frame) -> None:
        mounting = self._mounting
        if mounting is None or mounting.name != mounting_in(self.settings, frame):
            mounting = self._mounting = Mounting(self.settings, frame)
        if mounting.wants(frame.end_s) and (axes := axes_of(frame, frame.start_s)):
            start_s = round(frame.start_s)
            for end_s, second in enumerate(seconds_of(axes, start_s, round(frame.end_s)), start_s):
                mounting.learn(end_s + 1, second)
        super().__call__(frame)

    def measure(self, window: Window) -> None:
        row = window.row
        row.update(posture=None, activity_g=None, activity=None, cadence_spm=None)
        axes = axes_of(window, window.end_s - self.settings.recent_s)
        if axes is None or not axes.values_g.any():
            row.update(posture_status="no_signal", cadence_status="no_signal")
            return
        values_g = present_of(axes.values_g)
        if values_g.shape[1] < _LEAST_PRESENT * axes.values_g.shape[1]:
            row.update(posture_status="gap", cadence_status="gap")
            return
        level_g = activity_g(values_g)
        row["activity_g"] = round(level_g, 3)
        row["activity"] = next(name for name, top_g in _LEVELS_G if level_g <= top_g)

        up = self._mounting.up_at(window.end_s) if self._mounting else None
        latest_g = values_g[:, -round(_POSTURE_S * axes.rate_hz) :]
        row["posture"], row["posture_status"] = self._posture(latest_g, up)

        if axes.rate_hz < LOWEST_RATE_HZ:
            row["cadence_status"] = "no_signal"
        elif row["activity"] != "still" and (spm := cadence_spm(window, axes)):
            row.update(cadence_spm=round(spm, 1), cadence_status="ok")
        else:
            row["cadence_status"] = "no_rhythm"

    def _posture(self, values_g: Floats, up: Vector | None) -> tuple[str | None, str]:
        gravity_g = (values_g.sum(axis=1) / values_g.shape[1]).tolist()
        if self._mounting and self._mounting.on_limb:
            return None, "no_signal"
        if not is_gravity(gravity_g):
            return None, "motion" if activity_g(values_g) > _LEVELS_G[1][1] else "no_signal"
        if up is None:
            return None, "uncalibrated"
        tilt_deg = angle_deg(gravity_g, up)
        if tilt_deg < UPRIGHT_DEG:
            return "upright", "ok"
        return "leaning" if tilt_deg < LYING_DEG else "lying", "ok"
