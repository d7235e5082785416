"""Causal filters that keep their state from frame to frame, and start afresh after a gap."""

from abc import abstractmethod
from collections.abc import Callable
from functools import lru_cache
from typing import Self, TypeVar

import numpy as np
from pydantic import Field, model_validator
from scipy import signal as dsp

from bus.options import Options
from bus.records import Floats, WaveformKind
from nodes.core import Core
from nodes.frame import Frame, Signal, grid_index
from nodes.holes import LONGEST_HOLE_S, runs

_NYQUIST_SHARE = 0.9  # of half the rate: the highest corner that a design may ask for


@lru_cache(maxsize=256)
def butterworth(rate_hz: float, low_hz: float, high_hz: float, order: int) -> Floats:
    """Second-order sections of a band-pass. A corner at 0 or near half the rate is left out."""
    top_hz = _NYQUIST_SHARE * rate_hz / 2
    sections = [
        dsp.butter(order, corner_hz, kind, fs=rate_hz, output="sos")
        for corner_hz, kind in ((low_hz, "highpass"), (high_hz, "lowpass"))
        if 0 < corner_hz < top_hz
    ]
    return np.vstack(sections) if sections else np.array([[1.0, 0, 0, 1, 0, 0]])


@lru_cache(maxsize=256)
def _rest_state(sections: bytes) -> Floats:
    return np.asarray(dsp.sosfilt_zi(np.frombuffer(sections).reshape(-1, 6)))


class RunningFilter:
    """Second-order sections over a signal that arrives in pieces.

    NaN passes through. Each unbroken run starts as if its first value had always been there, so
    an offset causes no transient and nothing rings across a gap. After a hole of at most
    `longest_hole` samples it goes on instead: a slow high-pass would take long to settle again.
    """

    def __init__(self, sections: Floats, longest_hole: float = 0) -> None:
        self._sections, self._longest_hole = sections, longest_hole
        self._rest = _rest_state(sections.tobytes())
        self._state: Floats | None = None
        self._missed = 0  # since the last sample

    def __call__(self, values: Floats) -> Floats:
        present = np.isfinite(values)
        if not self._missed and present.all():
            return self._run(values) if len(values) else values
        result, done = np.full(len(values), np.nan), -self._missed
        for first, last in runs(present).tolist():
            if first - done > self._longest_hole:
                self._state = None
            result[first:last], done = self._run(values[first:last]), last
        self._missed = len(values) - done
        return result

    def _run(self, values: Floats) -> Floats:
        state = self._rest * values[0] if self._state is None else self._state
        result: Floats
        result, self._state = dsp.sosfilt(self._sections, values, zi=state)
        return result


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
        self._missed = 0  # missing samples since the last point of the new grid

    def __call__(self, signal: Signal, start_s: float, end_s: float) -> Signal:
        if self._from_hz == self._to_hz:
            return signal
        values = self._filter(signal.values) if self._filter else signal.values
        first = grid_index(start_s, self._to_hz)
        wanted = np.arange(first, grid_index(end_s, self._to_hz)) * (self._from_hz / self._to_hz)
        if self._last is None:
            self._last = np.full(2, values[0] if len(values) else np.nan)
        known = np.concatenate((self._last, values))
        self._last = known[-2:]
        places = np.arange(signal.index - 1.0, signal.index + len(known) - 1)
        result = np.interp(wanted, places, known)
        missing = np.isnan(values)
        if self._missed or missing.any():
            # A short gap must not slip between two points of a coarser grid.
            seen = np.concatenate(([0], missing.cumsum())) + self._missed
            at_points = seen[
                np.clip((wanted + 1e-6).astype(int) - signal.index + 1, 0, len(values))
            ]
            result[np.diff(at_points, prepend=0) > 0] = np.nan
            self._missed = int(seen[-1] - (at_points[-1] if len(at_points) else 0))
        return Signal(signal.channel, self._to_hz, first, result, signal.delay_s + self._delay_s)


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
        design = dsp.iirnotch(self.settings.mains_hz, self.settings.quality, fs=rate_hz)
        return _filtering(np.concatenate(design)[np.newaxis])


class ResampleSettings(FilterSettings):
    rate_hz: float = Field(50.0, ge=0.5, le=2000, description="The new rate")


class Resample(_ChannelFilter[ResampleSettings]):
    """Changes the sample rate, with an anti-alias filter."""

    Settings = ResampleSettings

    def _step_for(self, rate_hz: float) -> _Step:
        return RunningResampler(rate_hz, self.settings.rate_hz)
