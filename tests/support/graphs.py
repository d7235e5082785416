"""Running signals through nodes in tests."""

import numpy as np

from bus.messages.records import NS, Batch
from nodes.graph import Graph
from nodes.signals.align import Aligner


def pieces(batch, seed, longest_s=25.0):
    """One batch cut at random moments."""
    rng = np.random.default_rng(seed)
    at_ns = min(int(block.time_ns[0]) for block in batch.blocks)
    while (at_ns := at_ns + int(rng.uniform(0.1, 1) ** 4 * longest_s * NS)) < batch.until_ns:
        head, batch = batch.split(at_ns)
        yield head
    yield batch


def whole(blocks, length_s, start_ns=0):
    return Batch(start_ns + round(length_s * NS), tuple(blocks))


def frames_of(cores, batches):
    graph = Graph(Aligner("S"), cores)
    return [frame for batch in batches for frame in graph.push(batch)]


def rows_of(cores, batches, table="vitals"):
    return [row for frame in frames_of(cores, batches) for row in frame.rows.get(table, [])]
