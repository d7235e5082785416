"""A breathing channel as a reference. Unlike an estimate, it may look ahead."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy import signal as dsp

from bus.messages.records import Floats
from nodes.signals.designs import butterworth
from pipeline.evaluation.references import BreathMarks

TRACE_HZ = 10.0
BAND_HZ = (0.06, 1.2)
LEVEL_S = 20.0  # over which the depth of breathing is judged
SWING = 0.3  # of the local RMS, each way: lower counts ripples, higher misses shallow breaths
FLOOR = 0.25  # of the recording's usual RMS: keeps noise in a pause from counting as breaths
MIN_BAND_SHARE = 0.7  # of the power, that must lie in the band; white noise has under a third
MAX_LAG_S = 3.0  # by which a derived waveform may lead or trail the channel
SEGMENTS = 7  # half-overlapping, in Welch's coherence: unrelated signals then score about 0.2


@dataclass(frozen=True, eq=False)
class Trace:
    """A channel at `TRACE_HZ`, NaN where samples are missing."""

    start_s: float
    values: Floats

    def at(self, time_s: Floats) -> Floats:
        first = max(int((time_s[0] - self.start_s) * TRACE_HZ) - 1, 0)
        part = self.values[first : first + int((time_s[-1] - time_s[0]) * TRACE_HZ) + 4]
        if not len(part):
            return np.full(len(time_s), np.nan)
        return np.interp(time_s, self.start_s + (first + np.arange(len(part))) / TRACE_HZ, part)


def find_breaths(trace: Trace) -> BreathMarks:
    """A mark wherever the channel swings from well below its mean to well above it."""
    present = np.isfinite(trace.values)
    index = np.arange(len(present))
    if present.sum() < LEVEL_S * TRACE_HZ:
        return BreathMarks([np.empty(0)])
    values = np.interp(index, index[present], trace.values[present])
    band = dsp.sosfiltfilt(butterworth(TRACE_HZ, *BAND_HZ, 2), values, padtype="even", padlen=150)
    fast = dsp.sosfiltfilt(butterworth(TRACE_HZ, BAND_HZ[1], TRACE_HZ, 2), values)
    level, noise = (_local_rms(part) for part in (band, fast))
    floor = max(FLOOR * float(np.median(level[present])), 1e-9 * float(np.abs(values).max()))
    threshold = np.maximum(SWING * level, floor)
    outside = np.flatnonzero(np.abs(band) > threshold)
    risen = outside[1:][(band[outside[1:]] > 0) & (band[outside[:-1]] < 0)]
    rise = band[risen] - band[risen - 1]
    late = np.clip((band[risen] - threshold[risen]) / np.maximum(rise, 1e-300), 0, 1)
    spoiled = ~present | (level**2 < MIN_BAND_SHARE * (level**2 + noise**2))
    edges = np.flatnonzero(np.diff(spoiled, prepend=False, append=False)).reshape(-1, 2)
    spans = [(first, last) for first, last in (trace.start_s + edges / TRACE_HZ).tolist()]
    return BreathMarks([trace.start_s + (risen - late) / TRACE_HZ], spans)


def _local_rms(values: Floats) -> Floats:
    power = ndimage.uniform_filter1d(values**2, round(LEVEL_S * TRACE_HZ))
    return np.asarray(np.sqrt(np.maximum(power, 0)))


def likeness(
    derived: Floats, rate_hz: float, start_s: float, trace: Trace, resp_rate_bpm: float
) -> tuple[float, float]:
    """A derived waveform against the channel: relative correlation, and coherence at the rate.

    These are equations 14 and 15 of the PCA paper, with both signals scaled to unit variance and
    the derived one taken either way up. Both are NaN if either signal is missing or flat.
    """
    count = round(len(derived) * TRACE_HZ / rate_hz)
    time_s = np.arange(count) / TRACE_HZ
    pair = np.array([dsp.resample(derived, count), trace.at(start_s + time_s)])
    if not np.isfinite(pair).all() or not (np.ptp(pair, axis=1) > 0).all():
        return np.nan, np.nan
    pair -= pair.mean(axis=1, keepdims=True)
    pair /= pair.std(axis=1, keepdims=True)
    reach = round(MAX_LAG_S * TRACE_HZ)
    correlation = np.abs(np.correlate(np.pad(pair[0], reach), pair[1])).max() / count
    hop = count // (SEGMENTS + 1)
    segments = np.lib.stride_tricks.sliding_window_view(pair, 2 * hop, axis=1)[:, ::hop]
    segments = segments - segments.mean(axis=2, keepdims=True)
    wave = np.hanning(2 * hop) * np.exp(-2j * np.pi * resp_rate_bpm / 60 * time_s[: 2 * hop])
    ours, theirs = segments @ wave
    power = float(np.vdot(ours, ours).real * np.vdot(theirs, theirs).real)
    return float(correlation), abs(np.vdot(theirs, ours)) ** 2 / power if power else np.nan
