from dataclasses import astuple
from functools import reduce

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nodes.ecg.beats import EcgBeats
from nodes.frame import Beats
from tests.support.ecgs import beat_times, ecg, with_lost_packets
from tests.support.graphs import frames_of, pieces, rows_of
from tests.support.pulses import batch_of

TIMES = beat_times()


def beats_of(rate_hz=250.0, **leads):
    frames = frames_of([EcgBeats()], [batch_of(rate_hz, **leads)])
    return reduce(Beats.followed_by, (frame.beats["ecg"] for frame in frames))


def assert_found(beats, times, within_s=0.05):
    """All of them and no others, leaving out the last second, which may not be settled."""
    np.testing.assert_allclose(beats.time_s[beats.time_s < 39], times[times < 39], atol=within_s)


@pytest.mark.parametrize("rate_hz", [100.0, 130.0, 250.0, 360.0, 512.0, 2000.0])
@pytest.mark.parametrize(("scale", "offset"), [(1e-3, 0.0), (-800.0, 32000.0)])
def test_beats_are_timed_to_a_millisecond_at_any_rate_unit_and_polarity(rate_hz, scale, offset):
    beats = beats_of(rate_hz, ecg=scale * ecg(TIMES, rate_hz) + offset)
    assert_found(beats, TIMES, 0.001)
    assert beats.clean[2:].all()
    assert (beats.known_s > beats.time_s).all()


@pytest.mark.parametrize("heart_bpm", [25, 30, 45, 120, 180, 220, 250])
def test_slow_and_fast_hearts(heart_bpm):
    times = beat_times(heart_bpm) - max(60 / heart_bpm - 2, 0)
    beats = beats_of(ecg=ecg(times))
    assert_found(beats, times)
    assert beats.clean[2:].all()


@pytest.mark.parametrize("mains_hz", [50, 60])
@pytest.mark.parametrize("rate_hz", [130.0, 500.0])
def test_hum_and_wander_as_large_as_the_beats(mains_hz, rate_hz):
    angle = 2 * np.pi * np.arange(40 * rate_hz) / rate_hz
    values = ecg(TIMES, rate_hz) + np.sin(mains_hz * angle) + 2 * np.sin(0.3 * angle)
    assert_found(beats_of(rate_hz, ecg=values), TIMES, 0.002)


def test_t_waves_as_tall_as_the_beat_are_no_beats():
    assert_found(beats_of(ecg=ecg(TIMES, t_wave=1.0)), TIMES)


@pytest.mark.parametrize("heart_bpm", [45, 60, 100])
@pytest.mark.parametrize(("height", "width_s"), [(1.5, 0.035), (2.5, 0.04), (-1.5, 0.035)])
def test_nor_are_taller_and_narrower_ones(heart_bpm, height, width_s):
    times = beat_times(heart_bpm)
    assert_found(beats_of(ecg=ecg(times, t_wave=height, t_width_s=width_s)), times)


def test_a_fast_heart_is_not_followed_at_every_second_beat():
    times = beat_times(190, swing=0.01)
    halved = np.concatenate((times[times < 15][::2], times[times >= 15]))
    beats = beats_of(ecg=ecg(halved, noise=0.14))
    assert_found(beats.between(20, 40), times[times > 20])


@pytest.mark.parametrize("odd", [(20,), tuple(range(11, 40, 2))], ids=["single", "bigeminy"])
def test_premature_ventricular_beats_are_found_but_not_clean(odd):
    times = TIMES.copy()
    times[list(odd)] -= 0.33
    beats = beats_of(ecg=ecg(times, odd=odd))
    assert_found(beats, times, 0.1)
    assert not beats.clean[list(odd)].any()


def test_a_small_beat_between_two_regular_ones_is_found():
    times = np.insert(TIMES, 20, TIMES[19] + 0.43)
    sizes = np.where(np.arange(len(times)) == 20, 0.6, 1.0)
    assert_found(beats_of(ecg=ecg(times, sizes=sizes)), times)


def test_a_pause_stays_empty_and_has_no_interval():
    times = np.delete(TIMES, range(20, 26))
    beats = beats_of(ecg=ecg(times))
    assert_found(beats, times)
    assert np.isnan(beats.features["interval_s"][20])


@pytest.mark.parametrize("factor", [0.1, 10.0])
def test_beats_are_found_again_after_their_size_changes(factor):
    beats = beats_of(ecg=ecg(TIMES, sizes=np.where(TIMES > 15, factor, 1.0), noise=0.001))
    assert_found(beats.between(26, 40), TIMES[TIMES > 26])


@pytest.mark.parametrize("fault", ["missing", "flat", "noise"])
def test_one_row_a_heartbeat_while_a_lead_drops_out(fault):
    first, second = ecg(TIMES), -0.4 * ecg(TIMES + 0.01, seed=1)
    noise = np.random.default_rng(0).standard_normal(3000)
    first[3030:6030] = {"missing": np.nan, "flat": 0.0, "noise": noise}[fault]
    beats = beats_of(ecg=first, ecg_2=second)
    assert_found(beats, TIMES)
    assert beats.clean.mean() > 0.8


