"""A window's heart rate, or the reason why it has none."""

from typing import NamedTuple

RANGE_BPM = (24.0, 253.0)  # 25-250, and the error of an estimate at either end
BEYOND = ("too_fast", "too_slow")

# Of several sources' reasons the first of these is given: it comes from the one that got furthest.
_PRECEDENCE = ("ok", *BEYOND, "motion", "no_rhythm", "low_snr", "gap", "no_signal")


class Estimate(NamedTuple):
    status: str
    rate_bpm: float | None = None
    source: str | None = None
    confidence: float | None = None

    @property
    def measured(self) -> bool:
        """Whether a heart was found, within the range or beyond it."""
        return self.status == "ok" or self.status in BEYOND


def checked(rate_bpm: float, source: str, confidence: float | None) -> Estimate:
    """For a clean rate: itself, or on which side of the range it lies."""
    if rate_bpm > RANGE_BPM[1]:
        return Estimate("too_fast", source=source)
    if rate_bpm < RANGE_BPM[0]:
        return Estimate("too_slow", source=source)
    return Estimate("ok", rate_bpm, source, confidence)


def better(first: Estimate, second: Estimate) -> Estimate:
    """The first source stands if it has found the heart, even beyond the range."""
    if first.measured or _PRECEDENCE.index(first.status) <= _PRECEDENCE.index(second.status):
        return first
    return second
