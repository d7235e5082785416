"""Reads the windows in which the wearer is stepping, and says how far to trust each rate."""

import math

from nodes.breathing.answer import Answer
from nodes.breathing.effort.estimator import Estimate, Estimator
from nodes.breathing.effort.series import RATE_HZ
from nodes.breathing.effort.stepping import Gait
from nodes.breathing.rates import RATES_BPM
from nodes.frame import Window
from nodes.pulse.quality import Quality

# This near to heart rate less cadence, breathing cannot be told from what is left of the steps.
_ALIAS_BPM = 2.5
_LEAST_USUAL, _SUPPORT_MEMORY = 0.55, 0.6  # noise seldom gives more support over several windows
_BEST = 0.9  # a runner's breathing wanders, so even a clear line is not always within 2 a minute
_EVEN_DOUBT = 4.8  # at which the chance of that has halved
# Windows overlap, so a leap from the last one's rate is a doubt too. Without one, this is assumed.
_LEAP_SHARE, _FIRST_LEAP_BPM, _RECENT_S = 0.5, 4.0, 20.0


class EffortReader:
    def __init__(self) -> None:
        self._gait = Gait()
        self._estimator = Estimator(1)
        self._usual = 0.0  # the support of the last few windows
        self._last = (-math.inf, 0.0)  # a window's end, and its rate

    def __call__(self, window: Window, quality: Quality) -> Answer | None:
        """None if the window is not one of steps."""
        if (stepping := self._gait(window, quality)) is None:
            return None
        if self._estimator.count != len(stepping.series):
            self._estimator = Estimator(len(stepping.series))
        found = self._estimator(
            window.start_s, stepping.series, stepping.heart_bpm, stepping.cadence_spm / 2
        )
        (last_s, last_bpm), self._last = self._last, (window.end_s, found.rate_bpm)
        recent = window.end_s - last_s <= _RECENT_S
        leap_bpm = abs(found.rate_bpm - last_bpm) if recent else _FIRST_LEAP_BPM
        self._usual += (1 - _SUPPORT_MEMORY * recent) * (found.support - self._usual)
        weak = self._usual < _LEAST_USUAL
        waveform, spectrum = (RATE_HZ, found.waveform), (RATES_BPM, found.spectrum)
        alias_bpm = abs(stepping.heart_bpm - stepping.cadence_spm)
        if weak or abs(found.rate_bpm - alias_bpm) < _ALIAS_BPM:
            return Answer("motion", spectrum=spectrum)
        confidence = _confidence(found, leap_bpm)
        return Answer("motion", found.rate_bpm, confidence, stepping.source, waveform, spectrum)


def _confidence(found: Estimate, leap_bpm: float) -> float:
    doubt = (found.spread_bpm + _LEAP_SHARE * leap_bpm) / math.sqrt(max(found.support, 1e-3))
    return _BEST / (1 + math.pow(doubt / _EVEN_DOUBT, 1.5))
