"""The `ecg_beats` node."""

import math
from collections.abc import Iterable
from itertools import groupby
from operator import itemgetter

import numpy as np

from bus.messages.records import Floats
from bus.plumbing.options import Options
from nodes.core import Core
from nodes.ecg.beat_sequence import MAX_INTERVAL_S
from nodes.ecg.complexes import ComplexMeter
from nodes.ecg.detector import MIN_CLARITY, Detector, Found
from nodes.ecg.tick_leads import HELD, LENGTH, RATE_HZ, Views
from nodes.frame import TICK_S, Beats, Frame, Signal
from nodes.kernels import Floats1, Floats2, Integers1, Mask1, kernel, step
from nodes.signals.filters import RunningResampler

_MIN_MATCH = 0.85
_INTERVAL_RATIOS = (0.75, 1.35)  # of the recent median: sinus arrhythmia stays inside
_CORE = 12  # samples on each side of its tip that a complex needs, to be timed and measured

# A table of beats has a row each for their times, when they were known and whether they are clean,
# and for these. `clarity` is height over noise. `broken` says that a hole lies between a beat and
# the one before, or cuts either; `cut`, that samples of its own complex are missing; `plain`, that
# it is clear and has the usual shape, whenever it came.
_FEATURES = (
    "interval_s", "clarity", "amplitude", "slope", "area", "echo", "broken", "cut", "plain",
)  # fmt: skip
_TIME, _KNOWN, _CLEAN, _INTERVAL, _CLARITY, *_, _BROKEN, _CUT, _PLAIN = range(3 + len(_FEATURES))
_NO_BEATS = np.empty((3 + len(_FEATURES), 0))


class _Lead:
    def __init__(self, rate_hz: float) -> None:
        self.meter = ComplexMeter()
        self.delay_s = 0.0
        self.hole_ends_s = np.array([-math.inf])  # of the last hole before each of the views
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
        lots = [
            self._judged(views, leads[number], number, run)
            for found in self._detector(views, [lead.meter for lead in leads])
            for number, run in groupby(found, itemgetter(1))
        ]
        table = lots[0] if len(lots) == 1 else np.concatenate([_NO_BEATS, *lots], axis=1)
        early = table.size and table.item(_TIME, 0) < 0
        _write(frame, table.compress(table[_TIME] >= 0, axis=1) if early else table)

    def _judged(self, views: Views, lead: _Lead, number: int, found: Iterable[Found]) -> Floats:
        """Beats in a row that one lead times, as a table."""
        ticks, _, places, clarity, usual_s = zip(*found, strict=True)
        at_ticks = np.array(ticks)
        qrs = lead.meter(views, number, at_ticks, np.array(places))
        table = np.zeros((len(_NO_BEATS), len(ticks)))
        table[_CLARITY:_BROKEN] = clarity, qrs.amplitudes, qrs.slopes, qrs.areas, qrs.echoes
        last_s, last_number, last_polarity = self._last
        _time(table, views.ends_s[0], at_ticks, qrs.places, lead.delay_s, last_s, lead.hole_ends_s)
        for k, tick in enumerate(ticks if views.holed else ()):
            if tick in views.holed:
                tip = round(qrs.places[k])
                since = int(max(tip - _CORE - table[_INTERVAL, k] * RATE_HZ, 0))
                if not views.present[number, tick, since : tip + _CORE].all():
                    table[_BROKEN, k] = True
                table[_CUT, k] = not views.real[number, tick, tip - _CORE : tip + _CORE].all()
        polarity = last_polarity * (number == last_number)
        clean = _judge(table, qrs.matches, qrs.polarities, polarity, np.array(usual_s))
        lead.meter.remember(qrs, clean)
        self._last = table.item(_TIME, -1), number, qrs.polarities.item(-1)
        return table


@kernel
def _time(
    table: Floats2,
    first_end_s: float,
    ticks: Integers1,
    places: Floats1,
    delay_s: float,
    last_s: float,
    hole_ends_s: Floats1,
) -> None:
    """Fill in the times and intervals, and which of those a hole before their view has broken."""
    for k in range(len(ticks)):
        table[_KNOWN, k] = end_s = first_end_s + TICK_S * ticks[k]
        table[_TIME, k] = time_s = end_s - LENGTH / RATE_HZ + places[k] / RATE_HZ - delay_s
        table[_INTERVAL, k], table[_BROKEN, k] = time_s - last_s, last_s < hole_ends_s[ticks[k]]
        last_s = time_s


@kernel
def _judge(
    table: Floats2, matches: Floats1, polarities: Floats1, polarity: float, usual_s: Floats1
) -> Mask1:
    """Fill in and return which beats are clean, and blank the intervals that are none."""
    clean = np.empty(len(matches), np.bool_)
    for k in range(len(matches)):
        interval_s, broken = table[_INTERVAL, k], table[_BROKEN, k] > 0
        plain = table[_CLARITY, k] >= MIN_CLARITY and matches[k] >= _MIN_MATCH
        alike, polarity = polarities[k] == polarity and not table[_CUT, k], polarities[k]
        table[_PLAIN, k] = plain and alike
        table[_CLEAN, k] = clean[k] = plain and alike and _in_time(interval_s, usual_s[k], broken)
        if broken or interval_s > MAX_INTERVAL_S:
            table[_INTERVAL, k] = math.nan
    return clean


@step
def _in_time(interval_s: float, usual_s: float, broken: bool) -> bool:
    """Whether a beat comes when one is due. A short hole may have hidden those before it."""
    ratio = interval_s / usual_s
    if broken and interval_s < MAX_INTERVAL_S + usual_s:
        ratio -= max(np.rint(ratio) - 1, 0.0)
    elif interval_s > MAX_INTERVAL_S:
        return False
    return _INTERVAL_RATIOS[0] < ratio < _INTERVAL_RATIOS[1]


def _write(frame: Frame, table: Floats) -> None:
    time_s, known_s, clean, *features = table
    by_name = dict(zip(_FEATURES, features, strict=True))
    frame.beats["ecg"] = Beats(time_s, known_s, clean > 0, by_name)
    times_s, _, cleans, intervals_s, clarities = table[: _CLARITY + 1].tolist()
    statuses = [
        "ok" if ok else "irregular" if clarity >= MIN_CLARITY else "low_snr"
        for ok, clarity in zip(cleans, clarities, strict=True)
    ]
    frame.add_beats("ecg", times_s, intervals_s, statuses)
