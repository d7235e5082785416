"""Where in a stretch of ECG a QRS complex may be, judged from all leads at once."""

from collections import deque
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import uniform_filter1d

from bus.records import Floats

RATE_HZ = 250
STEP = 2  # envelopes are kept for every second sample
REACH = 30  # samples on each side that a filter sees

# Wide ventricular beats live in the low band, and so does electrode motion; muscle noise is worst
# in the high band. Centre in Hz and length in samples; each is deaf to 50 and 60 Hz.
_BANDS = ((11.0, 55), (23.0, 41))
_NOISE_S = 1.2  # shorter follows bursts of noise, but takes a beat's own energy for noise
_NOISE_FLOOR = 0.1  # of a beat: bands quieter than this count alike, so that odd beats show
_MIN_HEIGHT = 0.15  # of a usual beat
_LEVEL_BEATS = 12
_WEIGHT = 3.0
_Q = 0.35


def _wavelets() -> Floats:
    """A cosine and a sine wavelet for each band, blind to offset and slope."""
    at = np.arange(-REACH, REACH + 1)
    columns = []
    for centre_hz, length in _BANDS:
        taper = np.pad(np.hanning(length), REACH - length // 2)
        angle = 2 * np.pi * centre_hz * at / RATE_HZ
        even, odd = taper * np.cos(angle), taper * np.sin(angle)
        columns.append(even - taper * even.sum() / taper.sum())
        columns.append(odd - taper * at * (odd @ at) / (taper @ at**2))
    return np.array(columns)


_WAVELETS = _wavelets()


@dataclass(frozen=True, slots=True)
class Peaks:
    """Candidate beats. Heights and noise are shares of a usual beat's height."""

    places: NDArray[np.intp]  # in samples
    heights: Floats
    noise: Floats
    strengths: Floats  # by lead and band, then by peak
    lead_noise: Floats  # by lead, then by peak


class PeakFinder:
    """Blends the envelopes of two bands of each lead, each by how clear it is at that moment."""

    def __init__(self) -> None:
        self._strengths: deque[Floats] = deque(maxlen=_LEVEL_BEATS)

    def forget(self) -> None:
        """Learn the size of a beat afresh."""
        self._strengths.clear()

    def learn(self, strengths: Floats) -> None:
        self._strengths.append(strengths)

    def __call__(self, leads: Floats, present: NDArray[np.bool_]) -> Peaks:
        """`leads` has no NaN; `present` says which of its samples are real."""
        parts = np.array(
            [np.correlate(lead - lead[0], w)[::STEP] for lead in leads for w in _WAVELETS]
        )
        parts *= parts
        envelopes = np.sqrt(parts[::2] + parts[1::2])
        tops = envelopes.max(axis=1)
        # The rounding errors of a flat or evenly drifting line are no signal.
        least = np.repeat(1e-7 * np.abs(leads).max(axis=1), len(_BANDS)) + 1e-30
        levels = tops
        if self._strengths:
            levels = np.sort(self._strengths, axis=0)[int(len(self._strengths) * _Q)]
            levels = np.where(levels > 0.02 * tops, levels, tops)
        levels = np.maximum(levels, least)
        shares = envelopes / levels[:, None]
        noise = uniform_filter1d(np.sqrt(shares), int(_NOISE_S * RATE_HZ / STEP), mode="reflect")
        noise *= noise
        alive = np.minimum(3 * tops / levels, 1.0) ** 4 * (tops > least)
        weights = alive[:, None] / (noise * noise + _NOISE_FLOOR**2) ** (_WEIGHT / 2)
        weights *= np.repeat(present[:, REACH:-REACH:STEP], len(_BANDS), axis=0)
        weights /= weights.sum(axis=0) + 1e-30
        blend = (weights * shares).sum(axis=0)
        middle = blend[1:-1]
        at = ((middle > blend[:-2]) & (middle >= blend[2:]) & (middle > _MIN_HEIGHT)).nonzero()[0]
        at += 1
        noise, weights = noise[:, at], weights[:, at]
        by_lead = (noise + (weights < 1e-6)).reshape(len(leads), len(_BANDS), -1).min(axis=1)
        return Peaks(
            at * STEP + REACH, blend[at], (weights * noise).sum(axis=0), envelopes[:, at], by_lead
        )
