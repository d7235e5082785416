"""The `ecg_beats` node."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bus.options import Options
from bus.records import Floats
from nodes.core import Core
from nodes.filters import RunningResampler
from nodes.frame import TICK_S, Beats, Frame
from nodes.heart import complexes
from nodes.heart.qrs import RATE_HZ, PeakFinder, Peaks
from nodes.heart.rhythm import MAX_INTERVAL_S, Rhythm
from nodes.heart.segments import bridged
from nodes.holes import runs

_TICK = TICK_S * RATE_HZ
_HELD = 450  # samples of earlier ticks that are looked at again
_WAIT_S = 1.0  # how long a doubtful beat waits for the next ones to bear it out
_SURE_ODDS = 5.0  # log odds from which it need not wait
_SETTLED = 75  # samples that must follow any beat: a taller peak might yet take its place
# With no beat for this long, smaller ones are sought, and then their size is learnt afresh.
# Sooner would take P waves for beats in a pause.
_FADING_S, _LOST_S = 2.5, 8.0
# Each clear beat buys this long, up to a limit, in which faint ones are followed. Longer rides
# out more noise, and goes on finding beats in it after a lead has come off.
_TRUST_S, _MOST_TRUST_S = 3.0, 60.0
_MIN_CLARITY = 2.8  # height over noise of a beat in a readable stretch
_MIN_MATCH = 0.85
_INTERVAL_RATIOS = (0.75, 1.35)  # of the recent median: sinus arrhythmia stays inside
# The atria may go on when the ventricles stop. For this long after a pause, a wave under these
# shares of the beats' size and sharpness is theirs. Longer is slower to accept a moved electrode.
_STANDSTILL_S, _P_SIZE, _P_SHARPNESS = 600.0, 0.35, 0.75
_PINHOLE = 10  # samples: a hole no longer than this can hide no beat
_CORE = 12  # samples on each side of its tip that a complex needs, to be timed and measured
_LEAD_MEMORY = 0.9  # per beat
_LEAD_MARGIN = 1.5  # how much quieter a lead must be to take over the timing


class _Beat(NamedTuple):
    time_s: float
    known_s: float
    clean: bool
    amplitude: float
    slope: float
    area: float
    interval_s: float
    clarity: float  # height over noise
    echo: float
    broken: bool  # whether a hole lies between it and the beat before, or cuts either
    cut: bool  # whether samples of its own complex are missing


class _Lead:
    def __init__(self, rate_hz: float) -> None:
        self.resample = RunningResampler(rate_hz, RATE_HZ)
        self.meter = complexes.ComplexMeter()
        self.held = np.full(_HELD, np.nan)
        self.delay_s = 0.0
        self.noise = math.nan
        self.hole_s = -math.inf  # the end of the last hole before `held`
        self._amplitude = self._slope = 0.0  # of its clean beats

    def remember(self, beat: complexes.Complex) -> None:
        self._amplitude += (1 - _LEAD_MEMORY) * (beat.amplitude - self._amplitude)
        self._slope += (1 - _LEAD_MEMORY) * (beat.slope - self._slope)

    def is_p_wave(self, wave: complexes.Complex) -> bool:
        """Far smaller and blunter than the beats were. Beats that only shrink keep their shape."""
        small = wave.amplitude < _P_SIZE * self._amplitude
        return small and wave.slope * self._amplitude < _P_SHARPNESS * self._slope * wave.amplitude


class EcgBeats(Core[Options]):
    """Finds QRS complexes in all ECG leads together and writes them to the `beats` table.

    A beat's time is the tip of its main wave, on the lead that has lately been clearest. Its status
    is `ok` if its shape and interval are like those before it, and `irregular` or `low_snr` if not.
    """

    def start(self) -> None:
        self._leads: dict[str, _Lead] = {}
        self._finder = PeakFinder(0)
        self._rhythm = Rhythm()
        self._trusted_until_s = -math.inf
        self._standstill_until_s = -math.inf
        self._timing: _Lead | None = None
        self._last: tuple[float, _Lead | None, float] = (-math.inf, None, 0.0)

    def __call__(self, frame: Frame) -> None:
        leads, rows = [], []
        for signal in frame.raw_of("ecg"):
            name = signal.channel.name
            if name not in self._leads:
                self._leads[name] = _Lead(signal.rate_hz)
                self._finder = PeakFinder(len(self._leads))
            lead = self._leads[name]
            signal = lead.resample(signal, frame.start_s, frame.end_s)
            rows.append(np.concatenate((lead.held, signal.values)))
            lead.held, lead.delay_s = rows[-1][-_HELD:], signal.delay_s
            leads.append(lead)
        if not leads:
            return
        values, beats = np.array(rows), []
        for first in range(0, values.shape[1] - _HELD, _TICK):
            end_s = frame.start_s + first // RATE_HZ + TICK_S
            beats += self._tick(leads, values[:, first : first + _HELD + _TICK], end_s)
        for beat in beats:
            time_s, interval_s = round(beat.time_s, 4), beat.interval_s
            status = "irregular" if beat.clarity >= _MIN_CLARITY else "low_snr"
            frame.add_row(
                "beats",
                time_s,
                time_s=time_s,
                source="ecg",
                interval_ms=None if math.isnan(interval_s) else round(1000 * interval_s, 1),
                beat_status="ok" if beat.clean else status,
            )
        table = np.array(beats, np.float64).reshape(-1, len(_Beat._fields)).T
        features = dict(zip(_Beat._fields[3:], table[3:], strict=True))
        frame.beats["ecg"] = Beats(table[0], table[1], table[2] > 0, features)

    def _tick(self, leads: list[_Lead], values: Floats, end_s: float) -> list[_Beat]:
        start_s = end_s - values.shape[1] / RATE_HZ
        earlier_holes_s = [lead.hole_s for lead in leads]
        values, real = bridged(values)
        present = real if real.all() else _without_pinholes(real)
        if present is not real:
            for lead, lost in zip(leads, ~present[:, :_TICK], strict=True):
                if lost.any():
                    lead.hole_s = start_s + lost.nonzero()[0][-1] / RATE_HZ
            if not real.any():
                return []
        silent_s = end_s - TICK_S - self._rhythm.last_s
        if silent_s > _LOST_S or end_s - TICK_S > self._trusted_until_s:
            self._finder = PeakFinder(len(leads))
        elif silent_s > _FADING_S:
            self._finder.expect_less()
        if _FADING_S < silent_s <= _FADING_S + TICK_S:
            self._standstill_until_s = end_s + _STANDSTILL_S
        peaks = self._finder(values, present)
        beats = []
        for index in self._chosen(peaks, start_s, end_s):
            place = int(peaks.places[index])
            number = self._timing_lead(leads, peaks.lead_noise[index].tolist())
            lead = leads[number]
            found = lead.meter(values[number], place)
            time_s = start_s + found.place / RATE_HZ - lead.delay_s
            if time_s < self._standstill_until_s and lead.is_p_wave(found):
                continue
            last_s, last_lead, last_polarity = self._last
            self._last = (time_s, lead, found.polarity)
            interval_s = time_s - last_s
            broken, cut = last_s < earlier_holes_s[number], False
            if present is not real:
                tip = round(found.place)
                since = int(max(tip - _CORE - interval_s * RATE_HZ, 0))
                broken = broken or not present[number, since : tip + _CORE].all()
                cut = not real[number, tip - _CORE : tip + _CORE].all()
            in_time = self._in_time(interval_s, broken)
            earned_s = 1.5 * interval_s if interval_s < _LOST_S else 0.0  # lasts to the next beat
            if broken or interval_s > MAX_INTERVAL_S:
                interval_s = math.nan
            clarity = float(peaks.heights[index] / peaks.noise[index])
            if clarity >= _MIN_CLARITY:
                until_s = max(self._trusted_until_s, time_s) + max(_TRUST_S, earned_s)
                self._trusted_until_s = min(until_s, time_s + _MOST_TRUST_S)
            clean = (
                clarity >= _MIN_CLARITY
                and found.match >= _MIN_MATCH
                and (lead, found.polarity) == (last_lead, last_polarity)
                and in_time
                and not cut
            )
            if clean:
                lead.remember(found)
            self._rhythm.add(start_s + place / RATE_HZ, float(peaks.heights[index]))
            self._finder.learn(peaks, index)
            if time_s >= 0:
                sizes = found.amplitude, found.slope, found.area, interval_s, clarity, found.echo
                beats.append(_Beat(time_s, end_s, clean, *sizes, broken, cut))
        return beats

    def _in_time(self, interval_s: float, broken: bool) -> bool:
        """Whether a beat comes when one is due. A short hole may have hidden those before it."""
        ratio = interval_s / self._rhythm.usual_s
        if broken and interval_s < MAX_INTERVAL_S + self._rhythm.usual_s:
            ratio -= max(round(ratio) - 1, 0)
        elif interval_s > MAX_INTERVAL_S:
            return False
        return _INTERVAL_RATIOS[0] < ratio < _INTERVAL_RATIOS[1]

    def _chosen(self, peaks: Peaks, start_s: float, end_s: float) -> list[int]:
        """The new peaks that are beats, as far as that can be settled by now."""
        times = (start_s + peaks.places / RATE_HZ).tolist()
        odds = np.where(peaks.places < complexes.REACH, -np.inf, peaks.odds).tolist()
        settled_s = end_s - _SETTLED / RATE_HZ
        path = self._rhythm.best_path(times, peaks.heights.tolist(), odds, settled_s)
        while path and times[path[-1]] > (
            settled_s if odds[path[-1]] >= _SURE_ODDS else end_s - _WAIT_S
        ):
            path.pop()
        return path

    def _timing_lead(self, leads: list[_Lead], noise: list[float]) -> int:
        """Which lead times this beat. Leads peak at different moments, so it changes seldom."""
        for lead, now in zip(leads, noise, strict=True):
            usual = now if math.isnan(lead.noise) else lead.noise
            lead.noise = usual + (1 - _LEAD_MEMORY) * (now - usual)
        best = min(leads, key=lambda lead: lead.noise)
        if self._timing is None or self._timing.noise > _LEAD_MARGIN * best.noise:
            self._timing = best
        return leads.index(self._timing)


def _without_pinholes(real: NDArray[np.bool_]) -> NDArray[np.bool_]:
    present = real.copy()
    for lead in present:
        for first, last in runs(~lead).tolist():
            lead[first:last] = last - first <= _PINHOLE and first > 0
    return present
