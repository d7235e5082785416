"""A hidden Markov model that follows the rate from segment to segment and window to window."""

import numpy as np

from bus.records import Floats
from nodes.breathing.spectra import RATES_BPM, SEGMENT_S, WIDTHS_BPM

_NEAR = np.exp(-0.5 * ((RATES_BPM[:, None] - RATES_BPM) / 2.0) ** 2)
_FORGOTTEN = 12  # segments without evidence after which any rate is as likely as another


def _drift(spread: float) -> Floats:
    chances = np.exp(-0.5 * (np.log(RATES_BPM[:, None] / RATES_BPM) / spread) ** 2) * WIDTHS_BPM
    return np.asarray(chances / chances.sum(axis=1, keepdims=True))


# From one segment to the next the rate mostly moves by 6 %, sometimes by 25 %, and rarely jumps
# anywhere. Looser follows a change of pace sooner, and is led astray sooner.
_STEP = 0.9 * _drift(0.06) + 0.1 * _drift(0.25) + 0.005 / len(RATES_BPM)


class Tracker:
    """Keeps what was believed at each segment of the last window."""

    def __init__(self) -> None:
        self._times_s = np.empty(0)
        self._beliefs = np.empty((0, len(RATES_BPM)))

    def __call__(self, times_s: Floats, evidence: Floats) -> Floats:
        """The chance of each rate in each segment, given all evidence up to the window's end."""
        belief = self._belief_before(times_s[0])
        forward, backward = np.empty_like(evidence), np.ones_like(evidence)
        for i, likelihood in enumerate(evidence):
            belief = belief.dot(_STEP) * likelihood
            forward[i] = belief = belief / belief.dot(backward[-1])
        for i in range(len(evidence) - 1, 0, -1):
            later = _STEP.dot(backward[i] * evidence[i])
            backward[i - 1] = later / later.dot(backward[-1])
        self._times_s, self._beliefs = times_s, forward
        chances: Floats = forward * backward
        chances /= chances.sum(axis=1, keepdims=True)
        return chances

    def _belief_before(self, time_s: float) -> Floats:
        last = int(self._times_s.searchsorted(time_s - 0.01)) - 1
        missed = round((time_s - self._times_s[last]) / SEGMENT_S) - 1 if last >= 0 else _FORGOTTEN
        if missed >= _FORGOTTEN:
            return np.ones(len(RATES_BPM))
        belief: Floats = self._beliefs[last]
        for _ in range(missed):
            belief = belief.dot(_STEP)
        return belief


def likeliest_path(chances: Floats) -> Floats:
    """Each segment's rate: the centre of its strongest cluster of chances."""
    cluster = chances * _NEAR[(chances @ _NEAR).argmax(axis=1)]
    return np.asarray(cluster @ RATES_BPM / cluster.sum(axis=1))
