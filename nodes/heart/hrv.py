"""The `hrv` node."""

import math
from collections import deque
from collections.abc import Iterator
from functools import lru_cache
from statistics import median

import numpy as np
from numpy.typing import NDArray

from bus.options import Options
from bus.records import Floats
from nodes.core import WindowCore
from nodes.frame import Beats, Frame, Readings, Window
from nodes.heart.overflow import overflows
from nodes.pulse.quality import Mask, at_times
from nodes.pulse.snr_check import QUALITY_NOTE

_INTERVALS_MS = (230.0, 2600.0)
# An interval further than this share from the median of its neighbours is taken for a premature,
# missed or false beat. Lower would cut into the sinus arrhythmia of young, fit people.
_MAX_DEPARTURE = 0.25
_NEIGHBOURS = 2  # on each side
_MIN_COVER = 0.6  # share of the window that clean intervals must fill
_MIN_PAIRS = 5
_HOLED = 0.05  # share of a window's samples: with more missing, holes take the blame
_STAMP_SLACK_MS = 250.0  # a strap's stamps follow its packets, and are rougher than its intervals

# An interval in ms, NaN if it is not clean. Neighbours in an array are neighbours in time.
_Intervals = Floats


class Hrv(WindowCore[Options]):
    """RMSSD, SDNN and the coefficient of variation of the window's clean beat intervals.

    They come from the ECG, else from a strap's own intervals, else from a PPG that an
    earlier `snr_check` has not refused. A strap's beats are also written to the `beats` table.
    """

    status_column = "hrv_status"

    def start(self) -> None:
        self._recent: deque[float] = deque(maxlen=2 * _NEIGHBOURS + 1)

    def __call__(self, frame: Frame) -> None:
        for strap in frame.readings_of("beat_interval")[:1]:
            self._add_beats(frame, strap)
        super().__call__(frame)

    def _add_beats(self, frame: Frame, strap: Readings) -> None:
        for time_s, interval_ms in zip(strap.time_s.tolist(), strap.values.tolist(), strict=True):
            possible = _INTERVALS_MS[0] <= interval_ms <= _INTERVALS_MS[1]
            if possible:
                self._recent.append(interval_ms)
            clean = possible and abs(interval_ms / median(self._recent) - 1) <= _MAX_DEPARTURE
            frame.add_row(
                "beats",
                round(time_s, 4),
                time_s=round(time_s, 4),
                source="device",
                interval_ms=round(interval_ms, 1) if possible else None,
                beat_status="ok" if clean else "irregular",
            )

    def measure(self, window: Window) -> None:
        row = window.row
        row.update(rmssd_ms=None, sdnn_ms=None, interval_cv=None, hrv_source=None)
        reasons = []
        for source, intervals, reason in _sources(window):
            intervals = _ordinary(intervals)
            clean, steps = _known(intervals), _known(intervals[1:] - intervals[:-1])
            needed_ms = _MIN_COVER * 1000 * (window.end_s - window.start_s)
            if len(steps) >= _MIN_PAIRS and sum(clean) >= needed_ms:
                mean_ms = sum(clean) / len(clean)
                sdnn_ms = math.dist(clean, [mean_ms] * len(clean)) / math.sqrt(len(clean) - 1)
                row.update(
                    rmssd_ms=round(math.hypot(*steps) / math.sqrt(len(steps)), 1),
                    sdnn_ms=round(sdnn_ms, 1),
                    interval_cv=round(sdnn_ms / mean_ms, 4),
                    hrv_status="ok",
                    hrv_source=source,
                )
                return
            reasons.append(reason or _reason(window, source))
        row["hrv_status"] = next((r for r in reasons if r != "no_signal"), "no_signal")


def _sources(window: Window) -> Iterator[tuple[str, _Intervals, str | None]]:
    """In order of trust: each source, its intervals, and any known reason why they fall short."""
    if beats := window.beats.get("ecg"):
        yield "ecg", _of_beats(beats, beats.clean), None
    for strap in window.readings_of("beat_interval"):
        filled = strap.values.sum() / 1000 / (window.end_s - window.start_s)
        reason = "no_rhythm" if filled > 0.8 else "gap" if len(strap.values) else "no_signal"
        yield "device", _of_strap(strap), reason
    if beats := window.beats.get("ppg"):
        # Steps leave a regular, beat-like artifact, which only `snr_check` can tell from a pulse.
        quality = window.notes.get(QUALITY_NOTE)
        if quality and quality.pulse.reason:
            yield "ppg", np.empty(0), quality.pulse.reason
        elif any(map(overflows, window.raw_of("ppg"))):  # its leaps pass for upstrokes
            yield "ppg", np.empty(0), "low_snr"
        else:
            clean = beats.clean & at_times(quality.still, beats, window) if quality else beats.clean
            yield "ppg", _of_beats(beats, clean), None


def _reason(window: Window, kind: str) -> str:
    if all(np.isnan(signal.values).mean() > _HOLED for signal in window.raw_of(kind)):
        return "gap"
    return "low_snr" if len(window.beats[kind].time_s) else "no_signal"


def _of_beats(beats: Beats, clean: Mask) -> _Intervals:
    time_s = np.where(clean, beats.time_s, np.nan)
    intervals: _Intervals = 1000 * (time_s[1:] - time_s[:-1])
    if "interval_s" in beats.features:  # which is missing where a hole may hide a beat
        intervals[np.isnan(beats.features["interval_s"][1:])] = np.nan
    return intervals


def _of_strap(strap: Readings) -> _Intervals:
    intervals, last_s = [], -math.inf
    for time_s, interval_ms in zip(strap.time_s.tolist(), strap.values.tolist(), strict=True):
        if 1000 * (time_s - last_s) > interval_ms + _STAMP_SLACK_MS:
            intervals.append(math.nan)
        intervals.append(interval_ms)
        last_s = time_s
    return np.array(intervals)


def _ordinary(intervals: _Intervals) -> _Intervals:
    """NaN in place of each interval that is impossible or unlike its neighbours."""
    places = ((intervals >= _INTERVALS_MS[0]) & (intervals <= _INTERVALS_MS[1])).nonzero()[0]
    values = intervals[places]
    around, middles = _neighbourhoods(len(values))
    usual = np.sort(np.concatenate((values, [np.inf]))[around]).take(middles)
    places = places[np.abs(values / usual - 1) <= _MAX_DEPARTURE]
    kept = np.full(len(intervals), np.nan)
    kept[places] = intervals[places]
    return kept


@lru_cache(maxsize=128)
def _neighbourhoods(count: int) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """The places around each value (`count` beyond the ends), and where their median sorts to."""
    around = np.arange(count)[:, None] + np.arange(-_NEIGHBOURS, _NEIGHBOURS + 1)
    inside = (around >= 0) & (around < count)
    middles = np.arange(count) * around.shape[1] + inside.sum(axis=1) // 2
    return np.where(inside, around, count), middles


def _known(values: Floats) -> list[float]:
    known: list[float] = values[np.isfinite(values)].tolist()
    return known
