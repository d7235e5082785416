import numpy as np
import pytest
from scipy import signal as dsp

from nodes.signals.designs import butterworth, low_pass_taps, notch, tukey


@pytest.mark.parametrize("order", range(1, 11))
@pytest.mark.parametrize(("rate_hz", "low_hz", "high_hz"), [(1000, 0.05, 10), (25, 0.5, 11)])
def test_the_band_pass_responds_as_scipys(rate_hz, low_hz, high_hz, order):
    sides = ((low_hz, "highpass"), (high_hz, "lowpass"))
    theirs = np.vstack([dsp.butter(order, *side, fs=rate_hz, output="sos") for side in sides])
    hz = np.geomspace(0.01, rate_hz / 2, 200)
    responses = [
        dsp.sosfreqz(sections, hz, fs=rate_hz)[1]
        for sections in (butterworth(rate_hz, low_hz, high_hz, order), theirs)
    ]
    np.testing.assert_allclose(*responses, atol=1e-6)


def test_the_other_designs_are_scipys():
    np.testing.assert_allclose(notch(250, 60, 20)[0], np.concatenate(dsp.iirnotch(60, 20, fs=250)))
    np.testing.assert_allclose(low_pass_taps(41, 36, 250), dsp.firwin(41, 36, fs=250), atol=1e-15)
    np.testing.assert_allclose(tukey(202, 0.1), dsp.windows.tukey(202, 0.1), atol=1e-14)
