"""The `heart_rate` node."""

import math
from collections import defaultdict

import numpy as np

from bus.options import Options
from nodes.core import Core
from nodes.frame import TICK_S, Beats, Frame, Signal, Span
from nodes.heart import counting, extremes, reports
from nodes.heart.estimate import Estimate, better, checked
from nodes.heart.optical import OpticalRate
from nodes.heart.overflow import Unwrapper
from nodes.heart.segments import LOOK_BACK_S, WINDOW_S, bridged, lost_s, segments
from nodes.heart.spectrum import power_of

_STILL_G = 0.05  # standard deviation of every axis: steps shake the body by more
_HOLDING_S = 60  # for how long after its last beat a strap is suspected of repeating its rate


class HeartRate(Core[Options]):
    """Heart rate from 25 to 250 bpm, for 8-s windows every 2 s, into the `heart` table.

    It comes from good ECG (put `ecg_beats` before this node), else from a strap's beat intervals,
    else from all PPG channels with the accelerometer's help, else from a device's own figure.
    """

    def start(self) -> None:
        self._held = Span(0, 0, {}, {}, {}, {})
        self._optical = OpticalRate()
        self._unwrappers: defaultdict[str, Unwrapper] = defaultdict(Unwrapper)

    def __call__(self, frame: Frame) -> None:
        self._hold(frame)
        ends = range(max(int(frame.start_s) + TICK_S, WINDOW_S), int(frame.end_s) + 1, TICK_S)
        counted = {end_s: self._counted(end_s) for end_s in ends}
        sights = self._optical.look(self._held, [s for s in ends if not _is_sure(counted[s])])
        for end_s, found in counted.items():
            if end_s in sights:
                found = better(self._optical(sights[end_s]), found)
                if not found.measured:
                    found = better(found, self._reported(end_s))
            else:
                self._optical.follow(found.rate_bpm)
            frame.add_row(
                "heart",
                end_s,
                window_start_s=float(end_s - WINDOW_S),
                window_end_s=float(end_s),
                heart_rate_bpm=found.rate_bpm and round(found.rate_bpm, 2),
                heart_status=found.status,
                heart_source=found.source,
                heart_confidence=found.confidence and round(found.confidence, 2),
            )

    def _hold(self, frame: Frame) -> None:
        held, span = self._held, (frame.start_s - LOOK_BACK_S, frame.end_s)
        for name, signal in frame.raw.items():
            if signal.channel.kind == "ppg":
                signal = self._unwrappers[name](signal, frame.start_s, frame.end_s)
            if signal.channel.kind in ("ppg", "acc", "ecg"):
                old = held.raw.get(name)
                held.raw[name] = old.between(*span).followed_by(signal) if old else signal
        for name, readings in frame.readings.items():
            if readings.channel.kind in ("heart_rate", "beat_interval"):
                past = held.readings.get(name)
                kept = past and past.between(frame.start_s - _HOLDING_S, frame.end_s)
                held.readings[name] = kept.followed_by(readings) if kept else readings
        if beats := frame.beats.get("ecg"):
            known = held.beats.get("ecg")
            held.beats["ecg"] = known.between(*span).followed_by(beats) if known else beats

    def _counted(self, end_s: int) -> Estimate:
        """The best that the ECG and the straps say of a window."""
        beats = self._held.beats.get("ecg")
        found = self._from_ecg(beats, end_s) if beats else Estimate("no_signal")
        for strap in self._held.readings_of("beat_interval"):
            found = better(found, counting.from_intervals(strap, end_s))
        return found

    def _from_ecg(self, beats: Beats, end_s: int) -> Estimate:
        leads = self._held.raw_of("ecg")
        losses_s = [_lost_s(lead, end_s) for lead in leads]
        if min(losses_s) == math.inf:
            return Estimate("gap")
        found = counting.from_ecg(beats, end_s, min(losses_s))
        if found.confidence == 1:
            return found
        for lead, loss_s in zip(leads, losses_s, strict=True):
            rate_bpm = self._racing_bpm(lead, end_s) if loss_s < math.inf else None
            # Up to twice the counted rate it may be a harmonic; beyond, beats were skipped.
            if rate_bpm and rate_bpm > 2.5 * (found.rate_bpm or 0) and found.status != "too_fast":
                return checked(rate_bpm, "ecg", counting.DOUBTFUL)
        return found

    def _racing_bpm(self, lead: Signal, end_s: int) -> float | None:
        lead = lead.between(end_s - WINDOW_S, end_s)
        wave = bridged(segments([lead], [end_s]))[0][0, 0]
        rate_bpm = extremes.racing_bpm(power_of(wave), extremes.RACING_STILL_BPM)
        if not rate_bpm or extremes.is_hum(lead, wave):
            return None
        axes = [axis for axis in self._held.raw_of("acc") if _lost_s(axis, end_s) < math.inf]
        swings_g = [np.nanstd(axis.between(end_s - WINDOW_S, end_s).values) for axis in axes]
        if any(swings_g):
            return rate_bpm if max(swings_g) < _STILL_G else None
        return rate_bpm if rate_bpm >= extremes.RACING_BPM else None

    def _reported(self, end_s: int) -> Estimate:
        """A device's own figure, unless it has stood still ever since a strap's beats ended."""
        straps = self._held.readings_of("beat_interval")
        beats_s = (strap.between(end_s - _HOLDING_S, end_s).time_s[-1:] for strap in straps)
        last_s = max((float(at_s[0]) for at_s in beats_s if len(at_s)), default=math.inf)
        found = Estimate("no_signal")
        for device in self._held.readings_of("heart_rate"):
            if last_s > end_s - WINDOW_S or not reports.frozen_since(device, last_s + 2, end_s):
                found = better(found, reports.from_reports(device, end_s - WINDOW_S, end_s))
        return found


def _lost_s(signal: Signal, end_s: int) -> float:
    window = signal.between(end_s - WINDOW_S, end_s).values
    if len(window) >= int(WINDOW_S * signal.rate_hz) and not math.isnan(window.sum()):
        return 0.0
    seen = np.isfinite(signal.between(end_s - WINDOW_S - TICK_S, end_s).values)
    return lost_s(seen, signal.rate_hz)


def _is_sure(found: Estimate) -> bool:
    return found.measured and (found.confidence or 1.0) > counting.DOUBTFUL
