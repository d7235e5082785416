"""The `heart_rate` node."""

import math
from collections import defaultdict, deque
from itertools import zip_longest

from bus.plumbing.options import Options
from nodes.core import Core
from nodes.frame import TICK_S, Frame, Signal, Span, States
from nodes.heart import counting, device_rates, extreme_rates
from nodes.heart.ecg_rate import EcgRate
from nodes.heart.estimate import Estimate, better
from nodes.heart.optical.pulse_rate import OpticalRate, Sight
from nodes.pulse.overflow import Unwrapper
from nodes.pulse.state import PpgJudge
from nodes.signals.short_windows import LOOK_BACK_S, WINDOW_S
from nodes.signals.states import PULSELESS, State

_HOLDING_S = 60  # for how long after its last beat a strap is suspected of repeating its rate


class HeartRate(Core[Options]):
    """Heart rate from 25 to 250 bpm, for 8-s windows every 2 s, into the `heart` table.

    It comes from good ECG (put `ecg_beats` before this node), else from a strap's beat intervals,
    else from all PPG channels with the accelerometer's help, else from a device's own figure.
    It also judges the state of both waveforms, for that table and for the nodes after it.
    """

    def start(self) -> None:
        self._held = Span(0, 0, {}, {}, {}, {})
        self._pieces: defaultdict[str, deque[Signal]] = defaultdict(deque)  # of each waveform
        self._optical = OpticalRate()
        self._unwrappers: defaultdict[str, Unwrapper] = defaultdict(Unwrapper)
        self._ecg = EcgRate(lambda: self._joined("acc"))
        self._ppg_judge = PpgJudge()

    def __call__(self, frame: Frame) -> None:
        self._hold(frame)
        ends = range(max(int(frame.start_s) + TICK_S, WINDOW_S), int(frame.end_s) + 1, TICK_S)
        if not ends:
            return
        counted, ecg_states = dict.fromkeys(ends, Estimate("no_signal")), list[State]()
        if beats := self._held.beats.get("ecg"):
            counted, ecg_states = self._ecg(beats, self._joined("ecg"), ends)
        channels = self._joined("ppg")
        ppg_states = self._ppg_judge(channels, ends, ecg_states) if channels else []
        for kind, words in ("ecg", ecg_states), ("ppg", ppg_states):
            if words:
                frame.states[kind] = States(ends.start - TICK_S, tuple(words))
        self._add_straps(counted, ecg_states)
        unsure = [end_s for end_s in ends if not _is_sure(counted[end_s])]
        sights = self._optical.look(channels, self._joined("acc"), unsure) if unsure else {}
        for end_s, ecg, ppg in zip_longest(ends, ecg_states, ppg_states):
            found = counted[end_s]
            if end_s in sights:
                found = better(self._from_ppg(sights[end_s], ecg, ppg), found)
                if not found.measured and ecg != "fibrillating":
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
                ecg_state=ecg,
                ppg_state=ppg,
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
        """Each channel of a kind in one piece."""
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

    def _from_ppg(self, sight: Sight | str, ecg: State | None, ppg: State | None) -> Estimate:
        """Where the ECG shows no heartbeat, a line in the PPG may be only noise or ripple."""
        if ppg in PULSELESS and not (isinstance(sight, Sight) and sight.is_slow):
            return self._optical("no_signal" if isinstance(sight, Sight) else sight)
        found = self._optical(sight)
        racing = (found.rate_bpm or math.inf) >= extreme_rates.RACING_BPM
        doubted = (ecg == "fibrillating" and ppg != "good") or (ecg == "flat" and racing)
        return (
            Estimate("low_snr")
            if found.measured and found.status != "too_slow" and doubted
            else found
        )

    def _add_straps(self, found: dict[int, Estimate], ecg_states: list[State]) -> None:
        """A strap's beats come from the same ECG, so in fibrillation they are none."""
        for strap in self._held.readings_of("beat_interval"):
            for (end_s, so_far), ecg in zip_longest(found.items(), ecg_states):
                if not _is_sure(so_far) and ecg != "fibrillating":
                    own = counting.from_intervals(strap, end_s)
                    found[end_s] = own if _is_sure(own) else better(so_far, own)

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


def _is_sure(found: Estimate) -> bool:
    return found.measured and (found.confidence or 1.0) > counting.DOUBTFUL
