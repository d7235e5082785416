import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bus.messages.records import NS, Block, Channel
from bus.plumbing.errors import InputError
from nodes.ecg.beats import EcgBeats
from nodes.frame import Beats
from nodes.graph import Graph
from nodes.heart.counting import from_ecg
from nodes.heart.rate import HeartRate
from nodes.heart.summary import HeartSummary
from nodes.signals.align import Aligner
from nodes.signals.windows import SlidingWindow
from tests.support.ecgs import beat_times, ecg, with_lost_packets
from tests.support.graphs import pieces, rows_of, whole
from tests.support.pulses import SHAPES, batch_of, pulse

RATE_HZ = 125.0
TIME_S = np.arange(60 * RATE_HZ) / RATE_HZ


def ppg(heart_bpm, **options):
    return pulse(12, heart_bpm, length_s=60, rate_hz=RATE_HZ, **options)


def white(seed=0):
    return np.random.default_rng(seed).standard_normal(len(TIME_S))


def running(steps_bpm=165):
    """An accelerometer's axes, and the artifact that they leave in a PPG."""
    angle = 2 * np.pi * TIME_S * steps_bpm / 60
    axes = {"acc_x": 0.6 * np.sin(angle / 2), "acc_y": 1 + np.sin(angle), "acc_z": 0.02 * white(9)}
    return axes, np.sin(angle + 1) + 0.7 * np.sin(angle / 2 - 0.5)


def heart(*blocks, **channels):
    blocks += batch_of(RATE_HZ, **channels).blocks if channels else ()
    return rows_of([EcgBeats(), HeartRate()], [whole(blocks, 60)], "heart")


def column(rows, name, from_s=0, to_s=60):
    return [row[name] for row in rows if from_s <= row["window_end_s"] <= to_s]


def assert_rate(rows, heart_bpm, from_s=0, to_s=60, within=2.0):
    rates = np.array(column(rows, "heart_rate_bpm", from_s, to_s), float)
    np.testing.assert_allclose(rates, heart_bpm, atol=within)


def readings(kind, time_s, values):
    times = np.rint(np.asarray(time_s) * NS).astype(np.int64)
    return Block(Channel(kind, kind, 0), times, np.zeros(len(times)) + values)


def test_every_window_gets_a_row_even_without_a_source():
    rows = heart(resp=np.sin(TIME_S))
    assert column(rows, "window_end_s") == list(range(8, 61, 2))
    assert column(rows, "window_start_s") == list(range(0, 53, 2))
    assert set(column(rows, "heart_status")) == {"no_signal"}


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("heart_bpm", [38, 50, 72, 110, 160, 218])
@pytest.mark.parametrize("axes", [{}, {"acc_z": 1 + 0.005 * white()}], ids=["alone", "with acc"])
def test_no_halving_or_doubling_at_rest(shape, heart_bpm, axes):
    rows = heart(ppg=ppg(heart_bpm, shape=shape, baseline=0.3), **axes)
    assert_rate(rows, heart_bpm, from_s=10)


def test_the_ends_of_the_range():
    assert_rate(heart(ppg=ppg(35, interval=0.01)), 35, from_s=10, within=1.5)
    assert_rate(heart(ppg=ppg(220, interval=0.01)), 220, from_s=10, within=1)


def test_deep_slow_breaths_give_the_mean_rate_of_each_window():
    rows = heart(ppg=pulse(6, 70, length_s=60, rate_hz=RATE_HZ, interval=0.12, jitter=0))
    swing = 70 * (1 + 0.12 * np.sin(2 * np.pi * TIME_S / 10))
    means = [swing[(end - 8 <= TIME_S) & (end > TIME_S)].mean() for end in range(12, 61, 2)]
    assert_rate(rows, means, from_s=12, within=2.5)


@pytest.mark.parametrize("heart_bpm", [110, 140, 185])
def test_steps_far_larger_than_the_pulse_are_cancelled(heart_bpm):
    axes, artifact = running()
    assert_rate(heart(ppg=ppg(heart_bpm) + 2 * artifact, **axes), heart_bpm, from_s=10)


def test_steps_without_a_pulse_give_no_rate():
    axes, artifact = running()
    assert set(column(heart(ppg=artifact + 0.1 * white(), **axes), "heart_status")) == {"motion"}


@pytest.mark.parametrize(("before", "after"), [(60, 150), (150, 75), (70, 140)])
def test_a_rate_is_found_again_after_a_jump(before, after):
    rows = heart(ppg=np.where(TIME_S < 30, ppg(before), ppg(after)))
    assert_rate(rows, before, 10, 30)
    assert_rate(rows, after, from_s=44)


@pytest.mark.parametrize("other", ["noise", "flat", "inverted", "missing"])
def test_a_bad_channel_does_not_spoil_a_good_one(other):
    first = {
        "noise": 100 * white(),
        "flat": 0 * TIME_S,
        "inverted": -ppg(80),
        "missing": np.where(TIME_S % 6 < 1, np.nan, ppg(80)),
    }[other]
    assert_rate(heart(ppg=first, ppg_2=ppg(80)), 80)


