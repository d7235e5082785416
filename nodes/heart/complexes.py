"""Times and measures QRS complexes on one lead."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.signal import firwin

from bus.records import Floats
from nodes.heart.views import RATE_HZ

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
_SIZE_MEMORY = 0.9  # per clean beat
# A wave under these shares of the beats' size and sharpness may be the atria's.
_P_SIZE, _P_SHARPNESS = 0.35, 0.75
_P_STRENGTH = 0.5  # of their height in the low band: a stronger wave is too large, unmeasured

_AROUND = np.arange(-REACH, REACH + 1)
_WIDTH = 2 * (_SEARCH + _HALF + 1) + 1  # of a smoothed wave
_SMOOTHER = np.array([np.pad(_SMOOTHING, (at, _WIDTH - 1 - at)) for at in range(_WIDTH)]).T.copy()
_SMOOTHER -= (_SMOOTHER[:, :1] + _SMOOTHER[:, -1:]) / 2  # and takes out the level of the ends
_NEAR = slice(_HALF + 1, -_HALF - 1)
_NEIGHBOURS = np.arange(3)[:, None] + np.arange(len(_RAMP))
# From three neighbouring samples to the constant, linear and square terms of their parabola.
_PARABOLA = np.array([[0, 1, 0], [-0.5, 0, 0.5], [0.5, -1, 0.5]])
_POWERS = np.arange(3)
_BEFORE, _EQUALLY = np.arange(_RECENT), np.ones(_RECENT)


def _levelling() -> Floats:
    """From a complex to what is left above the line through its ends, and the steps of that."""
    same = np.eye(len(_RAMP))
    level = same - same[:, :1] * (1 - _RAMP) - same[:, -1:] * _RAMP
    return np.hstack((level, np.diff(level, prepend=0)))


_LEVELLING = _levelling()


class Size(NamedTuple):
    """Of a lead's clean beats."""

    amplitude: float = 0.0  # from the highest to the lowest point
    slope: float = 0.0  # steepest rise plus steepest fall, per second
    strength: float = 0.0  # height in the low band

    def is_p_wave(self, lead: Floats, place: int, strength: float) -> bool:
        """Far smaller and blunter than they were. Beats that only shrink keep their shape."""
        if strength >= _P_STRENGTH * self.strength:
            return False
        *_, amplitude, slope, _ = next(ComplexMeter()(lead, [place]))
        small = amplitude < _P_SIZE * self.amplitude
        return small and slope * self.amplitude < _P_SHARPNESS * self.slope * amplitude


class ComplexMeter:
    """Remembers which way up a lead is, and what its complexes look like.

    Each complex has products of its own, so that rounding does not depend on how many there are.
    """

    def __init__(self) -> None:
        self._lean = self._polarity = 0.0
        self._forms = np.zeros((_RECENT, len(_RAMP)))
        self._amplitude = self._slope = self._strength = 0.0

    @property
    def size(self) -> Size:
        return Size(self._amplitude, self._slope, self._strength)

    def remember(self, amplitude: float, slope: float, strength: float) -> None:
        """Take these for the sizes of a clean beat."""
        self._amplitude += (1 - _SIZE_MEMORY) * (amplitude - self._amplitude)
        self._slope += (1 - _SIZE_MEMORY) * (slope - self._slope)
        self._strength += (1 - _SIZE_MEMORY) * (strength - self._strength)

    def __call__(self, lead: Floats, places: list[int]) -> Iterator[tuple[float, ...]]:
        """Of the complex at each place: shift, polarity, match, echo, amplitude, slope and area.

        The shift is from the place to the tip of the main wave, in samples. Match is the
        correlation with the mean of the recent complexes, and echo that with the most similar of
        them, which is high in bigeminy too. Area lies on either side of the line through its ends.
        """
        waves = (lead.take(np.array(places)[:, None, None] + _AROUND) @ _SMOOTHER)[:, 0]
        tips, polarities = self._tips(waves[:, _NEAR])
        offsets, shapes = _aligned(waves, tips)
        both = (shapes[:, None] @ _LEVELLING).reshape(len(places), 2, -1)
        (amplitudes, slopes), steps = (both.max(axis=2) - both.min(axis=2)).T, both[:, 1]
        # A step, as from an amplifier's last bit, is like nothing: a beat comes back.
        returns = np.abs(shapes[:, -1] - shapes[:, 0]) < _STEP_SHARE * amplitudes
        matches, echoes = self._compared(steps * (returns / _length(steps))[:, None])
        areas = np.abs(both[:, 0]).sum(axis=1) / RATE_HZ
        shifts = tips + offsets - _SEARCH
        columns = shifts, polarities, matches, echoes, amplitudes, slopes * RATE_HZ, areas
        return zip(*np.array(columns).tolist(), strict=True)

    def _tips(self, near: Floats) -> tuple[NDArray[np.intp], Floats]:
        """Where in each row its main wave is, and which way that points."""
        usual, polarity, polarities = self._lean, self._polarity, []
        for up, down in zip(near.max(axis=1).tolist(), near.min(axis=1).tolist(), strict=True):
            lean = (up + down) / (abs(up) + abs(down) + 1e-30)
            usual += (1 - _POLARITY_MEMORY) * (lean - usual)
            if not polarity or usual * polarity < -_POLARITY_MARGIN:
                polarity = 1.0 if usual >= 0 else -1.0
            polarities.append(-polarity if lean * polarity < -_REVERSED else polarity)
        self._lean, self._polarity = usual, polarity
        signs = np.array(polarities)
        return (near * signs[:, None]).argmax(axis=1), signs

    def _compared(self, forms: Floats) -> tuple[Floats, Floats]:
        """Each form's match and echo among those before it."""
        known = np.concatenate((self._forms, forms))
        self._forms = known[-_RECENT:]
        recent = known.take(np.arange(len(forms))[:, None] + _BEFORE, axis=0)
        usual = _EQUALLY @ recent
        return np.vecdot(usual, forms) / _length(usual), np.vecdot(recent, forms[:, None]).max(1)


def _aligned(waves: Floats, tips: NDArray[np.intp]) -> tuple[Floats, Floats]:
    """How far from these samples the true tips lie, and the complex around each.

    It is read on the beat's own grid, or sizes would vary with where the samples happen to fall.
    """
    starts = tips + np.arange(0, waves.size, _WIDTH)
    terms = _PARABOLA @ waves.take(starts[:, None, None] + _NEIGHBOURS)
    offsets = terms[:, 1, _HALF] / (1e-150 - 2 * terms[:, 2, _HALF])
    offsets = np.minimum(np.maximum(offsets, -0.5), 0.5)
    return offsets, (offsets[:, None, None] ** _POWERS @ terms)[:, 0]


def _length(rows: Floats) -> Floats:
    lengths: Floats = np.sqrt(np.vecdot(rows, rows)) + 1e-30
    return lengths
