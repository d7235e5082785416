"""Synthetic ECG whose beats are known."""

import numpy as np

# Waves of one beat: centre and width in seconds, and height.
NORMAL = ((-0.15, 0.02, 0.12), (-0.03, 0.008, -0.1), (0, 0.01, 1.0), (0.03, 0.008, -0.1))
VENTRICULAR = ((0, 0.028, -1.3), (0.07, 0.025, 0.4), (0.28, 0.06, 0.6))


def beat_times(heart_bpm=72.0, length_s=40, swing=0.03):
    """With a sinus arrhythmia of this share, at four beats a breath."""
    number = np.arange(int(length_s * heart_bpm / 50))
    times = np.cumsum(60 / heart_bpm * (1 + swing * np.sin(number * np.pi / 2))) + 0.0137
    return times[times < length_s]


def ecg(
    times,
    rate_hz=250.0,
    length_s=40,
    *,
    odd=(),
    sizes=None,
    noise=0.005,
    t_wave=0.3,
    t_width_s=0.05,
    seed=0,
):
    """R waves of height 1 at `times`; the beats numbered in `odd` are ventricular."""
    time_s = np.arange(round(length_s * rate_hz)) / rate_hz
    values = noise * np.random.default_rng(seed).standard_normal(len(time_s))
    pace = min(float(np.median(np.diff(times))), 1.0) ** 0.5
    normal = (*NORMAL, (0.28 * pace, t_width_s * pace, t_wave))
    for number, at_s in enumerate(times):
        near = slice(*time_s.searchsorted((at_s - 0.3, at_s + 0.6)))
        for centre, width, height in VENTRICULAR if number in odd else normal:
            wave = height * np.exp(-0.5 * ((time_s[near] - at_s - centre) / width) ** 2)
            values[near] += wave * (1 if sizes is None else sizes[number])
    return values


def pulses_at(times, rate_hz=250.0, length_s=40, noise=0.01):
    """A PPG whose upstrokes stay steep however slow the heart, on a breathing baseline."""
    time_s = np.arange(round(length_s * rate_hz)) / rate_hz
    values = 0.15 * np.sin(1.5 * time_s)
    values += noise * np.random.default_rng(1).standard_normal(len(time_s))
    for at_s, interval_s in zip(times[1:], np.diff(times), strict=True):
        near = slice(*time_s.searchsorted((at_s, at_s + 3)))
        age = (time_s[near] - at_s) / min(interval_s, 1.2) ** 0.5
        values[near] += (age / 0.15) ** 3 * np.exp(3 * (1 - age / 0.15))
        values[near] += 0.3 * np.exp(-0.5 * ((age - 0.43) / 0.075) ** 2)
    return values


def with_lost_packets(values, rate_hz, share=0.02, seed=0):
    """NaN in place of this share of the half seconds."""
    packets = (2 * np.arange(len(values)) / rate_hz).astype(int)
    lost = np.random.default_rng(seed).choice(packets[-1], round(share * packets[-1]), False)
    return np.where(np.isin(packets, lost), np.nan, values)
