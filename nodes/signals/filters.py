"""Causal filters that keep their state from frame to frame, and start afresh after a gap."""

import math
from abc import abstractmethod
from collections.abc import Callable
from typing import Self, TypeVar

import numpy as np
from pydantic import Field, model_validator

from bus.messages.records import Floats, WaveformKind
from bus.plumbing.options import Options
from nodes.core import Core
from nodes.frame import Frame, Signal, grid_index
from nodes.kernels import Floats1, Floats2, kernel, step
from nodes.signals.designs import butterworth, notch
from nodes.signals.holes import LONGEST_HOLE_S


class RunningFilter:
    """Second-order sections over a signal that arrives in pieces.

    NaN passes through. Each unbroken run starts as if its first value had always been there, so
    an offset causes no transient and nothing rings across a gap. After a hole of at most
    `longest_hole` samples it goes on instead: a slow high-pass would take long to settle again.
    """

    def __init__(self, sections: Floats, longest_hole: float = 0) -> None:
        self._sections, self._longest_hole = sections, longest_hole
        self._state = np.zeros((len(sections), 2))
        self._missed = math.inf  # since the last sample

    def __call__(self, values: Floats) -> Floats:
        result, self._missed = _filtered(
            values, self._sections, self._state, self._missed, self._longest_hole
        )
        return result


@kernel
def _filtered(
    values: Floats1, sections: Floats2, state: Floats2, missed: float, longest_hole: float
) -> tuple[Floats1, float]:
    """The transposed direct form II."""
    result = np.empty(len(values))
    for i in range(len(values)):
        value = values[i]
        if not math.isfinite(value):
            result[i], missed = math.nan, missed + 1
            continue
        if missed > longest_hole:
            _settle(sections, state, value)
        for k in range(len(sections)):
            out = sections[k, 0] * value + state[k, 0]
            state[k, 0] = sections[k, 1] * value - sections[k, 4] * out + state[k, 1]
            state[k, 1] = sections[k, 2] * value - sections[k, 5] * out
            value = out
        result[i], missed = value, 0.0
    return result, missed


@step
def _settle(sections: Floats2, state: Floats2, value: float) -> None:
    for k in range(len(sections)):
        b0, b1, b2, a0, a1, a2 = sections[k]
        out = value * (b0 + b1 + b2) / (a0 + a1 + a2)
        state[k, 0], state[k, 1] = out - b0 * value, b2 * value - a2 * out
        value = out


class RunningResampler:
    """Moves consecutive pieces of a signal to the grid of another rate.

    It low-passes first when the rate goes down, then interpolates one input period late.
    """

    def __init__(self, from_hz: float, to_hz: float, order: int = 6) -> None:
        self._from_hz, self._to_hz = from_hz, to_hz
        self._filter: RunningFilter | None = None
        self._delay_s = 1 / from_hz
        if to_hz < from_hz:
            corner_hz = 0.4 * to_hz
            self._filter = RunningFilter(butterworth(from_hz, 0.0, corner_hz, order))
            # The low-frequency group delay of a Butterworth low-pass after the bilinear transform.
            warped = 2 * from_hz * np.tan(np.pi * corner_hz / from_hz)
            self._delay_s += float(1 / (warped * np.sin(np.pi / (2 * order))))
        self._last: Floats | None = None  # two values: a frame's first point may lie between
        self._holed = False  # whether a sample is missing since the last point of the new grid

    def __call__(self, signal: Signal, start_s: float, end_s: float) -> Signal:
        if self._from_hz == self._to_hz:
            return signal
        values = self._filter(signal.values) if self._filter else signal.values
        if self._last is None:
            self._last = np.full(2, values[0] if len(values) else np.nan)
        known = np.concatenate((self._last, values))
        self._last = known[-2:]
        first, end = grid_index(start_s, self._to_hz), grid_index(end_s, self._to_hz)
        result, self._holed = _regridded(
            known, signal.index - 1, first, end, self._from_hz / self._to_hz, self._holed
        )
        return Signal(signal.channel, self._to_hz, first, result, signal.delay_s + self._delay_s)


