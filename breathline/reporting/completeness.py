"""How much of each subject's signal is in the archive."""

from breathline.reporting.study import Subject
from bus.records import Channel

# A device's real rate may be this far from its nominal one, so a count alone cannot tell a small
# loss from a slow clock. Within it, the recorded gaps are the better measure.
_RATE_TOLERANCE = 0.02


def missing_s(subject: Subject) -> float:
    """The time within recorded gaps, overlaps counted once."""
    total_s = reached_s = 0.0
    for episode in subject.of_kind("gap"):
        start_s, end_s = subject.extent_s(episode)
        total_s += max(end_s - max(start_s, reached_s), 0)
        reached_s = max(reached_s, end_s)
    return total_s


def complete_shares(subject: Subject) -> dict[Channel, float]:
    """From 0 to 1, for waveforms only: nobody knows how many readings there should be.

    A gap does not say which channels it struck. The count tells, where the two differ.
    """
    if not subject.duration_s:
        return {}
    by_gaps = 1 - missing_s(subject) / subject.duration_s
    shares = {}
    for channel, samples in subject.samples.items():
        if channel.is_waveform:
            by_count = min(samples / (channel.rate_hz * subject.duration_s), 1)
            shares[channel] = by_gaps if abs(by_count - by_gaps) <= _RATE_TOLERANCE else by_count
    return shares


def least_complete_share(subject: Subject) -> float | None:
    return min(complete_shares(subject).values(), default=None)
