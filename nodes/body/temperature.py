"""The `temperature` node."""

from pydantic import Field

from bus.options import Options
from nodes.body.readings import reported
from nodes.core import WindowCore
from nodes.frame import Window

# Wide enough for skin in the cold, narrow enough to leave out sensors' error codes (0, 85, -127).
_PLAUSIBLE_C = (5.0, 50.0)


class TemperatureSettings(Options):
    offset_c: float = Field(0.0, ge=-10, le=10, description="Added to what the sensor reports")


class Temperature(WindowCore[TemperatureSettings]):
    """Writes `temperature_c`, the median of the window's readings, and `temperature_status`."""

    Settings = TemperatureSettings
    status_column = "temperature_status"

    def measure(self, window: Window) -> None:
        value, status = reported(window, "temperature", window.start_s, *_PLAUSIBLE_C)
        if value is not None:
            value = round(value + self.settings.offset_c, 2)
        window.row.update(temperature_c=value, temperature_status=status)
