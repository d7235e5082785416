"""Breathing as the first principal component of a matrix of pulse periods."""

from functools import lru_cache
from typing import Literal, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, model_validator
from scipy import signal as dsp

from bus.messages.records import Floats
from bus.plumbing.errors import InputError
from nodes.papers import ar
from nodes.papers.method import Estimate, Method, MethodSettings
from nodes.papers.stretch import resampled

RATE_HZ = 125.0  # the paper's; it sets the step between the periods tried
WAVEFORM_HZ = 4.0
MIN_PERIODS = 8  # in a window, at the slowest heart rate
_PROFILE_COLUMNS = 12  # points of a period in the search: more cost time, fewer blur the pulse
_SPECTRUM_POINTS = 4096  # more than the waveform of the longest window has


@lru_cache(maxsize=4)
def _layout(count: int, shortest: int, longest: int) -> NDArray[np.intp]:
    """Sample indices by period, row and column. Rows that do not fit hold index 0 throughout."""
    periods = np.arange(shortest, longest + 1)[:, None, None]
    rows = np.arange(count // shortest)[:, None]
    index = rows * periods + np.arange(_PROFILE_COLUMNS) * periods // _PROFILE_COLUMNS
    return np.where((rows + 1) * periods <= count, index, 0)


def singular_value_ratios(values: Floats, shortest: int, longest: int) -> Floats:
    """For each period in samples, the first singular value over the second (section II A)."""
    matrices = values[_layout(len(values), shortest, longest)]
    centring = np.eye(_PROFILE_COLUMNS) - 1 / _PROFILE_COLUMNS  # also empties the unused rows
    powers = np.linalg.eigvalsh(centring @ (matrices.swapaxes(1, 2) @ matrices) @ centring)
    floor = 1e-12 * powers[:, -1].max() + 1e-300
    return np.asarray(np.sqrt(np.maximum(powers[:, -1], 0) / np.maximum(powers[:, -2], floor)))


def first_component(periods: Floats) -> Floats:
    """The leading eigenvector of the covariance between periods: one weight each (II B)."""
    centred = periods - periods.mean(axis=1, keepdims=True)
    weights: Floats = np.linalg.eigh(centred @ centred.T)[1][:, -1]
    return weights if weights.sum() >= 0 else -weights


class PcaSettings(MethodSettings):
    kinds: tuple[Literal["ppg", "abp"], ...] = Field(
        ("ppg", "abp"),
        min_length=1,
        description="Kinds of channel to use; the first sound one is taken",
    )
    low_bpm: float = Field(6.0, ge=1, description="Lowest breathing rate looked for")
    high_bpm: float = Field(42.0, le=120, description="Highest breathing rate looked for")
    low_heart_bpm: float = Field(45.0, ge=25, description="Slowest heart rate tried")
    high_heart_bpm: float = Field(160.0, le=240, description="Fastest heart rate tried")
    align: Literal["period", "beats"] = Field(
        "period", description="Cut at fixed periods, as published, or at each pulse's upstroke"
    )

    @model_validator(mode="after")
    def _hearts_ordered(self) -> Self:
        if self.low_heart_bpm >= self.high_heart_bpm:
            raise ValueError("low_heart_bpm must be below high_heart_bpm")
        return self


class Pca(Method[PcaSettings]):
    """Respiratory rate from the first principal component of the PPG or arterial pressure.

    The window is cut into periods of the length that gives the highest ratio of the first two
    singular values. The periods' weights in the first component are the breathing signal, and
    its spectral peak is the rate.
    """

    Settings = PcaSettings

    def estimate(self, values: Floats, rate_hz: float) -> Estimate:
        s = self.settings
        pulse, rate_hz = resampled(dsp.detrend(values), rate_hz, RATE_HZ)
        pulse = pulse / pulse.std()
        shortest, longest = (round(60 * rate_hz / h) for h in (s.high_heart_bpm, s.low_heart_bpm))
        if len(pulse) < MIN_PERIODS * longest:
            raise InputError(
                f"The node 'pca' needs windows of {MIN_PERIODS * longest / rate_hz:.0f} s. "
                "Lengthen the window."
            )
        period = shortest + int(singular_value_ratios(pulse, shortest, longest).argmax())
        starts = np.arange(len(pulse) // period) * period
        if s.align == "beats":
            upstrokes = _upstrokes(pulse, period)
            starts = upstrokes if len(upstrokes) > 2 else starts
        weights = first_component(pulse[starts[:, None] + np.arange(period)])
        grid_s = np.arange(round(len(pulse) / rate_hz * WAVEFORM_HZ)) / WAVEFORM_HZ
        waveform = dsp.detrend(np.interp(grid_s, (starts + period / 2) / rate_hz, weights))
        rates_bpm = np.linspace(0, 30 * WAVEFORM_HZ, _SPECTRUM_POINTS // 2 + 1)
        power = np.abs(np.fft.rfft(waveform * np.hanning(len(waveform)), _SPECTRUM_POINTS)) ** 2
        # One weight a period says nothing above half the rate of the periods.
        band = (rates_bpm >= s.low_bpm) & (rates_bpm <= min(s.high_bpm, 30 * rate_hz / period))
        peak = ar.highest_peak(power[band])
        return Estimate(
            None if peak is None else float(rates_bpm[band][peak]),
            (WAVEFORM_HZ, waveform / (waveform.std() or 1.0)),
            (rates_bpm[band], power[band]),
        )


def _upstrokes(pulse: Floats, period: int) -> NDArray[np.intp]:
    """Where whole periods start if each is cut at its steepest edge, whichever way up it is."""
    slope = dsp.savgol_filter(pulse, 11, 2, deriv=1)
    slope *= 1 if (slope**3).sum() >= 0 else -1
    edges: NDArray[np.intp] = dsp.find_peaks(
        slope, height=0.4 * np.percentile(slope, 98), distance=0.3 * RATE_HZ
    )[0]
    return edges[edges + period <= len(pulse)]
