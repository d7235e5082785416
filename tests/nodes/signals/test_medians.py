import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nodes.signals.medians import column_middles, median, running_median

NUMBERS = st.sampled_from([0.0, 1.0, np.inf]) | st.floats(-1e6, 1e6)
quick = settings(derandomize=True, deadline=None, max_examples=60)


@quick
@given(st.lists(NUMBERS, min_size=1, max_size=60), st.integers(0, 3))
def test_the_median_is_numpys_without_nan_and_leaves_its_input_alone(numbers, missing):
    values = np.insert(numbers, len(numbers) // 2, [np.nan] * missing)
    before = values.copy()
    assert median(values) == np.median(numbers)
    np.testing.assert_array_equal(values, before)


@pytest.mark.parametrize("values", [[], [np.nan]])
def test_nothing_has_no_median(values):
    assert np.isnan(median(np.array(values)))


@quick
@given(st.lists(NUMBERS, min_size=1, max_size=40), st.sampled_from([1, 7, 25]))
def test_the_running_median_mirrors_however_few_values_there_are(numbers, count):
    around = np.lib.stride_tricks.sliding_window_view(np.pad(numbers, count // 2, "reflect"), count)
    expected = np.median(around, axis=1)
    np.testing.assert_array_equal(running_median(np.array(numbers), count), expected)


def test_of_an_even_count_the_upper_one_is_the_middle():
    rows = np.random.default_rng(0).standard_normal((6, 3))
    np.testing.assert_array_equal(column_middles(rows), np.sort(rows, axis=0)[3])
