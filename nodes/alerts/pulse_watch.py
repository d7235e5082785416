"""Tells a pulse that has vanished from one that is only hidden in noise."""

import math
from typing import Any, NamedTuple

import numpy as np

from bus.messages.records import Row
from nodes.frame import TICK_S, Frame, Signal
from nodes.kernels import Floats1, kernel
from nodes.kernels.arithmetic import extent, total
from nodes.movement.exertion import STILL_G, Motion

_FOUND = ("ok", "too_fast", "too_slow")
_PARTS_HZ = 25  # a tick is averaged in parts, which takes out mains and most noise
_RISE_S = 0.12  # about the rise of a pulse, and too short for drift
_QUIET = 0.25  # of the usual swing: higher takes a loosened wrist sensor for a lost pulse
_GONE, _SURE = 0.1, 0.9  # under this swing, a rate with less confidence is only following noise
_LEARN_TICKS, _LEARNING = 5, 0.25  # how often the usual swing is sampled, and a sample's weight
_STEADY_TICKS = 4  # with a rate in a row, before a sensor is trusted: a ruined one has odd rates
_STREAM_TICKS = 10  # the same for a device: a lone report fills several rows, and then no more
# Ticks lost to movement after which it may have slipped, or been taken off. More outlasts a longer
# struggle, and also undressing.
_TRUST_TICKS = 8
# What a tick of movement costs on the ground. A stopped heart can bring half a minute of
# convulsions, and a pack that is being taken off does not lie calm first.
_LYING_COST = 0.25
_REPORT_S = 6  # a device's report of no rate stands for this long


class Swing(NamedTuple):
    """One channel in one tick."""

    size: float  # the range of its quick changes
    level: float


def swing_of(signal: Signal, end_s: float) -> Swing | None:
    """In the tick that ends then; None where most of it is missing."""
    parts = min(int(signal.rate_hz), _PARTS_HZ) * TICK_S
    if not (lag := round(_RISE_S * parts / TICK_S)):
        return None
    first = (round(end_s / TICK_S) - 1) * parts
    size, level, lost = _swing(signal.values, signal.index, signal.rate_hz, first, parts, lag)
    return Swing(size, level) if lost < parts / 2 else None


@kernel
def _swing(
    values: Floats1, index: int, rate_hz: float, first: int, parts: int, lag: int
) -> tuple[float, float, int]:
    """Of the means of so many parts from the `first`; and how many of their changes are missing."""
    means, rises, lost = np.empty(parts), np.empty(parts - lag), 0
    for k in range(parts):
        start = math.ceil((first + k) * TICK_S / parts * rate_hz - 1e-6) - index
        end = math.ceil((first + k + 1) * TICK_S / parts * rate_hz - 1e-6) - index
        means[k] = total(values[start:end]) / (end - start)
    for k in range(parts - lag):
        rises[k] = means[k + lag] - means[k]
        lost += math.isnan(rises[k])
    low, high = extent(rises)
    return high - low, extent(means)[0], lost


