"""Whether a rate is really breathing at the heart rate less that rate, or plus it.

From beat to beat the three look alike. Between the beats they differ. Slow breathing moves the
baseline at its own rate, and gives the heart's line two like sidebands. Fast breathing moves the
baseline where one sideband would be, and leaves the other one empty.
"""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from bus.messages.records import Floats
from nodes.breathing.heartbeat import Heartbeat
from nodes.breathing.rates import hann
from nodes.breathing.rest.modulations import RATE_HZ, Modulations
from nodes.frame import Signal, Window
from nodes.signals.averaging import means_around
from nodes.signals.bands import Singles
from nodes.signals.regression import harmonics, trends, waves_of, without

_FASTEST_BPM = 95.0  # that anyone keeps up
_GRID_HZ = 12
_LINES = np.array(((0, 1), (1, -1), (1, 1), (2, -1), (2, 1)), np.float32)  # of heart and breath
_SPAN_S = 16.0  # over which a line must keep its phase
# A sideband's power against the other's, the rate's own line, the sidebands of the heart's second
# harmonic, and all that the beats leave. From the first four on the rate is in doubt; from the
# second it is an alias.
_UNSURE, _SURE = np.array((3.0, 0.5, 5.0, 0.15)), np.array((4.0, 1.0, 8.0, 0.3))
_DWARFED = 0.2  # sidebands this small against the rate's own line need no second witness
_LEAST_SWING, _LINE_SHARE = 0.02, 0.6  # what makes a rhythm of what the beats leave
# A rate that was found plain stays so for this long, while it changes by less than this share.
_STANDS_S, _SAME = 60.0, 0.15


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
        found = []
        for wave, source in _waves(window, sources):
            found.append(_sidebands(wave, window.start_s, source, angles))
            if found[-1][:, 1].max() < _DWARFED:
                break
        figures = np.reshape(found, (-1, 2, len(_SURE)))
        figures[:, 1] *= heart_bpm + rate_bpm <= _FASTEST_BPM
        doubted, sure = np.array([(figures > f).all(axis=2).any(axis=0) for f in (_UNSURE, _SURE)])
        side = int(sure[1]) - int(sure[0])
        before, self._side = self._side, None if doubted.any() and not side else side
        if self._side is None or (before == 0 and side):  # a leap this far needs a second window
            self._plain = (-math.inf, 1.0)
            return None
        if side:
            return heart_bpm + side * rate_bpm
        if before:
            return None
        self._plain = (window.end_s, rate_bpm)
        return rate_bpm


def moves_baseline(window: Window, sources: Sequence[Modulations]) -> bool:
    """Whether a waveform has a rhythm between its beats, which the beats themselves may miss."""
    for wave, source in _waves(window, sources):
        rest = _between_beats(wave, window.start_s, source)[0]
        power = np.abs(np.fft.rfft(rest * hann(np.linspace(-0.5, 0.5, len(rest))))) ** 2
        rates_bpm = np.arange(len(power)) * (60 * _GRID_HZ / len(rest))
        on_line = np.convolve(power, np.ones(3), "same")[
            (rates_bpm > 7) & (rates_bpm < _FASTEST_BPM)
        ]
        if rest.std() > _LEAST_SWING and on_line.max() > _LINE_SHARE * power.sum():
            return True
    return False


def _waves(window: Window, sources: Sequence[Modulations]) -> list[tuple[Signal, Modulations]]:
    return [(w, s) for s in sources if s.name in ("ppg", "ecg") for w in window.raw_of(s.name)]


def _between_beats(wave: Signal, start_s: float, beats: Modulations) -> tuple[Singles, Floats]:
    """What the mean beat leaves of a waveform, as a share of its swing, and the heart's phase."""
    length_s = len(beats.present) / RATE_HZ
    time_s = _grid(length_s)[0]
    values = means_around([wave], start_s + time_s, 1.5 / _GRID_HZ)[0]
    values = (values - values[0]) / (np.ptp(values) + 1e-300)
    present = _on_grid(beats.present, time_s) > 0.9
    heart = Heartbeat.of(beats.beat_times_s - start_s).phase(time_s)
    waves = np.concatenate((trends(time_s, length_s), harmonics(heart, 5)))
    return without((values * present)[None].astype(np.float32), waves * present)[0], heart


def _on_grid(series: np.ndarray, time_s: Floats) -> Floats:
    return np.asarray(np.interp(time_s * RATE_HZ - 0.5, np.arange(len(series)), series))


def _sidebands(wave: Signal, start_s: float, beats: Modulations, angles: Floats) -> Floats:
    """The figures of `_SURE`, for the lower sideband and for the upper."""
    time_s, smoother = _grid(len(angles) / RATE_HZ)
    (rest, heart), breath = _between_beats(wave, start_s, beats), _on_grid(angles, time_s)
    lines = rest * waves_of(_LINES @ np.array((heart, breath), np.float32)) @ smoother
    powers = np.vecdot(lines, lines).reshape(2, -1).sum(axis=0) * (2 / smoother.shape[1])
    (own, lower, upper, *second), whole = powers.tolist(), float(rest @ rest) / len(rest)
    rivals = np.array([(other, own, max(second), whole) for other in (upper, lower)])
    return np.asarray(np.array([[lower], [upper]]) / (rivals + 1e-300))


@lru_cache(maxsize=8)
def _grid(length_s: float) -> tuple[Floats, Singles]:
    """A window's times, and the matrix that takes a tapered mean around every other second."""
    time_s = (np.arange(int(length_s * _GRID_HZ), dtype=np.float64) + 0.5) / _GRID_HZ
    tapers = hann((time_s[:, None] - np.arange(1, length_s, 2)) / _SPAN_S)
    return time_s, (tapers / (_SPAN_S / 2 * _GRID_HZ)).astype(np.float32)
