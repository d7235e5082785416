"""Synthetic PPG whose breathing and beats are known."""

import numpy as np

from bus.messages.records import Block, Channel
from nodes.breathing.ops_ar import OpsAr
from nodes.pulse.beats import PpgBeats
from nodes.pulse.snr_check import SnrCheck
from nodes.signals.filters import Bandpass
from nodes.signals.windows import SlidingWindow
from tests.support.graphs import rows_of, whole

# Waves of one beat: centre and width as shares of the interval, and height.
SHAPES = {
    "finger": ((0.2, 0.06, 1.0), (0.33, 0.1, 0.55), (0.58, 0.12, 0.35)),
    "notched": ((0.25, 0.08, 1.0), (0.58, 0.1, 0.45)),
    "round": ((0.5, 0.17, 1.0),),
    "narrow": ((0.3, 0.07, 1.0),),
}


def pulse(
    breaths_bpm=15.0,
    heart_bpm=72.0,
    *,
    length_s=120,
    rate_hz=75.0,
    shape="finger",
    amplitude=0.1,
    baseline=0.1,
    interval=0.04,
    harmonic=0.0,
    harmonic_phase=0.0,
    jitter=0.005,
    noise=0.01,
    bits=None,
    seed=0,
):
    """A pulse of height 1. `amplitude`, `baseline` and `interval` are depths of modulation.

    `breaths_bpm` is a number or a function of time; where it is 0, breathing stops. `jitter` is
    the random share of each interval, and `harmonic` the size of breathing's second harmonic.
    """
    rng = np.random.default_rng(seed)
    time_s = np.arange(round(length_s * rate_hz)) / rate_hz
    rates = breaths_bpm(time_s) if callable(breaths_bpm) else np.full(len(time_s), breaths_bpm)
    angle = 2 * np.pi * np.cumsum(rates) / 60 / rate_hz
    breath = np.sin(angle) + harmonic * np.sin(2 * angle + harmonic_phase) * (rates > 0)
    cycles = np.cumsum(1 + interval * breath) * heart_bpm / 60 / rate_hz
    onsets = np.cumsum(1 + jitter * rng.standard_normal(int(cycles[-1] * 1.2) + 9)) - 2
    phase = np.interp(cycles, onsets, np.arange(len(onsets))) % 1
    wave = sum(
        height * np.exp(-0.5 * ((phase + turn - centre) / width) ** 2)
        for centre, width, height in SHAPES[shape]
        for turn in (-1, 0, 1)
    )
    values = wave / wave.max() * (1 + amplitude * breath) + baseline * breath
    values += noise * rng.standard_normal(len(values))
    if bits:
        values = np.round((values - values.min()) / np.ptp(values) * (2**bits - 1))
    return values


def batch_of(rate_hz=75.0, **channels):
    """Named channels, such as `ppg`, `ppg_2` or `acc_x`, as one batch."""
    blocks = [
        Block.even(Channel(name, name.split("_")[0], rate_hz), 0, values)
        for name, values in channels.items()
    ]
    return whole(blocks, max(map(len, channels.values())) / rate_hz)


def breathing_chain():
    return [Bandpass(), PpgBeats(), SlidingWindow(), SnrCheck(), OpsAr()]


def vitals(rate_hz=75.0, **channels):
    """The rows that the breathing nodes make of these channels."""
    return rows_of(breathing_chain(), [batch_of(rate_hz, **channels)])


def statuses(rows):
    return [row["resp_status"] for row in rows]


def share_near(rows, rate_bpm):
    """The share of all windows that have a rate within 1 a minute of this."""
    return np.mean([abs((row["resp_rate_bpm"] or 0) - rate_bpm) <= 1 for row in rows])
