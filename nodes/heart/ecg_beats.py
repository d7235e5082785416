"""The `ecg_beats` node."""

import math
from collections.abc import Iterable
from itertools import chain, groupby
from operator import itemgetter
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bus.options import Options
from bus.records import NS, Floats
from nodes.core import Core
from nodes.filters import RunningResampler
from nodes.frame import TICK_S, Beats, Frame, Signal
from nodes.heart.complexes import ComplexMeter
from nodes.heart.detector import MIN_CLARITY, Detector, Found
from nodes.heart.rhythm import MAX_INTERVAL_S
from nodes.heart.views import HELD, RATE_HZ, Views

_MIN_MATCH = 0.85
_INTERVAL_RATIOS = (0.75, 1.35)  # of the recent median: sinus arrhythmia stays inside
_CORE = 12  # samples on each side of its tip that a complex needs, to be timed and measured


class _Judged(NamedTuple):
    """One entry a beat."""

    time_s: Floats
    known_s: Floats
    clean: NDArray[np.bool_]
    interval_s: Floats
    clarity: Floats  # height over noise
    amplitude: Floats
    slope: Floats
    area: Floats
    echo: Floats
    broken: NDArray[np.bool_]  # whether a hole lies between it and the beat before, or cuts either
    cut: NDArray[np.bool_]  # whether samples of its own complex are missing


class _Lead:
    def __init__(self, rate_hz: float) -> None:
        self.meter = ComplexMeter()
        self.delay_s = 0.0
        self.hole_ends_s = np.array(
            [-math.inf]
        )  # of the last hole before each of the frame's views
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
        lots = [np.empty((len(_Judged._fields), 0))]
        for found in self._detector(views, [lead.meter for lead in leads]):
            for number, run in groupby(found, itemgetter(1)):
                lots.append(np.array(self._judged(views, leads[number], number, run)))
        table = np.concatenate(lots, axis=1)
        _write(frame, table if frame.start_s else table[:, table[0] >= 0])

    def _judged(self, views: Views, lead: _Lead, number: int, found: Iterable[Found]) -> _Judged:
        """Beats in a row that one lead times."""
        columns = np.fromiter(chain.from_iterable(found), float).reshape(-1, 5).T
        (ticks, _, places), (clarity, usual_s) = columns[:3].astype(np.intp), columns[3:]
        qrs = lead.meter(views, number, ticks, places)
        time_s = views.starts_s[ticks] + qrs.places / RATE_HZ - lead.delay_s
        last_s, last_number, last_polarity = self._last
        self._last = time_s[-1], number, qrs.polarities[-1]
        before_s = np.concatenate(([last_s], time_s[:-1]))
        polarities = np.concatenate(
            ([last_polarity * (number == last_number)], qrs.polarities[:-1])
        )
        interval_s = time_s - before_s
        broken, cut = before_s < lead.hole_ends_s[ticks], np.zeros(len(ticks), bool)
        for k, tick in enumerate(ticks.tolist() if views.holed else ()):
            if tick in views.holed:
                tip = round(qrs.places[k])
                since = int(max(tip - _CORE - interval_s[k] * RATE_HZ, 0))
                broken[k] |= not views.present[number, tick, since : tip + _CORE].all()
                cut[k] = not views.real[number, tick, tip - _CORE : tip + _CORE].all()
        clean = (clarity >= MIN_CLARITY) & (qrs.matches >= _MIN_MATCH) & ~cut
        clean &= (qrs.polarities == polarities) & _in_time(interval_s, usual_s, broken)
        lead.meter.remember(qrs, clean)
        interval_s[broken | (interval_s > MAX_INTERVAL_S)] = np.nan
        known_s = views.ends_s[0] + TICK_S * columns[0]
        sizes = qrs.amplitudes, qrs.slopes, qrs.areas, qrs.echoes
        return _Judged(time_s, known_s, clean, interval_s, clarity, *sizes, broken, cut)


def _in_time(interval_s: Floats, usual_s: Floats, broken: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Whether each beat comes when one is due. A short hole may have hidden those before it."""
    ratio, possible = interval_s / usual_s, interval_s <= MAX_INTERVAL_S
    if np.count_nonzero(broken):
        hidden = broken & (interval_s < MAX_INTERVAL_S + usual_s)
        ratio[hidden] -= np.maximum(np.rint(ratio[hidden]) - 1, 0)
        possible |= hidden
    return possible & (ratio > _INTERVAL_RATIOS[0]) & (ratio < _INTERVAL_RATIOS[1])


def _write(frame: Frame, table: Floats) -> None:
    """`table` has a row for each field of `_Judged`."""
    time_s, known_s, clean, interval_s, clarity = table[:5]
    features = dict(zip(_Judged._fields[3:], table[3:], strict=True))
    frame.beats["ecg"] = Beats(time_s, known_s, clean > 0, features)
    if not len(time_s):
        return
    # Stamped as by `Frame.add_row`, in a third of the time.
    subject, origin_ns = frame.subject, frame.origin_ns
    columns = np.rint(1e4 * time_s).astype(int), np.rint(1e4 * interval_s) / 10, clean, clarity
    frame.rows.setdefault("beats", []).extend(
        {
            "subject": subject,
            "time": origin_ns + at * (NS // 10_000),
            "time_s": at / 1e4,
            "source": "ecg",
            "interval_ms": None if math.isnan(interval_ms) else interval_ms,
            "beat_status": "ok" if ok else "irregular" if clear >= MIN_CLARITY else "low_snr",
        }
        for at, interval_ms, ok, clear in zip(*(c.tolist() for c in columns), strict=True)
    )
