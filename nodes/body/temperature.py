"""The `temperature` node."""

from pydantic import Field

from bus.plumbing.options import Options
from nodes.body.readings import reported
from nodes.core import WindowCore
from nodes.frame import Window

# Wide enough for skin in the cold, narrow enough to leave out sensors' error codes (0, 85, -127).
_PLAUSIBLE_C = (5.0, 50.0)
_CORE = "core_temperature"  # how the names of such channels begin


class TemperatureSettings(Options):
    offset_c: float = Field(0.0, ge=-10, le=10, description="Added to what a skin sensor reports")


class Temperature(WindowCore[TemperatureSettings]):
    """Writes `temperature_c`, the median of the window's readings, and `temperature_status`.

    Channels named `core_temperature` go into `core_temperature_c` and its status instead.
    """

    Settings = TemperatureSettings
    status_column = "temperature_status"

    def measure(self, window: Window) -> None:
        channels = window.readings_of("temperature")
        core = [r for r in channels if r.channel.name.startswith(_CORE)]
        value, status = reported(core, window.start_s, *_PLAUSIBLE_C)
        window.row.update(
            core_temperature_c=value and round(value, 2), core_temperature_status=status
        )
        skin = [r for r in channels if r not in core]
        value, status = reported(skin, window.start_s, *_PLAUSIBLE_C)
        if value is not None:
            value = round(value + self.settings.offset_c, 2)
        window.row.update(temperature_c=value, temperature_status=status)
