"""Each window's heart rate from the PPG channels, with the accelerometer's help."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bus.records import Floats
from nodes.frame import Span
from nodes.heart import counting, extremes
from nodes.heart.estimate import Estimate, checked
from nodes.heart.motion import MotionCanceller
from nodes.heart.segments import LENGTH, LOOK_BACK_S, WINDOW_S, bridged, enough, pulsing, segments
from nodes.heart.spectrum import Evidence, weigh
from nodes.heart.tracker import RateTracker

_AGREE = 0.1  # share by which the tracker may differ from counted pulses, and still be used


class Sight(NamedTuple):
    """What one window's PPG shows."""

    evidence: Evidence
    plain: Estimate | None  # of a pulse that is plainly very slow or very fast
    faded: bool


class OpticalRate:
    """Windows are looked at many at a time, which is cheaper, and then judged one by one."""

    def __init__(self) -> None:
        self._canceller = MotionCanceller()
        self._tracker = RateTracker()

    def look(self, held: Span, ends: list[int]) -> dict[int, Sight | str]:
        """For each of these windows what its PPG shows, or why it shows nothing."""
        channels = held.raw_of("ppg")
        if not ends or not channels:
            return dict.fromkeys(ends, "no_signal")
        past, seen = bridged(segments(channels, ends, LOOK_BACK_S))
        ppg = past[..., -LENGTH:]
        whole = enough(seen)
        usable = whole & pulsing(ppg)
        sights: dict[int, Sight | str] = {
            end_s: "no_signal" if any(row) else "gap"
            for end_s, row in zip(ends, whole.tolist(), strict=True)
        }
        kept = usable.any(axis=1)
        if not (ends := np.array(ends)[kept].tolist()):
            return sights
        past, seen, usable = past[kept], seen[kept], usable[kept]
        slopes = np.diff(past, prepend=past[..., :1])
        slow = usable & extremes.maybe_slow(slopes)
        faded = [all(row) for row in (extremes.faded(slopes) | ~usable).tolist()]
        acc = bridged(segments(held.raw_of("acc"), ends))[0]
        ppg = past[..., -LENGTH:] * usable[..., None]
        weighed = weigh(ppg, acc, seen[..., -LENGTH:], self._canceller)
        for k, (end_s, evidence) in enumerate(zip(ends, weighed, strict=True)):
            plain = None if evidence.moving else _counted(slopes[k], seen[k], slow[k].tolist())
            racing_bpm = extremes.racing_bpm(evidence.power, extremes.RACING_BPM)
            if racing_bpm and not evidence.moves_at(racing_bpm):
                best = int(np.argmax(usable[k]))
                if not extremes.is_hum(
                    channels[best].between(end_s - WINDOW_S, end_s), ppg[k, best]
                ):
                    plain = checked(racing_bpm, "ppg", counting.DOUBTFUL)
            sights[end_s] = Sight(evidence, plain, faded[k] and not evidence.moving)
        return sights

    def follow(self, rate_bpm: float | None) -> None:
        """Take a better source's rate in place of a window; None if it is beyond the range."""
        self._tracker.follow(rate_bpm)

    def __call__(self, sight: Sight | str) -> Estimate:
        if isinstance(sight, str):
            self._tracker.skip()
            return Estimate(sight)
        evidence, plain, faded = sight
        if faded and not plain:
            self._tracker.skip()
            return Estimate("low_snr")
        found = self._tracker(evidence)
        if not plain or abs((found.rate_bpm or 0) / (plain.rate_bpm or np.inf) - 1) < _AGREE:
            return found
        self._tracker.follow(plain.rate_bpm)
        return plain


def _counted(slopes: Floats, seen: NDArray[np.bool_], worth: list[bool]) -> Estimate | None:
    """The rate of a slow pulse, from the first channel that plainly holds one."""
    for channel in (k for k, maybe in enumerate(worth) if maybe):
        times_s = extremes.slow_upstrokes_s(slopes[channel], seen[channel])
        if rate_bpm := times_s and counting.slow_bpm(np.diff(times_s).tolist(), -times_s[-1]):
            return checked(rate_bpm, "ppg", counting.DOUBTFUL)
    return None
