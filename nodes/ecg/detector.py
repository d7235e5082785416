"""Decides, tick by tick, which peaks of an ECG are beats."""

import math
from collections.abc import Iterator

from nodes.ecg.beat_sequence import Rhythm
from nodes.ecg.candidates import Peaks, Template, find_peaks
from nodes.ecg.complexes import ComplexMeter, Size
from nodes.ecg.envelopes import responses_of
from nodes.ecg.tick_leads import Views
from nodes.ecg.usual_beat import Learner
from nodes.frame import TICK_S

MIN_CLARITY = 2.8  # height over noise of a beat in a readable stretch

# What was learnt of the beats takes effect at multiples of this long. Longer is later to follow a
# change of shape.
_RENEWAL_S = 20
_WAIT_S = 1.0  # how long a doubtful beat waits for the next ones to bear it out
_SURE_ODDS = 5.0  # log odds from which it need not wait
_SETTLED_S = 0.3  # must follow any beat: a taller peak might yet take its place
# With no beat for this long, smaller ones are sought, and then their size is learnt afresh.
# Sooner would take P waves for beats in a pause.
_FADING_S, _LOST_S = 2.5, 8.0
# Each clear beat buys this long, up to a limit, in which faint ones are followed. Longer rides
# out more noise, and goes on finding beats in it after a lead has come off.
_TRUST_S, _MOST_TRUST_S = 3.0, 60.0
# The atria may go on when the ventricles stop. For this long after a pause, waves like theirs are
# no beats. Longer is slower to accept a moved electrode.
_STANDSTILL_S = 600.0
_P_HIGH_BAND = 0.5  # of its low band: a wave with more is too sharp to be worth measuring as one
_LEAD_MEMORY = 0.9  # per beat
_LEAD_MARGIN = 1.5  # how much quieter a lead must be to take over the timing

# A beat's tick, the lead that is to time it, its place in their view, its clarity, and the usual
# interval before it.
Found = tuple[int, int, int, float, float]


class Detector:
    def __init__(self) -> None:
        self._learner = Learner()
        self._rhythm = Rhythm()
        self._trusted_until_s = self._standstill_until_s = -math.inf
        self._sizes: list[Size] = []  # of each lead's beats, kept up after a pause
        self._noise: list[float] = []  # of each lead
        self._timing: int | None = None

    def __call__(self, views: Views, meters: list[ComplexMeter]) -> Iterator[list[Found]]:
        """The beats, in lots. Each must be measured before the next is asked for."""
        if added := len(meters) - len(self._noise):
            self._learner = Learner()
            self._noise += [math.nan] * added
            self._sizes += [Size()] * added
        found: list[Found] = []
        responses = responses_of(views.values)
        for tick, end_s in enumerate(views.ends_s):
            if tick in views.empty:
                continue
            now_s = end_s - TICK_S
            silent_s, due = now_s - self._rhythm.last_s, now_s % _RENEWAL_S == 0
            if paused := _FADING_S < silent_s <= _FADING_S + TICK_S:
                self._standstill_until_s = end_s + _STANDSTILL_S
            if paused or (due and now_s < self._standstill_until_s):
                yield found
                found, self._sizes = [], [meter.size for meter in meters]
            peaks = find_peaks(views, tick, responses[tick], self._usual(now_s, silent_s, due))
            found += self._beats(views, peaks, tick)
        yield found

    def _usual(self, now_s: float, silent_s: float, due: bool) -> Template | None:
        """The beat that is sought in the tick that begins now."""
        if silent_s > _LOST_S or now_s > self._trusted_until_s:
            self._learner = Learner()
        elif silent_s > _FADING_S:
            self._learner.expect_less()
        elif due:
            self._learner.renew()
        return self._learner.usual

    def _beats(self, views: Views, peaks: Peaks, tick: int) -> list[Found]:
        rhythm, found, several = self._rhythm, [], len(self._noise) > 1
        beats = self._chosen(peaks, views.ends_s[tick])
        for index in beats.copy():
            lead = self._timing_lead(peaks.lead_noise[index].tolist()) if several else 0
            time_s, noise = peaks.times_s[index], peaks.noise[index]
            clarity = peaks.heights[index] / noise if noise else math.inf
            if time_s < self._standstill_until_s and self._is_p_wave(
                views, peaks, index, lead, tick
            ):
                beats.remove(index)
                continue
            found.append((tick, lead, peaks.places[index], clarity, rhythm.usual_s))
            if clarity >= MIN_CLARITY:
                self._trust(time_s, time_s - rhythm.last_s)
            rhythm.add(time_s, peaks.heights[index])
        if beats:
            self._learner.learn(peaks, beats)
        return found

    def _is_p_wave(self, views: Views, peaks: Peaks, index: int, lead: int, tick: int) -> bool:
        low, high = peaks.strengths.item(index, 2 * lead), peaks.strengths.item(index, 2 * lead + 1)
        return high < _P_HIGH_BAND * low and self._sizes[lead].is_p_wave(
            views, lead, tick, peaks.places[index]
        )

    def _chosen(self, peaks: Peaks, end_s: float) -> list[int]:
        """The new peaks of this tick that are beats, as far as that can be settled by now."""
        times, odds, settled_s = peaks.times_s, peaks.odds, end_s - _SETTLED_S
        path = self._rhythm.best_path((times, peaks.heights, odds), settled_s)
        while path and times[path[-1]] > (
            settled_s if odds[path[-1]] >= _SURE_ODDS else end_s - _WAIT_S
        ):
            path.pop()
        return path

    def _trust(self, time_s: float, interval_s: float) -> None:
        """A clear beat buys time, and enough to last to the next one."""
        earned_s = 1.5 * interval_s if _TRUST_S < 1.5 * interval_s < 1.5 * _LOST_S else _TRUST_S
        left_s = self._trusted_until_s - time_s
        left_s = earned_s + left_s if left_s > 0 else earned_s
        self._trusted_until_s = time_s + (left_s if left_s < _MOST_TRUST_S else _MOST_TRUST_S)

    def _timing_lead(self, noise: list[float]) -> int:
        """Which lead times this beat. Leads peak at different moments, so it changes seldom."""
        self._noise = [
            now if math.isnan(usual) else usual + (1 - _LEAD_MEMORY) * (now - usual)
            for usual, now in zip(self._noise, noise, strict=True)
        ]
        least = min(self._noise)
        if self._timing is None or self._noise[self._timing] > _LEAD_MARGIN * least:
            self._timing = self._noise.index(least)
        return self._timing
