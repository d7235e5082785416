"""Lee and Chon, Annals of Biomedical Engineering, 2010: the largest pole of an AR model."""

from abc import abstractmethod

import numpy as np
from pydantic import Field
from scipy import signal as dsp

from bus.messages.records import Floats
from nodes.breathing.ops import lag_gram, ops_fit
from nodes.papers import ar
from nodes.papers.method import Estimate, Method, MethodSettings, require_samples
from nodes.papers.stretch import resampled


class PoleSettings(MethodSettings):
    low_bpm: float = Field(9.0, ge=1, description="Lowest breathing rate looked for")
    high_bpm: float = Field(54.0, le=300, description="Highest breathing rate looked for")
    rate_hz: float = Field(2.0, ge=0.5, le=50, description="Sample rate at which the model is fit")
    order: int = Field(30, ge=2, le=100, description="Number of lags; OPS keeps some of them")


class _LargestPole(Method[PoleSettings]):
    Settings = PoleSettings

    def estimate(self, values: Floats, rate_hz: float) -> Estimate:
        s = self.settings
        series, rate_hz = resampled(dsp.detrend(values), rate_hz, s.rate_hz)
        series = series / series.std()
        model = self.fit(series)
        rates_bpm, radii = ar.poles_within(model, rate_hz, s.low_bpm, s.high_bpm)
        grid = ar.rate_grid(s.low_bpm, s.high_bpm)
        return Estimate(
            float(rates_bpm[radii.argmax()]) if len(radii) else None,
            (rate_hz, series),
            (grid, ar.spectrum(model, rate_hz, grid)),
        )

    @abstractmethod
    def fit(self, series: Floats) -> Floats: ...


class OpsPaper(_LargestPole):
    """Respiratory rate by OPS-AR as Lee and Chon published it.

    The window is detrended and lowered to 2 Hz. Optimal parameter search picks the lags of an AR
    model, and the pole of largest radius in the band gives the rate.
    """

    def fit(self, series: Floats) -> Floats:
        require_samples(len(series), self.settings.order + 2, "ops_paper")
        order = self.settings.order
        return np.concatenate(([1.0], -ops_fit(lag_gram(np.pad(series, (order, 0)), order))))


class Burg(_LargestPole):
    """Respiratory rate as in `ops_paper`, with the model fitted by Burg's recursion."""

    def fit(self, series: Floats) -> Floats:
        require_samples(len(series), self.settings.order + 2, "burg")
        return ar.burg(series, self.settings.order)
