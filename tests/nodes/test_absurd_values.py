"""What no sensor should send, and a decoder's fault can."""

import numpy as np
import pytest

from bus.messages.records import Block, Channel
from nodes.pulse.beats import PpgBeats
from nodes.signals.filters import Bandpass, Resample
from pipeline.graph import GraphPlan
from tests.support.graphs import frames_of, whole
from tests.support.simulated import simulated, simulated_recording


@pytest.mark.parametrize(
    ("name", "use"), [("acc_x", "ppg"), ("acc_x", "ecg"), ("ppg", "ppg"), ("ecg", "ecg")]
)
@pytest.mark.parametrize("value", [1e20, 1e160])
def test_one_absurd_sample_neither_lingers_nor_gives_a_rate_that_is_no_number(name, use, value):
    (batch, *_) = simulated_recording(simulated(1), 240).using([use, "acc"]).batches()
    blocks = [Block(b.channel, b.time_ns, b.values.copy()) for b in batch.blocks]
    spoilt = next(block for block in blocks if block.channel.name == name)
    spoilt.values[round(20 * spoilt.channel.rate_hz)] = value
    frames = list(GraphPlan.of_method().run("S", [whole(blocks, 60, batch.blocks[0].time_ns[0])]))
    vitals, hearts = ([r for f in frames for r in f.rows.get(t, ())] for t in ("vitals", "heart"))
    assert all(np.isfinite(row["resp_rate_bpm"]) for row in vitals if row["resp_status"] == "ok")
    assert hearts[-1]["heart_status"] == "ok"


@pytest.mark.parametrize("rate_hz", [25.0, 62.47, 125.0, 1000.0])
@pytest.mark.parametrize("level", [0.3, 1234.5, 1e6])
def test_a_constant_ppg_has_no_beats_whatever_its_filters_make_of_it(rate_hz, level):
    block = Block.even(Channel("ppg", "ppg", rate_hz), 0, np.full(round(120 * rate_hz), level))
    frames = frames_of([Resample(rate_hz=40), Bandpass(), PpgBeats()], [whole([block], 120)])
    assert not [row for frame in frames for row in frame.rows.get("beats", ())]
