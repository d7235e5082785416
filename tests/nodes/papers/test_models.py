import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal as dsp
from statsmodels.regression.linear_model import burg as statsmodels_burg

from nodes.papers import ar
from nodes.papers.lee_chon import Burg, OpsPaper
from nodes.papers.pca import singular_value_ratios
from nodes.papers.shah import elliptic, least_aic_model
from nodes.papers.stretch import resampled
from nodes.papers.vieira_morf import cross_spectra, vieira_morf

AR4 = np.array([1, -1.2, 0.9, -0.5, 0.3])


def process(count, seed=0):
    return dsp.lfilter([1], AR4, np.random.default_rng(seed).normal(size=count))


@pytest.mark.parametrize(("count", "order"), [(60, 30), (500, 4), (200, 1)])
def test_burg_agrees_with_statsmodels(count, order):
    series = process(count)
    expected, _ = statsmodels_burg(series, order, demean=False)
    np.testing.assert_allclose(-ar.burg(series, order)[1:], expected, atol=1e-9)


def test_forward_backward_recovers_a_process_and_aic_needs_its_order():
    model, error = ar.forward_backward(process(5000), 4)
    np.testing.assert_allclose(model, AR4, atol=0.04)
    assert error == pytest.approx(1, abs=0.06)
    orders = [len(least_aic_model(process(400, seed), 15)) - 1 for seed in range(15)]
    assert np.median(orders) == 4


def hits(disturbance, tolerance_hz):
    """Lee and Chon's equations 10 to 12: the share of trials that OPS and Burg get right."""
    rng, time_s = np.random.default_rng(1), np.arange(6000) / 100

    def tone(amplitude, frequency_hz):
        return amplitude * np.cos(2 * np.pi * (frequency_hz * time_s + rng.random()))

    trials = [tone(10, 1.0) + tone(1, 0.3) + disturbance(tone, rng) for _ in range(200)]
    return [
        np.mean([abs(core.estimate(x, 100).rate_bpm / 60 - 0.3) < tolerance_hz for x in trials])
        for core in (OpsPaper(high_bpm=42), Burg(high_bpm=42))
    ]


@pytest.mark.parametrize("amplitude", [0.3, 0.5])
def test_ops_beats_burg_against_an_interfering_tone(amplitude):
    ops, burg = hits(lambda tone, _: tone(amplitude, 0.5), 0.01)
    assert ops > max(burg, 0.85)


@pytest.mark.parametrize("snr_db", [20, 10])
def test_ops_beats_burg_in_white_noise(snr_db):
    size = np.sqrt(101 / 2 / 10 ** (snr_db / 10))
    ops, burg = hits(lambda _, rng: rng.normal(0, size, 6000), 0.001)
    assert ops > max(2 * burg, 0.8)


def test_the_elliptic_filter_meets_the_thesis():
    _, response = dsp.sosfreqz(elliptic(75.0), [0.075, 0.2, 0.45, 0.03, 1.0], fs=75)
    gain_db = 20 * np.log10(np.abs(response))
    assert gain_db[:3].min() > -0.11
    assert gain_db[3:].max() < -79.9


@pytest.mark.parametrize("rate_hz", [25, 51.2, 62.4725, 135.3, 2000])
def test_resampling_keeps_breathing_in_place_and_drops_the_pulse(rate_hz):
    time_s = np.arange(round(30 * rate_hz)) / rate_hz
    values = np.sin(2 * np.pi * 0.25 * time_s) + 5 * np.sin(2 * np.pi * 1.4 * time_s)
    result, reached_hz = resampled(values, rate_hz, 2)
    assert reached_hz == pytest.approx(2, rel=1e-3)
    expected = np.sin(2 * np.pi * 0.25 * np.arange(len(result)) / reached_hz)
    np.testing.assert_allclose(result[10:-10], expected[10:-10], atol=0.02)


def test_the_singular_value_ratio_peaks_at_the_period():
    rng = np.random.default_rng(0)
    values = np.tile(np.hanning(97) ** 3, 70) + rng.normal(0, 0.01, 97 * 70)
    assert 50 + singular_value_ratios(values, 50, 160).argmax() == 97


def test_the_bivariate_fit_recovers_a_known_process():
    model = np.array([np.eye(2), [[-0.9, 0.2], [-0.4, -0.5]], [[0.5, -0.1], [0.25, 0.3]]])
    noise = np.array([[1.0, 0.3], [0.3, 0.5]])
    series = np.random.default_rng(0).multivariate_normal([0, 0], noise, 20_000)
    for n in range(2, len(series)):
        series[n] -= model[1] @ series[n - 1] + model[2] @ series[n - 2]
    found, found_noise = vieira_morf(series.T, 3)
    np.testing.assert_allclose(found, [*model, np.zeros((2, 2))], atol=0.03)
    np.testing.assert_allclose(found_noise, noise, atol=0.03)
    frequency_hz, welch = dsp.csd(*series.T, fs=10, nperseg=64)
    ours = cross_spectra(found, found_noise, 10, 60 * frequency_hz)[:, 1, 0]
    np.testing.assert_allclose(ours[2:-1], welch[2:-1], rtol=0.2, atol=0.02)


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.integers(0, 999), st.integers(1, 20), st.sampled_from([0, 1e-9, 1e-3, 1]))
def test_the_bivariate_model_is_stable_even_for_copies_of_a_tone(seed, order, noise):
    rng = np.random.default_rng(seed)
    series = np.sin(rng.uniform(0.05, 3) * np.arange(90)) + noise * rng.normal(size=(2, 90))
    model, covariance = vieira_morf(series, order)
    companion = np.eye(2 * order, k=-2)
    companion[:2] = -np.hstack(model[1:])
    assert np.abs(np.linalg.eigvals(companion)).max() < 1 + 1e-3
    assert np.linalg.eigvalsh(covariance).min() > -1e-12
