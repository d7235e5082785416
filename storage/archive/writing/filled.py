"""Samples that a device gave back from its memory: each goes only where one is missing."""

from collections.abc import Iterable

import numpy as np

from bus.messages.records import GAP_PERIODS, NS, Block, Channel, Times
from storage.archive.bookkeeping.losses import period_ns

_SAME_BEAT_NS = NS // 10  # no heart beats twice within this
_FAR_NS = 2**61


def in_order(block: Block) -> Block:
    """By time, and each time once."""
    time_ns, firsts = np.unique(block.time_ns, return_index=True)
    return Block(block.channel, time_ns, block.values[firsts])


def reach_ns(channel: Channel) -> int:
    """A held sample further than this from a block has no bearing on it."""
    return max(2 * period_ns(channel), _SAME_BEAT_NS)


def missing_from(held: Iterable[Times], block: Block) -> Block:
    """The samples of a block that the held ones leave room for.

    A gateway that is killed on a full disk forgets what it has sent, live or filled, and may
    place it again at slightly other times.
    """
    channel, time_ns = block.channel, block.time_ns
    since_ns, until_ns = np.full((2, len(block)), _FAR_NS)  # from and to the nearest held one
    for times in (np.sort(times) for times in held if len(times)):
        at = times.searchsorted(time_ns)
        before_ns, after_ns = times.take(at - 1, mode="clip"), times.take(at, mode="clip")
        np.minimum(since_ns, time_ns - before_ns, out=since_ns, where=at > 0)
        np.minimum(until_ns, after_ns - time_ns, out=until_ns, where=at < len(times))
    by_beat = channel.kind in ("beat_interval", "heart_rate")
    new = np.minimum(since_ns, until_ns) > (_SAME_BEAT_NS if by_beat else period_ns(channel) // 2)
    if channel.is_waveform:
        new &= since_ns + until_ns > GAP_PERIODS * period_ns(channel)
    return block[new]
