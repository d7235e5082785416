"""The settings that only some profiles read."""

import re
from typing import Any, Literal, Self, cast

from pydantic import Field, model_validator

from bus.messages.records import KINDS, Kind
from bus.plumbing.options import Options

CHANNEL_NAME = re.compile(r"[a-z][a-z0-9_]{0,31}")
FIXED_UNITS = {
    "acc": "g",
    "temperature": "degC",
    "spo2": "%",
    "perfusion": "%",
    "battery": "%",
    "heart_rate": "bpm",
    "beat_interval": "ms",
}


class AnalogInput(Options):
    """What is wired to one input. A plain name stands for a table with only `channel`."""

    channel: str = Field(
        description="The channel's name, whose start gives its kind: `ppg`, `ecg`, `resp`, "
        "`acc_x`, `temperature`. Any other name is only recorded. Empty: the input is unused."
    )
    scale: float | None = Field(
        default=None,
        description="Physical units per volt. Needed for kinds with a fixed unit, such as g.",
    )
    offset: float = Field(default=0.0, description="The physical value at 0 V.")

    @property
    def kind(self) -> Kind:
        fits = (kind for kind in KINDS if f"{self.channel}_".startswith(f"{kind}_"))
        return cast(Kind, next(fits, "other"))

    @model_validator(mode="before")
    @classmethod
    def _from_name(cls, value: Any) -> Any:
        return {"channel": value} if isinstance(value, str) else value

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.channel and not CHANNEL_NAME.fullmatch(self.channel):
            raise ValueError("a channel's name takes up to 32 lower-case letters, digits and _")
        if self.scale == 0:
            raise ValueError("its scale must not be 0")
        if self.scale is None and (unit := FIXED_UNITS.get(self.kind)):
            raise ValueError(
                f"it needs a scale in {unit} per volt, as in "
                f'{{ channel = "{self.channel}", scale = 1.0, offset = 0.0 }}'
            )
        return self


class DeviceOptions(Options):
    streams: tuple[str, ...] | None = Field(
        default=None,
        min_length=1,
        description="Polar, Movesense, BioHarness: which of its streams to record, such as `ecg`, "
        "`acc` and `heart_rate`. Default: all but a Movesense's `temperature`.",
    )
    stored: bool | None = Field(
        default=None,
        description="`movesense` (Flash), `polar-h10`, `open-pack`: `true` has the device record "
        "too, and fills gaps from that. Default: off.",
    )
    data_format: Literal[2, 7] | None = Field(
        default=None,
        description="Nonin: the serial format to ask for. Default: whichever the device sends.",
    )
    inputs: tuple[AnalogInput, ...] | None = Field(
        default=None,
        min_length=1,
        max_length=8,
        description="BlueSentry: what is wired to each input, from input 1 on. Default: all are "
        "recorded in volts as `input_1` and so on, and none is analysed.",
    )
    rate_hz: float | None = Field(
        default=None,
        ge=1,
        le=750,
        description="BlueSentry: samples a second, at most 750 divided by the number of inputs. "
        "Default: 100, or that limit if it is lower.",
    )

    @model_validator(mode="after")
    def _check_inputs(self) -> Self:
        names = [item.channel for item in self.inputs or () if item.channel]
        if self.inputs and not names:
            raise ValueError("'inputs' names no channel; name at least one")
        if len(set(names)) < len(names):
            raise ValueError("'inputs' names a channel twice; call the second one like 'ppg_2'")
        count = len(self.inputs) if self.inputs else 4
        if self.rate_hz and self.rate_hz > 750 / count:
            raise ValueError(f"{count} inputs allow a 'rate_hz' of at most {750 / count:g}")
        return self
