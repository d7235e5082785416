"""Steps a minute from acceleration, wherever on the body the sensor sits."""

import numpy as np

from bus.records import Floats

LOWEST_RATE_HZ = 10.0  # holds the fastest steps with room to spare
_STEPS_HZ = (1.15, 3.9)  # from a stroll to a sprint
_LEAST_STEP_G = 0.04  # amplitude; lower counts slower shuffles, and also fidgeting
_LEAST_SHARE = 0.5  # of the power on the rhythm's lines; lower also accepts irregular movement
_LINE_HZ = 0.15  # half the width of a line: steps are not perfectly even
_TOP_HZ = 8.0
_PADDING = 4


def cadence_spm(values_g: Floats, rate_hz: float) -> float | None:
    """The rhythm of the acceleration's magnitude, or None if it has none."""
    count = values_g.shape[1]
    size = np.sqrt((values_g**2).sum(axis=0))
    taper = np.hanning(count)
    hz = np.fft.rfftfreq(_PADDING * count, 1 / rate_hz)
    spectrum = np.fft.rfft((size - size.mean()) * taper, _PADDING * count)
    power = np.abs(spectrum * (2 / taper.sum())) ** 2
    first, last = hz.searchsorted(_STEPS_HZ)
    peak = first + int(power[first:last].argmax())
    if power[peak] < _LEAST_STEP_G**2 or peak in (first, last - 1):
        return None
    before, top, after = np.log(power[peak - 1 : peak + 2])
    step_hz = hz[peak] + hz[1] * 0.5 * (before - after) / (before - 2 * top + after)
    return float(60 * step_hz)
