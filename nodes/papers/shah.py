"""Shah, Photoplethysmograph-derived respiration, thesis, 2008, section 2.2.1."""

from functools import lru_cache

import numpy as np
from pydantic import Field
from scipy import signal as dsp

from bus.messages.records import Floats
from bus.plumbing.errors import InputError
from nodes.papers import ar
from nodes.papers.method import Estimate, Method, MethodSettings, require_samples
from nodes.papers.stretch import resampled

PASS_HZ = (0.075, 0.45)
MODEL_RATE_HZ = 1.0


@lru_cache(maxsize=16)
def elliptic(rate_hz: float) -> Floats:
    """The thesis's band-pass, as second-order sections: as one polynomial it is unstable."""
    if rate_hz < MODEL_RATE_HZ:
        raise InputError(f"The node 'aic' gets {rate_hz:g} Hz. Resample to 1 Hz or more.")
    return np.asarray(dsp.ellip(12, 0.1, 80, PASS_HZ, "bandpass", fs=rate_hz, output="sos"))


def least_aic_model(series: Floats, max_order: int) -> Floats:
    """The forward-backward fit whose error V, order n and length L give the least V (1 + 2n/L).

    That is the thesis's equation 2.11.
    """
    fits = [ar.forward_backward(series, order) for order in range(1, max_order + 1)]
    return min(fits, key=lambda fit: fit[1] * (1 + 2 * (len(fit[0]) - 1) / len(series)))[0]


class AicSettings(MethodSettings):
    high_bpm: float = Field(17.0, le=27, description="Highest breathing rate looked for")
    max_order: int = Field(15, ge=2, le=60, description="Highest model order tried")


class Aic(Method[AicSettings]):
    """Respiratory rate by Shah's method, which reads 5 to 17 breaths a minute.

    An elliptic band-pass keeps 0.075 to 0.45 Hz. At 1 Hz, Akaike's criterion picks the order of an
    AR model, and of the poles in the band the one with most power gives the rate.
    """

    Settings = AicSettings

    def estimate(self, values: Floats, rate_hz: float) -> Estimate:
        s = self.settings
        breathing = dsp.sosfilt(elliptic(rate_hz), values - values.mean())
        series, rate_hz = resampled(breathing, rate_hz, MODEL_RATE_HZ)
        require_samples(len(series), 2 * s.max_order, "aic")
        series = (series - series.mean()) / series.std()
        model = least_aic_model(series, s.max_order)
        rates_bpm, _ = ar.poles_within(model, rate_hz, s.low_bpm, s.high_bpm)
        power = ar.spectrum(model, rate_hz, rates_bpm)
        grid = ar.rate_grid(s.low_bpm, s.high_bpm)
        return Estimate(
            float(rates_bpm[power.argmax()]) if len(power) else None,
            (rate_hz, series),
            (grid, ar.spectrum(model, rate_hz, grid)),
        )
