"""A simulated person: the truth behind the signals. Times are seconds from the pack's start."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from bus.messages.records import Floats
from gateway.simulator.schedule import Moment, Schedule
from gateway.simulator.settings import (
    HEART_INCIDENTS_BPM,
    Activity,
    IncidentKind,
    SimulatedSettings,
)

TAU = 2 * np.pi

# Randomness that can be looked up at any time. The length is prime, so uses do not line up.
_NOISE = np.random.default_rng(0).standard_normal(16_381).clip(-2.5, 2.5)
_NOISE_STEPS = np.roll(_NOISE, -1) - _NOISE

_WANDER_S = np.array([[47.0], [113.0], [291.0]])  # periods over which the rates drift
_ARRESTS: tuple[IncidentKind, IncidentKind] = ("cardiac arrest", "fibrillation")
_STORED_OXYGEN_S = 15  # of a held breath, before SpO2 begins to sink
_DRAIN_PCT_PER_S = 4 / 3600
_SWAP_AFTER_PCT = 55  # a fresh battery goes in, so that an endless run never ends on an alert


class State(NamedTuple):
    """The body at some times, with one entry each."""

    doing: Moment
    breath: Floats  # chest expansion: about -1 to 1, and 0 while the breath is held
    beats: Floats  # heartbeats since the start, with their fraction


class Trainee:
    """One seed's build, heart and lungs, following the schedule and the incidents."""

    def __init__(self, settings: SimulatedSettings) -> None:
        self.settings = settings
        self.seed = 1 if settings.seed is None else settings.seed
        self.schedule = Schedule(settings.schedule, self.seed)
        draw = np.random.default_rng([self.seed, 0]).uniform
        self._noise_at = int(draw(0, len(_NOISE)))
        self._heart_bpm, self._heart_reserve_bpm = draw(58, 78), draw(95, 115)
        self._resp_bpm, self._resp_reserve_bpm = draw(11.5, 18), draw(40, 52)
        self._resp_wander_bpm = 0.35
        if settings.resp_rate_bpm is not None:
            self._resp_bpm = settings.resp_rate_bpm
            self._resp_reserve_bpm = self._resp_wander_bpm = 0.0
        self._wander_hz = draw(0.85, 1.15, _WANDER_S.shape) / _WANDER_S
        self._wander_turns = draw(0, 1, _WANDER_S.shape)
        self._sinus_arrhythmia = draw(0.04, 0.075)  # the heart rate's swing with each breath
        self._spo2_pct, self._temperature_c = draw(96.6, 98.6), draw(36.1, 36.8)
        self._battery_pct = draw(86, 100)
        self.pace = draw(0.93, 1.07)  # of steps, against the activity's usual rate
        self.pulse_counts, self.reflection = draw(1500, 3500), draw(0.25, 0.5)
        self.r_wave_mv, self.t_wave_mv = draw(0.9, 1.6), draw(0.18, 0.35)
        self.lean = draw(-0.12, 0.12, 2)  # how the pack sits, in radians sideways and forward
        self._forced = self._forced_rates()

    def activity(self, time_s: float) -> Activity:
        return next(self.schedule.phases_from(time_s))[2]

    def resp_rate_bpm(self, time_s: ArrayLike) -> Floats:
        """The breathing rate; NaN while the breath is held."""
        times = np.atleast_1d(np.asarray(time_s, dtype=np.float64))
        rate = self._resp_bpm + self._resp_reserve_bpm * self.schedule.at(times).effort
        rate = rate + self._resp_wander_bpm * self._wander(times)
        return np.where(self._breathless(times) > 0, np.nan, rate)

    def heart_rate_bpm(self, time_s: ArrayLike) -> Floats:
        """The heart rate, without its swing from beat to beat."""
        times = np.atleast_1d(np.asarray(time_s, dtype=np.float64))
        effort = self.schedule.at(times).effort
        rate: Floats = self._heart_bpm + self._heart_reserve_bpm * effort + self._wander(times)
        for start_s, end_s, rate_bpm in self._forced:
            rate[(times >= start_s) & (times < end_s)] = rate_bpm
        return rate

    def cadence_spm(self, time_s: ArrayLike) -> Floats:
        """Steps or hops a minute; 0 without any."""
        times = np.atleast_1d(np.asarray(time_s, dtype=np.float64))
        return 60 * self.pace * self.schedule.at(times).steps_hz

    def spo2_pct(self, time_s: Floats) -> Floats:
        usual = self._spo2_pct + 0.3 * self.noise(time_s / 9, 1)
        usual -= (self._spo2_pct - 83) * self.during("desaturation", time_s, ramp_s=10)
        held = self.during("held breath", time_s - _STORED_OXYGEN_S, ramp_s=30)
        usual = np.minimum(usual, usual - (usual - 91.3) * held)
        return np.where(self.pulseless(time_s) > 0, np.nan, usual)

    def temperature_c(self, time_s: Floats) -> Floats:
        warmth = 0.3 * self.schedule.at(time_s - 40).effort
        return self._temperature_c + warmth + 0.04 * self.noise(time_s / 70, 2)

    def battery_pct(self, time_s: Floats) -> Floats:
        charge = self._battery_pct - time_s * _DRAIN_PCT_PER_S % _SWAP_AFTER_PCT
        return np.where(self.during("low battery", time_s) > 0, 8.0, charge)

    def state(self, time_s: Floats) -> State:
        doing, breath, beats = self._sinus_state(time_s)
        for start_s, end_s, rate_bpm in self._forced:
            within_s = np.concatenate(([start_s], time_s.clip(start_s, end_s)))
            replaced = self._sinus_state(within_s).beats
            beats = beats + rate_bpm / 60 * (within_s[1:] - start_s) - (replaced[1:] - replaced[0])
        return State(doing, breath, beats)

    def _sinus_state(self, time_s: Floats) -> State:
        """As if the heart kept its own time throughout."""
        doing = self.schedule.at(time_s)
        drift_s = self._wander_integral(time_s)
        breaths = self._resp_bpm * time_s + self._resp_reserve_bpm * doing.work_s
        breaths = (breaths + self._resp_wander_bpm * drift_s) / 60 + self._wander_turns[0]
        if doing.speech.any():
            breaths += 0.06 * doing.speech * self.noise(time_s / 2, 3)
        turn = TAU * breaths
        depth = 1 + (0.08 + 0.12 * doing.speech) * self.noise(time_s / 5, 4)
        depth *= 1 - self._breathless(time_s, ramp_s=1)
        beats = self._heart_bpm * time_s + self._heart_reserve_bpm * doing.work_s + drift_s
        # The heart speeds up on breathing in, and less so as effort takes the vagal tone away.
        resp_bpm = np.maximum(self._resp_bpm + self._resp_reserve_bpm * doing.effort, 8)
        swing_beats = self._sinus_arrhythmia * self._heart_bpm / (TAU * resp_bpm)
        beats = beats / 60 - swing_beats * (1 - 0.8 * doing.effort) * depth * np.cos(turn)
        breath = depth * (np.sin(turn) + 0.12 * np.sin(2 * turn))
        return State(doing, breath, beats)

    def pulseless(self, time_s: Floats, ramp_s: float = 0.0) -> Floats:
        """As `during`, for the incidents in which the heart pumps no blood."""
        return np.maximum(*(self.during(kind, time_s, ramp_s) for kind in _ARRESTS))

    def _breathless(self, time_s: Floats, ramp_s: float = 0.0) -> Floats:
        held = self.during("held breath", time_s, ramp_s)
        return np.maximum(held, self.pulseless(time_s, ramp_s))

    def _forced_rates(self) -> list[tuple[float, float, float]]:
        """Start, end and heart rate of each stretch that an incident rules.

        An arrest rules over the others, and of those the latest to begin.
        """
        rates = HEART_INCIDENTS_BPM | {str(kind): 0.0 for kind in _ARRESTS}
        spans = sorted(
            (each.at_s, each.at_s + each.duration_s, each.heart_rate_bpm or rates[each.kind])
            for each in self.settings.incidents
            if each.kind in rates
        )
        forced = []
        for start_s, end_s in pairwise(sorted({s for span in spans for s in span[:2]})):
            if ruling := [bpm for from_s, to_s, bpm in spans if from_s <= start_s < to_s]:
                forced.append((start_s, end_s, ruling[-1] if all(ruling) else 0.0))
        return forced

    def spans_s(self, kind: IncidentKind) -> list[tuple[float, float]]:
        """Start and end of the incidents of one kind, in order, with overlapping ones joined."""
        spans: list[tuple[float, float]] = []
        for incident in sorted(self.settings.incidents, key=lambda incident: incident.at_s):
            if incident.kind == kind:
                start_s, end_s = incident.at_s, incident.at_s + incident.duration_s
                if spans and start_s <= spans[-1][1]:
                    start_s, earlier_end_s = spans.pop()
                    end_s = max(end_s, earlier_end_s)
                spans.append((start_s, end_s))
        return spans

    def during(self, kind: IncidentKind, time_s: Floats, ramp_s: float = 0.0) -> Floats:
        """1 during incidents of this kind and 0 outside, reached `ramp_s` after each change."""
        share = np.zeros(len(time_s))
        for start_s, end_s in self.spans_s(kind):
            if ramp_s:
                corners = [start_s, start_s + ramp_s]
                share += np.interp(time_s, corners, [0, 1])
                share -= np.interp(time_s - (end_s - start_s), corners, [0, 1])
            else:
                share += (time_s >= start_s) & (time_s < end_s)
        return share

    def noise(self, place: Floats, stream: int) -> Floats:
        """Smooth noise of about unit size, with a new value at each whole `place`."""
        whole = np.floor(place)
        index = whole.astype(np.int64) + (self._noise_at + 997 * stream)
        index %= len(_NOISE)
        part = place - whole
        values: Floats = _NOISE.take(index) + _NOISE_STEPS.take(index) * part * part * (
            3 - 2 * part
        )
        return values

    def _wander(self, time_s: Floats) -> Floats:
        """A slow drift of about unit size."""
        drift: Floats = np.cos(TAU * (self._wander_hz * time_s + self._wander_turns)).sum(axis=0)
        return drift

    def _wander_integral(self, time_s: Floats) -> Floats:
        turn = TAU * (self._wander_hz * time_s + self._wander_turns)
        integral: Floats = (np.sin(turn) / (TAU * self._wander_hz)).sum(axis=0)
        return integral
