"""Beats that are not normal: their marks, the heart rate, and what is left for variability."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bus.messages.records import NS, Block, Channel
from nodes.heart.rhythm import is_irregular
from nodes.signals.interval_marks import EXTRA, MISSED, NORMAL, ODD, UNKNOWN, marks_of
from pipeline.graph import GraphPlan
from tests.support.ecgs import beat_times, ecg, pulses_at
from tests.support.graphs import pieces, whole

LENGTH_S = 70
NODES = ("ecg_beats", "heart_rate", "ppg_beats", "window", "heart_summary", "hrv")
RNG = np.random.default_rng(0)


def sinus(heart_bpm=72, swing=0.04, breaths_bpm=15):
    """Intervals, for longer than a recording lasts."""
    intervals, at_s = [], 0.0
    while at_s < LENGTH_S + 5:
        intervals.append(60 / heart_bpm * (1 + swing * np.sin(2 * np.pi * breaths_bpm / 60 * at_s)))
        at_s += intervals[-1]
    return np.array(intervals)


def rmssd_ms(intervals):
    return 1000 * np.sqrt(np.mean(np.diff(intervals) ** 2))


def block(source, intervals, odd=()):
    times = np.cumsum(intervals)
    times = times[times < LENGTH_S]
    if source == "device":
        channel = Channel("beat_interval", "beat_interval", 0, "ms")
        stamps_ns = np.rint((times - times[0]) * NS).astype(np.int64)
        return Block(channel, stamps_ns, 1000 * intervals[: len(times)])
    wave = (
        ecg(times, 250, LENGTH_S, odd=odd) if source == "ecg" else pulses_at(times, 250, LENGTH_S)
    )
    return Block.even(Channel(source, source, 250), 0, wave)


def run(*arguments, cut=list):
    plan = GraphPlan.of_nodes([{"type": name} for name in NODES])
    frames = list(plan.run("S", cut([whole([block(*arguments)], LENGTH_S)])))
    windows = [window for frame in frames for window in frame.windows]
    return windows, [row for frame in frames for row in frame.rows.get("beats", ())]


def column(windows, name):
    return [window.row[name] for window in windows]


@pytest.mark.parametrize("source", ["ecg", "ppg", "device"])
@pytest.mark.parametrize("pause", [0.2, 0.0], ids=["paused", "reset"])
def test_a_beat_a_fifth_early_is_marked_and_left_out(source, pause):
    intervals = sinus()
    intervals[15::25] *= 0.8
    intervals[16::25] *= 1 + pause
    windows, beats = run(source, intervals)
    assert column(windows, "rmssd_ms") == pytest.approx([rmssd_ms(sinus())] * 5, rel=0.12)
    assert [row["beat_mark"] for row in beats if "beat_mark" in row] == ["extra"] * 3
    assert not any(map(is_irregular, windows))


def test_a_straps_beats_missed_in_clusters():
    intervals = 0.375 + RNG.normal(0, 0.002, 200)
    for at in (50, 120):
        intervals[at : at + 8] *= [2, 1, 2, 2, 1, 2, 3, 2]
    windows, beats = run("device", intervals)
    assert column(windows, "rmssd_ms") == pytest.approx([2.8] * 5, abs=0.7)
    assert column(windows, "heart_rate_bpm") == pytest.approx([160] * 5, abs=1)
    assert [row["beat_mark"] for row in beats if "beat_mark" in row] == ["after_missed"] * 12
    assert beats == run("device", intervals, cut=lambda batches: pieces(batches[0], 1))[1]


@pytest.mark.parametrize("source", ["ecg", "device"])
@pytest.mark.parametrize(
    ("heart_bpm", "swing", "breaths_bpm"),
    [(60, 0.25, 6), (75, 0.18, 6), (48, 0.1, 14), (90, 0.1, 12)],
)
def test_deep_breathing_is_not_flattened(source, heart_bpm, swing, breaths_bpm):
    intervals = sinus(heart_bpm, swing, breaths_bpm)
    windows, _ = run(source, intervals)
    assert column(windows, "rmssd_ms") == pytest.approx([rmssd_ms(intervals)] * 5, rel=0.08)


@pytest.mark.parametrize(
    ("source", "intervals", "odd"),
    [
        ("device", np.tile([0.52, 1.14], 60) + RNG.normal(0, 0.007, 120), ()),
        ("device", np.tile([0.55, 1.1], 60), ()),
        ("device", 0.62 * RNG.lognormal(0, 0.22, 150), ()),
        ("ecg", 0.62 * RNG.lognormal(0, 0.22, 150), ()),
        ("ecg", 0.38 * RNG.lognormal(0, 0.17, 230), ()),
        ("ecg", np.tile([0.87, 0.43], 70), range(1, 140, 2)),
    ],
    ids=["bigeminy", "two to one", "erratic", "erratic ECG", "fast ECG", "broad bigeminy"],
)
def test_an_irregular_rhythm_has_a_rate_and_no_variability(source, intervals, odd):
    windows, _ = run(source, intervals, odd)
    assert column(windows, "heart_rate_bpm") == pytest.approx([60 / intervals.mean()] * 5, rel=0.07)
    assert set(column(windows, "hrv_status")) == {"irregular"}
    assert set(column(windows, "rmssd_ms")) == {None}
    assert all(map(is_irregular, windows))


def test_a_fast_heart_keeps_its_rate_where_noise_hides_some_beats():
    times = beat_times(170, LENGTH_S, 0.01)
    sizes = np.where((np.arange(len(times)) % 16 < 3) & (times > 15), 0, 1)
    lead = Block.even(
        Channel("ecg", "ecg", 250), 0, ecg(times, 250, LENGTH_S, sizes=sizes, noise=0.12)
    )
    plan = GraphPlan.of_nodes([{"type": name} for name in NODES[:2]])
    rows = [row for f in plan.run("S", [whole([lead], LENGTH_S)]) for row in f.rows["heart"]]
    assert [row["heart_rate_bpm"] for row in rows] == pytest.approx([170] * len(rows), abs=4)


def test_each_mark():
    intervals = np.array([0.8] * 6 + [0.6, 1.0, 0.8, 0.8, 1.6, 0.8, np.nan, 0.8, 0.8])
    marks = [NORMAL] * 6 + [EXTRA, ODD, NORMAL, NORMAL, MISSED, NORMAL, UNKNOWN, NORMAL, NORMAL]
    assert marks_of(intervals).tolist() == marks


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.lists(st.floats(0.23, 2.6) | st.just(np.nan), max_size=60))
def test_any_intervals_get_marks_and_normal_neighbours_are_alike(intervals):
    intervals = np.array(intervals)
    marks = marks_of(intervals)
    assert (marks[np.isnan(intervals)] == UNKNOWN).all()
    normal = np.where(marks == NORMAL, intervals, np.nan)
    assert not (np.abs(np.diff(np.log(normal))) >= 0.5).any()
