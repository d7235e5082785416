"""Steps a minute from acceleration, wherever on the body the sensor sits."""

import math
from functools import lru_cache

import numpy as np

from bus.messages.records import Floats

LOWEST_RATE_HZ = 10.0  # holds the fastest steps with room to spare
_STEPS_HZ = (1.15, 3.9)  # from a stroll to a sprint
_LEAST_STEP_G = 0.04  # amplitude; lower counts softer shuffles, and also fidgeting
_LINE_HZ = 0.16  # half the width of a spectral line: steps are not perfectly even
_LEAST_SHARE = 0.7  # of the power, on the stride's lines; lower also accepts irregular movement
_PADDING = 4

# The strongest line can be a walk's heel strikes, at twice the step rate. Nobody steps that fast
# that softly, so the line at half the rate is taken if it has this much of the power.
_SOFT_G, _FAST_HZ, _LEAST_OCTAVE = 0.25, 2.6, 0.1
# Hard and slower than this is either jumping or a runner's arm at half the step rate: no answer.
_SLOW_HZ = 1.5


def cadence_spm(values_g: Floats, rate_hz: float) -> float | None:
    """The rhythm of the acceleration's magnitude, or None if it has none.

    Missing samples are given no weight.
    """
    count = values_g.shape[1]
    size_g = np.sqrt((values_g * values_g).sum(axis=0))
    taper, hz, steps = _grid(count, rate_hz)
    if math.isnan(size_g.sum()):
        missing = np.isnan(size_g)
        taper = np.where(missing, 0.0, taper)
        if not taper.any():
            return None
        size_g[missing] = size_g[~missing].mean()
    spectrum = np.fft.rfft((size_g - size_g.sum() / count) * taper, _PADDING * count)
    power = np.abs(spectrum[steps] * (2 / taper.sum())) ** 2

    peak = int(power.argmax())
    step_g = math.sqrt(power[peak])
    if step_g < _LEAST_STEP_G or (step_g > _SOFT_G and hz[peak] < _SLOW_HZ):
        return None
    if step_g < _SOFT_G and hz[peak] > _FAST_HZ:
        octave = power * (abs(hz - hz[peak] / 2) < _LINE_HZ)
        if octave.max() > _LEAST_OCTAVE * power[peak]:
            peak = int(octave.argmax())
    if not 0 < peak < len(hz) - 1 or power[peak] <= max(power[peak - 1], power[peak + 1]):
        return None
    before, top, after = np.log(power[peak - 1 : peak + 2]).tolist()
    step_hz = hz[peak] + (hz[1] - hz[0]) * 0.5 * (before - after) / (before - 2 * top + after)

    stride_hz = step_hz / 2
    on_line = abs(hz - stride_hz * np.rint(hz / stride_hz)) < _LINE_HZ
    return float(60 * step_hz) if power[on_line].sum() > _LEAST_SHARE * power.sum() else None


@lru_cache(maxsize=16)
def _grid(count: int, rate_hz: float) -> tuple[Floats, Floats, slice]:
    """The taper, the frequencies of steps, and where those lie in the spectrum."""
    hz = np.fft.rfftfreq(_PADDING * count, 1 / rate_hz)
    steps = slice(*hz.searchsorted(_STEPS_HZ))
    return np.hanning(count), np.asarray(hz[steps], np.float64), steps