@pytest.mark.parametrize("height", [2600, 7000])
@pytest.mark.parametrize(("shape", "heart_bpm"), [("finger", 55), ("round", 110), ("narrow", 110)])
def test_a_ppg_that_overflows_its_counter_keeps_its_rate(shape, heart_bpm, height):
    batch = batch_of(RATE_HZ, ppg=np.round(height * (ppg(heart_bpm, shape=shape) - 0.8)) % 4096)
    rows = rows_of([HeartRate()], [batch], "heart")
    assert_rate(rows, heart_bpm, from_s=10)
    assert rows == rows_of([HeartRate()], pieces(batch, height), "heart")


NO_PULSE = {
    "flat": 0 * TIME_S + 3.3,
    "white": white(),
    "walk": white().cumsum(),
    "ramp": 7 * TIME_S,
    "stairs": np.round(1.3 * TIME_S),
    "breathing": np.sin(1.5 * TIME_S) + 0.01 * white(),
    "hum": np.sin(2 * np.pi * 60 * TIME_S),
}


@pytest.mark.parametrize("kind", ["ppg", "ecg"])
@pytest.mark.parametrize("name", NO_PULSE)
def test_no_rate_without_a_heart(kind, name):
    rows = heart(**{kind: NO_PULSE[name]})
    assert set(column(rows, "heart_status")) <= {"no_signal", "low_snr"}
    for empty in ("heart_rate_bpm", "heart_source", "heart_confidence"):
        assert set(column(rows, empty)) == {None}


@pytest.mark.parametrize(("off", "by_s"), [("flat", 32), ("white", 44)])
def test_the_rate_goes_when_the_sensor_comes_off(off, by_s):
    rows = heart(ppg=np.where(TIME_S < 29, ppg(70), NO_PULSE[off]))
    assert_rate(rows, 70, to_s=28)
    assert set(column(rows, "heart_rate_bpm", by_s)) == {None}


@pytest.mark.parametrize("kind", ["ppg", "ecg"])
def test_windows_over_a_gap_say_so(kind):
    values = ppg(70) if kind == "ppg" else ecg(beat_times(70, 60), RATE_HZ, 60)
    rows = heart(**{kind: np.where((TIME_S > 20.5) & (TIME_S < 25), np.nan, values)})
    assert set(column(rows, "heart_status", 22, 32)) == {"gap"}
    assert_rate(rows, 70, to_s=20)
    assert_rate(rows, 70, from_s=34)


@pytest.mark.parametrize("heart_bpm", [45, 70, 170])
@pytest.mark.parametrize("kind", ["ppg", "ecg"])
def test_lost_packets_cost_no_window(kind, heart_bpm):
    values = ppg(heart_bpm) if kind == "ppg" else ecg(beat_times(heart_bpm, 60), RATE_HZ, 60)
    values = with_lost_packets(values, RATE_HZ, 0.03)
    values[50::1000] = np.nan
    assert_rate(heart(**{kind: values}), heart_bpm, from_s=10, within=0.02 * heart_bpm + 1)


@pytest.mark.parametrize("heart_bpm", [50, 75, 180])
def test_a_straps_lost_packets_cost_no_window(heart_bpm):
    times = np.arange(0, 60, 60 / heart_bpm)
    times = times[~np.isin(times.astype(int), (11, 24, 25, 41, 46))]
    assert_rate(heart(readings("beat_interval", times, 60_000 / heart_bpm)), heart_bpm, within=0.01)


@pytest.mark.parametrize("heart_bpm", [36, 90, 218])
def test_good_ecg_takes_precedence(heart_bpm):
    rows = heart(ecg=ecg(beat_times(heart_bpm, 60), RATE_HZ, 60), ppg=ppg(60))
    assert set(column(rows, "heart_source")) == {"ecg"}
    assert_rate(rows, heart_bpm)


def test_premature_beats_count_and_a_stray_spike_does_not():
    times, odd = beat_times(60, 60), range(1, 59, 2)
    bigeminy = times - 0.35 * np.isin(np.arange(len(times)), odd)
    assert_rate(heart(ecg=ecg(bigeminy, RATE_HZ, 60, odd=odd)), 60, from_s=12, within=5)
    stray = np.insert(times, 30, times[29] + 0.5)
    rows = heart(ecg=ecg(stray, RATE_HZ, 60, odd=(30,)))
    assert_rate(rows, 60, 34, 36, within=1)


def test_the_ppg_takes_over_from_an_ecg_that_goes_bad():
    spikes = 5 * white() * (white(1) > 2.2)
    lead = np.where(TIME_S < 30, ecg(beat_times(90, 60), RATE_HZ, 60), spikes)
    rows = heart(ecg=lead, ppg=ppg(90))
    assert set(column(rows, "heart_source", 32)) == {"ppg"}
    assert_rate(rows, 90, within=4)


