"""Finds the blow of a fall in some seconds of acceleration."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from nodes.movement.acceleration import Second, Vector, angle_deg, mean_of

LEAD_S = 5  # before an impact: the last of them is the fall itself, the others show the stance

CALM_G = 0.15  # someone on the ground may stir this much; higher also takes in slow walking
TURN_DEG = 55.0  # lower catches slumps against a wall, and also hard landings in a crouch

_HARD_G = 2.5  # a softer peak is also reached by lying down briskly, or by a hand on a table
_STEADY_DEG = 25.0  # a trunk on its feet keeps within this; a gesture or a pack in hand does not
# The jolt over two seconds: a knock on the sensor has a high peak too, but little behind it.
_SOFT_JOLT_G, _HEAVY_JOLT_G = 0.25, 0.6
_STANDS_OUT = 2.0  # a jolt against that of the seconds around it
_WRITHING_S = 10  # down for this long after a heavy blow is a fall even without calm


class Impact(NamedTuple):
    peak_g: float | None  # None if it fell into a hole in the samples
    before: Vector
    hard: bool
    steady: bool  # the stance before it


def impact_in(seconds: Sequence[Second], after: Vector, least_g: float) -> Impact | None:
    """The first hard blow that turned the body towards `after`, or else the first soft one."""
    places = range(LEAD_S - 2, len(seconds) - 1)
    found = [impact for at in places if (impact := _impact_at(seconds, at, after, least_g))]
    return max(found, key=lambda impact: impact.hard, default=None)


def may_be_writhing(seconds: Sequence[Second]) -> bool:
    """Whether there was a hard peak just as long ago as `impact_before_writhing` looks for."""
    return len(seconds) > _WRITHING_S and seconds[-1 - _WRITHING_S].peak_g >= _HARD_G


def impact_before_writhing(seconds: Sequence[Second], least_g: float) -> Impact | None:
    """A heavy blow some seconds ago, since which the body has stayed turned, calm or not."""
    at = len(seconds) - 1 - _WRITHING_S
    if at < LEAD_S - 2 or not may_be_writhing(seconds):
        return None
    if not (impact := _impact_at(seconds, at, seconds[-1].mean_g, least_g)):
        return None
    since = [second for second in seconds[at + 1 :] if second.known]
    around_g = max(_jolt_g(seconds[max(at - LEAD_S, 0) : at - 1]), _jolt_g(since[1:]))
    if not _jolt_around(seconds, at) >= max(_HEAVY_JOLT_G, _STANDS_OUT * around_g):
        return None
    stayed = all(angle_deg(impact.before, s.mean_g) > TURN_DEG for s in since)
    return impact if stayed else None


def _impact_at(seconds: Sequence[Second], at: int, after: Vector, least_g: float) -> Impact | None:
    struck = seconds[at].peak_g >= least_g
    if not struck and seconds[at].whole:
        return None
    stance = [second for second in seconds[max(at - LEAD_S, 0) : at - 1] if second.known]
    landed = next((second for second in seconds[at + 1 : at + 3] if second.known), None)
    if not stance or not landed:
        return None
    before = mean_of(stance[-2:])
    if not all(angle_deg(before, g) > TURN_DEG for g in (landed.mean_g, after)):
        return None
    jolt_g = _jolt_around(seconds, at)
    peak_g = max(second.peak_g for second in seconds[at:] if second.known)
    steady = _is_steady(stance, before, peak_g)
    if seconds[at].peak_g >= _HARD_G and struck:
        return Impact(peak_g, before, True, steady) if steady or jolt_g >= _HEAVY_JOLT_G else None
    # A hole that took the peak took about half of the jolt with it.
    least_jolt_g = _SOFT_JOLT_G if struck else _SOFT_JOLT_G / 2
    if steady and jolt_g >= max(least_jolt_g, _STANDS_OUT * _jolt_g(stance)):
        return Impact(peak_g if struck else None, before, False, steady)
    return None


def _is_steady(stance: Sequence[Second], direction: Vector, peak_g: float) -> bool:
    """Whether it kept its direction, and was not at rest between knocks harder than this one."""
    knocked = any(s.peak_g > peak_g for s in stance) and any(s.activity_g < CALM_G for s in stance)
    return not knocked and all(angle_deg(s.mean_g, direction) < _STEADY_DEG for s in stance)


def _jolt_around(seconds: Sequence[Second], at: int) -> float:
    return max(_jolt_g(seconds[at - 1 : at + 1]), _jolt_g(seconds[at : at + 2]))


def _jolt_g(seconds: Sequence[Second]) -> float:
    squares = [second.jolt_g**2 for second in seconds if second.known]
    return math.sqrt(sum(squares) / max(len(squares), 1))
