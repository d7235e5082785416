"""Tells a pulse that has vanished from one that is only hidden in noise."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from bus.records import Row
from nodes.body.effort import STILL_G, activity_of
from nodes.body.fall import Body
from nodes.frame import TICK_S, Frame, Signal

_FOUND = ("ok", "too_fast", "too_slow")
_PARTS_HZ = 25  # a tick is averaged in parts, which takes out mains and most noise
_RISE_S = 0.12  # about the rise of a pulse, and too short for drift
_QUIET = 0.25  # of the usual swing: higher takes a loosened wrist sensor for a lost pulse
_LEARNING = 0.1  # the weight of a tick in the usual swing
_STEADY_TICKS = 4  # with a rate in a row, before a sensor is trusted: a ruined one has odd rates
# Ticks lost to movement after which it may have slipped, or been taken off. More outlasts a longer
# struggle, and also undressing.
_TRUST_TICKS = 8
_REPORT_S = 6  # a device's report of no rate stands for this long


class Swing(NamedTuple):
    """One channel in one tick."""

    size: float  # the range of its quick changes
    level: float


def swings(signal: Signal, start_s: int, end_s: int) -> list[Swing | None]:
    """For each tick; None where most of it is missing."""
    count, parts = (end_s - start_s) // TICK_S, min(int(signal.rate_hz), _PARTS_HZ) * TICK_S
    lag = round(_RISE_S * parts / TICK_S)
    if not lag:
        return [None] * count
    steps = np.arange(count * parts + 1) + start_s // TICK_S * parts
    edges = np.ceil(steps * TICK_S / parts * signal.rate_hz - 1e-6).astype(int) - signal.index
    means = (np.add.reduceat(signal.values, edges[:-1]) / np.diff(edges)).reshape(count, parts)
    changes = means[:, lag:] - means[:, :-lag]
    sizes = np.fmax.reduce(changes, axis=1) - np.fmin.reduce(changes, axis=1)
    missing = np.isnan(changes).sum(axis=1)
    ticks = zip(sizes.tolist(), np.fmin.reduce(means, axis=1).tolist(), missing, strict=True)
    return [Swing(size, level) if lost < parts / 2 else None for size, level, lost in ticks]


class PulseWatch:
    """Follows the ticks of one frame. `state` is JSON that carries over to the next."""

    def __init__(self, frame: Frame, state: dict[str, Any]) -> None:
        self._frame, self._state = frame, state
        self._usual: dict[str, list[float]] = state.setdefault("usual", {})
        span_s = round(frame.start_s), round(frame.end_s)
        self._swings = {
            kind: {signal.channel.name: swings(signal, *span_s) for signal in frame.raw_of(kind)}
            for kind in ("ecg", "ppg")
        }

    def follow(
        self, row: Row, bodies: Sequence[Body], stricken: bool
    ) -> tuple[bool | None, bool | None]:
        """For a row of `heart`: whether the pulse has vanished, and whether it is unreadable.

        It has vanished if there is no rate, the wearer is not moving, and one of these holds:
        the ECG or the PPG has gone quiet; a device reports that it finds none; an ECG or a strap
        fails on someone who is not upright, as it would in fibrillation; or the wearer is
        `stricken`, having fallen or collapsed.
        """
        state, end_s = self._state, row["window_end_s"]
        ecg, ppg = self._at("ecg", end_s), self._at("ppg", end_s)
        moving = (activity_of(bodies) or 0.0) >= STILL_G
        denied = self._is_denied(end_s)
        found = row.get("heart_status") in _FOUND
        state["run"] = min(state.get("run", 0) + 1, _STEADY_TICKS) if found else 0
        if state["run"] == _STEADY_TICKS:
            state.update(trust=_TRUST_TICKS, source=row.get("heart_source"))
            if not moving:
                self._learn(ecg | ppg)
        if found:
            return False, False
        unreadable = True if denied or ecg or ppg else None
        if "trust" not in state:  # there has been no pulse to lose
            return None, unreadable
        if moving:
            state["trust"] = max(state["trust"] - 1, 0)
            return None, unreadable
        ecg = {name: swing for name, swing in ecg.items() if not self._is_off(name, swing)}
        electric = state["source"] == "device" or (state["source"] == "ecg" and ecg)
        slumped = bool(bodies) and bodies[-1].slumped
        signs = denied or (electric and slumped) or self._is_quiet(ecg) or self._is_quiet(ppg)
        return (True, None) if stricken or (signs and state["trust"]) else (None, unreadable)

    def _at(self, kind: str, end_s: float) -> dict[str, Swing]:
        tick = round((end_s - self._frame.start_s) / TICK_S) - 1
        return {name: swing for name, each in self._swings[kind].items() if (swing := each[tick])}

    def _learn(self, channels: dict[str, Swing]) -> None:
        """In bounded steps, since a rate outlasts the last beat by some seconds."""
        for name, (size, level) in channels.items():
            if name in self._usual and size > 0:
                usual, base = self._usual[name]
                base += min(max(level - base, -usual / 4), usual / 4)
                self._usual[name] = [usual * min(max(size / usual, 0.5), 2) ** _LEARNING, base]
            elif 0 < size < math.inf:
                self._usual[name] = [size, level]

    def _is_quiet(self, channels: dict[str, Swing]) -> bool:
        shares = [s.size / self._usual[n][0] for n, s in channels.items() if n in self._usual]
        return bool(shares) and max(shares) < _QUIET

    def _is_off(self, lead: str, swing: Swing) -> bool:
        """A stopped heart leaves the baseline where it was. A loose lead is pinned far from it."""
        size, level = self._usual.get(lead, (math.inf, 0.0))
        return swing.size < 1e-6 * size and abs(swing.level - level) > size

    def _is_denied(self, end_s: float) -> bool:
        """Whether a device's latest heart rate is 0, which is how it says that it finds none."""
        for reports in self._frame.readings_of("heart_rate"):
            if len(values := reports.between(end_s - TICK_S, end_s).values):
                self._state["denied_s"] = None if values[-1] > 0 else end_s
        denied_s = self._state.get("denied_s")
        return denied_s is not None and end_s - denied_s < _REPORT_S
