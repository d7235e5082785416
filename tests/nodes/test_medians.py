import numpy as np
import pytest

from nodes.medians import median


@pytest.mark.parametrize("count", [1, 2, 5, 6, 41])
def test_the_quick_median_is_numpys_and_leaves_its_input_alone(count):
    values = np.random.default_rng(count).standard_normal(count)
    before = values.copy()
    assert median(values) == np.median(before)
    assert (values == before).all()
