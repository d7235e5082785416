"""Hand-made accelerometer signals and readings for the body nodes."""

import numpy as np

from bus.messages.records import NS, Block, Channel

RATE_HZ = 50
UP, FLAT = (0, 1, 0), (0, 0, 1)


def holding(direction, length_s, bounce_g=0.0, steps_hz=2.0):
    time_s = np.arange(round(length_s * RATE_HZ)) / RATE_HZ
    return np.outer(direction, 1 + bounce_g * np.sin(2 * np.pi * steps_hz * time_s))


def turning(start, end, length_s, impact_g=1.0):
    values = np.linspace(start, end, round(length_s * RATE_HZ)).T
    values /= np.linalg.norm(values, axis=0)
    values[:, -3:] *= impact_g
    return values


def axes(*parts):
    """The blocks of the parts in turn, and their length in seconds."""
    values = np.hstack(parts)
    values = values + np.random.default_rng(0).normal(0, 0.004, values.shape)
    channels = [Channel(f"acc_{axis}", "acc", RATE_HZ, "g") for axis in "xyz"]
    blocks = [Block.even(c, 0, v) for c, v in zip(channels, values, strict=True)]
    return blocks, values.shape[1] / RATE_HZ


def with_lost_packets(blocks, share, seed):
    """Half-second packets lost at random, on all channels alike."""
    rng = np.random.default_rng(seed)
    lost, offset_ns = rng.random(100_000) < share, rng.integers(NS // 2)
    first_ns = min(block.time_ns[0] for block in blocks)
    return [b[~lost[(b.time_ns - first_ns + offset_ns) // (NS // 2)]] for b in blocks]


def alerts_in(rows):
    """(rule, raised at, cleared at or None) for each alert among these events."""
    rows = [row for row in rows if row["kind"] == "alert"]
    ends_s = {row["key"]: row["time_s"] for row in rows if row["state"] == "cleared"}
    return [
        (row["key"].rpartition("-")[0], row["time_s"], ends_s.get(row["key"]))
        for row in rows
        if row["state"] == "raised"
    ]


def readings(kind, times_s, values, name=None):
    times_ns = np.rint(np.asarray(times_s) * NS).astype(np.int64)
    values = np.broadcast_to(values, len(times_ns)).astype(float)
    return Block(Channel(name or kind, kind, 0), times_ns, values)
