"""The states that a waveform can be in, and the measures of a stretch that they are judged from."""

import math
from collections import deque
from typing import Literal, NamedTuple, get_args

import numpy as np

from nodes.frame import TICK_S, Signal, Span, grid_index
from nodes.kernels import Floats1, Floats2, Integers1, kernel, step
from nodes.kernels.arithmetic import extent, put, running_mean

# Of several channels the first of these stands for all.
State = Literal["good", "fibrillating", "noisy", "saturated", "flat", "no_contact", "gap"]
_BEST_FIRST = get_args(State)
PULSELESS: tuple[State, ...] = ("flat", "no_contact")

LOOK_S = 2 * TICK_S  # a tick is judged with the one before, which holds a beat even at 15 bpm
RATE_HZ = 50
LENGTH = LOOK_S * RATE_HZ
# A channel that goes quiet later than this after it last showed a heart is taken to have come off.
# Longer alerts on more loose sensors; shorter misses a heart that stops amid artifacts.
RECENT_S = 30

_BEATING_TICKS = 3  # good in a row, which artifacts seldom are
_MOST_LOST = 0.4  # of a stretch
_RAIL = 0.05  # of a stretch's range, at either end: a sine spends a seventh of its time at each
_SATURATED = 0.18  # share of samples on each rail
_TREND = 17  # points whose mean is the baseline: it takes out what is slower than about 2 Hz
_USUAL, _USUAL_TICKS = 16, 5  # samples that make the usual; and good ticks from one to the next


def share_in(span: Span, kind: str, *states: State) -> float:
    """The share of a window's ticks in which its "ecg" or "ppg" was in one of these states.

    It is 0 without that waveform, and in a graph with no `heart_rate` node, which judges them.
    """
    words = span.states[kind].words if kind in span.states else ()
    return sum(map(words.count, states)) / max(len(words), 1)


def best_of(by_channel: list[list[State]]) -> list[State]:
    """For each tick, the state that stands for all channels."""
    if len(by_channel) == 1:
        return by_channel[0]
    return [min(states, key=_BEST_FIRST.index) for states in zip(*by_channel, strict=True)]


class Look(NamedTuple):
    """One channel in the `LOOK_S` up to a tick's end, in its own unit."""

    lost: float  # share of its samples; 1 if the tick itself has none
    level: float  # the middle of its range
    span: float  # that range
    swing: float  # the range of its wave
    railed: float  # share of its samples at the less visited end of that range
    grain: float  # the smallest step between two samples that differ

    @property
    def is_gap(self) -> bool:
        return self.lost > _MOST_LOST

    @property
    def is_saturated(self) -> bool:
        return self.railed > _SATURATED


def looks_at(signal: Signal, ends_s: range) -> tuple[list[Look], Floats2]:
    """For each tick its look, and its wave at `RATE_HZ` without hum or baseline."""
    edges_s = range(ends_s.start - LOOK_S, ends_s.stop, TICK_S)
    edges = np.array([grid_index(at_s, signal.rate_hz) - signal.index for at_s in edges_s])
    table, waves = _looks(signal.values, edges, max(round(signal.rate_hz / 60), 1))
    return list(map(Look._make, table.tolist())), waves


@kernel
def _looks(values: Floats1, edges: Integers1, hum: int) -> tuple[Floats2, Floats2]:
    """`hum` samples last a period of 60 Hz, as a point of the wave does of 50 Hz."""
    count = len(edges) - 2
    table, waves = np.zeros((count, 6)), np.zeros((count, LENGTH))
    for k in range(count):
        part, length = values[max(edges[k], 0) : max(edges[k + 2], 0)], edges[k + 2] - edges[k]
        low, high = extent(values[max(edges[k + 1], 0) : max(edges[k + 2], 0)])
        if len(part) < length or length < hum + 1 or not low <= high:
            table[k, 0] = 1.0
            continue
        low, high = extent(part)
        sums, lost, railed, grain = _summed(part, low, high)
        _fill_wave(sums, hum, waves[k])
        least, most = extent(waves[k])
        put(table[k, :4], (lost / length, (low + high) / 2, high - low, most - least))
        table[k, 4], table[k, 5] = railed / length, grain
    return table, waves


@step
def _summed(part: Floats1, low: float, high: float) -> tuple[Floats1, int, int, float]:
    """The sums up to each sample, a missing one being like its neighbour; how many are missing,
    how many are on the rarer rail, and the grain."""
    sums, grain = np.empty(len(part) + 1), math.inf
    lost = lows = highs = first = 0
    while math.isnan(part[first]):
        first += 1
    sums[0], last, margin = 0.0, part[first], _RAIL * (high - low)
    for i in range(len(part)):
        value = part[i]
        lost += math.isnan(value)
        lows, highs = lows + (value <= low + margin), highs + (value >= high - margin)
        value = last if math.isnan(value) else value
        grain = min(grain, abs(value - last) if value != last else grain)
        sums[i + 1], last = sums[i] + (value - low), value
    return sums, lost, min(lows, highs), grain


@step
def _fill_wave(sums: Floats1, hum: int, wave: Floats1) -> None:
    """Means over each point's period, of means over `hum` samples, less their baseline."""
    width, before = (len(sums) - 1) / LENGTH, _sum_up_to(sums, 0.0, hum)
    last = len(sums) - hum - 1e-9
    for point in range(LENGTH):
        if (point + 1) * width > last:  # it lacks the samples after it
            wave[point] = wave[max(point - 1, 0)]
            continue
        after = _sum_up_to(sums, (point + 1) * width, hum)
        wave[point], before = (after - before) / (width * hum), after
    baseline = running_mean(wave, _TREND)
    for point in range(LENGTH):
        wave[point] -= baseline[point]


@step
def _sum_up_to(sums: Floats1, place: float, hum: int) -> float:
    at = int(place)
    found = (place - at) * (sums[at + hum] - sums[at])
    for k in range(hum):
        found += sums[at + k]
    return float(found)


class Past:
    """When one channel last showed a heartbeat, and how large it usually is then.

    Movement only ever adds to its size, so that is the lower quartile of the last few minutes.
    """

    def __init__(self, quiet: float) -> None:
        self._quiet = quiet  # of the usual swing
        self.swing = self.span = self.level = math.nan
        self.beating_s = -math.inf  # the end of the last tick in a run of good ones
        self._looks: deque[Look] = deque(maxlen=_USUAL)
        self._good_s, self._run = -math.inf, 0

    def __bool__(self) -> bool:
        return bool(self._looks)

    def is_quiet(self, look: Look) -> bool:
        return look.swing < self._quiet * self.swing

    def note_good(self, look: Look, end_s: int) -> bool:
        """Whether a heart has now been seen for some ticks, at about its usual size."""
        self._run = self._run + 1 if end_s - self._good_s == TICK_S else 1
        self._good_s = end_s
        if self._run < _BEATING_TICKS:
            return False
        if len(self._looks) < _USUAL or end_s % (_USUAL_TICKS * TICK_S) == 0:
            self._looks.append(look)
            rank = len(self._looks) // 4
            self.swing = sorted([each.swing for each in self._looks])[rank]
            self.span = sorted([each.span for each in self._looks])[rank]
            self.level = look.level
        if self.is_quiet(look):
            return False
        self.beating_s = end_s
        return True
