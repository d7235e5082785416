import numpy as np
import pytest
from scipy import signal as dsp

from nodes.signals.designs import butterworth, notch


def gains(sections, hz, rate_hz):
    return np.abs(dsp.sosfreqz(sections, hz, fs=rate_hz)[1])


@pytest.mark.parametrize("order", [1, 2, 10])
def test_the_band_pass_halves_the_power_at_each_corner(order):
    found = gains(butterworth(1000, 0.05, 10, order), [0.05, 0.7, 10], 1000)
    assert found**2 == pytest.approx([0.5, 1, 0.5], abs=0.01)


def test_a_corner_that_the_rate_cannot_hold_is_left_out():
    assert gains(butterworth(20, 0.5, 10, 2), [0.5, 9.9], 20) ** 2 == pytest.approx([0.5, 1])
    assert gains(butterworth(20, 0, 10, 2), [0, 5, 9.9], 20) == pytest.approx([1, 1, 1])


def test_the_notch_stops_its_centre_alone():
    assert gains(notch(250, 60, 20), [1, 60, 120], 250) == pytest.approx([1, 0, 1], abs=0.001)
