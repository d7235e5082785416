"""Hearts that race, crawl or stop, at 20 s. An alert needs the new state within 18 s."""

import numpy as np
import pytest

from bus.messages.records import NS, Block, Channel
from nodes.ecg.beats import EcgBeats
from nodes.heart.rate import HeartRate
from nodes.heart.summary import HeartSummary
from nodes.signals.windows import SlidingWindow
from tests.support.ecgs import beat_times, ecg, pulses_at, with_lost_packets
from tests.support.graphs import pieces, rows_of, whole
from tests.support.pulses import batch_of, pulse

RATE_HZ, LENGTH_S, CHANGE_S = 250.0, 50, 20
TIME_S = np.arange(LENGTH_S * RATE_HZ) / RATE_HZ
BEFORE = beat_times(70, CHANGE_S)
P_WAVES = sum(0.14 * np.exp(-0.5 * ((TIME_S - s) / 0.02) ** 2) for s in np.arange(20, 50, 0.83))
BEYOND = [(15, "too_slow"), (20, "too_slow"), (270, "too_fast"), (330, "too_fast")]


def readings(kind, time_s, values):
    return Block(Channel(kind, kind, 0), np.rint(time_s * NS).astype(np.int64), values)


def blocks_of(source, heart_bpm):
    after = BEFORE[-1] + beat_times(heart_bpm, LENGTH_S - BEFORE[-1], 0.02) if heart_bpm else []
    times = np.concatenate((BEFORE, after))
    if source == "strap":
        return [readings("beat_interval", times[1:] - times[1], 1000 * np.diff(times))]
    if source == "ppg":
        return batch_of(RATE_HZ, ppg=pulses_at(times, RATE_HZ, LENGTH_S)).blocks
    lead = ecg(BEFORE, RATE_HZ, LENGTH_S, noise=0.01) + P_WAVES * (source == "block")
    if heart_bpm:
        lead += ecg(after, RATE_HZ, LENGTH_S, noise=0, odd=range(999 * (source == "wide")))
    return batch_of(RATE_HZ, ecg=lead).blocks


def rows_from(from_s, blocks):
    rows = rows_of([EcgBeats(), HeartRate()], [whole(blocks, LENGTH_S)], "heart")
    return [row for row in rows if row["window_end_s"] >= from_s]


def assert_rate(rows, heart_bpm):
    rates = np.array([row["heart_rate_bpm"] for row in rows], float)
    np.testing.assert_allclose(rates, heart_bpm, rtol=0.03)


@pytest.mark.parametrize("heart_bpm", [25, 30, 36, 210, 230, 250])
@pytest.mark.parametrize("source", ["ecg", "ppg", "strap"])
def test_a_sudden_change_is_followed_to_the_ends_of_the_range(source, heart_bpm):
    assert_rate(rows_from(CHANGE_S + 12, blocks_of(source, heart_bpm)), heart_bpm)


@pytest.mark.parametrize(("source", "heart_bpm"), [("wide", 25), ("wide", 230), ("block", 30)])
def test_so_are_wide_beats_and_a_heart_block(source, heart_bpm):
    assert_rate(rows_from(CHANGE_S + 12, blocks_of(source, heart_bpm)), heart_bpm)


@pytest.mark.parametrize(("heart_bpm", "status"), BEYOND)
@pytest.mark.parametrize("source", ["ecg", "ppg", "strap"])
def test_a_clean_rate_beyond_the_range_says_on_which_side(source, heart_bpm, status):
    rows = rows_from(CHANGE_S + 18, blocks_of(source, heart_bpm))
    assert {(row["heart_status"], row["heart_rate_bpm"]) for row in rows} == {(status, None)}


@pytest.mark.parametrize(
    ("reported", "status"),
    [(25, "ok"), (250, "ok"), *BEYOND[:3], (255, "no_signal"), (511, "no_signal")],
)
def test_a_devices_own_figure_at_the_ends(reported, status):
    rows = rows_from(0, [readings("heart_rate", np.arange(50.0), np.full(50, float(reported)))])
    assert {row["heart_status"] for row in rows} == {status}


@pytest.mark.parametrize("source", ["ecg", "block", "ppg", "strap"])
def test_a_stopped_heart_soon_has_no_rate(source):
    rows = rows_from(CHANGE_S + 6, blocks_of(source, 0))
    assert {row["heart_status"] for row in rows} <= {"no_signal", "low_snr", "gap"}


def test_a_strap_that_repeats_its_last_rate_without_beats_is_not_believed():
    repeated = readings("heart_rate", np.arange(50.0), np.full(50, 70.0))
    rows = rows_from(CHANGE_S + 8, [*blocks_of("strap", 0), repeated])
    assert {row["heart_status"] for row in rows} == {"no_signal"}


@pytest.mark.parametrize("heart_bpm", [30, 240])
@pytest.mark.parametrize("source", ["ecg", "ppg"])
def test_lost_packets_give_no_wrong_rate_there(source, heart_bpm):
    values = with_lost_packets(blocks_of(source, heart_bpm)[0].values, RATE_HZ, 0.04)
    rows = rows_from(CHANGE_S + 12, batch_of(RATE_HZ, **{source: values}).blocks)
    answered = [row for row in rows if row["heart_status"] == "ok"]
    assert len(answered) >= 0.7 * len(rows)
    assert_rate(answered, heart_bpm)


def test_wide_beats_at_the_pace_of_steps_count_only_in_a_wearer_known_to_be_still():
    lead = ecg(beat_times(205, LENGTH_S, 0.01), RATE_HZ, LENGTH_S, odd=range(999))
    still = 1 + 0.005 * np.random.default_rng(0).standard_normal(len(TIME_S))
    assert_rate(rows_from(10, batch_of(RATE_HZ, ecg=lead, acc_z=still).blocks), 205)
    steps = np.sin(2 * np.pi * 170 / 60 * TIME_S)
    for more in ({}, {"acc_z": 1 + steps}):
        rows = rows_from(0, batch_of(RATE_HZ, ecg=steps, **more).blocks)
        assert {row["heart_status"] for row in rows} <= {"no_signal", "low_snr", "no_rhythm"}


@pytest.mark.parametrize("kind", ["ecg", "ppg"])
@pytest.mark.parametrize("tone_hz", [29.0, 43.5, 45.0])
def test_a_tone_that_folds_down_is_no_racing_heart(kind, tone_hz):
    rows = rows_from(0, batch_of(RATE_HZ, **{kind: np.sin(2 * np.pi * tone_hz * TIME_S)}).blocks)
    assert {row["heart_status"] for row in rows} <= {"no_signal", "low_snr", "no_rhythm"}


def test_a_round_slow_pulse_is_counted_too():
    values = pulse(8, 30, length_s=LENGTH_S, rate_hz=RATE_HZ, interval=0.02)
    assert_rate(rows_from(12, batch_of(RATE_HZ, ppg=values).blocks), 30)


@pytest.mark.parametrize(("source", "heart_bpm"), [("ppg", 20), ("ecg", 20), ("wide", 280)])
def test_the_summary_shows_it_at_once_in_frames_of_any_length(source, heart_bpm):
    batch = whole(blocks_of(source, heart_bpm), LENGTH_S)
    rows = [
        rows_of([EcgBeats(), HeartRate(), SlidingWindow(), HeartSummary()], batches)
        for batches in ([batch], pieces(batch, 3))
    ]
    assert rows[0] == rows[1]
    assert rows[0][1]["heart_status"] == ("too_slow" if heart_bpm < 25 else "too_fast")
