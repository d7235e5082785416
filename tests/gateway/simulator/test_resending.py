import json
from pathlib import Path

import numpy as np

from bus.messages.records import NS, join_blocks
from gateway.simulator import SimulatedSource
from tests.support.simulated import START_NS, simulated

SILENCES = [("silence", 10.123, 20), ("silence", 25, 10.7), ("silence", 38, 30)]


def played(seconds, restart_at=None, skip_at=None):
    settings, blocks = simulated(3, incidents=SILENCES, stored=True), []
    source = SimulatedSource(settings, START_NS)
    for second in range(1, seconds + 1):
        now_ns = START_NS + second * NS
        blocks += [*source.take(now_ns).blocks, *source.backfill.take(now_ns).blocks]
        if second == skip_at:
            source.backfill.skip()
        if second == restart_at:
            state = json.loads(json.dumps(source.backfill.dumped()))
            source = SimulatedSource(settings, START_NS, now_ns)
            source.backfill.take_up(state, Path())
    return source, {block.channel.name: block for block in join_blocks(blocks)}


def test_what_silences_hid_comes_once_also_over_a_restart():
    source, blocks = played(80, restart_at=39)
    for truth in SimulatedSource(simulated(3), START_NS).take(START_NS + 80 * NS).blocks:
        order = (block := blocks[truth.channel.name]).time_ns.argsort()
        np.testing.assert_array_equal(block.time_ns[order], truth.time_ns)
        np.testing.assert_array_equal(block.values[order], truth.values)
    assert (source.status.memory.state, source.status.memory.missing_s) == ("recording", 0)


def test_a_skip_says_what_it_loses():
    source, blocks = played(80, skip_at=71)
    assert "Gaps of 22 s stay" in source.status.memory.detail
    assert len(blocks["ppg"]) == (80 - 22) * 100
