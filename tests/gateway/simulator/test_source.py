import subprocess
import sys
import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bus.messages.records import NS, Batch
from bus.plumbing.errors import InputError
from gateway.simulator import SimulatedSettings, SimulatedSource
from gateway.simulator.sensors import CHANNELS
from tests.support.simulated import START_NS, simulated

INCIDENTS = [("silence", 33.3, 9), ("fall", 50, 10), ("held breath", 5, 20), ("slow heart", 20, 9)]
EVENTFUL = simulated(5, incidents=INCIDENTS, packet_loss_pct=2)


def contents(batch):
    blocks = {b.channel: (b.time_ns.tolist(), b.values.tolist()) for b in batch.blocks}
    return batch.until_ns, blocks, batch.events


def first(chosen, length_s):
    return SimulatedSource(chosen, START_NS).take(START_NS + length_s * NS)


def test_every_channel_is_complete_and_in_whole_counts():
    batch = first(simulated(), 65)
    assert {b.channel for b in batch.blocks} == set(CHANNELS)
    for block in batch.blocks:
        assert len(block) == (65 * block.channel.rate_hz or 7)
        assert block.time_ns[0] == START_NS
        assert (np.diff(block.time_ns) > 0).all()
        assert (block.values == np.rint(block.values)).all()


@settings(derandomize=True, deadline=None, max_examples=20)
@given(st.integers(0, 70 * NS), st.lists(st.integers(-NS, 70 * NS), max_size=8))
def test_samples_depend_neither_on_takes_nor_on_where_it_was_taken_up(from_ns, cuts_ns):
    source = SimulatedSource(EVENTFUL, START_NS, START_NS + from_ns)
    parts = [source.take(START_NS + cut_ns) for cut_ns in [*cuts_ns, 70 * NS]]
    assert [p.until_ns for p in parts] == sorted(p.until_ns for p in parts)
    expected = first(EVENTFUL, 70).split(START_NS + from_ns)[1]
    assert contents(Batch.join(parts)) == contents(expected)


def test_it_can_be_taken_up_after_a_month():
    at_ns = START_NS + 30 * 86_400 * NS
    early = SimulatedSource(EVENTFUL, START_NS, at_ns - 200 * NS).take(at_ns + 400 * NS)
    late = SimulatedSource(EVENTFUL, START_NS, at_ns).take(at_ns + 400 * NS)
    assert contents(late) == contents(early.split(at_ns)[1])
    assert len(late.events) >= 6


def test_seeds_differ():
    assert contents(first(simulated(1), 5)) != contents(first(simulated(2), 5))


def test_markers_tile_the_time_with_every_activity():
    markers = first(simulated(1), 700).events
    assert [m.text for m in markers[2:10]] == [
        "recovery", "rest", "talking", "head movement", "walking", "running", "hopping", "recovery",
    ]  # fmt: skip
    ends_ns = [m.time_ns + round(m.duration_s * NS) for m in markers]
    assert [m.time_ns for m in markers] == [START_NS, *ends_ns[:-1]]
    assert len({m.key for m in markers}) == len(markers)


def test_silence_drops_every_sample_and_shows_in_the_status():
    source = SimulatedSource(simulated(incidents=[("silence", 10, 8), ("silence", 15, 10)]), 0)
    source.take(10 * NS)
    assert source.status.link == "up"
    assert 80 < source.status.battery_pct <= 100
    silent = source.take(25 * NS)
    assert (silent.samples, silent.until_ns, source.status.link) == (0, 25 * NS, "down")
    back = source.take(26 * NS)
    assert back.samples
    assert (source.status.link, source.status.reconnects) == ("up", 1)
    assert [e.state for e in silent.events + back.events] == ["down", "up"]


def test_lost_packets_take_half_a_second_from_every_channel():
    source = SimulatedSource(simulated(packet_loss_pct=10), 0)
    blocks = source.take(200 * NS).blocks
    kept = {}
    for block in (block for block in blocks if block.channel.rate_hz >= 50):
        packets, counts = np.unique(block.time_ns // (NS // 2), return_counts=True)
        assert set(counts) == {block.channel.rate_hz / 2}
        kept[block.channel.name] = packets.tolist()
    assert kept["ppg"] == kept["ecg"] == kept["acc_x"]
    assert len(kept["ppg"]) == pytest.approx(360, abs=15)
    assert source.gap_cause(0, NS) == "simulated packet loss"


def test_memory_does_not_grow():
    source = SimulatedSource(simulated(), 0)
    held = []
    tracemalloc.start()
    for second in range(5, 605, 5):
        source.take(second * NS)
        held.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert max(held[-20:]) < max(held[:20]) + 100_000


def test_it_needs_no_scipy():
    code = "import sys, gateway.simulator, nodes.alerts.rules; sys.exit('scipy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.parametrize(
    ("values", "words"),
    [
        ({"sed": 1}, "did you mean 'seed'"),
        ({"schedule": [{"activity": "flying", "duration_s": 5}]}, "hopping"),
        ({"incidents": [{"kind": "fall"}]}, "at_s"),
        ({"incidents": [{"kind": "fall", "at_s": 1, "heart_rate_bpm": 40}]}, "racing heart"),
    ],
)
def test_bad_settings_are_explained(values, words):
    with pytest.raises(InputError, match=words):
        SimulatedSettings.checked(values, "pack 1")
