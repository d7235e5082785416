"""Samples that were stamped a packet at a time, as they arrived. They are counted, not timed.

A packet's rows share a stamp, or lie microseconds apart, or count back from the last at the stated
rate. Either way only its last stamp says anything, and that is late by an unknown delay. Take the
count of samples from those stamps: what is left, the lateness, rises when a packet is held up and
falls again as the rest catch up. Where packets were lost it rises for good.
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from bus.messages.records import NS, Floats, Times
from storage.formats.timing.even_grid import (
    MAX_BACK_NS,
    MAX_GAP_NS,
    SLOW_NS,
    EvenGrid,
    plainest_rate,
    steps_in,
)
from storage.formats.timing.spool import Spool

_FEWEST_PACKETS = 5
_LONGEST_PACKET_NS = 5 * NS  # longer stretches are recordings with pauses between them
_REACHES = (64, 32, 16, 8, 4, 2, 1)  # packets on each side of a step, among which one came promptly
_SURE_LOSS_NS = 0.3 * NS  # a lasting step this long is a loss, however long the packets seem
_DRIFT = (1.0 * NS, 0.01)  # by which a stated rate may part from the stamps: in all, and as a share
_ROUNDS = 4  # each finds the losses by the last one's period, and then a better period


@dataclass(frozen=True)
class _Packets:
    last_rows: Times
    stamps_ns: Floats  # of those rows
    usual_rows: float
    rough_period_ns: float
    shared: bool  # whether a packet's rows have one stamp

    def lateness_ns(self, period_ns: float) -> Floats:
        return self.stamps_ns - self.last_rows * period_ns


def counted_grid(spool: Spool, stated_hz: float | None) -> EvenGrid | None:
    """Column 0 of the spool holds nanoseconds. None unless they are the arrivals of packets."""
    if (packets := _packets(spool, NS / stated_hz if stated_hz else 0)) is None:
        return None
    period_ns = packets.rough_period_ns
    for _ in range(_ROUNDS):
        lost = _lost_rows(packets, period_ns)
        period_ns, doubt_ns = _fitted_period_ns(packets, lost)
        if not 0 < period_ns < SLOW_NS:
            return None
    drift_ns = max(2 * doubt_ns, min(_DRIFT[0] / len(spool), _DRIFT[1] * period_ns))
    if stated_hz and abs(NS / stated_hz - period_ns) <= drift_ns:
        rate_hz = stated_hz
    else:
        rate_hz = plainest_rate(period_ns, doubt_ns)
    period_ns = NS / rate_hz
    skipped = np.cumsum(_lost_rows(packets, period_ns))
    lateness_ns = packets.lateness_ns(period_ns) - skipped * period_ns
    # A stamp that rows share may as well be the first one's, or be rounded down.
    lead_ns = 0 if packets.shared else np.percentile(lateness_ns, 10)

    def place(first: int, times: Floats) -> Times:
        rows = np.arange(first, first + len(times))
        slots: Floats = rows + skipped[packets.last_rows.searchsorted(rows)]
        return np.rint(slots * period_ns).astype(np.int64)

    length_ns = round((len(spool) + skipped[-1]) * period_ns)
    return EvenGrid(rate_hz, length_ns, place, round(lead_ns))


def _packets(spool: Spool, stated_ns: float) -> _Packets | None:
    head = spool.rows(0, 1 << 16)[:, 0]
    if len(head) < 2 * _FEWEST_PACKETS:
        return None
    reach = len(head) // 8
    period_ns = float(np.median(head[reach:] - head[:-reach])) / reach
    if not 0 < period_ns < SLOW_NS:
        return None
    inside_ns = float(np.median(np.diff(head)))
    bunched = _are_bunched(np.diff(head), period_ns, stated_ns)
    shortest_ns = -0.25 * period_ns + (not bunched) * inside_ns
    longest_ns = 1.5 * period_ns if bunched else inside_ns + 0.25 * period_ns
    ends, stamps, hurried, back_ns = [], [], 0, 0.0
    for first, steps in steps_in(spool):
        if (steps > MAX_GAP_NS).any():
            return None
        back_ns = max(back_ns, -steps.min(initial=0))
        places = np.flatnonzero((steps < shortest_ns) | (steps > longest_ns))
        hurried += int(np.sum((steps < 0.5 * inside_ns) & (steps != 0)))
        ends.append(first + places)
        stamps.append(spool.rows(first, first + len(steps))[places, 0])
    last_rows = np.concatenate((*ends, [len(spool) - 1]))
    if len(last_rows) < _FEWEST_PACKETS:
        return None
    usual_rows = float(np.percentile(np.diff(last_rows), 30))
    packet_ns = usual_rows * period_ns
    if packet_ns > _LONGEST_PACKET_NS or back_ns > max(MAX_BACK_NS, 1.5 * packet_ns):
        return None
    # A clock of the sensor's own has long steps where samples are lost, and steps of 0 where it
    # is rounded, but no other short ones.
    if not bunched and (usual_rows < 4 or 8 * hurried < len(last_rows)):
        return None
    stamps_ns = np.concatenate((*stamps, spool.rows(len(spool) - 1, len(spool))[:, 0]))
    # Packets that were held up come together, and count as one.
    apart = np.append(np.diff(stamps_ns) > 0.25 * packet_ns, True)
    if apart.sum() < _FEWEST_PACKETS:
        return None
    # Losses lengthen the period that the stamps show, so one that is told is the better start.
    told = (stated_ns, 0 if bunched else inside_ns)
    period_ns = next((ns for ns in told if 0.5 * period_ns < ns < 1.1 * period_ns), period_ns)
    return _Packets(last_rows[apart], stamps_ns[apart], usual_rows, period_ns, not inside_ns)


def _are_bunched(steps: Floats, period_ns: float, stated_ns: float) -> bool:
    """Whether rows follow one another as fast as a program writes them, and then wait.

    A sensor's clock that often loses samples looks the same, but its steps are even, and agree
    with any stated rate.
    """
    inside_ns = np.median(steps)
    if 0.7 * period_ns < stated_ns < 1.1 * period_ns:
        return bool(inside_ns < 0.85 * min(stated_ns, period_ns))
    uneven = np.median(np.abs(steps - inside_ns)) > 0.2 * inside_ns
    return bool(inside_ns < (0.5 if uneven else 0.1) * period_ns)


def _fitted_period_ns(packets: _Packets, lost: Floats) -> tuple[float, float]:
    """One slope through the stretches between losses, and by how much it may be off."""
    stretch, prompt = np.cumsum(lost > 0), np.ones(len(lost), bool)
    for _ in range(2):  # the second time without the latest packets
        counts = np.maximum(np.bincount(stretch, prompt), 1)
        rows, stamps = (
            values - (np.bincount(stretch, values * prompt) / counts)[stretch]
            for values in (packets.last_rows, packets.stamps_ns)
        )
        if not rows[prompt].any():
            return 0.0, 0.0
        period_ns = float(rows[prompt] @ stamps[prompt] / (rows[prompt] @ rows[prompt]))
        late_ns = stamps - rows * period_ns
        doubt_ns = float((2 * late_ns[prompt].std() + period_ns) / np.ptp(rows[prompt]))
        prompt = late_ns <= np.percentile(late_ns, 90)
    return period_ns, doubt_ns


def _lost_rows(packets: _Packets, period_ns: float) -> Floats:
    """How many samples are missing before each packet."""
    lateness, packet_ns = packets.lateness_ns(period_ns), packets.usual_rows * period_ns
    least_ns = min(packet_ns / 2, _SURE_LOSS_NS)
    reach, noise_ns = _steadiest(lateness, least_ns / 2)
    least_ns = max(least_ns, 1.25 * noise_ns)
    due_ns = np.maximum(np.diff(packets.last_rows) * period_ns, packet_ns)
    waits_ns = np.diff(packets.stamps_ns) - due_ns
    lost = np.zeros(len(lateness))
    # At the ends there are too few packets to show whether a delay was made up.
    jitter_ns = -1.5 * np.percentile(np.diff(lateness), 1)
    for at in (np.flatnonzero(waits_ns > least_ns / 2) + 1).tolist():
        # Those behind a packet that was held up for long take as long to catch up.
        span = max(reach, int(2 * waits_ns[at - 1] / packet_ns) + 1)
        near = slice(max(at - span, 0), at)
        before = lateness[near] + (lost[near].sum() - np.cumsum(lost[near])) * period_ns
        rise_ns = lateness[at : at + span].min() - before.min()
        cut_short = not span <= at <= len(lateness) - span
        if rise_ns > max(least_ns, cut_short * jitter_ns) and waits_ns[at - 1] > rise_ns / 3:
            whole_ns = max(round(rise_ns / packet_ns), 1) * packet_ns
            lost[at] = round(
                (whole_ns if abs(rise_ns - whole_ns) < least_ns else rise_ns) / period_ns
            )
    return lost


def _steadiest(lateness: Floats, enough_ns: float) -> tuple[int, float]:
    """Over how many packets the least lateness is best compared, and how much it varies by chance.

    Many, if delays are always made up. Few, if the stamps wander or losses come thick and fast.
    """
    noises = {}
    for reach in (reach for reach in _REACHES if 4 * reach <= len(lateness)):
        least = sliding_window_view(lateness, reach).min(axis=1)
        rises = least[reach:] - least[:-reach]
        noises[reach] = float(max(-np.percentile(rises, 1), 2 * np.median(np.abs(rises))))
        if noises[reach] < enough_ns:
            break
    return min(noises.items(), key=lambda item: item[1])
