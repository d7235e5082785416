"""Where in a stretch of ECG a QRS complex may be, judged from all leads at once."""

from collections import deque
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy.ndimage import uniform_filter1d

from bus.records import Floats

RATE_HZ = 250

_STEP = 2  # envelopes are kept for every second sample
_REACH = 30  # samples on each side that a filter sees
# Wide ventricular beats live in the low band, and so does electrode motion; muscle noise is worst
# in the high band. Centre in Hz and length in samples; both are deaf to 50 and 60 Hz.
_BANDS = ((11.0, 55), (23.0, 41))
_NOISE_S = 0.8  # shorter follows bursts of noise, but takes a beat's own energy for noise
_NOISE_FLOOR = 0.1  # of a beat: bands quieter than this count alike, so that odd beats show
_MIN_HEIGHT = 0.15  # of a usual beat
_LEVEL_BEATS = 16  # more ride out artifacts; fewer follow a change of posture sooner
_LEVEL_RANK = 0.4  # below the median, since every second beat may be a tall ventricular one
_SHAPE_MEMORY = 0.97  # per beat
# Where a peak's shape is read, in steps, at each of five alignments.
_PROBES = np.arange(-2, 3)[:, None] + np.array([-5, 0, 5])

# A peak has even odds of being a beat at about this share of a usual beat, or at this many times
# the noise if that is more. Lower finds small beats, and takes P waves and noise for beats.
_EVEN_HEIGHT, _EVEN_CLARITY = 0.25, 1.8
_FIRST_CLARITY = 3.2  # the same while nothing is known of the beats, so that noise is not learnt
_WIDE_SHARE, _WIDE_CLARITY = 0.7, 4.0  # more and less find more wide beats, and more tall T waves
_HEIGHT_WEIGHT = 1.7  # higher heeds height more, and rhythm and shape less
# Likeness above the first figure counts for a peak. Lack of it counts only down to the second,
# for ventricular beats are beats too.
_EVEN_LIKENESS, _LEAST_LIKENESS, _LIKENESS_WEIGHT = 0.65, 0.3, 6.0
# However tall, a peak is a T wave if it comes this soon after a likely beat, and its high band is
# under this share of its own low band and of that beat's high band. Later would lose early
# ventricular beats, which are as blunt.
_T_WAVE_S, _BLUNT, _BLUNTER = (0.12, 0.4), 0.25, 0.4


