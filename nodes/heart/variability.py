"""The `hrv` node."""

import math
from collections import defaultdict, deque
from statistics import median

import numpy as np

from bus.plumbing.options import Options
from nodes.core import WindowCore
from nodes.frame import Frame, Readings, Window
from nodes.heart.rhythm import INTERVALS_S, NORMAL_SHARE, BeatMarker, Rhythm, rhythm_of
from nodes.kernels import Floats1, Mask1, kernel
from nodes.pulse.overflow import overflows
from nodes.pulse.quality import at_times
from nodes.pulse.snr_check import QUALITY_NOTE
from nodes.signals.states import share_in

_MAX_DEPARTURE, _RECENT = 0.25, 5  # of a strap's `ok` interval from the median of so many
_MIN_COVER = 0.6  # share of the window that readable intervals must fill, normal or not
_MIN_PAIRS = 5
_HOLED = 0.05  # share of a window's samples: with more missing, holes take the blame


class Hrv(WindowCore[Options]):
    """RMSSD, SDNN and the coefficient of variation of the window's normal beat intervals.

    They come from the ECG, else from a strap's own intervals, else from a PPG that an
    earlier `snr_check` has not refused. A strap's beats are also written to the `beats` table,
    and all sources' extra and missed beats are marked there.
    """

    status_column = "hrv_status"

    def start(self) -> None:
        self._recent: deque[float] = deque(maxlen=_RECENT)
        self._markers: defaultdict[str, BeatMarker] = defaultdict(BeatMarker)

    def __call__(self, frame: Frame) -> None:
        for strap in frame.readings_of("beat_interval")[:1]:
            self._add_beats(frame, strap)
        for row in frame.rows.get("beats", ()):
            self._markers[row["source"]](row)
        super().__call__(frame)

    def _add_beats(self, frame: Frame, strap: Readings) -> None:
        for time_s, interval_ms in zip(strap.time_s.tolist(), strap.values.tolist(), strict=True):
            possible = INTERVALS_S[0] <= interval_ms / 1000 <= INTERVALS_S[1]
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
        reasons, length_s = [], window.end_s - window.start_s
        for source in ("ecg", "device", "ppg"):
            if not (rhythm := rhythm_of(window, source)):
                continue
            usable = _usable(window, source, rhythm)
            if isinstance(usable, str):
                reasons.append(usable)
                if usable == "irregular":  # a lesser source could only miss that
                    break
                continue
            pairs, filled_s, mean_s, sdnn_s, rmssd_s = _measures(rhythm.interval_s, usable)
            least_s = (_MIN_COVER if source == "ppg" else NORMAL_SHARE) * length_s
            if pairs >= _MIN_PAIRS and min(filled_s, rhythm.normal_s) >= least_s:
                row.update(
                    rmssd_ms=round(1000 * rmssd_s, 1),
                    sdnn_ms=round(1000 * sdnn_s, 1),
                    interval_cv=round(sdnn_s / mean_s, 4),
                    hrv_status="ok",
                    hrv_source=source,
                )
                return
            reasons.append(_reason(window, source, rhythm))
        found = next((reason for reason in reasons if reason != "no_signal"), "no_signal")
        row["hrv_status"] = "irregular" if "irregular" in reasons else found


def _usable(window: Window, source: str, rhythm: Rhythm) -> Mask1 | str:
    """Which intervals count, or why none does."""
    usable = rhythm.normal
    if source == "ppg":
        # Steps leave a regular, beat-like artifact, which only `snr_check` can tell from a pulse.
        quality = window.notes.get(QUALITY_NOTE)
        if quality and quality.pulse.reason:
            return str(quality.pulse.reason)
        if any(map(overflows, window.raw_of("ppg"))):  # its leaps pass for upstrokes
            return "low_snr"
        if quality:
            calm = at_times(quality.still, rhythm.time_s, window.start_s)
            usable &= calm
            usable[1:] &= calm[:-1]
    if rhythm.irregular:
        return "irregular"
    filled = np.nansum(rhythm.interval_s) / (window.end_s - window.start_s)
    read = filled >= _MIN_COVER or share_in(window, source, "good") >= _MIN_COVER
    return usable if read else _reason(window, source, rhythm)


def _reason(window: Window, source: str, rhythm: Rhythm) -> str:
    """Why a source has too few normal intervals."""
    if source == "device":
        return "gap" if len(rhythm.time_s) else "no_signal"
    if all(np.isnan(signal.values).mean() > _HOLED for signal in window.raw_of(source)):
        return "gap"
    if share_in(window, source, "fibrillating") >= _MIN_COVER:
        return "no_rhythm"
    return "low_snr" if len(rhythm.time_s) else "no_signal"


@kernel
def _measures(intervals: Floats1, usable: Mask1) -> tuple[int, float, float, float, float]:
    """How many usable intervals follow another; and the sum, mean, SDNN and RMSSD of all."""
    count, pairs, filled, deviations, steps = 0, 0, 0.0, 0.0, 0.0
    for i in range(len(intervals)):
        if usable[i]:
            count, filled = count + 1, filled + intervals[i]
    mean = filled / max(count, 1)
    for i in range(len(intervals)):
        if usable[i]:
            deviations += (intervals[i] - mean) ** 2
            if i and usable[i - 1]:
                pairs, steps = pairs + 1, steps + (intervals[i] - intervals[i - 1]) ** 2
    sdnn, rmssd = math.sqrt(deviations / max(count - 1, 1)), math.sqrt(steps / max(pairs, 1))
    return pairs, filled, mean, sdnn, rmssd
