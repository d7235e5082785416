"""A hidden Markov model that follows the rate from segment to segment and window to window."""

from functools import cache

import numpy as np

from bus.records import Floats
from nodes.breathing.rates import RATES_BPM, SEGMENT_S, WIDTHS_BPM

_FAR_BPM = 10.0  # an error beyond this is no worse
_EVEN = np.ones(len(RATES_BPM))
_RESCALED = 8  # steps after which a message is scaled back, long before it could overflow
_FORGOTTEN = 12  # segments without evidence after which any rate is as likely as another


def drift(spread: float) -> Floats:
    """The chances of going from each rate to each other, if the log of the rate spreads so."""
    chances = np.exp(-0.5 * (np.log(RATES_BPM[:, None] / RATES_BPM) / spread) ** 2) * WIDTHS_BPM
    return np.asarray(chances / chances.sum(axis=1, keepdims=True))


class Tracker:
    """Keeps what was believed at each segment of the last window."""

    def __init__(self, step: Floats) -> None:
        self._step = step  # the chances of going from each rate to each other in a segment
        self._times_s = np.empty(0)
        self._beliefs = np.empty((0, len(RATES_BPM)))

    def __call__(self, times_s: Floats, evidence: Floats) -> Floats:
        """By window and segment, the chance of each rate, given all up to that window's end."""
        forward = []
        for segments_s, likelihoods in zip(times_s, evidence, strict=True):
            belief = self._belief_before(segments_s[0])
            self._beliefs = _messages(belief.dot(self._step), likelihoods, self._step) * likelihoods
            self._times_s = segments_s
            forward.append(self._beliefs)
        latest_first = evidence.swapaxes(0, 1)[::-1]
        backward = _messages(np.ones(latest_first.shape[1:]), latest_first, self._step.T)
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
            belief = belief.dot(self._step)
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


def likeliest_path(chances: Floats, near_bpm: Floats) -> Floats:
    """Each segment's rate: the centre of its strongest cluster of chances, `near_bpm` wide."""
    near = _nearness(near_bpm.tobytes())
    cluster = chances * near[(chances @ near.T).argmax(axis=-1)]
    return np.asarray(cluster @ RATES_BPM / cluster.sum(axis=-1))


@cache
def _nearness(near_bpm: bytes) -> Floats:
    apart = (RATES_BPM[:, None] - RATES_BPM) / np.frombuffer(near_bpm)[:, None]
    return np.asarray(np.exp(-0.5 * apart**2))


def spread_bpm(chances: Floats, paths: Floats) -> Floats:
    """The error that the chances expect of a path, as a mean over its segments."""
    misses = np.minimum(np.abs(RATES_BPM - paths[..., None]), _FAR_BPM)
    return np.asarray(np.vecdot(chances, misses).sum(axis=-1) / paths.shape[-1])
