"""A hidden Markov model that follows the rate from segment to segment and window to window."""

import math
from bisect import bisect_left

import numpy as np

from bus.messages.records import Floats
from nodes.breathing.rates import RATES_BPM, SEGMENT_S, nearby
from nodes.kernels import Floats1, Floats2, kernel
from nodes.kernels.arithmetic import dot, mixed, scale, top_place, total

_FAR_BPM = 10.0  # an error beyond this is no worse
_EVEN = np.ones(len(RATES_BPM))
_FORGOTTEN = 12  # segments without evidence after which any rate is as likely as another


def drift(spread: float) -> Floats:
    """The chances of going from each rate to each other, if the log of the rate spreads so."""
    return np.ascontiguousarray(nearby(spread).T)


def nearness(width_bpm: Floats | float) -> Floats:
    """For each rate, a row: how far each other one belongs to its cluster."""
    near = np.exp(-0.5 * ((RATES_BPM[:, None] - RATES_BPM) / np.reshape(width_bpm, (-1, 1))) ** 2)
    return np.where(near > 1e-30, near, 0.0)


class Tracker:
    """Keeps what was believed at each segment of the last window."""

    def __init__(self, step: Floats) -> None:
        self._step = step  # the chances of going from each rate to each other in a segment
        self._times_s: list[float] = []
        self._beliefs = np.empty((0, len(RATES_BPM)))

    def __call__(self, times_s: Floats, log_likelihoods: Floats) -> Floats:
        """By segment, the chance of each rate, given all up to the window's end."""
        belief, self._times_s = self._belief_before(times_s.item(0)), times_s.tolist()
        self._beliefs, chances = _forward_backward(belief, log_likelihoods, self._step)
        return chances

    def _belief_before(self, time_s: float) -> Floats:
        last = bisect_left(self._times_s, time_s - 0.01) - 1
        missed = round((time_s - self._times_s[last]) / SEGMENT_S) - 1 if last >= 0 else _FORGOTTEN
        if missed >= _FORGOTTEN:
            return _EVEN
        belief: Floats = self._beliefs[last]
        for _ in range(missed):
            belief = belief.dot(self._step)
        return belief


@kernel
def _forward_backward(
    belief: Floats1, log_likelihoods: Floats2, step: Floats2
) -> tuple[Floats2, Floats2]:
    """The chances given the segments up to each one, and given all."""
    segments, rates = log_likelihoods.shape
    likelihoods, forward = np.empty((segments, rates)), np.empty((segments, rates))
    for segment in range(segments):
        expected = mixed(belief, step)
        belief = forward[segment]
        for rate in range(rates):
            likelihoods[segment, rate] = math.exp(log_likelihoods[segment, rate])
            belief[rate] = expected[rate] * likelihoods[segment, rate]
        scale(belief, 1 / total(belief))
    chances = forward.copy()
    for segment in range(segments - 2, -1, -1):
        later = likelihoods[segment + 1]  # which has taken in what follows it
        scale(later, 1 / total(later))
        for rate in range(rates):
            message = dot(step[rate], later)
            chances[segment, rate] *= message
            likelihoods[segment, rate] *= message
        scale(chances[segment], 1 / total(chances[segment]))
    return forward, chances


@kernel
def likeliest_path(chances: Floats2, near: Floats2) -> tuple[Floats1, float]:
    """Each segment's rate, the centre of its strongest cluster of chances; and the error that the
    chances expect of that path, as a mean over its segments. `near` is from `nearness`."""
    path, clusters, spread_bpm = np.empty(len(chances)), np.empty(len(near)), 0.0
    for segment in range(len(chances)):
        for rate in range(len(near)):
            clusters[rate] = dot(near[rate], chances[segment])
        best, moment = top_place(clusters), 0.0
        for rate in range(len(near)):
            moment += near[best, rate] * chances[segment, rate] * RATES_BPM[rate]
        path[segment] = moment / clusters[best]
        for rate in range(len(near)):
            spread_bpm += chances[segment, rate] * min(
                abs(RATES_BPM[rate] - path[segment]), _FAR_BPM
            )
    return path, spread_bpm / len(chances)