def test_no_interval_is_drawn_across_a_gap():
    values = ecg(TIMES)
    values[round((TIMES[20] + 0.4) * 250) :][:25] = np.nan
    beats = beats_of(ecg=values)
    assert_found(beats, TIMES)
    assert np.flatnonzero(np.isnan(beats.features["interval_s"])).tolist() == [0, 21]


def test_a_hole_costs_only_the_beats_in_it():
    values = ecg(TIMES)
    values[round((TIMES[20] - 0.25) * 250) :][:125] = np.nan
    values[round((TIMES[30] + 0.02) * 250) :][:125] = np.nan
    beats = beats_of(ecg=values)
    clean_s = beats.time_s[beats.clean & (beats.time_s < 39)]
    np.testing.assert_allclose(clean_s, np.delete(TIMES[TIMES < 39], [0, 1, 20, 30]), atol=0.001)
    intervals = beats.features["interval_s"]
    assert np.isnan(intervals).sum() <= 4
    assert np.nanmax(intervals) < 0.9


def test_single_lost_samples_break_no_interval():
    values = ecg(TIMES)
    values[97::211] = np.nan
    beats = beats_of(ecg=values)
    assert_found(beats, TIMES, 0.005)
    assert np.isfinite(beats.features["interval_s"][1:]).all()


@pytest.mark.parametrize("kind", ["zero", "flat", "ramp", "white", "walk", "hum"])
def test_no_clean_beats_without_a_heart(kind):
    index = np.arange(30_000)
    white = np.random.default_rng(0).standard_normal(len(index))
    values = {
        "zero": 0.0 * index,
        "flat": 0.0 * index + 512.3,
        "ramp": 0.01 * index,
        "white": white,
        "walk": white.cumsum(),
        "hum": np.sin(2 * np.pi * 50 * index / 360),
    }[kind]
    beats = beats_of(360.0, ecg=values)
    assert not beats.clean.any()
    assert len(beats.time_s) < 20  # a stray now and then; a heart would give a hundred


@pytest.mark.parametrize("feature", ["amplitude", "slope", "area"])
def test_sizes_follow_the_beats_and_not_the_sample_grid(feature):
    sizes = 1 + 0.1 * np.sin(2 * np.pi * TIMES / 5)
    found = beats_of(130.0, ecg=ecg(TIMES, 130.0, sizes=sizes, noise=0.001)).features[feature]
    assert np.corrcoef(found, sizes[: len(found)])[0, 1] > 0.97


@pytest.mark.parametrize("scale", [1e-12, 1e30])
def test_units_beyond_single_precision(scale):
    first, second = scale * (ecg(TIMES) + 1e4), np.zeros(10_000)
    second[:5000] = scale * ecg(TIMES, noise=0.1, seed=1)[:5000]  # and then it is flat
    assert_found(beats_of(ecg=first, ecg_2=second), TIMES, 0.001)


@pytest.mark.parametrize("seed", range(3))
def test_beats_are_the_same_to_the_bit_through_renewals_pauses_and_changes_of_size(seed):
    times = beat_times(150, 120)
    times = times[(times < 45) | (times > 51)]
    sizes = np.where(times > 85, 0.5, 1.0)
    leads = {
        name: with_lost_packets(
            ecg(times, length_s=120, sizes=sizes, noise=0.05 * seed + 0.02, seed=k), 250.0, seed=k
        )
        for k, name in enumerate(("ecg", "ecg_2")[: 1 + seed % 2])
    }
    whole = beats_of(**leads)
    frames = frames_of([EcgBeats()], pieces(batch_of(250.0, **leads), seed))
    parted = reduce(Beats.followed_by, (frame.beats["ecg"] for frame in frames))
    assert whole.clean.sum() > 0.6 * len(times)
    np.testing.assert_equal(astuple(parted), astuple(whole))


@settings(derandomize=True, deadline=None, max_examples=12)
@given(st.integers(0, 9999), st.sampled_from([128.0, 250.0, 204.8]), st.floats(0, 0.4))
def test_rows_do_not_depend_on_frame_lengths(seed, rate_hz, noise):
    first, second = (ecg(TIMES, rate_hz, noise=noise, seed=seed + k) for k in (0, 1))
    first[seed % 3000 :][: seed % 700] = np.nan
    second[: seed % 1500] = np.nan
    batch = batch_of(rate_hz, ecg=first, ecg_2=second)
    rows = rows_of([EcgBeats()], [batch], "beats")
    assert rows == rows_of([EcgBeats()], pieces(batch, seed), "beats")
    assert (np.diff([row["time_s"] for row in rows]) > 0).all()
