"""The `hrv` node."""

import math
from collections import deque
from collections.abc import Iterator
from statistics import median

import numpy as np

from bus.messages.records import Floats
from bus.plumbing.options import Options
from nodes.core import WindowCore
from nodes.frame import Beats, Frame, Readings, Window
from nodes.kernels import Floats1, Mask1, kernel
from nodes.pulse.overflow import overflows
from nodes.pulse.quality import Mask, at_times
from nodes.pulse.snr_check import QUALITY_NOTE
from nodes.signals.medians import middle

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
            pairs, filled_ms, mean_ms, sdnn_ms, rmssd_ms = _measures(_ordinary(intervals))
            needed_ms = _MIN_COVER * 1000 * (window.end_s - window.start_s)
            if pairs >= _MIN_PAIRS and filled_ms >= needed_ms:
                row.update(
                    rmssd_ms=round(rmssd_ms, 1),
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
            calm = at_times(quality.still, beats.time_s, window.start_s) if quality else True
            yield "ppg", _of_beats(beats, beats.clean & calm), None


def _reason(window: Window, kind: str) -> str:
    if all(np.isnan(signal.values).mean() > _HOLED for signal in window.raw_of(kind)):
        return "gap"
    return "low_snr" if len(window.beats[kind].time_s) else "no_signal"


def _of_beats(beats: Beats, clean: Mask) -> _Intervals:
    timed = beats.features.get("interval_s", beats.time_s)  # without that feature, all are
    return _between_clean(beats.time_s, clean, timed)


@kernel
def _between_clean(time_s: Floats1, clean: Mask1, timed: Floats1) -> Floats1:
    """`timed` is NaN where a hole may hide a beat."""
    intervals = np.empty(max(len(time_s) - 1, 0))
    for i in range(len(intervals)):
        known = clean[i] and clean[i + 1] and not math.isnan(timed[i + 1])
        intervals[i] = 1000 * (time_s[i + 1] - time_s[i]) if known else math.nan
    return intervals


def _of_strap(strap: Readings) -> _Intervals:
    intervals, last_s = [], -math.inf
    for time_s, interval_ms in zip(strap.time_s.tolist(), strap.values.tolist(), strict=True):
        if 1000 * (time_s - last_s) > interval_ms + _STAMP_SLACK_MS:
            intervals.append(math.nan)
        intervals.append(interval_ms)
        last_s = time_s
    return np.array(intervals)


@kernel
def _ordinary(intervals: Floats1) -> Floats1:
    """NaN in place of each interval that is impossible or unlike its neighbours."""
    possible, count = np.empty(len(intervals)), 0
    for interval in intervals:
        if _INTERVALS_MS[0] <= interval <= _INTERVALS_MS[1]:
            possible[count], count = interval, count + 1
    kept, k = np.empty(len(intervals)), 0
    for i in range(len(intervals)):
        kept[i] = math.nan
        if k < count and intervals[i] == possible[k]:
            usual = middle(possible[max(k - _NEIGHBOURS, 0) : min(k + _NEIGHBOURS + 1, count)])
            if abs(intervals[i] / usual - 1) <= _MAX_DEPARTURE:
                kept[i] = intervals[i]
            k += 1
    return kept


@kernel
def _measures(intervals: Floats1) -> tuple[int, float, float, float, float]:
    """How many clean intervals follow another; and the sum, mean, SDNN and RMSSD of all."""
    count, pairs, filled, deviations, steps = 0, 0, 0.0, 0.0, 0.0
    for interval in intervals:
        if not math.isnan(interval):
            count, filled = count + 1, filled + interval
    mean, before = filled / count, math.nan
    for interval in intervals:
        if not math.isnan(interval):
            deviations += (interval - mean) ** 2
        if not math.isnan(interval - before):
            pairs, steps = pairs + 1, steps + (interval - before) ** 2
        before = interval
    return pairs, filled, mean, math.sqrt(deviations / (count - 1)), math.sqrt(steps / pairs)
