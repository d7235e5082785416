"""What a user can say about a file that does not say it itself."""

import re
from typing import Literal
from zoneinfo import ZoneInfo

from pydantic import Field, field_validator

from bus.messages.records import KINDS
from bus.plumbing.limits import MAX_RATE_HZ
from bus.plumbing.options import Options, did_you_mean

_NUMBERED = [*(k for k in KINDS if k != "acc"), "acc_x", "acc_y", "acc_z", "core_temperature"]
_CHANNEL_NAME = re.compile(rf"ppg_(red|ir)|({'|'.join(_NUMBERED)})(_\d+)?")
_CHANNEL_NAMES = [*_NUMBERED, "ppg_red", "ppg_ir"]


class ReadOptions(Options):
    """How to read a recording. Each field settles something that a file can leave open."""

    rate_hz: float | None = Field(
        None,
        gt=0,
        le=MAX_RATE_HZ,
        description="Samples per second, for a file with neither a rate nor times (`--rate`).",
    )
    channels: dict[str, str] = Field(
        default_factory=dict,
        description="Which of the file's columns, by label or number from 1, is which channel, "
        'such as `{ ppg = "CH1", ecg = "2" }` (`--channel ppg=CH1`).',
    )
    time_column: str | None = Field(
        None,
        description="The column that holds the times, by label or number from 1, or `none` to go "
        "by the rate (`--time-column`).",
    )
    time_unit: Literal["s", "ms", "us", "ns", "min", "h", "days"] | None = Field(
        None, description="The unit of a time column of plain numbers (`--time-unit`)."
    )
    date_order: Literal["dmy", "mdy", "ymd"] | None = Field(
        None, description="How to read a date such as 01/02/2024 (`--date-order`)."
    )
    time_zone: str | None = Field(
        None,
        description="The zone of dates that name none, such as `Europe/Oslo`; without it they "
        "are taken as UTC (`--time-zone`).",
    )
    decimal: Literal["point", "comma"] | None = Field(
        None, description="The decimal mark of a number such as 1,234 (`--decimal`)."
    )
    encoding: str | None = Field(
        None,
        description="The code page of text that is not Unicode or Windows-1252, such as `cp1251` "
        "(`--encoding`).",
    )
    subject: str | None = Field(
        None, description="Whose signals to take from an archive or a table of several subjects."
    )
    join: bool = Field(False, description="A folder's files are one subject's sensors (`--join`).")

    def timed_by(self, column: int, unit: str) -> "ReadOptions":
        """For a format whose column of times is fixed, unless the user has said to use none."""
        if (self.time_column or "").lower() == "none":
            return self
        return self.model_copy(update={"time_column": str(column), "time_unit": unit})

    @field_validator("channels")
    @classmethod
    def _known_channels(cls, channels: dict[str, str]) -> dict[str, str]:
        for name in channels:
            if not is_channel_name(name):
                raise ValueError(f"'{name}' is no channel ({did_you_mean(name, _CHANNEL_NAMES)})")
        return channels

    @field_validator("time_zone")
    @classmethod
    def _known_zone(cls, zone: str | None) -> str | None:
        try:
            return zone and ZoneInfo(zone).key
        except (KeyError, ValueError, OSError):
            raise ValueError("there is no such zone; give one like Europe/Oslo") from None

    @field_validator("encoding")
    @classmethod
    def _known_encoding(cls, encoding: str | None) -> str | None:
        try:
            "".encode("utf-8" if encoding is None else encoding)
        except LookupError:
            raise ValueError("there is no such encoding; give one like cp1251") from None
        return encoding


def is_channel_name(name: str) -> bool:
    return bool(_CHANNEL_NAME.fullmatch(name))
