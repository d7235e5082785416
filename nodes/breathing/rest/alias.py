"""Whether a rate is really breathing at the heart rate less that rate, or plus it.

From beat to beat the three look alike, and all leave the same lines beside each harmonic of the
heart. But breathing adds a wave to the baseline, and scales and shifts the whole beat, so each of
the three gives those lines a pattern of its own. The patterns are fitted, and compared.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bus.messages.records import Floats
from nodes.breathing.heartbeat import Heartbeat
from nodes.breathing.rates import hann
from nodes.breathing.rest.sources.modulations import RATE_HZ, SOURCES, Modulations
from nodes.frame import Signal, Window
from nodes.signals.averaging import means_around
from nodes.signals.bands import Singles
from nodes.signals.regression import fitted, harmonics, trends

_FASTEST_BPM = 95.0  # that anyone keeps up
_GRID_HZ = 12
_HARMONICS = 4  # of the heart, whose lines are read
_ORDERS = np.arange(-_HARMONICS, _HARMONICS + 1)
_APART = _ORDERS[:, None] - _ORDERS
_RAMP = _APART / np.maximum(_APART**2, 1)  # multiplies a beat by a ramp from its start to its end
_SIDES = (0, -1, 1)  # the rate as it is, the heart rate less it, and plus it
_SPAN_S = 16.0  # over which a line must keep its phase
# Ratios of what the plain reading leaves unexplained to what an alias does.
_PLAIN = 0.97  # under it, the rate is plainly no alias
_UNSURE = 1.15  # over it, the rate is withheld
_SURE = 1.22  # over it, the rate is mirrored: lower mirrors right rates of an ECG
# A nearly sinusoidal pulse fits every pattern. Then one line that has this share of all that the
# beats leave, more than the rate's own line and its other sideband, is a doubt too.
_LONE = 0.35
_DWARFED = -0.2  # with the own line so far ahead, no second waveform is needed
_LEAST_SWING, _LINE_SHARE = 0.02, 0.6  # what makes a rhythm of what the beats leave
# A rate that was found plain stays so for this long, while it changes by less than this share.
_STANDS_S, _SAME = 60.0, 0.15


class _Fit(NamedTuple):
    unexplained: Floats  # for each of `_SIDES`, as a share of what the mean beat leaves
    lone: float


class _Between(NamedTuple):
    rest: Singles  # what the mean beat leaves of a waveform, as a share of its swing
    heart: Floats  # the phase
    beat: NDArray[np.complex128]  # the mean beat's Fourier coefficients, at `_ORDERS`


class AliasTest:
    """Takes one subject's windows in turn."""

    def __init__(self) -> None:
        self._side: int | None = None  # of the last window: -1, 1, 0 for no alias, None if unsure
        self._plain = (-math.inf, 1.0)  # when a rate was last found to be no alias, and that rate

    def __call__(
        self, window: Window, sources: Sequence[Modulations], angles: Floats, rate_bpm: float
    ) -> float | None:
        """The true rate, or None if that is in doubt. `angles` is the tracked rhythm's phase."""
        (then_s, then_bpm), heart_bpm = self._plain, sources[0].heart_bpm
        if heart_bpm is None or heart_bpm - rate_bpm > _FASTEST_BPM:
            return rate_bpm
        if window.end_s - then_s < _STANDS_S and abs(rate_bpm - then_bpm) < _SAME * then_bpm:
            return rate_bpm
        fits = []
        for wave, source in _waves(window, sources):
            fits.append(_fit(wave, window.start_s, source, angles))
            if fits[-1].lone < _DWARFED:
                break
        side = _side_of(fits, heart_bpm + rate_bpm <= _FASTEST_BPM)
        before, self._side = self._side, side
        if side is None or (before == 0 and side):  # a leap this far needs a second window
            self._plain = (-math.inf, 1.0)
            return None
        if side:
            return heart_bpm + side * rate_bpm
        if before:
            return None
        if fits and fits[0].unexplained[0] < _PLAIN * fits[0].unexplained[1:].min():
            self._plain = (window.end_s, rate_bpm)
        return rate_bpm


