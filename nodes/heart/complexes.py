"""Times and measures QRS complexes on one lead."""

from collections import deque
from itertools import compress
from statistics import median
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.signal import firwin

from bus.records import Floats
from nodes.heart.views import LENGTH, RATE_HZ, Singles, Views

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
_SIZE_BEATS = 16  # clean ones that give a lead's size
# A wave under these shares of the beats' size and sharpness may be the atria's.
_P_SIZE, _P_SHARPNESS = 0.35, 0.75

_AROUND = np.arange(-REACH, REACH + 1)
_WIDTH = 2 * (_SEARCH + _HALF + 1) + 1  # of a smoothed wave
_NEAR = slice(_HALF + 1, -_HALF - 1)
_NEIGHBOURS = np.arange(3)[:, None] + np.arange(len(_RAMP))
_BEFORE, _EQUALLY = np.arange(_RECENT), np.ones(_RECENT, np.float32)


def _smoother() -> Singles:
    """From the samples around a place to a smoothed wave, less the level of its ends."""
    rows = np.array([np.pad(_SMOOTHING, (at, _WIDTH - 1 - at)) for at in range(_WIDTH)])
    return np.ascontiguousarray((rows - (rows[0] + rows[-1]) / 2).T, np.float32)


def _leveller() -> Singles:
    """From a complex to what is left above the line through its ends, and the steps of that."""
    same = np.eye(len(_RAMP))
    level = same - same[:, :1] * (1 - _RAMP) - same[:, -1:] * _RAMP
    return np.hstack((level, np.diff(level, prepend=0))).astype(np.float32)


_SMOOTHER, _LEVELLER = _smoother(), _leveller()


class Complexes(NamedTuple):
    """One entry a complex."""

    places: Floats  # of the main wave's tip, in samples
    polarities: Floats
    matches: Floats  # correlation with the mean of the recent complexes
    echoes: Floats  # with the most similar of them, which is high in bigeminy too
    amplitudes: Floats  # from the highest to the lowest point
    slopes: Floats  # steepest rise plus steepest fall, per second
    areas: Floats  # above and below the line through its ends, times seconds


class Size(NamedTuple):
    """Of a lead's clean beats."""

    amplitude: float = 0.0
    slope: float = 0.0

    def is_p_wave(self, views: Views, lead: int, tick: int, place: int) -> bool:
        """Far smaller and blunter than they were. Beats that only shrink keep their shape."""
        found = ComplexMeter()(views, lead, np.array([tick]), np.array([place]))
        amplitude, slope = float(found.amplitudes[0]), float(found.slopes[0])
        small = amplitude < _P_SIZE * self.amplitude
        return small and slope * self.amplitude < _P_SHARPNESS * self.slope * amplitude


class ComplexMeter:
    """Remembers which way up a lead is, and what its complexes look like.

    Each complex has products of its own, so that rounding does not depend on how many there are.
    """

    def __init__(self) -> None:
        self._lean = self._polarity = 0.0
        self._forms = np.zeros((_RECENT, len(_RAMP)), np.float32)
        self._sizes: deque[tuple[float, float]] = deque(maxlen=_SIZE_BEATS)

    @property
    def size(self) -> Size:
        return Size(*map(median, zip(*self._sizes, strict=True)))

    def remember(self, found: Complexes, clean: NDArray[np.bool_]) -> None:
        sizes = zip(found.amplitudes.tolist(), found.slopes.tolist(), strict=True)
        self._sizes.extend(compress(sizes, clean.tolist()))

    def __call__(
        self, views: Views, lead: int, ticks: NDArray[np.intp], places: NDArray[np.intp]
    ) -> Complexes:
        """Those at these places in the views of these ticks."""
        around = views.values[lead].take((ticks * LENGTH + places)[:, None, None] + _AROUND)
        waves = (around @ _SMOOTHER)[:, 0]
        tips, polarities = self._tips(waves[:, _NEAR])
        offsets, shapes = _aligned(waves, tips)
        both = (shapes[:, None] @ _LEVELLER).reshape(len(places), 2, -1)
        across = both.T.copy()  # extremes are found far faster across rows than along them
        amplitudes, slopes = across.max(axis=0) - across.min(axis=0)
        # A step, as from an amplifier's last bit, is like nothing: a beat comes back.
        returns = np.abs(shapes[:, -1] - shapes[:, 0]) < _STEP_SHARE * amplitudes
        matches, echoes = self._compared(both[:, 1] * (returns / _length(both[:, 1]))[:, None])
        units = views.units[lead].take(ticks)
        return Complexes(
            offsets.astype(np.float64) + (places - _SEARCH + tips),
            polarities,
            matches,
            echoes,
            amplitudes * units,
            slopes * units * RATE_HZ,
            np.abs(both[:, 0]).sum(axis=1) * units / RATE_HZ,
        )

    def _tips(self, near: Singles) -> tuple[NDArray[np.intp], Floats]:
        """Where in each row its main wave is, and which way that points."""
        across = near.T.copy()
        up, down = across.max(axis=0), across.min(axis=0)
        usual, polarity, polarities = self._lean, self._polarity, []
        for lean in ((up + down) / (np.abs(up) + np.abs(down) + 1e-30)).tolist():
            usual += (1 - _POLARITY_MEMORY) * (lean - usual)
            if not polarity or usual * polarity < -_POLARITY_MARGIN:
                polarity = 1.0 if usual >= 0 else -1.0
            polarities.append(-polarity if lean * polarity < -_REVERSED else polarity)
        self._lean, self._polarity = usual, polarity
        signs = np.array(polarities)
        return (near * signs[:, None]).argmax(axis=1), signs

    def _compared(self, forms: Singles) -> tuple[Floats, Floats]:
        """Each form's match and echo among those before it."""
        known = np.concatenate((self._forms, forms))
        self._forms = known[-_RECENT:]
        recent = known.take(np.arange(len(forms))[:, None] + _BEFORE, axis=0)
        fits = (recent @ forms[..., None]).T.copy()
        usual = _EQUALLY @ recent
        return np.vecdot(usual, forms) / _length(usual), fits.max(axis=(0, 1))


def _aligned(waves: Singles, tips: NDArray[np.intp]) -> tuple[Singles, Singles]:
    """How far from these samples the true tips lie, and the complex around each.

    It is read on the beat's own grid, or sizes would vary with where the samples happen to fall.
    """
    starts = tips + np.arange(0, waves.size, _WIDTH)
    before, wave, after = waves.take(starts[:, None] + _NEIGHBOURS[:, None])
    rise, bend = after - before, 2 * wave - before - after
    offsets = rise[:, _HALF] / (2 * bend[:, _HALF] + 1e-20)
    offsets = np.minimum(np.maximum(offsets, -0.5), 0.5)
    return offsets, wave + offsets[:, None] / 2 * (rise - offsets[:, None] * bend)


def _length(rows: Singles) -> Singles:
    lengths: Singles = np.sqrt(np.vecdot(rows, rows)) + 1e-20
    return lengths
