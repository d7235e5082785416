"""Lin's project report of 2009, section 4.2: the low-frequency peak of the PPG's AR spectrum."""

from pydantic import Field
from scipy import signal as dsp

from bus.messages.records import Floats
from nodes.papers import ar
from nodes.papers.method import Estimate, Method, MethodSettings, require_samples
from nodes.papers.stretch import resampled
from nodes.papers.vieira_morf import vieira_morf


class ArPeakSettings(MethodSettings):
    high_bpm: float = Field(36.0, le=300, description="Highest breathing rate looked for")
    rate_hz: float = Field(2.0, ge=0.5, le=50, description="Sample rate at which the model is fit")
    order: int = Field(15, ge=2, le=100, description="Order of the model")


class ArPeak(Method[ArPeakSettings]):
    """Respiratory rate by Lin's method: the highest low-frequency peak of the PPG's AR spectrum.

    A spectrum with no peak in the band gives `no_rhythm`.
    """

    Settings = ArPeakSettings

    def estimate(self, values: Floats, rate_hz: float) -> Estimate:
        s = self.settings
        series, rate_hz = resampled(dsp.detrend(values), rate_hz, s.rate_hz)
        require_samples(len(series), 2 * s.order, "ar_peak")
        series = series / series.std()
        model = vieira_morf(series[None], s.order)[0][:, 0, 0]
        grid = ar.rate_grid(s.low_bpm, min(s.high_bpm, 30 * rate_hz))
        power = ar.spectrum(model, rate_hz, grid)
        peak = ar.highest_peak(power)
        rate_bpm = None if peak is None else float(grid[peak])
        return Estimate(rate_bpm, (rate_hz, series), (grid, power))
