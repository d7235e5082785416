"""How much of each subject's signal is in the archive, of the time that they were signed in."""

from collections.abc import Iterable

from breathline.episodes import Episode
from breathline.reporting.study import Stretch, Subject
from bus.messages.records import WAVEFORM_KINDS, Channel
from storage.archive.bookkeeping.losses import FILE_LOST

# A device's real rate may be this far from its nominal one, so a count alone cannot tell a small
# loss from a slow clock. Within it, the recorded gaps are the better measure.
_RATE_TOLERANCE = 0.02


def _covered_s(stretches: Iterable[Stretch]) -> float:
    total_s = reached_s = 0.0
    for start_s, end_s in sorted(stretches):
        total_s += max(end_s - max(start_s, reached_s), 0)
        reached_s = max(reached_s, end_s)
    return total_s


def missing_s(subject: Subject, gaps: Iterable[Episode]) -> float:
    """The time within these gaps, overlaps counted once, and without the time signed out."""
    stretches = [*map(subject.extent_s, gaps), *subject.away]
    return max(_covered_s(stretches) - _covered_s(subject.away), 0)


def _unlost_shares(subject: Subject) -> dict[str, float]:
    """By channel. Unlike other gaps, one from a lost file struck only the channel that it names."""
    lost = [gap for gap in subject.of_kind("gap") if gap.text == FILE_LOST]
    return {
        name: 1 - missing_s(subject, (gap for gap in lost if gap.key == name)) / subject.present_s
        for name in {gap.key for gap in lost}
    }


def complete_shares(subject: Subject) -> dict[Channel, float]:
    """From 0 to 1, for waveforms only: nobody knows how many readings there should be.

    A gap does not say which channels it struck. The count tells, where the two differ.
    """
    if subject.present_s <= 0:
        return {}
    gaps = (gap for gap in subject.of_kind("gap") if gap.text != FILE_LOST)
    by_gaps, unlost = 1 - missing_s(subject, gaps) / subject.present_s, _unlost_shares(subject)
    shares = {}
    for channel, held in subject.held.items():
        if channel.is_waveform:
            by_count = min(held.seconds / subject.present_s, 1)
            share = by_gaps if abs(by_count - by_gaps) <= _RATE_TOLERANCE else by_count
            shares[channel] = max(min(share, unlost.get(channel.name, 1)), 0)
    return shares


def least_complete_share(subject: Subject) -> float | None:
    """A waveform that was lost whole is known only by its gap."""
    unlost = _unlost_shares(subject) if subject.present_s > 0 else {}
    waveforms = (max(share, 0) for name, share in unlost.items() if name.startswith(WAVEFORM_KINDS))
    return min([*complete_shares(subject).values(), *waveforms], default=None)
