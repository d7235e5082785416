"""Each window's heart rate from the ECG, and the ECG's state at its end."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from nodes.ecg.state import Beating, EcgJudge
from nodes.ecg.uncounted import uncounted
from nodes.frame import TICK_S, Beats, Signal, grid_index
from nodes.heart import counting, extreme_rates
from nodes.heart.estimate import Estimate, checked
from nodes.heart.optical.spectrum import STEP_BPM, power_of
from nodes.signals.holes import has_nan
from nodes.signals.short_windows import WINDOW_S, bridged, lost_s, segments
from nodes.signals.states import PULSELESS, RECENT_S, State

_STILL_G = 0.05  # standard deviation of every axis: steps shake the body by more
_COUNTED = Beating(found=True, counted=True)


class EcgRate:
    """From all beats if they can be counted, else from the line that racing ones make, else from
    those that keep a pace in noise. `axes` gives the accelerometer's, which are seldom needed."""

    def __init__(self, axes: Callable[[], list[Signal]]) -> None:
        self._axes = axes
        self._judge = EcgJudge()
        self._recent = (-math.inf, 0.0)  # the end of the last window with a rate, and that rate

    def __call__(
        self, beats: Beats, leads: list[Signal], ends: range
    ) -> tuple[dict[int, Estimate], list[State]]:
        losses_s = [_losses_s(lead, ends) for lead in leads]
        found, beating = dict.fromkeys(ends, Estimate("gap")), dict.fromkeys(ends, _COUNTED)
        doubtful = {}  # for each such window, the least rate of a line that would overrule it
        for end_s, loss_s in zip(ends, map(min, zip(*losses_s, strict=True)), strict=True):
            if loss_s < math.inf:
                found[end_s] = counting.from_ecg(beats, end_s, loss_s)
            if not found[end_s].measured:
                beating[end_s] = counting.beating(beats, end_s)
            else:
                found[end_s] = self._recounted(beats, leads, end_s, found[end_s])
            count = found[end_s] = self._paced(beats, end_s, found[end_s])
            # Up to twice the counted rate a line may be a harmonic; beyond, beats were skipped.
            counted = beating[end_s].counted or (
                count.measured and counting.are_narrow(beats, end_s, True)
            )
            least_bpm = max(2.5 * counted * (count.rate_bpm or 0), extreme_rates.RACING_STILL_BPM)
            unsure = count.confidence != 1 and count.status != "too_fast"
            if unsure and least_bpm < extreme_rates.FASTEST_BPM:
                doubtful[end_s] = least_bpm
        for lead, losses in zip(leads, losses_s, strict=True):
            readable = {s: bpm for s, bpm in doubtful.items() if losses[ends.index(s)] < math.inf}
            for end_s, rate_bpm in self._racing(lead, readable):
                found[end_s] = checked(rate_bpm, "ecg", counting.DOUBTFUL)
                beating[end_s] = Beating(merged=True)
                del doubtful[end_s]

        def is_narrow(end_s: int) -> bool:
            paced = found[end_s].measured and not beating[end_s].merged
            return counting.are_narrow(beats, end_s, paced)

        states = self._judge(leads, ends, [*beating.values()], is_narrow)
        for end_s, state in zip(ends, states, strict=True):
            if state == "fibrillating":  # flutter has a rate, and fibrillation only peaks
                if not beating[end_s].merged and not counting.paced_bpm(beats, end_s, None):
                    found[end_s] = Estimate("no_rhythm")
            elif state in PULSELESS and found[end_s].status != "gap":
                found[end_s] = Estimate("no_signal")
            elif state == "saturated" and found[end_s].measured:
                found[end_s] = Estimate("low_snr")
        return found, states

    def _recounted(
        self, beats: Beats, leads: list[Signal], end_s: int, found: Estimate
    ) -> Estimate:
        """One complex between uneven beats is counted with them. Several leave the rate unknown."""
        if not found.rate_bpm or (beats_s := counting.uneven_beats_s(beats, end_s)) is None:
            return found
        if not (more := min(uncounted(lead, beats_s) for lead in leads)):
            return found
        with_it = checked(found.rate_bpm + 60 / float(np.ptp(beats_s)), "ecg", counting.DOUBTFUL)
        return self._pace(beats, end_s) or (with_it if more == 1 else Estimate("no_rhythm"))

    def _pace(self, beats: Beats, end_s: int) -> Estimate | None:
        then_s, recent_bpm = self._recent
        near_bpm = recent_bpm if end_s - then_s <= RECENT_S else None
        rate_bpm = counting.paced_bpm(beats, end_s, near_bpm)
        return checked(rate_bpm, "ecg", counting.DOUBTFUL) if rate_bpm else None

    def _paced(self, beats: Beats, end_s: int, found: Estimate) -> Estimate:
        if found.status == "low_snr":
            found = self._pace(beats, end_s) or found
        if found.rate_bpm:
            self._recent = end_s, found.rate_bpm
        return found

    def _racing(self, lead: Signal, least_bpm: dict[int, float]) -> Iterator[tuple[int, float]]:
        """Those of these windows that show a heart racing above their least rate, and its rate."""
        if not least_bpm:
            return
        waves = bridged(segments([lead], list(least_bpm)))[0]
        powers = power_of(waves)[:, 0]
        tops_bpm = (STEP_BPM * (powers.argmax(axis=1) + 1)).tolist()
        for k, (end_s, least) in enumerate(least_bpm.items()):
            if tops_bpm[k] < least:
                continue
            rate_bpm = extreme_rates.racing_bpm(powers[k], extreme_rates.RACING_STILL_BPM)
            if not rate_bpm or rate_bpm < least or not self._is_no_cadence(rate_bpm, end_s):
                continue
            if not extreme_rates.is_hum(lead.between(end_s - WINDOW_S, end_s), waves[k, 0]):
                yield end_s, rate_bpm

    def _is_no_cadence(self, rate_bpm: float, end_s: int) -> bool:
        axes = [axis for axis in self._axes() if _lost_s(axis, end_s) < math.inf]
        swings_g = [np.nanstd(axis.between(end_s - WINDOW_S, end_s).values) for axis in axes]
        return bool(
            max(swings_g) < _STILL_G if any(swings_g) else rate_bpm >= extreme_rates.RACING_BPM
        )


def _losses_s(signal: Signal, ends: range) -> list[float]:
    """How much is missing of each window."""
    start_s = ends.start - WINDOW_S
    whole = signal.between(start_s, ends.stop)
    if whole.index == grid_index(start_s, whole.rate_hz) and not has_nan(whole.values):
        return [0.0] * len(ends)
    return [_lost_s(signal, end_s) for end_s in ends]


def _lost_s(signal: Signal, end_s: int) -> float:
    window = signal.between(end_s - WINDOW_S, end_s).values
    if len(window) >= int(WINDOW_S * signal.rate_hz) and not has_nan(window):
        return 0.0
    seen = np.isfinite(signal.between(end_s - WINDOW_S - TICK_S, end_s).values)
    return lost_s(seen, signal.rate_hz)
