"""What the published methods share: one channel, one window, one rate or a reason."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Literal, Self, TypeVar

from pydantic import Field, model_validator

from bus.messages.records import Floats
from bus.plumbing.errors import InputError
from bus.plumbing.options import Options
from nodes.core import WindowCore
from nodes.frame import Window
from nodes.papers.stretch import fault


class BandSettings(Options):
    low_bpm: float = Field(5.0, ge=1, description="Lowest breathing rate looked for")
    high_bpm: float = Field(60.0, le=300, description="Highest breathing rate looked for")

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.low_bpm >= self.high_bpm:
            raise ValueError("low_bpm must be below high_bpm")
        return self


class MethodSettings(BandSettings):
    kinds: tuple[Literal["ppg", "abp"], ...] = Field(
        ("ppg",), min_length=1, description="Kinds of channel to use; the first sound one is taken"
    )


@dataclass(frozen=True, slots=True, eq=False)
class Estimate:
    rate_bpm: float | None  # None where the method finds nothing in its band
    waveform: tuple[float, Floats]  # the rate in Hz, and the breathing signal across the window
    spectrum: tuple[Floats, Floats]  # rates per minute, and the power at each


_SettingsT = TypeVar("_SettingsT", bound=MethodSettings)


def require_samples(count: int, needed: int, node: str) -> None:
    if count < needed:
        raise InputError(
            f"The node '{node}' needs {needed} samples a window and gets {count}. "
            "Lengthen the window, or lower the order."
        )


class Method(WindowCore[_SettingsT]):
    """Judges only whether samples are there: the published methods have no check of quality."""

    status_column = "resp_status"

    def measure(self, window: Window) -> None:
        row = window.row
        if row.get("resp_status"):
            return
        reasons = []
        for kind in self.settings.kinds:
            for signal in window.signals_of(kind):
                if reason := fault(window.raw.get(signal.channel.name, signal), signal):
                    reasons.append(reason)
                    continue
                found = self.estimate(signal.values, signal.rate_hz)
                rates_bpm, power = found.spectrum
                window.notes["resp_waveform"] = found.waveform
                window.notes["resp_spectrum"] = (rates_bpm, power / (power.sum() or 1.0))
                if found.rate_bpm is None:
                    row["resp_status"] = "no_rhythm"
                else:
                    rate_bpm = round(found.rate_bpm, 2)
                    row.update(resp_rate_bpm=rate_bpm, resp_status="ok", resp_source=kind)
                return
        row["resp_status"] = reasons[0] if reasons else "no_signal"

    @abstractmethod
    def estimate(self, values: Floats, rate_hz: float) -> Estimate:
        """The recipe itself, on a window that is whole and not flat."""
