"""The `chest_band` node."""

from functools import lru_cache
from itertools import pairwise

import numpy as np
from scipy.signal import detrend

from bus.messages.records import Floats
from bus.plumbing.options import Options
from nodes.core import WindowCore
from nodes.frame import Signal, Window
from nodes.signals.averaging import means_between
from nodes.signals.holes import bridged, has_gap

_RATE_HZ = 8.0  # about what the signal is averaged down to
_DRIFT_BPM, _TOP_BPM = 3.0, 70.0  # corners of the band that breaths are counted in
_MIN_SHARE = 0.35  # of the variance near the counted rate: higher refuses uneven breathing too
_MIN_PEAK_BPM = 4.0
_OVERTONES = 3.0  # how far above the strongest rate the band reaches: more lets the heartbeat in
_MIN_SWING = 0.35  # of a usual breath: lower counts ripples, higher drops shallow breaths
_LONGEST_PAUSE_S = 16.0
_LONGEST_HOLE_S = 1.1  # a longer one could hide a breath
_MAX_UNEVENNESS = 0.45  # spread of the breaths' lengths over their mean


class ChestBand(WindowCore[Options]):
    """Counts the breaths in the first `resp` channel, into `band_rate_bpm` and `band_status`.

    The rate is that of the whole breaths in the window. It never feeds `resp_rate_bpm`.
    """

    status_column = "band_status"

    def measure(self, window: Window) -> None:
        if bands := window.signals_of("resp"):
            rate_bpm, status = _measure(bands[0], window.raw[bands[0].channel.name])
            window.row.update(band_rate_bpm=rate_bpm, band_status=status)


def _measure(band: Signal, raw: Signal) -> tuple[float | None, str]:
    if has_gap(band, _LONGEST_HOLE_S):
        return None, "gap"
    band = band.with_values(bridged(band.values))
    if len(band.values) < 8 or np.ptp(bridged(raw.values)) == 0:
        return None, "no_signal"
    step = max(int(band.rate_hz / _RATE_HZ), 1)
    rate_hz, count = band.rate_hz / step, len(band.values) // step
    starts = np.arange(count, dtype=np.float64) * step
    values = detrend(means_between(band.values, starts, starts + step))
    if not values.std() > 1e-6 * np.ptp(band.values):
        return None, "no_rhythm"
    spectrum = np.fft.rfft(np.concatenate((values, values[::-1])))  # mirrored: no step at the ends
    rates, passed = _band(count, rate_hz)
    power = np.abs(spectrum) ** 2
    peak_bpm = rates[(power * passed**2).argmax()]
    if not _MIN_PEAK_BPM <= peak_bpm <= _TOP_BPM:
        return None, "low_snr" if peak_bpm > _TOP_BPM else "no_rhythm"
    top_bpm = min(_OVERTONES * peak_bpm, 1.3 * _TOP_BPM)
    wave = np.fft.irfft(spectrum * passed / (1 + (rates / top_bpm) ** 8))[:count]
    times_s = _breaths(wave) / rate_hz
    pauses_s = np.diff(times_s, prepend=0, append=count / rate_hz)
    if len(times_s) < 2 or pauses_s.max() > _LONGEST_PAUSE_S:
        return None, "no_rhythm"
    lengths_s = pauses_s[1:-1]
    rate_bpm = 60 / float(lengths_s.mean())
    share = power[np.abs(rates - rate_bpm) < min(0.5 * rate_bpm, 10)].sum() / power.sum()
    if share < _MIN_SHARE or lengths_s.std() > _MAX_UNEVENNESS * lengths_s.mean():
        return None, "low_snr"
    return round(rate_bpm, 2), "ok"


@lru_cache(maxsize=16)
def _band(count: int, rate_hz: float) -> tuple[Floats, Floats]:
    """The rates of a mirrored window's spectrum, and a gain that takes out drift."""
    rates = np.arange(count + 1, dtype=np.float64) * (30 * rate_hz / count)
    return rates, rates**4 / (rates**4 + _DRIFT_BPM**4)


def _breaths(wave: Floats) -> Floats:
    """Where each full rise passes half its height, in samples."""
    rising = wave[1:] > wave[:-1]
    turns = np.concatenate(([0], np.flatnonzero(rising[1:] != rising[:-1]) + 1, [len(wave) - 1]))
    swings = np.sort(np.abs(np.diff(wave[turns])))
    least = _MIN_SWING * swings[len(swings) * 3 // 4]
    kept = [0]
    direction = 0.0
    for turn in turns[1:].tolist():
        change = wave[turn] - wave[kept[-1]]
        if change * direction > 0:
            kept[-1] = turn
        elif abs(change) >= least:
            kept.append(turn)
            direction = np.sign(change)
    places = []
    for low, high in pairwise(kept):
        cut_short = low == 0 or high == len(wave) - 1
        if wave[high] - wave[low] > cut_short * 2 * least:
            rise = np.maximum.accumulate(wave[low : high + 1])
            places.append(low + np.interp((rise[0] + rise[-1]) / 2, rise, np.arange(len(rise))))
    return np.array(places)
