"""Which recordings of a replay share a clock."""

from collections.abc import Sequence

from bus.messages.records import NS
from gateway.delivery.backlog import ANOTHER_DAY_NS
from storage.recording import Recording


def zeros_ns(recordings: Sequence[Recording]) -> dict[str, int]:
    """By subject, the moment from which their clock counts.

    An archived day has one, so that those who came later do so again. A file has its own, and so
    has another day in the same archive.
    """
    zeros = {recording.subject: recording.start_ns for recording in recordings}
    archived = [r for r in recordings if r.format == "archive" and r.channels]
    zero_ns, reached_ns = 0, None
    for recording in sorted(archived, key=lambda recording: recording.start_ns):
        if reached_ns is None or recording.start_ns - reached_ns > ANOTHER_DAY_NS:
            zero_ns = recording.start_ns
        zeros[recording.subject], reached_ns = zero_ns, max(reached_ns or 0, recording.end_ns)
    return zeros


def leads_s(recordings: Sequence[Recording]) -> dict[str, float]:
    """By subject, how far into the replay their recording begins."""
    zeros = zeros_ns(recordings)
    return {r.subject: (r.start_ns - zeros[r.subject]) / NS for r in recordings}