def _wavelets() -> Floats:
    """A cosine and a sine wavelet for each band, blind to offset and slope."""
    at = np.arange(-_REACH, _REACH + 1)
    rows = []
    for centre_hz, length in _BANDS:
        taper = np.pad(np.hanning(length), _REACH - length // 2)
        angle = 2 * np.pi * centre_hz * at / RATE_HZ
        even, odd = taper * np.cos(angle), taper * np.sin(angle)
        rows.append(even - taper * even.sum() / taper.sum())
        rows.append(odd - taper * at * (odd @ at) / (taper @ at**2))
    return np.array(rows)


_WAVELETS = _wavelets()


def _wide(shares: Floats, noise: Floats, weights: Floats) -> Floats:
    """Heights in the low band alone, where that is calm: a wide beat may show nowhere else."""
    low = slice(0, None, len(_BANDS))
    trust = weights.reshape(-1, len(_BANDS), weights.shape[1]).sum(axis=1)
    heights, calm = (trust * shares[low]).sum(axis=0), noise[low].mean(axis=1) @ trust
    wide: Floats = (
        _WIDE_SHARE * heights * np.minimum(heights / (_WIDE_CLARITY * calm + 1e-30), 1) ** 2
    )
    return wide


def _t_waves(
    places: NDArray[np.intp], odds: Floats, strengths: Floats, levels: Floats
) -> list[int]:
    """Which peaks are blunt waves that closely follow a sharp beat."""
    lows, highs = ((1 / levels[::2]) @ strengths.reshape(-1, len(levels) // 2, 2)).T.tolist()
    waves, beat_s, beat_high = [], -np.inf, 0.0
    for index, (place, odd) in enumerate(zip(places.tolist(), odds.tolist(), strict=True)):
        high, since_s = highs[index], place / RATE_HZ - beat_s
        if high >= _BLUNT * lows[index]:
            if odd > 0 and (since_s > _T_WAVE_S[0] or high > beat_high):
                beat_s, beat_high = place / RATE_HZ, high
        elif _T_WAVE_S[0] < since_s < _T_WAVE_S[1] and beat_high > max(
            high / _BLUNTER, _BLUNT * lows[index]
        ):
            waves.append(index)
    return waves


@dataclass(frozen=True, slots=True)
class Peaks:
    """Candidate beats, along each first axis. Heights and noise are shares of a usual beat."""

    places: NDArray[np.intp]  # in samples
    heights: Floats
    noise: Floats
    odds: Floats  # the log odds of being a beat, leaving timing aside
    lead_noise: Floats
    strengths: Floats  # of each band of each lead
    shapes: Floats


class PeakFinder:
    """Blends the envelopes of two bands of each lead, each by how clear it is at that moment."""

    def __init__(self, leads: int) -> None:
        self._strengths: deque[Floats] = deque(maxlen=_LEVEL_BEATS)
        self._expected = 1.0  # share of their usual size at which beats are sought
        self._shape = np.zeros((_PROBES.shape[1], leads * len(_WAVELETS)))

    def learn(self, peaks: Peaks, index: int) -> None:
        """Take this peak for a beat."""
        # A beat of about the old size shows that there was only a pause.
        if self._expected < 1 and peaks.heights[index] * self._expected < 2 * _EVEN_HEIGHT:
            self._strengths = deque((s * self._expected for s in self._strengths), _LEVEL_BEATS)
        self._expected = 1.0
        self._strengths.append(peaks.strengths[index])
        doubt = 1 + (peaks.noise[index] / (2 * _NOISE_FLOOR)) ** 2
        self._shape *= _SHAPE_MEMORY
        self._shape += peaks.shapes[index] / (peaks.heights[index] * doubt)

    def expect_less(self) -> None:
        """Halve the size of a usual beat."""
        self._expected /= 2

    def __call__(self, leads: Floats, present: NDArray[np.bool_]) -> Peaks:
        """`leads` has no NaN; `present` says which of its samples are real."""
        spans = sliding_window_view(leads - leads[:, :1], _WAVELETS.shape[1], axis=1)[:, ::_STEP]
        parts = (_WAVELETS @ spans.copy().swapaxes(1, 2)).reshape(-1, spans.shape[1])
        envelopes = np.sqrt(parts[::2] ** 2 + parts[1::2] ** 2)
        tops = envelopes.max(axis=1)
        # The rounding errors of a flat or evenly drifting line are no signal.
        least = (1e-7 * np.abs(leads).max(axis=1) + 1e-30).repeat(len(_BANDS))
        levels = np.maximum(self._levels(tops), least)
        shares = envelopes / levels[:, None]
        noise = uniform_filter1d(np.sqrt(shares), int(_NOISE_S * RATE_HZ / _STEP)) ** 2
        alive = np.minimum(3 * tops / levels, 1.0) ** 4 * (tops > least)  # or it would seem clear
        weights = alive[:, None] / (noise * noise + _NOISE_FLOOR**2) ** 2
        weights *= present[:, _REACH:-_REACH:_STEP].repeat(len(_BANDS), axis=0)
        weights /= weights.sum(axis=0) + 1e-30
        blend = np.maximum((weights * shares).sum(axis=0), _wide(shares, noise, weights))

        middle = blend[1:-1]
        at = ((middle > blend[:-2]) & (middle >= blend[2:]) & (middle > _MIN_HEIGHT)).nonzero()[0]
        at += 1
        heights, noise, weights = blend[at], noise.T[at], weights.T[at]
        by_lead = (noise + (weights < 1e-6)).reshape(-1, len(leads), len(_BANDS)).min(axis=2)
        noise = (weights * noise).sum(axis=1)
        even = np.hypot(
            _EVEN_HEIGHT, noise * (_EVEN_CLARITY if self._strengths else _FIRST_CLARITY)
        )
        odds = _HEIGHT_WEIGHT / even**2 * np.log(np.minimum(heights, 1.0) / even)
        shapes = parts.T.take(at[:, None, None] + _PROBES, axis=0, mode="clip") / levels.repeat(2)
        likeness, shapes = self._likeness(shapes, weights.repeat(2, axis=1))
        if self._strengths:
            odds += _LIKENESS_WEIGHT * (np.maximum(likeness, _LEAST_LIKENESS) - _EVEN_LIKENESS)
        places, strengths = at * _STEP + _REACH, envelopes.T[at]
        for index in _t_waves(places, odds, strengths, levels):
            odds[index] = -np.inf
        return Peaks(places, heights, noise, odds, by_lead, strengths, shapes)

    def _levels(self, tops: Floats) -> Floats:
        """Each band's height in a usual beat; its highest peak if it has shown no beats yet."""
        if not self._strengths:
            return tops
        levels = np.sort(self._strengths, axis=0)[int(len(self._strengths) * _LEVEL_RANK)]
        levels *= self._expected
        return np.where(levels > 0.02 * tops, levels, tops)

    def _likeness(self, shapes: Floats, trust: Floats) -> tuple[Floats, Floats]:
        """Each peak's best correlation with the usual beat, and its shape at that alignment."""
        fits = np.einsum("paob,ob,pb->pa", shapes, self._shape, trust)
        shapes = shapes[np.arange(len(shapes)), fits.argmax(axis=1)]
        sizes = ((shapes * shapes).sum(axis=1) * trust).sum(axis=1)
        sizes *= trust @ (self._shape * self._shape).sum(axis=0)
        return fits.max(axis=1) / np.sqrt(sizes + 1e-30), shapes