@kernel
def _regridded(
    known: Floats1, index: int, first: int, end: int, ratio: float, holed: bool
) -> tuple[Floats1, bool]:
    """The new grid's points from `first` up to `end`. `known` begins at `index` of the old one.

    The point after a missing sample is missing too, or a short gap could slip between two.
    """
    result, seen, last = np.empty(end - first), 2, len(known) - 1
    for point in range(first, end):
        place = point * ratio
        before, part = int(place) - index, place - int(place)
        value = known[min(max(before, 0), last)]
        if part and 0 <= before < last:
            value += part * (known[before + 1] - value)
        while seen <= min(int(place + 1e-6) - index + 1, last):
            holed, seen = holed or math.isnan(known[seen]), seen + 1
        result[point - first], holed = math.nan if holed else value, False
    for i in range(seen, last + 1):
        holed = holed or math.isnan(known[i])
    return result, holed


class FilterSettings(Options):
    kinds: tuple[WaveformKind, ...] = Field(("ppg",), description="Kinds of channel to work on")


_FilterT = TypeVar("_FilterT", bound=FilterSettings)
_Step = Callable[[Signal, float, float], Signal]


class _ChannelFilter(Core[_FilterT]):
    """Keeps one running step for each channel of the chosen kinds."""

    def start(self) -> None:
        self._steps: dict[str, _Step] = {}

    def __call__(self, frame: Frame) -> None:
        for name, signal in frame.signals.items():
            if signal.channel.kind in self.settings.kinds:
                if name not in self._steps:
                    self._steps[name] = self._step_for(signal.rate_hz)
                frame.signals[name] = self._steps[name](signal, frame.start_s, frame.end_s)

    @abstractmethod
    def _step_for(self, rate_hz: float) -> _Step: ...


def _filtering(sections: Floats, longest_hole: float = 0) -> _Step:
    running = RunningFilter(sections, longest_hole)
    return lambda signal, _start_s, _end_s: signal.with_values(running(signal.values))


class BandpassSettings(FilterSettings):
    low_hz: float = Field(0.05, ge=0, description="Lower corner; 0 for none")
    high_hz: float = Field(10.0, gt=0, description="Upper corner")
    order: int = Field(2, ge=1, le=10, description="Butterworth order of each side")

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.low_hz >= self.high_hz:
            raise ValueError("low_hz must be below high_hz")
        return self


class Bandpass(_ChannelFilter[BandpassSettings]):
    """Butterworth band-pass."""

    Settings = BandpassSettings

    def _step_for(self, rate_hz: float) -> _Step:
        s = self.settings
        sections = butterworth(rate_hz, s.low_hz, s.high_hz, s.order)
        return _filtering(sections, LONGEST_HOLE_S * rate_hz)


class NotchSettings(FilterSettings):
    kinds: tuple[WaveformKind, ...] = Field(
        ("ppg", "ecg"), description="Kinds of channel to work on"
    )
    mains_hz: float = Field(50.0, gt=0, description="Mains frequency: 50 or 60")
    quality: float = Field(20.0, gt=0, description="Centre frequency over the notch's width")


class Notch(_ChannelFilter[NotchSettings]):
    """Removes mains hum. Channels too slow to hold the mains frequency pass unchanged."""

    Settings = NotchSettings

    def _step_for(self, rate_hz: float) -> _Step:
        if self.settings.mains_hz >= rate_hz / 2:
            return lambda signal, _start_s, _end_s: signal
        return _filtering(notch(rate_hz, self.settings.mains_hz, self.settings.quality))


class ResampleSettings(FilterSettings):
    rate_hz: float = Field(50.0, ge=0.5, le=2000, description="The new rate")


class Resample(_ChannelFilter[ResampleSettings]):
    """Changes the sample rate, with an anti-alias filter."""

    Settings = ResampleSettings

    def _step_for(self, rate_hz: float) -> _Step:
        return RunningResampler(rate_hz, self.settings.rate_hz)
