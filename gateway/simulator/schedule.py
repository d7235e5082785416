"""What a trainee does and how hard, in closed form, so that any moment costs the same."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from bus.messages.records import Floats
from gateway.simulator.settings import Activity, Phase


class Demand(NamedTuple):
    """What an activity does to the body and to the sensors."""

    effort: float  # the share of the heart's reserve that it calls for
    steps_hz: float = 0.0
    bounce_g: float = 0.0  # the vertical amplitude of a step
    sway_g: float = 0.0  # slow, irregular tilting
    artifact: float = 0.0  # in the PPG, in pulse heights
    speech: float = 0.0  # how uneven breathing becomes


DEMANDS: dict[Activity, Demand] = {
    "rest": Demand(0.0),
    "talking": Demand(0.04, sway_g=0.008, artifact=0.02, speech=1.0),
    "head movement": Demand(0.04, sway_g=0.16, artifact=0.7),
    "walking": Demand(0.25, steps_hz=1.8, bounce_g=0.25, sway_g=0.03, artifact=0.25),
    "running": Demand(0.8, steps_hz=2.75, bounce_g=1.1, sway_g=0.06, artifact=1.0),
    "sprinting": Demand(1.0, steps_hz=3.05, bounce_g=1.3, sway_g=0.06, artifact=1.3),
    "hopping": Demand(0.7, steps_hz=2.1, bounce_g=1.3, sway_g=0.08, artifact=1.6),
    "recovery": Demand(0.0, sway_g=0.004),
}

_LEAD_IN: tuple[tuple[Activity, float], ...] = (
    ("talking", 40),
    ("head movement", 10),
    ("walking", 60),  # this and the run outlast a window by enough to show a rate
    ("running", 80),
)
_ROUND: tuple[tuple[Activity, float], ...] = (
    ("hopping", 20),
    ("recovery", 90),
    ("rest", 90),
    *_LEAD_IN,
)
_OPENING_REST_S = 40  # lets everyone's first two windows have a rate
_STAGGER_S = 26  # eight trainees have all hopped within four minutes, and few do so at once
_RISE_S, _FALL_S = 14.0, 35.0  # time constants of effort
_SETTLED_S = 20 * _FALL_S  # by now effort is the same in every round
_RAMP_S = 0.7  # movement starts and stops over this time


def _staggered_opening(seed: int) -> list[tuple[Activity, float]]:
    """Rest, then as much of the round's lead-in as fits before this trainee's first hop."""
    spare_s = float((seed - 1) % 8 * _STAGGER_S + (seed - 1) // 8 % _STAGGER_S)
    lead_in: list[tuple[Activity, float]] = []
    for activity, duration_s in reversed(_LEAD_IN):
        if duration_s <= spare_s:
            lead_in.insert(0, (activity, duration_s))
            spare_s -= duration_s
    return [("rest", _OPENING_REST_S + spare_s), *lead_in]


class Moment(NamedTuple):
    """The schedule at some times, with one entry each."""

    effort: Floats
    work_s: Floats  # effort, integrated from the start
    steps_hz: Floats
    bounce_g: Floats
    sway_g: Floats
    artifact: Floats
    speech: Floats


class Schedule:
    """An opening, then a round of phases for ever."""

    def __init__(self, phases: Sequence[Phase], seed: int) -> None:
        opening = [] if phases else _staggered_opening(seed)
        round_ = [(p.activity, p.duration_s) for p in phases] or list(_ROUND)
        self._round_s = sum(duration_s for _, duration_s in round_)
        steps = opening + round_ * (1 + math.ceil(_SETTLED_S / self._round_s))
        self._steps = [(activity, float(duration_s)) for activity, duration_s in steps]
        self._round_steps = len(round_)
        rows = []
        start_s = effort = work_s = 0.0
        for activity, duration_s in steps:
            demand = DEMANDS[activity]
            excess = effort - demand.effort
            lag_s = _FALL_S if excess > 0 else _RISE_S
            rows.append((start_s, duration_s, work_s, excess, lag_s, *demand))
            left = math.exp(-duration_s / lag_s)
            start_s += duration_s
            work_s += demand.effort * duration_s + excess * lag_s * (1 - left)
            effort = demand.effort + excess * left
        self._table = np.array(rows).T
        self._last_round_s = rows[-len(round_)][0]
        self._round_work_s = work_s - rows[-len(round_)][2]

    def _locate(self, time_s: Floats) -> tuple[Floats, Floats, np.ndarray]:
        """Rounds beyond the table, the time within the table, and the step there."""
        rounds = np.maximum(np.floor((time_s - self._last_round_s) / self._round_s), 0)
        within_s = time_s - rounds * self._round_s
        step = np.maximum(self._table[0].searchsorted(within_s, side="right") - 1, 0)
        return rounds, within_s, step

    def at(self, time_s: Floats) -> Moment:
        rounds, within_s, step = self._locate(time_s)
        columns = self._table.take(step, axis=1)
        start_s, duration_s, work_s, excess, lag_s, target, steps_hz = columns[:7]
        since_s = np.maximum(within_s - start_s, 0)
        left = np.exp(-since_s / lag_s)
        work_s = work_s + target * since_s + excess * lag_s * (1 - left)
        ramp = np.minimum(np.minimum(since_s, duration_s - since_s) / _RAMP_S, 1)
        return Moment(
            target + excess * left,
            work_s + rounds * self._round_work_s,
            steps_hz,
            *columns[7:] * ramp,
        )

    def phases_from(self, time_s: float) -> Iterator[tuple[int, float, Activity, float]]:
        """Number, start, activity and duration of the phase at `time_s` and of all after it."""
        extra, _, first = self._locate(np.array([time_s]))
        rounds, step = int(extra[0]), int(first[0])
        while True:
            start_s = float(self._table[0, step]) + rounds * self._round_s
            yield step + rounds * self._round_steps, start_s, *self._steps[step]
            step += 1
            if step == len(self._steps):
                rounds, step = rounds + 1, step - self._round_steps
