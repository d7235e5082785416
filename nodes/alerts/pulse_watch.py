"""What the signals' states and the wearer's movement say of the pulse, tick by tick."""

from dataclasses import dataclass, field, fields
from enum import Flag, auto
from functools import cache
from typing import Any, NamedTuple, Self

from bus.messages.records import Row
from nodes.frame import TICK_S, Frame
from nodes.movement.exertion import STILL_G, Effort, Motion

_FOUND = ("ok", "too_fast", "too_slow")
_STEADY_TICKS = 4  # with a rate in a row, before a sensor is trusted: a ruined one has odd rates
_STREAM_TICKS = 10  # the same for a device: a lone report fills several rows, and then no more
# Ticks lost to movement after which it may have slipped, or been taken off. More outlasts a longer
# struggle, and also undressing.
_TRUST_TICKS = 8
# What a tick of movement costs on the ground. A stopped heart can bring half a minute of
# convulsions, and a pack that is being taken off does not lie calm first.
_LYING_COST = 0.25
_ERRATIC_S = 120  # for how long an irregular rhythm counts as the wearer's own
_REPORT_S = 6  # a device's report of no rate stands for this long
# Of the recent ticks, so many must be fibrillating: in someone who has gone down, in someone whose
# posture is not known, and in someone who stays upright, as on a bench or a bicycle. Fewer alert on
# more loose straps, and more miss the ragged kind.
_RECENT_TICKS, _IF_DOWN, _IF_UNKNOWN, _IF_UPRIGHT = 7, 3, 5, 6


class Sign(Flag):
    """What one tick shows."""

    PULSE = auto()  # a good ECG, or a heart rate that cannot be of fibrillation
    STEADY = auto()  # and that has lasted
    FIBRILLATION = auto()  # in the ECG for some time, with no pulse in the PPG, and not on foot
    QUIET = auto()  # the ECG or PPG is flat, or a device reports that it finds no pulse
    GARBLED = auto()  # the ECG or strap that gave the pulse still runs, and gives none
    LOOSE = auto()  # the ECG is out of contact, or the PPG of someone with no ECG or pulse
    CONTACT = auto()  # the ECG shows beats, or there is none and a pulse
    EXPECTED = auto()  # some sensor should be giving a pulse
    MOVING = auto()
    SLIPPED = auto()  # the pulse was lost in so much movement that the sensor may be off
    SLUMPED = auto()  # not upright
    DOWN = auto()  # went from upright to lying
    STRICKEN = auto()  # fell or collapsed


class Verdicts(NamedTuple):
    """Whether each condition holds. None neither raises nor clears its alert."""

    fibrillation: bool | None = None
    no_pulse: bool | None = None
    no_contact: bool | None = None
    pulse_unreadable: bool | None = None


_NONE = Sign(0)
# For each condition, its verdict is that of the first row whose signs are all there, with none of
# those that rule it out.
_TABLE: dict[str, tuple[tuple[Sign, Sign, bool | None], ...]] = {
    "fibrillation": (
        (Sign.FIBRILLATION, _NONE, True),
        (Sign.STEADY, _NONE, False),  # only a pulse ends it: fibrillation fades into a flat line
    ),
    "no_pulse": (
        (Sign.PULSE, _NONE, False),
        (Sign.MOVING, _NONE, None),
        (Sign.FIBRILLATION, _NONE, None),  # one alert for one mishap
        (Sign.STRICKEN | Sign.EXPECTED, _NONE, True),
        (Sign.QUIET, Sign.SLIPPED, True),
        (Sign.GARBLED | Sign.SLUMPED, Sign.SLIPPED | Sign.LOOSE, True),
        (Sign.LOOSE | Sign.DOWN, Sign.SLIPPED, True),
    ),
    "no_contact": (
        (Sign.LOOSE, _NONE, True),
        (Sign.CONTACT, _NONE, False),
    ),
    "pulse_unreadable": (
        (Sign.PULSE, _NONE, False),
        (Sign.EXPECTED, Sign.FIBRILLATION, True),
    ),
}


@cache
def verdicts_on(signs: int) -> Verdicts:
    """From the value of some signs."""
    seen = Sign(signs)
    found = Verdicts(
        **{
            condition: next((v for need, bar, v in rows if need in seen and not bar & seen), None)
            for condition, rows in _TABLE.items()
        }
    )
    return found._replace(pulse_unreadable=None) if found.no_pulse else found


_WELL = verdicts_on((Sign.PULSE | Sign.STEADY | Sign.CONTACT).value)


@dataclass(slots=True)
class PulseMemory:
    """What outlives a frame and a restart, as JSON in the memo."""

    run: int = 0  # ticks in a row with a pulse
    source: str | None = None  # of the last steady one
    trust: float = _TRUST_TICKS  # ticks of movement that may yet pass without one
    denied_s: float | None = None  # when a device last reported no pulse
    erratic_s: float | None = None  # when a strap's irregular rate was last believed
    fibrillating_s: list[float] = field(default_factory=list)  # the ends of recent such ticks

    @classmethod
    def of(cls, stored: dict[str, Any]) -> Self:
        return cls(**{each.name: stored[each.name] for each in fields(cls) if each.name in stored})

    def stored(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(self)}


