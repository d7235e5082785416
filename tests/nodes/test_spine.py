"""Aligning, filtering and windowing, and the whole default graph in any block sizes."""

import asyncio

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal as dsp

from bus.messages.records import NS, Batch, Block, Channel
from nodes.core import WindowCore
from nodes.graph import Graph
from nodes.signals.align import IDLE_S, Aligner
from nodes.signals.filters import Bandpass, Notch, Resample, butterworth
from nodes.signals.windows import SlidingWindow
from nodes.stream import Source
from pipeline.graph import GraphPlan
from tests.support.graphs import frames_of, pieces, rows_of, whole
from tests.support.simulated import simulated, simulated_recording

START_NS = 1_700_000_000 * NS
PPG = Channel("ppg", "ppg", 250.0)


def tone(hz, length_s=40):
    return np.sin(2 * np.pi * hz * np.arange(length_s * 250) / 250)


def through(cores, batches):
    frames = frames_of(cores, batches)
    return np.concatenate([frame.signals["ppg"].values for frame in frames]), frames[-1]


def test_the_bandpass_in_pieces_is_scipys_in_one():
    values = 1000 + np.random.default_rng(1).normal(size=10_000)
    batch = whole([Block.even(PPG, START_NS, values)], 40, START_NS)
    found, _ = through([Bandpass(low_hz=0.1, high_hz=5)], pieces(batch, 3))
    sections, late = butterworth(250.0, 0.1, 5, 2), np.r_[values[0], values[:-1]]
    expected, _ = dsp.sosfilt(sections, late, zi=dsp.sosfilt_zi(sections) * values[0])
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-7)
    assert np.abs(found).max() < 2


def test_the_notch_takes_the_hum_and_leaves_the_pulse():
    found, _ = through([Notch(mains_hz=60)], [whole([Block.even(PPG, 0, tone(1) + tone(60))], 40)])
    np.testing.assert_allclose(found[1001:], tone(1)[1000:-1], atol=0.01)


@pytest.mark.parametrize("rate_hz", [25, 33.3, 400])
def test_resampling_keeps_time_and_does_not_alias(rate_hz):
    values = tone(1) + (tone(43) if rate_hz < 86 else 0)
    found, frame = through([Resample(rate_hz=rate_hz)], [whole([Block.even(PPG, 0, values)], 40)])
    seen_s = np.arange(len(found)) / rate_hz - frame.signals["ppg"].delay_s
    np.testing.assert_allclose(found[100:], np.sin(2 * np.pi * seen_s[100:]), atol=0.01)


@settings(derandomize=True, deadline=None, max_examples=40)
@given(
    st.sampled_from([25.0, 62.4725, 130.0, 300.0]),
    st.sampled_from([0, 1e-4, -0.02]),
    st.lists(st.tuples(st.integers(1, 1200), st.sampled_from([1, 2, 400])), max_size=3),
    st.integers(0, 999),
)
def test_windows_do_not_depend_on_blocks_and_show_every_gap(rate_hz, drift, holes, seed):
    count = int(56 * rate_hz)
    times = START_NS + np.rint(np.arange(count) * (NS / rate_hz) * (1 + drift)).astype(np.int64)
    kept = np.ones(count, bool)
    for first, length in holes:
        kept[first : first + length] = False
    values = np.random.default_rng(seed).normal(size=count)
    late = Block.even(Channel("ecg", "ecg", 100.0), START_NS + 33_333_333_333, np.arange(2000))
    batch = whole([Block(Channel("ppg", "ppg", rate_hz), times, values)[kept], late], 54, START_NS)

    def windows(batches):
        cores = [Bandpass(), Resample(rate_hz=20), SlidingWindow()]
        return [window for frame in frames_of(cores, batches) for window in frame.windows]

    once, cut = windows([batch]), windows(pieces(batch, seed))
    assert [w.end_s for w in once] == [w.end_s for w in cut] == [30, 40, 50]
    missing_s = (times[~kept] - START_NS) / NS
    for one, other in zip(once, cut, strict=True):
        assert list(one.signals) == list(other.signals) == ["ecg", "ppg"][one.end_s == 30 :]
        for name, signal in one.signals.items():
            np.testing.assert_array_equal(signal.values, other.signals[name].values)
        has_nan = np.isnan(one.signals["ppg"].values).any()
        if ((missing_s > one.start_s) & (missing_s < one.end_s - 0.2)).any():
            assert has_nan
        elif not ((missing_s > one.start_s - 0.2) & (missing_s < one.end_s)).any():
            assert not has_nan