def test_a_device_rate_is_used_but_never_carried_on():
    time_s = np.arange(40.0)
    rows = heart(readings("heart_rate", time_s, np.where((time_s > 20) & (time_s < 26), 0, 64)))
    assert set(column(rows, "heart_source", to_s=20)) == {"device"}
    assert set(column(rows, "heart_status", 22, 26)) == {"no_signal"}
    assert_rate(rows, 64, 28, 44, within=0)
    assert set(column(rows, "heart_status", 46)) == {"gap"}


def test_a_rate_reported_once_a_minute_counts_in_every_window_that_holds_it():
    batch = whole([readings("heart_rate", [0, 60, 120], [72, 80, 72])], 130)
    rows = rows_of([HeartRate()], [batch], "heart")
    assert column(rows, "heart_rate_bpm", 60, 70) == [None, 80, 80, 80, 80, None]
    rows = rows_of([HeartRate(), SlidingWindow(), HeartSummary()], pieces(batch, 0))
    assert column(rows, "heart_rate_bpm", to_s=100) == [72, None, None, None, 80, 80, 80, None]


def test_the_last_report_of_a_frequent_device_does_not_stand_for_a_window():
    batch = whole([readings("heart_rate", np.arange(31), 72)], 60)
    rows = rows_of([HeartRate(), SlidingWindow(), HeartSummary()], [batch])
    assert column(rows, "heart_status") == ["ok", "ok", "gap", "gap"]


def test_a_straps_intervals_come_before_the_ppg_and_a_reported_rate_after_it():
    strap = readings("beat_interval", np.arange(0, 30, 0.75), 750)
    rows = heart(strap, readings("heart_rate", np.arange(60), 50), ppg=ppg(77))
    assert_rate(rows, 80, to_s=30, within=0)
    assert set(column(rows, "heart_source", 34)) == {"ppg"}


def test_a_start_in_the_middle_says_gap_until_a_window_is_full():
    batch = batch_of(RATE_HZ, ppg=ppg(70)).split(20 * NS)[1]
    frames = Graph(Aligner("S", 0, 20), [HeartRate()]).push(batch)
    rows = [row for frame in frames for row in frame.rows["heart"]]
    assert column(rows, "heart_status", to_s=26) == ["gap"] * 3
    assert_rate(rows, 70, from_s=28)


def test_the_summary_is_a_mean_or_the_commonest_reason():
    batch = batch_of(RATE_HZ, ppg=np.where(TIME_S < 34, ppg(70), 0.0))
    rows = rows_of([HeartRate(), SlidingWindow(), HeartSummary()], [batch])
    assert column(rows, "heart_status") == ["ok", "ok", "no_signal", "no_signal"]
    assert column(rows, "heart_source") == ["ppg", "ppg", None, None]
    assert_rate(rows, 70, to_s=40, within=0.5)


def test_the_summary_names_the_node_that_it_needs():
    with pytest.raises(InputError, match="heart_rate"):
        rows_of([SlidingWindow(), HeartSummary()], [batch_of(RATE_HZ, ppg=ppg(70))])


@settings(derandomize=True, deadline=None, max_examples=12)
@given(st.integers(0, 9999), st.sampled_from([125.0, 102.4]))
def test_rows_do_not_depend_on_frame_lengths_or_on_the_future(seed, rate_hz):
    axes, artifact = running(100 + seed % 80)
    channels = {
        "ppg": ppg(120, noise=0.3, seed=seed) + artifact,
        "ppg_2": ppg(120, noise=0.5, seed=seed + 1),
        "ecg": ecg(beat_times(120, 60), RATE_HZ, 60),
        **axes,
    }
    rng = np.random.default_rng(seed)
    for values in channels.values():
        values[rng.integers(0, 6000) * rng.integers(0, 2) :][: rng.integers(1, 3000)] = np.nan
    batch = batch_of(rate_hz, **channels)

    def run(batches, table):
        cores = [EcgBeats(), HeartRate(), SlidingWindow(), HeartSummary()]
        return rows_of(cores, batches, table)

    rows = run([batch], "heart")
    assert "ok" in column(rows, "heart_status")
    assert rows == run(pieces(batch, seed), "heart")
    assert run([batch], "vitals") == run(pieces(batch, seed), "vitals")
    early = run([batch.split(45 * NS)[0]], "heart")
    assert early == rows[: len(early)]


@pytest.mark.parametrize(
    ("count", "moved", "by_s", "status"),
    [
        (19, [9], 0.07, "ok"),
        (19, [9], 0.12, "low_snr"),
        (19, [5, 12], 0.07, "low_snr"),
        (14, [9], 0.079, "low_snr"),
    ],
)
def test_among_many_faint_beats_one_may_be_timed_on_its_wrong_wave(count, moved, by_s, status):
    step_s = 0.4 if count > 14 else 0.5
    time_s = 0.2 + step_s * np.arange(count)
    time_s[moved] += by_s
    ones = np.ones(count)
    features = {"interval_s": np.diff(time_s, prepend=np.nan), "clarity": 3 * ones}
    features |= {"echo": 0.8 * ones, "broken": 0 * ones, "plain": 0 * ones}
    found = from_ecg(Beats(time_s, time_s, ones > 0, features), 8)
    assert found.status == status
    assert found.rate_bpm == (pytest.approx(150) if status == "ok" else None)