class PulseWatch:
    """Follows the ticks of one frame. `state` is JSON that carries over to the next."""

    def __init__(self, frame: Frame, state: dict[str, Any]) -> None:
        self._frame, self._state = frame, state
        self._usual: dict[str, dict[str, Any]] = state.setdefault("usual", {})
        self._reports = frame.readings_of("heart_rate")

    def follow(
        self, row: Row, motion: Motion | None, heard: bool, stricken: bool
    ) -> tuple[bool | None, bool | None]:
        """For a row of `heart`: whether the pulse has vanished, and whether it is unreadable.

        It has vanished if there is no rate, the wearer is not moving, and one of these holds:
        the ECG or the PPG has gone quiet; a device reports that it finds none; an ECG or a strap
        fails on someone who is not upright, as it would in fibrillation; or the wearer is
        `stricken`, having fallen or collapsed. A strap that finds no beat sends nothing, so once
        there has been a pulse, it is also unreadable whenever the pack is `heard` without one.
        """
        state, end_s = self._state, row["window_end_s"]
        moving = motion is not None and motion.most_g >= STILL_G
        denied = self._is_denied(end_s)
        if self._has_pulse(row, moving):
            return False, False
        ecg, ppg = self._at(end_s, "ecg"), self._at(end_s, "ppg")
        unreadable = True if denied or ecg or ppg or (heard and "trust" in state) else None
        if "trust" not in state:  # there has been no pulse to lose
            return None, unreadable
        if moving:
            cost = _LYING_COST if motion and motion.last.down else 1
            state["trust"] = max(state["trust"] - cost, 0)
            return None, unreadable
        ecg = {name: swing for name, swing in ecg.items() if not self._is_off(name, swing)}
        garbled = state["source"] == "ecg" and ecg and row.get("heart_status") != "gap"
        slumped = motion is not None and motion.last.slumped
        failed = slumped and (garbled or state["source"] == "device")
        signs = denied or failed or self._is_quiet(ecg) or self._is_quiet(ppg)
        return (True, None) if stricken or (signs and state["trust"]) else (None, unreadable)

    def _has_pulse(self, row: Row, moving: bool) -> bool:
        """Also learns from a pulse that has lasted what the sensors show when there is one."""
        state, end_s, source = self._state, row["window_end_s"], row.get("heart_source")
        found = row.get("heart_status") in _FOUND
        if found and not moving and (row.get("heart_confidence") or 1) < _SURE:
            found = not self._is_quiet(self._at(end_s, "ecg", "ppg"), _GONE)
        state["run"] = state.get("run", 0) + 1 if found else 0
        if (lasted := state["run"] - (_STREAM_TICKS if source == "device" else _STEADY_TICKS)) >= 0:
            state["trust"], state["source"] = _TRUST_TICKS, source
            if lasted % _LEARN_TICKS == 0:
                for name, swing in self._at(end_s, "ecg", "ppg").items():
                    self._learn(name, swing, moving)
        return found

    def _at(self, end_s: float, *kinds: str) -> dict[str, Swing]:
        """The channels that have samples in the tick that ends then."""
        signals = (signal for signal in self._frame.raw.values() if signal.channel.kind in kinds)
        return {s.channel.name: swing for s in signals if (swing := swing_of(s, end_s))}

    def _learn(self, name: str, swing: Swing, moving: bool) -> None:
        """In bounded steps, since a rate outlasts the last beat by some seconds.

        Movement swells the swing, so what it shows serves only until the wearer has been still.
        """
        usual = self._usual.get(name)
        if not 0 < swing.size < math.inf:
            return
        if usual is None:
            self._usual[name] = {**swing._asdict(), "moving": moving}
        elif usual["moving"] and not moving and swing.size > _GONE * usual["size"]:
            usual.update(swing._asdict(), moving=False)
        elif usual["moving"] or not moving:
            size = usual["size"]
            usual["level"] += min(max(swing.level - usual["level"], -size / 2), size / 2)
            usual["size"] *= min(max(swing.size / size, 0.5), 2) ** _LEARNING

    def _is_quiet(self, channels: dict[str, Swing], share: float = _QUIET) -> bool:
        known = [(self._usual[name], s.size) for name, s in channels.items() if name in self._usual]
        return bool(known) and all(
            size < (_GONE if usual["moving"] else share) * usual["size"] for usual, size in known
        )

    def _is_off(self, lead: str, swing: Swing) -> bool:
        """A stopped heart leaves the baseline where it was. A loose lead is pinned far from it."""
        if (usual := self._usual.get(lead)) is None:
            return False
        pinned = swing.size < 1e-6 * usual["size"]
        return bool(pinned and abs(swing.level - usual["level"]) > usual["size"])

    def _is_denied(self, end_s: float) -> bool:
        """Whether a device's latest heart rate is 0, which is how it says that it finds none."""
        for reports in self._reports:
            if len(values := reports.between(end_s - TICK_S, end_s).values):
                self._state["denied_s"] = None if values[-1] > 0 else end_s
        denied_s = self._state.get("denied_s")
        return denied_s is not None and end_s - denied_s < _REPORT_S
