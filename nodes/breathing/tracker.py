"""A hidden Markov model that follows the rate from segment to segment and window to window."""

import numpy as np

from bus.records import Floats
from nodes.breathing.spectra import RATES_BPM, SEGMENT_S, WIDTHS_BPM

_NEAR = np.exp(-0.5 * ((RATES_BPM[:, None] - RATES_BPM) / 2.0) ** 2)
_EVEN = np.ones(len(RATES_BPM))
_RESCALED = 8  # steps after which a message is scaled back, long before it could overflow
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
        forward = _messages(belief.dot(_STEP) / belief.sum(), evidence, _STEP) * evidence
        backward = _messages(_EVEN, evidence[::-1], _STEP.T)[::-1]
        self._times_s, self._beliefs = times_s, forward
        chances: Floats = forward * backward
        chances /= chances.sum(axis=1, keepdims=True)
        return chances

    def _belief_before(self, time_s: float) -> Floats:
        last = int(self._times_s.searchsorted(time_s - 0.01)) - 1
        missed = round((time_s - self._times_s[last]) / SEGMENT_S) - 1 if last >= 0 else _FORGOTTEN
        if missed >= _FORGOTTEN:
            return _EVEN
        belief: Floats = self._beliefs[last]
        for _ in range(missed):
            belief = belief.dot(_STEP)
        return belief


def _messages(message: Floats, evidence: Floats, step: Floats) -> Floats:
    """What the segments before each one say about its rate, up to a factor."""
    messages = [message]
    for number, likelihood in enumerate(evidence[:-1], 1):
        message = (message * likelihood).dot(step)
        if number % _RESCALED == 0:
            message /= message.sum()
        messages.append(message)
    return np.array(messages)


def likeliest_path(chances: Floats) -> Floats:
    """Each segment's rate: the centre of its strongest cluster of chances."""
    cluster = chances * _NEAR[(chances @ _NEAR).argmax(axis=1)]
    return np.asarray(cluster @ RATES_BPM / cluster.sum(axis=1))
