"""Times and measures QRS complexes on one lead."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.signal import firwin

from bus.records import Floats
from nodes.heart.qrs import RATE_HZ

_SMOOTHING = firwin(41, 36.0, fs=RATE_HZ)  # as wide as it can be and still stop 50 Hz
_SEARCH = 12  # samples from the envelope's peak within which the main wave lies
_HALF = 18  # samples of a complex on each side of its main wave
REACH = _SEARCH + _HALF + 1 + len(_SMOOTHING) // 2
_RAMP = np.linspace(0.0, 1.0, 2 * _HALF + 1)
_POLARITY_MEMORY = 0.9  # per beat
_POLARITY_MARGIN = 0.15  # so that a complex with equal R and S waves keeps to one of them
_REVERSED = 0.7  # a complex that leans the other way by this much is timed on its own main wave
_STEP_SHARE = 1.0  # of the amplitude: a raised ST segment shifts the level by less
_RECENT = 8  # complexes that a new one is compared with


@dataclass(frozen=True, slots=True)
class Complex:
    place: float  # of the main wave's tip, in samples
    polarity: float
    match: float  # correlation with the mean of the recent complexes
    echo: float  # with the most similar of them, which is high in bigeminy too
    amplitude: float  # from the highest to the lowest point
    slope: float  # steepest rise plus steepest fall, per second
    area: float  # above and below the line through its ends, times seconds


class ComplexMeter:
    """Remembers which way up a lead is, and what its complexes look like."""

    def __init__(self) -> None:
        self._lean = 0.0
        self._polarity = 0.0
        self._forms = np.zeros((_RECENT, 2 * _HALF))
        self._count = 0

    def __call__(self, lead: Floats, place: int) -> Complex:
        wave = np.correlate(lead[place - REACH : place + REACH + 1], _SMOOTHING)
        wave -= (wave[0] + wave[-1]) / 2
        near = wave[_HALF + 1 : -_HALF - 1]
        highest, lowest = int(near.argmax()), int(near.argmin())
        up, down = float(near[highest]), float(near[lowest])
        lean = (up + down) / (abs(up) + abs(down) + 1e-30)
        self._lean += (1 - _POLARITY_MEMORY) * (lean - self._lean)
        if not self._polarity or self._lean * self._polarity < -_POLARITY_MARGIN:
            self._polarity = 1.0 if self._lean >= 0 else -1.0
        polarity = -self._polarity if lean * self._polarity < -_REVERSED else self._polarity
        tip = highest if polarity > 0 else lowest
        wave = wave[tip : tip + 2 * _HALF + 3]
        left, top, right = wave[_HALF : _HALF + 3].tolist()
        bend = 2 * top - left - right
        offset = max(-0.5, min(0.5, 0.5 * (right - left) / bend)) if bend else 0.0
        # Read on the beat's own grid, or sizes would vary with where the samples happen to fall.
        weights = (offset * (offset - 1) / 2, 1 - offset * offset, offset * (offset + 1) / 2)
        shape = np.correlate(wave, weights)
        shift = float(shape[-1] - shape[0])
        shape -= shape[0] + shift * _RAMP
        steps = shape[1:] - shape[:-1]
        values, slopes = shape.tolist(), steps.tolist()
        amplitude = max(values) - min(values)
        # A step, as from an amplifier's last bit, is like nothing: a beat comes back.
        form = steps * (abs(shift) < _STEP_SHARE * amplitude) / (math.hypot(*slopes) + 1e-30)
        fits, usual = (self._forms @ form).tolist(), self._forms.sum(axis=0)
        self._forms[self._count % _RECENT] = form
        self._count += 1
        return Complex(
            place - _SEARCH + tip + offset,
            polarity,
            sum(fits) / (float(usual @ usual) ** 0.5 + 1e-9),
            max(fits),
            amplitude,
            (max(slopes) - min(slopes)) * RATE_HZ,
            sum(map(abs, values)) / RATE_HZ,
        )