class PulseWatch:
    """Follows the ticks of one frame, each after `effort` has.

    Unless a rule `watches` for fibrillation, that is only a lack of pulse to the other conditions.
    """

    def __init__(self, frame: Frame, memory: PulseMemory, effort: Effort, watches: bool) -> None:
        self.memory = memory
        self._effort, self._watches = effort, watches
        self._reports = frame.readings_of("heart_rate")

    def follow(self, row: Row, motion: Motion | None, heard: bool, stricken: bool) -> Verdicts:
        """For a row of `heart`. A strap that finds no beat sends nothing, so once there has been a
        pulse, one is expected whenever the pack is `heard`."""
        ecg, ppg, memory = row.get("ecg_state"), row.get("ppg_state"), self.memory
        denied = self._is_denied(row["window_end_s"])
        source = row.get("heart_source") or ("ecg" if ecg == "good" else None)
        fibrillating = ecg == "fibrillating" and source != "ppg"
        slumped = motion is not None and motion.last.slumped
        doubted = fibrillating or self._turns_erratic(row, slumped)
        pulse = (row.get("heart_status") in _FOUND or ecg == "good") and not doubted
        steady = self._follow_pulse(pulse, source)
        if ecg == "good":  # artifacts come and go, and fibrillation does not
            memory.fibrillating_s.clear()
        if steady and ecg in ("good", None):  # as nearly always
            return _WELL
        moving = motion is not None and motion.most_g >= STILL_G
        down = stricken or bool(motion and motion.last.down)
        if moving and not pulse:
            memory.trust = max(memory.trust - (_LYING_COST if down else 1), 0)
        running = {ecg, ppg} - {None, "gap"}
        # Nobody stays on their feet in fibrillation, so there it is the steps that shake the strap.
        upright = motion is not None and not down and self._effort.is_upright(motion)
        ticks = self._count(row, fibrillating and not (upright and moving))
        lasting = ticks >= (_IF_DOWN if down else _IF_UPRIGHT if upright else _IF_UNKNOWN)
        no_ecg = ecg in (None, "gap")
        strap_off = ecg in ("no_contact", "saturated") or (ecg == "flat" and steady)
        shown = {
            Sign.PULSE: pulse,
            Sign.STEADY: steady,
            Sign.FIBRILLATION: lasting and not pulse and self._watches,
            Sign.QUIET: "flat" in running or (denied and memory.source is not None),
            Sign.GARBLED: memory.source == "device" or (memory.source == "ecg" and ecg != "gap"),
            Sign.LOOSE: strap_off or (ppg == "no_contact" and no_ecg and not pulse),
            Sign.CONTACT: source == "ecg" or ecg == "good" or (pulse and no_ecg),
            Sign.EXPECTED: denied or running or (heard and memory.source),
            Sign.MOVING: moving,
            Sign.SLIPPED: not memory.trust,
            Sign.SLUMPED: slumped,
            Sign.DOWN: down,
            Sign.STRICKEN: stricken,
        }
        return verdicts_on(sum(sign.value for sign, there in shown.items() if there))

    def _follow_pulse(self, pulse: bool, source: str | None) -> bool:
        """Whether it has lasted."""
        memory = self.memory
        memory.run = memory.run + 1 if pulse else 0
        if memory.run < (_STREAM_TICKS if source == "device" else _STEADY_TICKS):
            return False
        memory.trust, memory.source = _TRUST_TICKS, source
        return True

    def _turns_erratic(self, row: Row, slumped: bool) -> bool:
        """A strap that does so on someone who is not upright may be counting fibrillation."""
        memory, end_s = self.memory, row["window_end_s"]
        if row.get("heart_source") != "device" or row.get("heart_confidence") is None:
            return False
        known = memory.erratic_s is not None and end_s - memory.erratic_s <= _ERRATIC_S
        if slumped and memory.source and not known:
            return True
        memory.erratic_s = end_s
        return False

    def _count(self, row: Row, fibrillating: bool) -> int:
        """How many of the recent ticks were."""
        end_s, recent_s = row["window_end_s"], self.memory.fibrillating_s
        recent_s[:] = [at_s for at_s in recent_s if at_s > end_s - _RECENT_TICKS * TICK_S]
        recent_s += [end_s] * fibrillating
        return len(recent_s)

    def _is_denied(self, end_s: float) -> bool:
        """Whether a device's latest heart rate is 0, which is how it says that it finds none."""
        memory = self.memory
        for reports in self._reports:
            if len(values := reports.between(end_s - TICK_S, end_s).values):
                memory.denied_s = None if values[-1] > 0 else end_s
        return memory.denied_s is not None and end_s - memory.denied_s < _REPORT_S
