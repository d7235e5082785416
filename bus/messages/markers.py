"""A marker, as the console, `breathline mark` or any MQTT client sends it."""

import uuid
from typing import Literal

from pydantic import AliasChoices, AwareDatetime, Field

from bus.plumbing.limits import MAX_TEXT_CHARS
from bus.plumbing.options import Options


class Marker(Options):
    """An instant, a span of known length, or one end of a span.

    An `end` closes the `start` with its `id`, or else the latest one with its text. Without
    `time`, the marker is placed at the present moment of each subject's signal.
    """

    text: str = Field(
        min_length=1, max_length=MAX_TEXT_CHARS, validation_alias=AliasChoices("text", "label")
    )
    subject: str | None = None  # None marks everyone
    id: str = Field(default_factory=lambda: uuid.uuid4().hex[:16], min_length=1, max_length=64)
    state: Literal["", "start", "end"] = ""
    time: AwareDatetime | None = None
    ago_s: float = Field(0.0, ge=0, le=86_400)  # this long before that moment
    duration_s: float | None = Field(None, gt=0, le=86_400)
    value: float | None = Field(None, ge=-1e12, le=1e12)  # for paced breathing, the rate per minute
