"""The verdict on each tick of an ECG."""

import math
from collections import defaultdict
from collections.abc import Callable
from typing import NamedTuple

from nodes.ecg import fibrillation
from nodes.frame import Signal
from nodes.signals.states import LOOK_S, RECENT_S, Look, Past, State, best_of, looks_at


class Beating(NamedTuple):
    """What the beats up to a tick show."""

    found: bool = False  # any at all
    lone: bool = False  # one that stands out and is like an earlier one
    clear: bool = False  # many, and nearly all, are so, though they give no rate
    counted: bool = False  # a rate from all of them
    merged: bool = False  # a rate from the line that they make in running together


_FIBRILLATING = 0.6  # likeness: lower finds more of the ragged kind, and alerts on loose straps
# A wave is likelier an artifact if it has over this many times the usual swing, or if the lead has
# not lately shown a heart. It must then be this alike.
_HUGE, _SURELY_FIBRILLATING = 3.0, 0.72
_FINEST = 0.15  # of the usual swing, and of its own range: less is tremor, or what is left of hum
_QUIET = 0.25  # of the usual swing: P waves go on when the ventricles stop, and are smaller
_JOLT = 2.0  # times the usual range: an electrode that lifts makes a step, and a heart does not
_STOPPED_TICKS = 2  # flat with no jolt before: later jolts are of a fall, or of helpers


class EcgJudge:
    """Takes one subject's ticks in turn."""

    def __init__(self) -> None:
        self._leads: defaultdict[str, _Lead] = defaultdict(_Lead)

    def __call__(
        self,
        leads: list[Signal],
        ends_s: range,
        beating: list[Beating],
        is_narrow: Callable[[int], bool],
    ) -> list[State]:
        """`leads` reach back `LOOK_S` before the first tick's end.

        `is_narrow`: whether sharp beats keep a pace up to then, over a wave that is an artifact.
        """
        by_lead = []
        for signal in leads:
            looks, waves = looks_at(signal, ends_s)
            judge, likeness = self._leads[signal.channel.name], fibrillation.likeness(waves)
            for k, alike in enumerate(likeness):
                if alike >= _FIBRILLATING and is_narrow(ends_s[k]):
                    likeness[k] = 0.0
            by_lead.append(list(map(judge, ends_s, looks, likeness, beating)))
        return best_of(by_lead)


class _Lead:
    """A quiet lead is flat if its beats have just ended with no jolt, or else out of contact."""

    def __init__(self) -> None:
        self._past = Past(_QUIET)
        self._jolted_s = self._read_s = self._flat_s = -math.inf
        self._sure_s = (-math.inf, -math.inf)  # the last two ticks of sure fibrillation
        self._flat = 0  # ticks, since the heart was last seen beating

    def __call__(self, end_s: int, look: Look, likeness: float, beating: Beating) -> State:
        past = self._past
        if look.is_gap:
            return "gap"
        pinned = not look.span and abs(look.level - past.level) > past.swing
        if pinned or look.span > _JOLT * past.span:
            self._jolted_s = end_s
        if likeness >= _FIBRILLATING and self._is_fibrillating(end_s, look, likeness):
            return "fibrillating"
        if beating.lone and self._was_read(end_s):  # a dying heart beats seldom
            self._read_s = end_s
        quiet = past.is_quiet(look) if past else not (beating.found or beating.merged)
        whole = look.span and not look.is_saturated  # steps from rail to rail keep time too
        good = whole and (beating.counted or (beating.merged and not quiet))
        if (good or (whole and beating.clear and not past)) and past.note_good(look, end_s):
            self._flat = 0
        if good:
            return "good"
        if quiet or not look.span:
            loose = self._jolted_s >= past.beating_s - LOOK_S or not self._was_read(end_s)
            flat = self._flat if end_s - self._flat_s <= RECENT_S else 0
            if loose and flat < _STOPPED_TICKS:
                return "no_contact"
            self._flat, self._flat_s = flat + 1, end_s
            return "flat"
        return "saturated" if look.is_saturated else "noisy"

    def _was_read(self, end_s: int) -> bool:
        return end_s - max(self._past.beating_s, self._read_s) <= RECENT_S

    def _is_fibrillating(self, end_s: int, look: Look, likeness: float) -> bool:
        usual = self._past.swing
        fine = look.swing < _FINEST * look.span or look.swing < _FINEST * usual
        # A loose electrode swings to distant rails. Near ones are an amplifier's that clips anyway.
        if fine or (look.is_saturated and not look.span <= _JOLT * self._past.span):
            return False
        if likeness >= _SURELY_FIBRILLATING:
            if end_s - self._sure_s[0] <= LOOK_S:  # the third in a row
                self._read_s = end_s
            self._sure_s = self._sure_s[1], end_s
            return True
        return self._was_read(end_s) and not look.swing > _HUGE * usual
