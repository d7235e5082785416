"""Single-channel autoregressive models.

A model is the polynomial [1, a1, ..., ap] of x[n] + a1 x[n-1] + ... + ap x[n-p] = e[n].
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy.signal import find_peaks

from bus.messages.records import Floats

GRID_STEP_BPM = 0.1  # of the rates at which a spectrum is searched


def burg(series: Floats, order: int) -> Floats:
    """Burg's recursion. It stops early if the series is already predicted exactly."""
    model = np.zeros(order + 1)
    model[0] = 1.0
    forward, backward = series[1:], series[:-1]
    for step in range(1, order + 1):
        energy = forward @ forward + backward @ backward
        if energy <= 0:
            break
        reflection = -2 * (forward @ backward) / energy
        model[: step + 1] += reflection * model[step::-1]
        forward, backward = (
            (forward + reflection * backward)[1:],
            (backward + reflection * forward)[:-1],
        )
    return model


def forward_backward(series: Floats, order: int) -> tuple[Floats, float]:
    """Least squares over forward and backward predictions: the model and its mean square error."""
    lags = sliding_window_view(series, order + 1)
    equations = np.vstack((lags[:, ::-1], lags))
    coefficients = np.linalg.lstsq(equations[:, 1:], -equations[:, 0])[0]
    model = np.concatenate(([1.0], coefficients))
    return model, float(np.mean((equations @ model) ** 2))


def poles_within(
    model: Floats, rate_hz: float, low_bpm: float, high_bpm: float
) -> tuple[Floats, Floats]:
    """The rates per minute and the radii of the poles that lie in a band."""
    poles = np.roots(model)
    rates_bpm = np.angle(poles).astype(np.float64) * (60 * rate_hz / (2 * np.pi))
    inside = (rates_bpm >= low_bpm) & (rates_bpm <= high_bpm)
    return rates_bpm[inside], np.abs(poles[inside])


def phasors(rates_bpm: Floats, count: int, rate_hz: float) -> NDArray[np.complex128]:
    """exp(-j 2 pi f k T), with a row for each rate and a column for each of `count` lags."""
    turns = np.outer(rates_bpm / 60, np.arange(count) / rate_hz)
    return np.asarray(np.exp(-2j * np.pi * turns), np.complex128)


def spectrum(model: Floats, rate_hz: float, rates_bpm: Floats) -> Floats:
    """The model's power at these rates, for unit noise."""
    gain: Floats = np.abs(phasors(rates_bpm, len(model), rate_hz) @ model) ** 2
    return 1 / np.maximum(gain, 1e-30)


def rate_grid(low_bpm: float, high_bpm: float) -> Floats:
    """Rates across a band and one step past each end, so that a peak on an edge is seen."""
    return np.arange(low_bpm - GRID_STEP_BPM, high_bpm + 1.5 * GRID_STEP_BPM, GRID_STEP_BPM)


def highest_peak(power: Floats) -> int | None:
    """The index of the highest local maximum. A spectrum that only slopes has none."""
    peaks = find_peaks(power)[0]
    return int(peaks[power[peaks].argmax()]) if len(peaks) else None
