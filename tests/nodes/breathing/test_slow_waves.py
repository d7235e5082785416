"""Rhythms that are not breathing: waves of blood pressure, extra beats, mirrors and hum."""

import numpy as np
import pytest
from scipy import signal as dsp

from benchmarks.accuracy import field
from bus.messages.records import Channel
from nodes.breathing.rates import RATES_BPM
from nodes.breathing.rest.harmonics import HarmonicLock
from nodes.breathing.rest.sources.modulations import RATE_HZ
from storage.recording import Recording
from tests.support.ecgs import ecg
from tests.support.pulses import pulse, share_near, statuses, vitals

LENGTH_S, HZ = 240, 100.0
TIME_S = np.arange(LENGTH_S * HZ) / HZ


def wandering(rate_bpm, spread_bpm, seed, time_s=TIME_S):
    """The phase of a rhythm whose rate takes a new value every eight seconds."""
    knots_s = np.arange(0, time_s[-1] + 8, 8)
    rates = np.random.default_rng(seed).normal(rate_bpm, spread_bpm, len(knots_s))
    return 2 * np.pi * np.cumsum(np.interp(time_s, knots_s, rates)) * (time_s[1] / 60)


def pressure_wave(seed):
    """Noise at 6 to 11 a minute, as strong as a sine of height 1."""
    band = dsp.butter(2, (0.1, 0.18), "bandpass", fs=HZ, output="sos")
    wave = dsp.sosfilt(band, np.random.default_rng(seed).standard_normal(2 * len(TIME_S)))
    return wave[len(TIME_S) :] / wave.std() / 2**0.5


def beats_s(heart_bpm, swing, seed=0):
    cycles = np.cumsum(1 + swing) * heart_bpm / 60 / HZ
    times_s = np.interp(np.arange(1, cycles[-1]), cycles, TIME_S)
    return times_s + np.random.default_rng(seed).normal(0, 0.001, len(times_s))


def pulses(times_s, sizes):
    values = 0.005 * np.random.default_rng(0).standard_normal(len(TIME_S))
    for at_s, size in zip(times_s, sizes, strict=True):
        near = slice(*TIME_S.searchsorted((at_s, at_s + 2)))
        age = (TIME_S[near] - at_s) / 0.14
        values[near] += size * age**2 * np.exp(2 * (1 - age))
    return values


def rows_from(source, times_s, sizes):
    waves = {"ppg": pulses(times_s, sizes)} if source != "ecg" else {}
    waves = waves or {"ecg": ecg(times_s, HZ, LENGTH_S, sizes=1 + (sizes - 1) / 10)}
    recording = Recording.of_arrays("S", {Channel(n, n, HZ): v for n, v in waves.items()})
    if source == "strap":
        recording = field.strap_of(recording, times_s)
    return list(field.vitals(recording).values())


def rates(rows):
    return np.array([row["resp_rate_bpm"] for row in rows if row["resp_rate_bpm"]])


@pytest.mark.parametrize("source", ["ppg", "ecg", "strap"])
@pytest.mark.parametrize("seed", range(2))
def test_breathing_near_twice_a_stronger_slow_wave_is_not_its_harmonic(source, seed):
    slow, breath = pressure_wave(seed), np.sin(wandering(18.5, 0.6, seed + 9))
    times_s = beats_s(64, 0.04 * slow + 0.03 * breath, seed)
    rows = rows_from(source, times_s, np.interp(times_s, TIME_S, 1 + 0.15 * slow + 0.03 * breath))
    wrong = np.abs(rates(rows) - 18.5) > 2
    assert wrong.sum() <= 3  # a chance lock takes a minute to tell from a true one
    assert (~wrong).sum() >= 0.5 * len(rows)


@pytest.mark.parametrize("source", ["ppg", "ecg"])
@pytest.mark.parametrize("rate_bpm", [6, 8])
def test_slow_breathing_that_wanders_keeps_its_rate(source, rate_bpm):
    angle = wandering(rate_bpm, 0.5, rate_bpm)
    breath = np.sin(angle) + 0.5 * np.sin(2 * angle + 1)
    times_s = beats_s(68, 0.07 * breath)
    rows = rows_from(source, times_s, np.interp(times_s, TIME_S, 1 + 0.1 * breath))
    assert share_near(rows, rate_bpm) >= 0.9


