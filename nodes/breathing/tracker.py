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
        """By window and segment, the chance of each rate, given all up to that window's end."""
        forward = []
        for segments_s, likelihoods in zip(times_s, evidence, strict=True):
            belief = self._belief_before(segments_s[0])
            self._beliefs = _messages(belief.dot(_STEP), likelihoods, _STEP) * likelihoods
            self._times_s = segments_s
            forward.append(self._beliefs)
        latest_first = evidence.swapaxes(0, 1)[::-1]
        backward = _messages(np.ones(latest_first.shape[1:]), latest_first, _STEP.T)
        chances: Floats = np.array(forward) * backward[::-1].swapaxes(0, 1)
        chances /= chances.sum(axis=-1, keepdims=True)
        return chances

    def _belief_before(self, time_s: float) -> Floats:
        last = int(self._times_s.searchsorted(time_s - 0.01)) - 1
        missed = round((time_s - self._times_s[last]) / SEGMENT_S) - 1 if last >= 0 else _FORGOTTEN
        if missed >= _FORGOTTEN:
            return _EVEN
        belief: Floats = self._beliefs[last]
        for _ in range(missed):
            belief = belief.dot(_STEP)
        return belief / float(belief.dot(_EVEN))


def _messages(message: Floats, evidence: Floats, step: Floats) -> Floats:
    """What the segments before each one say about its rate, up to a factor."""
    messages = [message]
    for number, likelihood in enumerate(evidence[:-1], 1):
        message = (message * likelihood).dot(step)
        if number % _RESCALED == 0:
            message /= message.sum(axis=-1, keepdims=True)
        messages.append(message)
    return np.array(messages)


def likeliest_path(chances: Floats) -> Floats:
    """Each segment's rate: the centre of its strongest cluster of chances."""
    cluster = chances * _NEAR[(chances @ _NEAR).argmax(axis=-1)]
    return np.asarray(cluster @ RATES_BPM / cluster.sum(axis=-1))
