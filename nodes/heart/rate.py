"""The `heart_rate` node."""

import math

import numpy as np

from bus.options import Options
from bus.records import Floats
from nodes.core import Core
from nodes.frame import TICK_S, Frame, Span
from nodes.heart import counting
from nodes.heart.motion import MotionCanceller
from nodes.heart.segments import WINDOW_S, pulsing, segments
from nodes.heart.spectrum import Evidence, weigh
from nodes.heart.tracker import Estimate, RateTracker

# Of several sources' reasons the first of these is given: it comes from the one that got furthest.
_PRECEDENCE = ("ok", "motion", "no_rhythm", "low_snr", "gap", "no_signal")


class HeartRate(Core[Options]):
    """Heart rate from 35 to 220 bpm, for 8-s windows every 2 s, into the `heart` table.

    It comes from good ECG (put `ecg_beats` before this node), else from a strap's beat intervals,
    else from all PPG channels with the accelerometer's help, else from a device's own figure.
    """

    def start(self) -> None:
        self._held = Span(0, 0, {}, {}, {}, {})
        self._canceller = MotionCanceller()
        self._tracker = RateTracker()

    def __call__(self, frame: Frame) -> None:
        self._hold(frame)
        ends = range(max(int(frame.start_s) + TICK_S, WINDOW_S), int(frame.end_s) + 1, TICK_S)
        counted = self._counted(ends)
        pulses = self._weighed([end_s for end_s in ends if not _is_sure(counted[end_s])])
        reports = self._held.readings_of("heart_rate")
        for end_s, found in counted.items():
            if found.rate_bpm and end_s not in pulses:
                self._tracker.follow(found.rate_bpm)
            else:
                found = _better(self._tracked(pulses[end_s]), found)
                for report in reports:
                    found = _better(found, counting.from_reports(report, end_s))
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
        held, span = self._held, (frame.start_s - WINDOW_S, frame.end_s)
        for name, signal in frame.raw.items():
            if signal.channel.kind in ("ppg", "acc", "ecg"):
                old = held.raw.get(name)
                held.raw[name] = old.between(*span).followed_by(signal) if old else signal
        for name, readings in frame.readings.items():
            if readings.channel.kind in ("heart_rate", "beat_interval"):
                past = held.readings.get(name)
                held.readings[name] = (
                    past.between(*span).followed_by(readings) if past else readings
                )
        if beats := frame.beats.get("ecg"):
            known = held.beats.get("ecg")
            held.beats["ecg"] = known.between(*span).followed_by(beats) if known else beats

    def _counted(self, ends: range) -> dict[int, Estimate]:
        """For each of these windows the best that the ECG and the straps say."""
        found = dict.fromkeys(ends, Estimate("no_signal"))
        if beats := self._held.beats.get("ecg"):
            for end_s in ends:
                leads = (s.between(end_s - WINDOW_S, end_s) for s in self._held.raw_of("ecg"))
                broken = all(math.isnan(lead.values.sum()) for lead in leads)
                found[end_s] = Estimate("gap") if broken else counting.from_ecg(beats, end_s)
        for strap in self._held.readings_of("beat_interval"):
            for end_s in ends:
                found[end_s] = _better(found[end_s], counting.from_intervals(strap, end_s))
        return found

    def _weighed(self, ends: list[int]) -> dict[int, Evidence | str]:
        """For each of these windows what its PPG says, or why it says nothing."""
        channels = self._held.raw_of("ppg")
        if not ends or not channels:
            return dict.fromkeys(ends, "no_signal")
        ppg = segments(channels, ends)
        whole = np.isfinite(ppg.sum(axis=2))
        usable = whole & pulsing(ppg)
        pulses: dict[int, Evidence | str] = {
            end_s: "no_signal" if any(row) else "gap"
            for end_s, row in zip(ends, whole.tolist(), strict=True)
        }
        ppg[~usable] = 0.0
        kept = usable.any(axis=1)
        if ends := np.array(ends)[kept].tolist():
            acc = _held_over_gaps(segments(self._held.raw_of("acc"), ends))
            pulses.update(zip(ends, weigh(ppg[kept], acc, self._canceller), strict=True))
        return pulses

    def _tracked(self, pulse: Evidence | str) -> Estimate:
        if isinstance(pulse, Evidence):
            return self._tracker(pulse)
        self._tracker.skip()
        return Estimate(pulse)


def _is_sure(found: Estimate) -> bool:
    return found.status == "ok" and (found.confidence or 1.0) > counting.DOUBTFUL


def _better(first: Estimate, second: Estimate) -> Estimate:
    return second if _PRECEDENCE.index(second.status) < _PRECEDENCE.index(first.status) else first


def _held_over_gaps(acc: Floats) -> Floats:
    """Each axis at its mean where samples are missing: what is left still explains artifacts."""
    present = np.isfinite(acc)
    if present.all():
        return acc
    sums = np.where(present, acc, 0.0).sum(axis=2, keepdims=True)
    return np.where(present, acc, sums / np.maximum(present.sum(axis=2, keepdims=True), 1))
