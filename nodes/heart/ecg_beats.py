"""The `ecg_beats` node."""

import math
from collections.abc import Iterator
from itertools import chain, groupby
from operator import itemgetter

import numpy as np

from bus.options import Options
from bus.records import Floats
from nodes.core import Core
from nodes.filters import RunningResampler
from nodes.frame import Beats, Frame, Signal
from nodes.heart.complexes import ComplexMeter
from nodes.heart.detector import MIN_CLARITY, Detector, Found
from nodes.heart.rhythm import MAX_INTERVAL_S
from nodes.heart.views import HELD, LENGTH, RATE_HZ, Views

_MIN_MATCH = 0.85
_INTERVAL_RATIOS = (0.75, 1.35)  # of the recent median: sinus arrhythmia stays inside
_CORE = 12  # samples on each side of its tip that a complex needs, to be timed and measured

# Clarity is height over noise. A beat is broken if a hole lies between it and the beat before, or
# cuts either, and cut if samples of its own complex are missing.
_FEATURES = ("interval_s", "clarity", "amplitude", "slope", "area", "echo", "broken", "cut")
_Beat = tuple[float, ...]  # its time, when it was known, whether it is clean, and those


class _Lead:
    def __init__(self, rate_hz: float) -> None:
        self.meter = ComplexMeter()
        self.delay_s = 0.0
        self.hole_ends_s = [-math.inf]  # of the last hole before each of the frame's views
        self._resample = RunningResampler(rate_hz, RATE_HZ)
        self._held = np.full(HELD, np.nan)

    def samples(self, signal: Signal, frame: Frame) -> Floats:
        """The frame's, after those that were held back."""
        signal = self._resample(signal, frame.start_s, frame.end_s)
        values = np.concatenate((self._held, signal.values))
        self._held, self.delay_s = values[-HELD:].copy(), signal.delay_s
        return values


class EcgBeats(Core[Options]):
    """Finds QRS complexes in all ECG leads together and writes them to the `beats` table.

    A beat's time is the tip of its main wave, on the lead that has lately been clearest. Its status
    is `ok` if its shape and interval are like those before it, and `irregular` or `low_snr` if not.
    """

    def start(self) -> None:
        self._leads: dict[str, _Lead] = {}
        self._detector = Detector()
        self._last = (-math.inf, -1, 0.0)  # the last beat's time, lead and polarity

    def __call__(self, frame: Frame) -> None:
        for signal in frame.raw_of("ecg"):
            if signal.channel.name not in self._leads:
                self._leads[signal.channel.name] = _Lead(signal.rate_hz)
        if not (leads := list(self._leads.values())):
            return
        rows = [lead.samples(frame.raw[name], frame) for name, lead in self._leads.items()]
        views = Views(np.array(rows), frame.start_s)
        for number, lead in enumerate(leads):
            lead.hole_ends_s = views.hole_ends_s(number, lead.hole_ends_s[-1])
        beats: list[_Beat] = []
        for found in self._detector(views, [lead.meter for lead in leads]):
            beats += self._judged(views, leads, found) if found else ()
        _write(frame, beats)

    def _judged(self, views: Views, leads: list[_Lead], found: list[Found]) -> list[_Beat]:
        beats, starts_s = list[_Beat](), views.starts_s.tolist()
        last_s, last_number, last_polarity = self._last
        for beat, sizes in zip(found, _measured(views, leads, found), strict=True):
            tick, number, place, clarity, strength, usual_s = beat
            shift, polarity, match, echo, amplitude, slope, area = sizes
            lead = leads[number]
            time_s = starts_s[tick] + (place + shift) / RATE_HZ - lead.delay_s
            interval_s = time_s - last_s
            broken, cut = last_s < lead.hole_ends_s[tick], False
            if tick in views.holed:
                tip = round(place + shift)
                since = int(max(tip - _CORE - interval_s * RATE_HZ, 0))
                broken = broken or not views.present[number, tick, since : tip + _CORE].all()
                cut = not views.real[number, tick, tip - _CORE : tip + _CORE].all()
            clean = (
                clarity >= MIN_CLARITY
                and match >= _MIN_MATCH
                and number == last_number
                and polarity == last_polarity
                and _in_time(interval_s, usual_s, broken)
                and not cut
            )
            if clean:
                lead.meter.remember(amplitude, slope, strength)
            if broken or interval_s > MAX_INTERVAL_S:
                interval_s = math.nan
            if time_s >= 0:
                features = interval_s, clarity, amplitude, slope, area, echo, broken, cut
                beats.append((time_s, views.ends_s[tick], clean, *features))
            last_s, last_number, last_polarity = time_s, number, polarity
        self._last = last_s, last_number, last_polarity
        return beats


def _measured(views: Views, leads: list[_Lead], found: list[Found]) -> Iterator[tuple[float, ...]]:
    """For each beat, what the meter of its lead says of it."""
    return chain.from_iterable(
        leads[number].meter(views.values[number], [beat[0] * LENGTH + beat[2] for beat in run])
        for number, run in groupby(found, itemgetter(1))
    )


def _in_time(interval_s: float, usual_s: float, broken: bool) -> bool:
    """Whether a beat comes when one is due. A short hole may have hidden those before it."""
    ratio = interval_s / usual_s
    if broken and interval_s < MAX_INTERVAL_S + usual_s:
        ratio -= max(round(ratio) - 1, 0)
    elif interval_s > MAX_INTERVAL_S:
        return False
    return _INTERVAL_RATIOS[0] < ratio < _INTERVAL_RATIOS[1]


def _write(frame: Frame, beats: list[_Beat]) -> None:
    table = np.fromiter(chain.from_iterable(beats), float).reshape(-1, 3 + len(_FEATURES)).T
    time_s, known_s, clean, interval_s = table[:4]
    features = dict(zip(_FEATURES, table[3:], strict=True))
    frame.beats["ecg"] = Beats(time_s, known_s, clean > 0, features)
    rounded = (np.rint(1e4 * time_s) / 1e4).tolist(), (np.rint(1e4 * interval_s) / 10).tolist()
    for beat, at_s, interval_ms in zip(beats, *rounded, strict=True):
        frame.add_row(
            "beats",
            at_s,
            time_s=at_s,
            source="ecg",
            interval_ms=None if math.isnan(interval_ms) else interval_ms,
            beat_status="ok" if beat[2] else "irregular" if beat[4] >= MIN_CLARITY else "low_snr",
        )