def moves_baseline(window: Window, sources: Sequence[Modulations]) -> bool:
    """Whether a waveform has a rhythm between its beats, which the beats themselves may miss."""
    for wave, source in _waves(window, sources):
        rest = _between_beats(wave, window.start_s, source).rest
        power = np.abs(np.fft.rfft(rest * hann(np.linspace(-0.5, 0.5, len(rest))))) ** 2
        rates_bpm = np.arange(len(power)) * (60 * _GRID_HZ / len(rest))
        on_line = np.convolve(power, np.ones(3), "same")[
            (rates_bpm > 7) & (rates_bpm < _FASTEST_BPM)
        ]
        if rest.std() > _LEAST_SWING and on_line.max() > _LINE_SHARE * power.sum():
            return True
    return False


def _waves(window: Window, sources: Sequence[Modulations]) -> list[tuple[Signal, Modulations]]:
    return [(w, s) for s in sources if SOURCES[s.name].waveform for w in window.raw_of(s.name)]


def _between_beats(wave: Signal, start_s: float, beats: Modulations) -> _Between:
    length_s = len(beats.present) / RATE_HZ
    time_s = _grid(length_s)[0]
    values = means_around([wave], start_s + time_s, 1.5 / _GRID_HZ)[0]
    values = (values - values[0]) / (np.ptp(values) + 1e-300)
    present = _on_grid(beats.present, time_s) > 0.9
    heart = Heartbeat.of(beats.beat_times_s - start_s).phase(time_s)
    waves = np.concatenate((trends(time_s, length_s), harmonics(heart, _HARMONICS + 1))) * present
    seen = (values * present).astype(np.float32)
    weights = fitted(seen[None], waves)[0]
    cosines, sines = weights[-2 * (_HARMONICS + 1) :].reshape(2, -1)[:, :-1]
    beat = np.concatenate(((cosines + 1j * sines)[::-1], [0], cosines - 1j * sines))
    return _Between(seen - weights @ waves, heart, beat)


def _on_grid(series: np.ndarray, time_s: Floats) -> Floats:
    return np.asarray(np.interp(time_s * RATE_HZ - 0.5, np.arange(len(series)), series))


def _fit(wave: Signal, start_s: float, beats: Modulations, angles: Floats) -> _Fit:
    time_s, smoother = _grid(len(angles) / RATE_HZ)
    rest, heart, beat = _between_beats(wave, start_s, beats)
    phases = (_ORDERS[:, None] * heart + _on_grid(angles, time_s)).astype(np.float32)
    lines = (rest * np.cos(phases)) @ smoother - 1j * ((rest * np.sin(phases)) @ smoother)
    lines /= math.sqrt(float(rest @ rest) / len(rest) * smoother.shape[1] / 2) + 1e-30
    patterns = np.zeros((len(_SIDES), len(_ORDERS), 4), np.complex128)
    for pattern, side in zip(patterns, _SIDES, strict=True):
        pattern[_HARMONICS + side, 0] = 1  # the baseline
        pattern[:, 1] = np.roll(beat, side)  # the beat's size
        pattern[:, 2] = _ORDERS * beat  # its timing, which is measured only once a beat
        pattern[:, 3] = _RAMP @ pattern[:, 2]  # an interval stretches the phase, not the beat
    explained = np.linalg.qr(patterns)[0].conj().transpose(0, 2, 1) @ lines
    lower, own, upper = (np.abs(lines[_HARMONICS - 1 : _HARMONICS + 2]) ** 2).sum(axis=1)
    return _Fit(1 - (np.abs(explained) ** 2).sum(axis=(1, 2)), abs(lower - upper) - own)


def _side_of(fits: Sequence[_Fit], may_be_above: bool) -> int | None:
    """One of `_SIDES`, or None if the waveforms leave a doubt."""
    if not fits:
        return 0
    plain, *aliases = np.mean([fit.unexplained for fit in fits], axis=0)[: 2 + may_be_above]
    if plain > _SURE * min(aliases):
        return _SIDES[1 + int(np.argmin(aliases))]
    return None if plain > _UNSURE * min(aliases) or min(f.lone for f in fits) > _LONE else 0


@lru_cache(maxsize=8)
def _grid(length_s: float) -> tuple[Floats, Singles]:
    """A window's times, and the matrix that takes a tapered mean around every other second."""
    time_s = (np.arange(int(length_s * _GRID_HZ), dtype=np.float64) + 0.5) / _GRID_HZ
    tapers = hann((time_s[:, None] - np.arange(1, length_s, 2)) / _SPAN_S)
    return time_s, (tapers / (_SPAN_S / 2 * _GRID_HZ)).astype(np.float32)
