"""How much of each subject's signal is in the archive, and where it is missing."""

from dataclasses import dataclass

from breathline.reporting.study import Subject
from bus.records import Channel

_SAME_GAP_S = 1.0  # channels lose the same packet at slightly different sample times
# A device's real rate may be this far below its nominal one with nothing lost. A channel that is
# further short of its count has lost samples that no gap accounts for.
_RATE_TOLERANCE = 0.02


@dataclass
class Gap:
    start_s: float
    end_s: float
    cause: str
    channels: list[str]  # empty if it concerns them all


def gaps_of(subject: Subject) -> list[Gap]:
    """One entry for each loss, however many channels it struck."""
    gaps: list[Gap] = []
    for episode in subject.of_kind("gap"):
        start_s, end_s = subject.extent_s(episode)
        last = gaps[-1] if gaps else None
        if (
            last
            and last.cause == episode.text
            and episode.key not in last.channels
            and max(start_s - last.start_s, abs(end_s - last.end_s)) <= _SAME_GAP_S
        ):
            last.end_s = max(last.end_s, end_s)
        else:
            gaps.append(last := Gap(start_s, end_s, episode.text, []))
        if episode.key:
            last.channels.append(episode.key)
    return gaps


def missing_s(subject: Subject, channel: Channel) -> float:
    """The time that the recorded gaps take out of a channel, overlaps counted once."""
    total_s = reached_s = 0.0
    for episode in subject.of_kind("gap"):
        if episode.key in ("", channel.name):
            start_s, end_s = subject.extent_s(episode)
            total_s += max(end_s - max(start_s, reached_s), 0)
            reached_s = max(reached_s, end_s)
    return total_s


def complete_share(subject: Subject, channel: Channel) -> float | None:
    """From 0 to 1; None for readings, of which nobody knows how many there should be."""
    if not channel.is_waveform or not subject.duration_s:
        return None
    by_gaps = 1 - missing_s(subject, channel) / subject.duration_s
    by_count = subject.samples[channel] / (channel.rate_hz * subject.duration_s)
    return by_count if by_count < by_gaps - _RATE_TOLERANCE else by_gaps


def least_complete_share(subject: Subject) -> float | None:
    shares = (complete_share(subject, channel) for channel in subject.samples)
    return min((share for share in shares if share is not None), default=None)
