import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from storage.formats.timing.arrivals import counted_grid
from storage.formats.timing.even_grid import fit_grid
from storage.formats.timing.spool import Spool
from tests.support.sport import DELAYS, STAMPINGS, arrivals


def placed(times_s, stated_hz=None):
    """The fitted rate, and each row's time in seconds."""
    spool = Spool(1)
    for part in np.array_split((times_s - times_s[0]) * 1e9, 7):
        spool.append(part[:, None])
    grid = counted_grid(spool, stated_hz) or fit_grid(spool, stated_hz)
    return grid.rate_hz, np.concatenate([times for times, _ in grid.rising(spool)]) / 1e9


def spoil(kind, times, rate_hz, rng):
    count = len(times)
    match kind:
        case "exact":
            return times
        case "milliseconds":
            return np.round(times, 3)
        case "five digits":
            return np.array([float(f"{time + 50:.5g}") for time in times])
        case "tenths":
            return np.round(times, 1)
        case "whole seconds":
            return np.floor(times + 0.37)
        case "light jitter":
            return times + rng.uniform(-0.2, 0.2, count) / rate_hz
        case "heavy jitter":
            return times + rng.normal(0, 0.8, count) / rate_hz
        case "bunches":
            return (
                np.ceil(times * 5 + 1e-6) / 5
                + rng.exponential(0.01, count // 5 + 9999)[np.ceil(times * 5 + 1e-6).astype(int)]
            )
        case "stalls":
            return np.where(times % 20 > 19.3, np.ceil(times / 20) * 20, times)


KINDS = [
    "exact", "milliseconds", "five digits", "tenths", "whole seconds", "light jitter",
    "heavy jitter", "bunches", "stalls",
]  # fmt: skip


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("rate_hz", [25, 64, 125, 300, 512, 750, 1000])
def test_spoilt_times_go_back_on_their_grid(kind, rate_hz):
    times = np.arange(90 * rate_hz) / rate_hz
    found_hz, found = placed(spoil(kind, times, rate_hz, np.random.default_rng(1)))
    assert found_hz == rate_hz
    np.testing.assert_allclose(found, times, atol=1e-9, rtol=0)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("rate_hz", [50, 125, 300])
def test_real_gaps_stay_gaps(kind, rate_hz):
    times = np.arange(150 * rate_hz) / rate_hz
    times = times[((times < 30) | (times >= 33)) & ((times < 70) | (times >= 110))]
    found_hz, found = placed(spoil(kind, times, rate_hz, np.random.default_rng(2)))
    assert found_hz == rate_hz
    assert np.sum(np.diff(found) > 1.5 / rate_hz) == 2
    np.testing.assert_allclose(found, times, atol=0.03 if kind in KINDS[3:] else 1e-9, rtol=0)


@settings(derandomize=True, deadline=None, max_examples=40)
@given(
    st.sampled_from([50, 100, 125, 250]),
    st.sampled_from([0.0002, 0.01, 0.1]),
    st.sampled_from(["exact", "milliseconds", "light jitter"]),
    st.integers(0, 1000),
)
def test_single_lost_samples_are_found(rate_hz, loss, kind, seed):
    rng = np.random.default_rng(seed)
    index = np.flatnonzero(rng.random(10_000) > loss)
    times = (index - index[0]) / rate_hz
    found_hz, found = placed(spoil(kind, times, rate_hz, rng))
    assert found_hz == rate_hz
    np.testing.assert_allclose(found, times, atol=1e-9, rtol=0)


@pytest.mark.parametrize("stated", [True, False])
@pytest.mark.parametrize("stamping", STAMPINGS)
@pytest.mark.parametrize("delays", DELAYS)
def test_packets_are_counted_and_a_lost_one_is_a_gap(stamping, delays, stated):
    stamps = arrivals(73 * 200, 130, 73, stamping, delays)
    for lost in ([], [40], [20, 21, 22, 150], range(60, 130)):
        kept = np.flatnonzero(~np.isin(np.arange(len(stamps)) // 73, lost))
        found_hz, found = placed(stamps[kept], 130 if stated else None)
        assert found_hz == pytest.approx(130, abs=0 if stated else 1)
        gaps = np.diff(found) > 1.01 / found_hz
        assert gaps.tolist() == (np.diff(kept) > 1).tolist()
        np.testing.assert_allclose(np.diff(found)[~gaps], 1 / found_hz, atol=1e-8)
        np.testing.assert_allclose(found, kept / 130, atol=0.7 if stated else 1.2)


@pytest.mark.parametrize("stamping", STAMPINGS)
@pytest.mark.parametrize("true_hz", [65, 117, 135, 260])
def test_a_stated_rate_gives_way_to_arrivals_that_contradict_it(stamping, true_hz):
    found_hz, found = placed(arrivals(73 * 200, true_hz, 73, stamping, "sawtooth"), 130)
    assert found_hz == pytest.approx(true_hz, rel=0.003)
    assert np.ptp(np.diff(found)) < 1e-8


def test_a_stated_rate_gives_way_before_an_hour_drifts_from_its_markers():
    found_hz, found = placed(arrivals(73 * 6400, 130.25, 73, "singly", "sawtooth"), 130)
    assert (found_hz, found[-1]) == pytest.approx((130.25, 73 * 6400 / 130.25), abs=0.2)


@pytest.mark.parametrize("step_s", [0.001, 0.005])
def test_rows_that_a_slow_program_stamps_are_counted_at_the_stated_rate(step_s):
    writing_s = np.random.default_rng(0).uniform(0.8, 1.2, (100, 73)).cumsum(axis=1) * step_s
    stamps = arrivals(7300, 130, 73, "shared", "sawtooth") + writing_s.ravel()
    np.testing.assert_allclose(placed(stamps, 130)[1], np.arange(7300) / 130, atol=1e-8)


@pytest.mark.parametrize(("on_s", "every_s"), [(1, 3), (0.5, 4), (10, 60), (2, 60)])
@pytest.mark.parametrize("stated_hz", [None, 125])
def test_a_sensor_that_records_in_bursts_keeps_its_own_times(on_s, every_s, stated_hz):
    times = np.arange(600 * 125) / 125
    times = times[times % every_s < on_s]
    np.testing.assert_allclose(placed(times, stated_hz)[1], times, atol=1e-8)


def test_a_rate_that_is_truly_odd_is_not_rounded():
    times = np.arange(60_000) / 99.93
    assert placed(np.round(times, 3))[0] == 99.93


def test_uneven_sampling_keeps_its_times():
    times = np.cumsum(np.random.default_rng(3).uniform(0.025, 0.042, 9000))
    rate_hz, found = placed(times)
    assert rate_hz == pytest.approx(29.9, abs=0.2)
    np.testing.assert_allclose(found, times - times[0], atol=1e-8)


def test_a_wandering_clock_is_followed_through_its_jitter():
    even = np.arange(60_000) / 100
    times = even + 0.3 * np.sin(even / 100)
    _, found = placed(times + np.random.default_rng(4).uniform(0, 0.03, len(times)))
    assert np.abs(found - times).max() < 0.02
    assert np.ptp(np.diff(found)) < 0.001
