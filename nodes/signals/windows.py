"""The sliding window."""

import math
from typing import Any, Protocol, Self, TypeVar

import numpy as np
from pydantic import Field

from bus.plumbing.options import Options
from nodes.core import Core
from nodes.frame import Frame, Signal, Span, Window, grid_index


class _Stretch(Protocol):
    def between(self, start_s: float, end_s: float) -> Self: ...
    def followed_by(self, later: Any, *more: Any) -> Self: ...


_StretchT = TypeVar("_StretchT", bound=_Stretch)


class WindowSettings(Options):
    window_s: float = Field(30.0, ge=1, le=600, description="Length of a window")
    hop_s: float = Field(10.0, ge=0.5, le=600, description="Time from one window to the next")
    table: str = Field("vitals", pattern=r"^[a-z][a-z0-9_]{0,39}$", description="Where rows go")


class SlidingWindow(Core[WindowSettings]):
    """Cuts windows that end at `window_s`, `window_s + hop_s` and so on, and gives each its row.

    The nodes after it work on these windows, up to the next `window` node. A signal always fills
    its window, with NaN where it has no samples.
    """

    Settings = WindowSettings

    def start(self) -> None:
        self._history = Span(0, 0, {}, {}, {}, {})
        self._waiting: list[Span] = []
        self._number: int | None = None  # of the next window

    def __call__(self, frame: Frame) -> None:
        frame.windows = self.cut(frame)

    def cut(self, frame: Frame) -> list[Window]:
        """The windows that end in this frame, without handing them to later nodes."""
        window_s, hop_s = self.settings.window_s, self.settings.hop_s
        if self._number is None:
            self._number = max(0, math.floor((frame.start_s - window_s) / hop_s + 1e-9) + 1)
        # Later nodes may replace the frame's signals, so its mappings are copied.
        parts = dict(frame.signals), dict(frame.raw), dict(frame.readings), dict(frame.beats)
        self._waiting.append(Span(frame.start_s, frame.end_s, *parts, states=dict(frame.states)))
        if self._number * hop_s + window_s > frame.end_s:
            return []
        held = self._gather(self._number * hop_s)
        windows = []
        while (start_s := self._number * hop_s) + window_s <= frame.end_s:
            end_s = start_s + window_s
            row = frame.add_row(
                self.settings.table, end_s, window_start_s=start_s, window_end_s=end_s
            )
            windows.append(
                Window(
                    start_s,
                    end_s,
                    _filled(held.signals, start_s, end_s),
                    _filled(held.raw, start_s, end_s),
                    {name: r.between(start_s, end_s) for name, r in held.readings.items()},
                    {name: b.between(start_s, end_s) for name, b in held.beats.items()},
                    row,
                    states={name: s.between(start_s, end_s) for name, s in held.states.items()},
                )
            )
            self._number += 1
        return windows

    def _gather(self, from_s: float) -> Span:
        held = self._history
        waiting, span_s = self._waiting, (from_s, self._waiting[-1].end_s)
        _extend(held.signals, [span.signals for span in waiting], *span_s)
        _extend(held.raw, [span.raw for span in waiting], *span_s)
        _extend(held.readings, [span.readings for span in waiting], *span_s)
        _extend(held.beats, [span.beats for span in waiting], *span_s)
        _extend(held.states, [span.states for span in waiting], *span_s)
        waiting.clear()
        return held


def _extend(
    held: dict[str, _StretchT], new: list[dict[str, _StretchT]], from_s: float, end_s: float
) -> None:
    for name in dict.fromkeys(name for parts in new for name in parts):
        first, *later = [parts[name] for parts in (held, *new) if name in parts]
        held[name] = first.between(from_s, end_s).followed_by(*later) if later else first


def _filled(signals: dict[str, Signal], start_s: float, end_s: float) -> dict[str, Signal]:
    """Each signal over exactly this span, in order of name."""
    filled = {}
    for name, signal in sorted(signals.items()):
        first, end = grid_index(start_s, signal.rate_hz), grid_index(end_s, signal.rate_hz)
        late = max(signal.index - first, 0)
        values = signal.values[first + late - signal.index : max(end - signal.index, 0)]
        if len(values) < end - first:
            values, part = np.full(end - first, np.nan), values
            values[late : late + len(part)] = part
        filled[name] = Signal(signal.channel, signal.rate_hz, first, values, signal.delay_s)
    return filled
