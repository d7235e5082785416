import numpy as np
import pytest

from bus.messages.records import Channel
from nodes.frame import Signal
from nodes.signals.averaging import averaged, means_around, means_between


def signal(values, rate_hz, index=0):
    return Signal(Channel("ppg", "ppg", rate_hz), rate_hz, index, np.asarray(values, float))


@pytest.mark.parametrize("rate_hz", [10.0, 25.0, 51.2, 64.0, 500.0])
def test_averaging_keeps_a_slow_wave_at_any_rate(rate_hz):
    middles_s = (np.arange(np.ceil(8 * rate_hz)) + 0.5) / rate_hz
    means = averaged(signal(np.sin(middles_s), rate_hz), 25, 50, 200)
    np.testing.assert_allclose(means, np.sin(2.02 + np.arange(150) / 25), atol=0.4 / rate_hz)


def test_any_stretch_is_the_mean_of_the_tenths_of_samples_in_it():
    rng = np.random.default_rng(0)
    values, starts, lengths = rng.normal(size=40), rng.integers(0, 300, 99), rng.integers(1, 99, 99)
    ends, tenths = starts + lengths, values.repeat(10)
    expected = [tenths[start:end].mean() for start, end in zip(starts, ends, strict=True)]
    np.testing.assert_allclose(means_between(values, starts / 10, ends / 10), expected)


def test_a_missing_sample_costs_only_the_periods_that_it_touches():
    means = averaged(signal([1, 1, 2, np.nan, 3, 5], 50, index=2), 25, 0, 5)
    np.testing.assert_array_equal(means, [np.nan, 1, np.nan, 4, np.nan])


def test_around_given_times_holes_are_bridged_and_the_ends_hold():
    ramp = signal([0, 1, 2, np.nan, 4, 5, 6], 1)
    np.testing.assert_allclose(means_around([ramp], np.array([-2.0, 3, 9]), 3), [[1, 3, 5]])


def test_a_constant_stays_one_after_days():
    means = averaged(signal(np.full(900, 5e5), 51.2, index=51_200_000), 25, 25_000_000, 25_000_400)
    np.testing.assert_allclose(means, 5e5, rtol=1e-14)
