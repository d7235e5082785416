"""The `heart_rate` node."""

import math
from collections import defaultdict, deque
from collections.abc import Iterator

import numpy as np

from bus.plumbing.options import Options
from nodes.core import Core
from nodes.frame import TICK_S, Beats, Frame, Signal, Span, grid_index
from nodes.heart import counting, device_rates, extreme_rates
from nodes.heart.estimate import Estimate, better, checked
from nodes.heart.optical.pulse_rate import OpticalRate
from nodes.heart.optical.spectrum import STEP_BPM, power_of
from nodes.pulse.overflow import Unwrapper
from nodes.signals.holes import has_nan
from nodes.signals.short_windows import LOOK_BACK_S, WINDOW_S, bridged, lost_s, segments

_STILL_G = 0.05  # standard deviation of every axis: steps shake the body by more
_HOLDING_S = 60  # for how long after its last beat a strap is suspected of repeating its rate


class HeartRate(Core[Options]):
    """Heart rate from 25 to 250 bpm, for 8-s windows every 2 s, into the `heart` table.

    It comes from good ECG (put `ecg_beats` before this node), else from a strap's beat intervals,
    else from all PPG channels with the accelerometer's help, else from a device's own figure.
    """

    def start(self) -> None:
        self._held = Span(0, 0, {}, {}, {}, {})
        self._pieces: defaultdict[str, deque[Signal]] = defaultdict(deque)  # of each waveform
        self._optical = OpticalRate()
        self._unwrappers: defaultdict[str, Unwrapper] = defaultdict(Unwrapper)

    def __call__(self, frame: Frame) -> None:
        self._hold(frame)
        ends = range(max(int(frame.start_s) + TICK_S, WINDOW_S), int(frame.end_s) + 1, TICK_S)
        counted = self._counted(ends)
        unsure = [end_s for end_s in ends if not _is_sure(counted[end_s])]
        sights = (
            self._optical.look(self._joined("ppg"), self._joined("acc"), unsure) if unsure else {}
        )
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
        held.start_s, held.end_s = span
        for name, signal in frame.raw.items():
            if signal.channel.kind == "ppg":
                signal = self._unwrappers[name](signal, frame.start_s, frame.end_s)
            if signal.channel.kind in ("ppg", "acc", "ecg"):
                pieces = self._pieces[name]
                pieces.append(signal)
                while pieces[0].index + len(pieces[0].values) < span[0] * signal.rate_hz - 1:
                    pieces.popleft()
        for name, readings in frame.readings.items():
            if readings.channel.kind in ("heart_rate", "beat_interval"):
                past = held.readings.get(name)
                kept = past and past.between(frame.start_s - _HOLDING_S, frame.end_s)
                held.readings[name] = kept.followed_by(readings) if kept else readings
        if beats := frame.beats.get("ecg"):
            known = held.beats.get("ecg")
            held.beats["ecg"] = known.between(*span).followed_by(beats) if known else beats

    def _joined(self, kind: str) -> list[Signal]:
        """Each channel of a kind in one piece. With a good ECG, only that is ever asked for."""
        signals = []
        for pieces in self._pieces.values():
            if pieces[0].channel.kind == kind:
                if len(pieces) > 1:
                    first = pieces.popleft().between(self._held.start_s, self._held.end_s)
                    whole = first.followed_by(*pieces)
                    pieces.clear()
                    pieces.append(whole)
                signals.append(pieces[0])
        return signals

    def _counted(self, ends: range) -> dict[int, Estimate]:
        """The best that the ECG and the straps say of each window."""
        beats = self._held.beats.get("ecg")
        found = self._from_ecg(beats, ends) if beats else dict.fromkeys(ends, Estimate("no_signal"))
        for strap in self._held.readings_of("beat_interval"):
            for end_s in ends:
                if not found[end_s].measured:
                    found[end_s] = better(found[end_s], counting.from_intervals(strap, end_s))
        return found

    def _from_ecg(self, beats: Beats, ends: range) -> dict[int, Estimate]:
        leads = self._joined("ecg")
        losses_s = [_losses_s(lead, ends) for lead in leads]
        found, doubtful = dict.fromkeys(ends, Estimate("gap")), {}
        for end_s, loss_s in zip(ends, map(min, zip(*losses_s, strict=True)), strict=True):
            if loss_s < math.inf:
                count = found[end_s] = counting.from_ecg(beats, end_s, loss_s)
                # Up to twice the counted rate a line may be a harmonic; beyond, beats were skipped.
                least_bpm = max(2.5 * (count.rate_bpm or 0), extreme_rates.RACING_STILL_BPM)
                unsure = count.confidence != 1 and count.status != "too_fast"
                if unsure and least_bpm < extreme_rates.FASTEST_BPM:
                    doubtful[end_s] = least_bpm
        for lead, losses in zip(leads, losses_s, strict=True):
            readable = {s: bpm for s, bpm in doubtful.items() if losses[ends.index(s)] < math.inf}
            for end_s, rate_bpm in self._racing(lead, readable):
                found[end_s] = checked(rate_bpm, "ecg", counting.DOUBTFUL)
                del doubtful[end_s]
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
        axes = [axis for axis in self._joined("acc") if _lost_s(axis, end_s) < math.inf]
        swings_g = [np.nanstd(axis.between(end_s - WINDOW_S, end_s).values) for axis in axes]
        return bool(
            max(swings_g) < _STILL_G if any(swings_g) else rate_bpm >= extreme_rates.RACING_BPM
        )

    def _reported(self, end_s: int) -> Estimate:
        """A device's own figure, unless it has stood still ever since a strap's beats ended."""
        straps = self._held.readings_of("beat_interval")
        beats_s = (strap.between(end_s - _HOLDING_S, end_s).time_s[-1:] for strap in straps)
        last_s = max((float(at_s[0]) for at_s in beats_s if len(at_s)), default=math.inf)
        found = Estimate("no_signal")
        for device in self._held.readings_of("heart_rate"):
            if last_s > end_s - WINDOW_S or not device_rates.frozen_since(
                device, last_s + 2, end_s
            ):
                found = better(found, device_rates.from_reports(device, end_s - WINDOW_S, end_s))
        return found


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


def _is_sure(found: Estimate) -> bool:
    return found.measured and (found.confidence or 1.0) > counting.DOUBTFUL
