"""Steps are plain Python too, so here they run uncompiled, against numpy and SciPy."""

import numpy as np
import pytest
from scipy.ndimage import uniform_filter1d

from nodes.kernels import arithmetic

RANDOM = np.random.default_rng(0).standard_normal((9, 30))


@pytest.mark.parametrize("rows", [0, 3, 4, 9])
def test_rows_are_mixed_however_many_there_are(rows):
    weights = RANDOM[0, :rows]
    assert arithmetic.mixed(weights, RANDOM[:rows]) == pytest.approx(weights @ RANDOM[:rows])


@pytest.mark.parametrize("count", [1, 8, 9, 30])
def test_the_running_mean_is_scipys(count):
    expected = uniform_filter1d(RANDOM[0], count)
    assert arithmetic.running_mean(RANDOM[0], count) == pytest.approx(expected)


def test_interpolation_is_numpys_also_beyond_the_ends():
    places = np.sort(RANDOM[0])
    at = np.sort(np.r_[3 * RANDOM[1], places[::5]])
    found = arithmetic.interpolated(at, places, RANDOM[2])
    assert found == pytest.approx(np.interp(at, places, RANDOM[2]))


def test_least_squares_gives_no_weight_to_an_empty_term():
    terms, wanted = RANDOM[:5] * [[1], [1], [0], [1], [1]], RANDOM[5]
    weights = arithmetic.solved(arithmetic.cholesky(terms @ terms.T), terms @ wanted)
    assert weights == pytest.approx(np.linalg.lstsq(terms.T, wanted)[0])


def test_extremes_pass_over_missing_values():
    values = np.array([np.nan, 2.0, 5.0, np.nan, -4.0, -5.0])
    assert arithmetic.extent(values) == (-5, 5)
    assert arithmetic.changes(values) == (1, 3)


@pytest.mark.parametrize("count", [1, 4, 13, 30])
def test_correlation_is_numpys(count):
    values, taps = RANDOM[0], RANDOM[1, :count]
    assert arithmetic.correlated(values, taps) == pytest.approx(np.correlate(values, taps))
