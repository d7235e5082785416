"""Each window's heart rate from the PPG channels, with the accelerometer's help."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bus.messages.records import Floats
from nodes.frame import Signal
from nodes.heart import counting, extreme_rates
from nodes.heart.estimate import Estimate, checked
from nodes.heart.optical.acc_trust import Witness, witnesses
from nodes.heart.optical.motion_canceller import MotionCanceller, band_passed
from nodes.heart.optical.pulse_or_steps import GaitTracker
from nodes.heart.optical.rate_belief import MIN_CONFIDENCE, RateTracker
from nodes.heart.optical.spectrum import Evidence, weigh
from nodes.signals.short_windows import (
    LENGTH,
    LOOK_BACK_S,
    WINDOW_S,
    bridged,
    enough,
    pulsing,
    segments,
)

_AGREE = 0.1  # share by which the tracker may differ from counted pulses, and still be used
_SAME_BPM = 6.0  # the same for the pulse that is followed among steps
# After an accelerometer has failed in movement, this many windows in a row must have under this
# chance of steps before a rate is given. Fewer take a smooth stretch of the run for its end.
_CALM_WINDOWS, _CALM_CHANCE = 5, 0.2


class Sight(NamedTuple):
    """What one window's PPG shows."""

    evidence: Evidence
    plain: Estimate | None  # of a pulse that is plainly very slow or very fast
    hum: bool  # whether a fast line in it is no pulse
    faded: bool
    witness: Witness

    @property
    def is_slow(self) -> bool:
        """Whether its pulses were counted, being so far apart that it is flat between them."""
        return self.plain is not None and (
            self.plain.status == "too_slow"
            or (self.plain.rate_bpm or np.inf) < extreme_rates.RACING_BPM
        )


class OpticalRate:
    """Windows are looked at many at a time, which is cheaper, and then judged one by one."""

    def __init__(self) -> None:
        self._canceller = MotionCanceller()
        self._tracker = RateTracker()
        self._gait = GaitTracker()
        self._stepping_bpm: float | None = None  # the pulse, if it was last seen among steps
        self._calm: int | None = None  # windows without steps, since the accelerometer failed

    def look(
        self, channels: list[Signal], axes: list[Signal], ends: list[int]
    ) -> dict[int, Sight | str]:
        """For each of these windows what its PPG shows, or why it shows nothing."""
        if not channels:
            return dict.fromkeys(ends, "no_signal")
        past, seen = bridged(segments(channels, ends, LOOK_BACK_S))
        whole = enough(seen)
        usable = whole & pulsing(past)
        sights: dict[int, Sight | str] = {
            end_s: "no_signal" if any(row) else "gap"
            for end_s, row in zip(ends, whole.tolist(), strict=True)
        }
        kept = usable.any(axis=1)
        if not (ends := np.array(ends)[kept].tolist()):
            return sights
        if not kept.all():
            past, seen, usable = past[kept], seen[kept], usable[kept]
        slow = (usable & extreme_rates.maybe_slow(past)).tolist()
        faded = [all(row) for row in (extreme_rates.faded(past) | ~usable).tolist()]
        acc, acc_seen = bridged(segments(axes, ends))
        told = witnesses(acc, acc_seen)
        ppg = band_passed(past) * usable[..., None]
        weighed = weigh(ppg, band_passed(acc), seen[..., -LENGTH:], self._canceller)
        for k, (end_s, evidence) in enumerate(zip(ends, weighed, strict=True)):
            counts = any(slow[k]) and not evidence.moving
            plain = _counted(past[k], seen[k], slow[k]) if counts else None
            fast, hum = evidence.top_bpm >= extreme_rates.RACING_BPM, False
            racing_bpm = fast and extreme_rates.racing_bpm(evidence.power, extreme_rates.RACING_BPM)
            if racing_bpm and not evidence.moves_at(racing_bpm):
                first = int(usable[k].argmax())
                window = channels[first].between(end_s - WINDOW_S, end_s)
                hum = extreme_rates.is_hum(window, past[k, first, -LENGTH:])
                plain = plain if hum else checked(racing_bpm, "ppg", counting.DOUBTFUL)
            sights[end_s] = Sight(evidence, plain, hum, faded[k] and not evidence.moving, told[k])
        return sights

    def follow(self, rate_bpm: float | None) -> None:
        """Take a better source's rate in place of a window; None if it is beyond the range."""
        self._tracker.follow(rate_bpm)
        self._gait.follow(rate_bpm, 0.5)
        self._stepping_bpm = None

    def __call__(self, sight: Sight | str) -> Estimate:
        if isinstance(sight, str):
            self._tracker.skip()
            return Estimate(sight)
        evidence, plain, hum, faded, witness = sight
        if faded and not plain:
            self._tracker.skip()
            self._gait.follow(None, 0.0)
            return Estimate("low_snr")
        if witness is Witness.SOUND and self._stepping_bpm:
            self._tracker.follow(self._stepping_bpm)  # it may have gone off with the steps
        self._stepping_bpm = None
        found = self._tracker(evidence)
        if hum and (found.rate_bpm or 0) >= extreme_rates.RACING_BPM:
            found = Estimate("low_snr")
        if plain and abs((found.rate_bpm or 0) / (plain.rate_bpm or np.inf) - 1) >= _AGREE:
            self._tracker.follow(plain.rate_bpm)
            found = plain
        if witness is Witness.SOUND:
            self._calm = None
        elif witness is Witness.FAILED:
            self._calm = 0
        if witness is Witness.SOUND or (plain and self._calm is None):
            self._gait.follow(found.rate_bpm, float(evidence.moving), evidence)
            return found
        return self._among_steps(found, evidence)

    def _among_steps(self, found: Estimate, evidence: Evidence) -> Estimate:
        """With no accelerometer to say so, the tracker's rate may be the stride or the cadence."""
        gait = self._gait(evidence, found.rate_bpm)
        self._stepping_bpm = gait.pulse_bpm if gait.plain else None
        if self._calm is not None:
            self._calm = self._calm + 1 if gait.chance < _CALM_CHANCE else 0
            if self._calm < _CALM_WINDOWS:
                return Estimate("motion")
        if not gait.plain or abs((found.rate_bpm or 0) - gait.pulse_bpm) < _SAME_BPM:
            return found
        if not found.rate_bpm and not gait.bright:
            return found
        if gait.confidence < MIN_CONFIDENCE:
            return Estimate("motion")
        return checked(gait.pulse_bpm, "ppg", counting.DOUBTFUL * gait.confidence)


def _counted(ppg: Floats, seen: NDArray[np.bool_], worth: list[bool]) -> Estimate | None:
    """The rate of a slow pulse, from the first channel that plainly holds one."""
    for channel in (k for k, maybe in enumerate(worth) if maybe):
        times_s = extreme_rates.slow_upstrokes_s(ppg[channel], seen[channel]).tolist()
        intervals_s = [later - earlier for earlier, later in pairwise(times_s)]
        if rate_bpm := times_s and counting.slow_bpm(intervals_s, -times_s[-1]):
            return checked(rate_bpm, "ppg", counting.DOUBTFUL)
    return None