def all_rows(batches):
    rows = {}
    for frame in GraphPlan.of_method().run("S", batches):
        for table, new in frame.rows.items():
            rows.setdefault(table, []).extend(new)
    return {t: sorted(r, key=lambda row: (row["time"], repr(row))) for t, r in rows.items()}


@settings(derandomize=True, deadline=None, max_examples=6)
@given(st.integers(1, 50), st.sampled_from([0.7, 5.0, 60.0]), st.sampled_from(["silence", "fall"]))
def test_block_size_changes_no_result_of_the_default_graph(seed, longest_s, incident):
    recording = simulated_recording(simulated(seed, incidents=[(incident, 61, 17)]), 150)
    batch = Batch.join(list(recording.batches()))
    once = all_rows([batch])
    assert len(once["vitals"]) == 13
    assert all_rows(pieces(batch, seed, longest_s)) == once


def test_no_result_uses_anything_after_its_window():
    batch = Batch.join(list(simulated_recording(simulated(4), 120).batches()))
    origin_ns = min(block.time_ns[0] for block in batch.blocks)
    early, full = all_rows([batch.split(origin_ns + 70 * NS)[0]]), all_rows([batch])
    assert (len(early["vitals"]), len(early["heart"])) == (5, 32)
    for table in ("vitals", "heart"):
        assert full[table][: len(early[table])] == early[table]


def test_a_wild_time_costs_a_bounded_number_of_rows():
    slow, century_s = Channel("ppg", "ppg", 5.0), 3_000_000_000
    blocks = [Block.even(slow, s * NS, np.ones(300)) for s in (0, century_s)]
    batches = [Batch(60 * NS, blocks[:1]), Batch((century_s + 60) * NS, blocks[1:])]
    ends = [row["window_end_s"] for row in rows_of([SlidingWindow()], batches)]
    assert ends == [*range(30, IDLE_S + 51, 10), *range(century_s + 10, century_s + 61, 10)]


def test_samples_behind_the_promise_are_counted_not_drawn():
    aligner = Aligner("S")
    list(aligner(whole([Block.even(PPG, 0, np.ones(250))], 4)))
    (frame,) = aligner(whole([Block.even(PPG, 0, np.ones(1250), 250)], 6))
    assert aligner.late_samples == 750
    assert (frame.start_s, frame.end_s) == (4, 6)


class Fragile(WindowCore):
    status_column = "resp_status"

    def measure(self, window):
        window.row["resp_rate_bpm"] = 1 / (window.end_s - 40)
        window.row["resp_status"] = "ok"


def test_a_failing_node_costs_only_its_own_results():
    graph = Graph(Aligner("S"), [SlidingWindow(), Fragile()], contain=True)
    batch = whole([Block.even(PPG, 0, tone(1, 50))], 50)
    frames = [frame for part in pieces(batch, 0, 3) for frame in graph.push(part)]
    rows = {t: [r for f in frames for r in f.rows.get(t, ())] for t in ("vitals", "events")}
    assert [row["resp_status"] for row in rows["vitals"]] == ["ok", "error", "ok"]
    (event,) = rows["events"]
    assert "Fragile failed" in event["text"]


async def test_emit_waits_for_a_slow_sink():
    source, stored, disk = Source(asynchronous=True), [], asyncio.Event()

    async def store(row):
        await disk.wait()
        stored.append(row["window_end_s"])

    sink = source.node("window").rows().sink(store)
    emitting = asyncio.ensure_future(source.emit(whole([Block.even(PPG, 0, tone(1))], 40)))
    await asyncio.sleep(0.05)
    assert not emitting.done()
    disk.set()
    await emitting
    assert stored == [30, 40]
    sink.destroy()
