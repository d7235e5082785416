"""The `coherence` node: Lin, Liu, Tsai and Chen, 2009."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from pydantic import Field, model_validator
from scipy import signal as dsp

from bus.messages.records import Floats
from nodes.core import WindowCore
from nodes.frame import Signal, Window
from nodes.papers.ar import highest_peak
from nodes.papers.method import BandSettings, require_samples
from nodes.papers.stretch import fault, resampled
from nodes.papers.vieira_morf import cross_spectra, vieira_morf

COHERENT = 0.5  # the paper's threshold
_STEP_HZ = 0.005


@dataclass(frozen=True, slots=True, eq=False)
class Spectra:
    """Two channels against frequency. Power is in each channel's unit, squared, per hertz."""

    frequency_hz: Floats
    first_psd: Floats
    second_psd: Floats
    coherence: Floats  # magnitude squared, equation 44
    phase_rad: Floats  # equation 45: negative where the second channel lags

    def breathing_peak(self, low_bpm: float, high_bpm: float) -> int | None:
        """The index of the first channel's highest peak in a band, if it has one."""
        first = math.ceil(low_bpm / 60 / _STEP_HZ - 1e-6) - 1
        last = math.floor(high_bpm / 60 / _STEP_HZ + 1e-6) + 1
        peak = highest_peak(self.first_psd[first : last + 1])
        return None if peak is None else first + peak


def spectra_of(first: Signal, second: Signal, rate_hz: float, order: int) -> Spectra:
    """Fit one bivariate model to two whole stretches, at `rate_hz` or the slower one's own rate."""
    rate_hz = min(rate_hz, first.rate_hz, second.rate_hz)
    times_s = np.arange(round(len(first.values) * rate_hz / first.rate_hz)) / rate_hz
    require_samples(len(times_s), 4 * order, "coherence")
    rows = []
    for signal in (first, second):
        values, reached_hz = resampled(dsp.detrend(signal.values), signal.rate_hz, rate_hz)
        rows.append(np.interp(times_s, np.arange(len(values)) / reached_hz, values))
    frequency_hz = np.arange(math.floor(rate_hz / 2 / _STEP_HZ) + 1, dtype=np.float64) * _STEP_HZ
    sizes = np.std(rows, axis=1)
    model, noise = vieira_morf(np.array(rows) / sizes[:, None], order)
    power = cross_spectra(model, noise, rate_hz, 60 * frequency_hz)
    own = np.maximum(np.einsum("fii->if", power).real, 1e-30)
    # Each grid stands for a slightly different moment, which is no lag of the body's.
    first_s, second_s = (s.index / s.rate_hz - s.delay_s for s in (first, second))
    cross = power[:, 1, 0] * np.exp(2j * np.pi * frequency_hz * (first_s - second_s))
    return Spectra(
        frequency_hz,
        own[0] * sizes[0] ** 2,
        own[1] * sizes[1] ** 2,
        np.minimum(np.abs(cross) ** 2 / (own[0] * own[1]), 1.0),
        np.angle(cross),
    )


class CoherenceSettings(BandSettings):
    first: str = Field("resp", description="Name of the channel whose peak is the breathing rate")
    second: str = Field("ppg", description="Name of the channel compared with it")
    rate_hz: float = Field(10.0, ge=1, le=250, description="Sample rate at which the model is fit")
    order: int = Field(15, ge=2, le=100, description="Order of the model")

    @model_validator(mode="after")
    def _distinct(self) -> Self:
        if self.first == self.second:
            raise ValueError("name two different channels")
        return self


class Coherence(WindowCore[CoherenceSettings]):
    """Coherence and phase between two unfiltered channels, from a bivariate AR model.

    Writes `coherence_rate_bpm`, the first channel's spectral peak in the band, and at that rate
    `coherence` (magnitude squared) and `coherence_phase_rad` (negative where the second channel
    lags), with `coherence_status`. Windows of 60 s suit it.
    """

    Settings = CoherenceSettings
    status_column = "coherence_status"

    def measure(self, window: Window) -> None:
        s, row = self.settings, window.row
        first, second = window.raw.get(s.first), window.raw.get(s.second)
        if first is None or second is None:
            row["coherence_status"] = "no_signal"
            return
        if reason := fault(first) or fault(second):
            row["coherence_status"] = reason
            return
        spectra = window.notes["coherence"] = spectra_of(first, second, s.rate_hz, s.order)
        peak = spectra.breathing_peak(s.low_bpm, s.high_bpm)
        if peak is None:
            row["coherence_status"] = "no_rhythm"
            return
        row.update(
            coherence_rate_bpm=round(float(60 * spectra.frequency_hz[peak]), 1),
            coherence=round(float(spectra.coherence[peak]), 3),
            coherence_phase_rad=round(float(spectra.phase_rad[peak]), 3),
            coherence_status="ok",
        )
