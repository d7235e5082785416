"""What a reader has to say of a window's breathing."""

from typing import NamedTuple

from bus.messages.records import Floats
from nodes.breathing.rates import RANGE_BPM

_SLACK = 0.03  # of the range's ends: room for the error


class Answer(NamedTuple):
    reason: str  # the status if no rate is given
    rate_bpm: float | None = None
    confidence: float = 0.0  # roughly the chance of being within 2 a minute
    source: str = ""
    waveform: tuple[float, Floats] | None = None  # its rate in Hz, and its values
    spectrum: tuple[Floats, Floats] | None = None  # rates a minute, and power

    def outcome(self, min_confidence: float) -> tuple[str, float | None]:
        """The status, and the rate that may be shown."""
        if self.rate_bpm is None or round(self.confidence, 2) < min_confidence:
            return self.reason, None
        if self.rate_bpm < (1 - _SLACK) * RANGE_BPM[0]:
            return "too_slow", None
        if self.rate_bpm > (1 + _SLACK) * RANGE_BPM[1]:
            return "too_fast", None
        return "ok", round(self.rate_bpm, 2)
