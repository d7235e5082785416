import numpy as np
import pytest
from scipy.signal import lfilter

from nodes.breathing.ops import lag_gram, ops_fit


def as_published(series, order):
    """Lee and Chon's steps, one by one, on explicit lag vectors."""
    lags = np.column_stack([np.r_[np.zeros(k), series[:-k]] for k in range(1, order + 1)])
    distance = ((np.linalg.lstsq(lags, series)[0] * lags) ** 2).mean(axis=0)
    ranked = np.argsort(-distance)
    drops = np.flatnonzero(distance[ranked[:-1]] >= 1.25 * distance[ranked[1:]])
    kept = ranked[: drops[-1] + 1]
    model = np.zeros(order)
    model[kept] = np.linalg.lstsq(lags[:, kept], series)[0]
    return model


@pytest.mark.parametrize("seed", range(6))
def test_the_fit_gives_what_the_published_steps_give(seed):
    series = np.random.default_rng(seed).standard_normal(90)
    model = ops_fit(lag_gram(np.pad(series, (12, 0)), 12))
    assert model == pytest.approx(as_published(series, 12), abs=1e-8)
    assert (model == 0).any()


def test_a_known_process_is_recovered():
    series = lfilter([1], [1, -1.2, 0.7], np.random.default_rng(1).standard_normal(20_000))
    assert ops_fit(lag_gram(series, 5)) == pytest.approx([1.2, -0.7, 0, 0, 0], abs=0.03)


def test_dependent_lags_are_left_out():
    model = ops_fit(lag_gram(np.sin(0.9 * np.arange(80)), 10))
    assert model[0] != 0
    assert not model[2:].any()


def test_silence_has_an_empty_model():
    assert not ops_fit(lag_gram(np.zeros(50), 8)).any()