@pytest.mark.parametrize("seed", range(4))
def test_a_strap_in_light_exercise_reads_its_breathing_or_nothing(seed):
    swing = 0.02 * np.sin(wandering(7.3, 0.3, seed)) + 0.004 * np.sin(wandering(28, 0.5, seed + 9))
    times_s = beats_s(110, swing, seed)
    found = rates(rows_from("strap", times_s, np.ones(len(times_s))))
    assert found == pytest.approx(np.full(len(found), 28), abs=2)


def test_a_lock_needs_a_harmonic_and_chance_gives_none():
    time_s = np.arange(600 * RATE_HZ) / RATE_HZ
    slow = wandering(8, 0.8, 1, time_s)

    def locks(fast):
        lock, series = HarmonicLock(1), (np.sin(slow) + np.sin(fast)).astype(np.float32)[None]
        found = [lock(series[:, at : at + 84], np.array([0]), at / RATE_HZ) for at in starts]
        return np.array(found)[3:, np.abs(RATES_BPM - 8).argmin()]

    starts = range(0, len(time_s) - 84, 28)
    assert locks(2 * slow + 1).min() > 0.8
    assert np.mean([locks(wandering(16, 1.5, seed, time_s)) for seed in range(2, 7)]) < 0.2


@pytest.mark.parametrize("every", [3, 4])
def test_extra_beats_in_a_pattern_are_no_breathing(every):
    times_s = beats_s(84, 0 * TIME_S)
    times_s[::every] -= 0.16
    filling = np.diff(times_s, prepend=times_s[0] - 0.7) / 0.7
    rows = rows_from("ppg", times_s, filling * (1 + 0.08 * np.sin(2 * np.pi * 13 / 60 * times_s)))
    assert share_near(rows, 13) >= 0.9


@pytest.mark.parametrize(("rate_bpm", "heart_bpm"), [(27, 75), (40, 97)])
@pytest.mark.parametrize("lag", [-1.5, 1.5])
def test_one_sideband_is_not_enough_for_a_mirror(rate_bpm, heart_bpm, lag):
    """Size and timing can cancel a sideband, and a monitor's filter removes the baseline."""
    angle = 2 * np.pi * rate_bpm / 60 * TIME_S
    times_s = beats_s(heart_bpm, 0.03 * np.sin(angle))
    values = pulses(times_s, np.interp(times_s, TIME_S, 1 + 0.1 * np.sin(angle + lag)))
    values = dsp.sosfilt(dsp.butter(2, (0.7, 4), "bandpass", fs=HZ, output="sos"), values)
    found = rates(vitals(HZ, ppg=values))
    assert found == pytest.approx(np.full(len(found), rate_bpm), abs=1)


def test_a_faint_pulse_in_noise_and_hum_is_withheld():
    time_s = np.arange(75 * 120) / 75
    values = pulse(15, amplitude=0.02, baseline=0.02, interval=0.01, noise=0.35)
    assert set(statuses(vitals(ppg=values + 0.1 * np.sin(np.pi * time_s)))) == {"low_snr"}


def test_a_noisy_pulse_as_fast_as_steps_needs_an_accelerometer_to_vouch_for_it():
    values = pulse(30, 160, noise=0.2)
    assert set(statuses(vitals(ppg=values))) == {"low_snr"}
    still = 1 + 0.003 * np.random.default_rng(0).standard_normal(len(values))
    assert share_near(vitals(ppg=values, acc_z=still), 30) >= 0.9


def test_an_irregular_strap_says_why_it_gives_no_rate():
    times_s = np.cumsum(np.tile((0.55, 1.1), 145))
    assert set(statuses(rows_from("strap", times_s, np.ones(len(times_s))))) == {"irregular"}
