"""The signals carry the truth that the trainee offers, measured here without our own nodes."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import find_peaks

from bus.records import NS
from gateway.simulator import SimulatedSource, Trainee
from gateway.simulator.schedule import DEMANDS
from tests.support.simulated import simulated


def peaks(chosen, name, length_s):
    (block,) = (
        b for b in SimulatedSource(chosen, 0).take(length_s * NS).blocks if b.channel.name == name
    )
    at, _ = find_peaks(block.values, prominence=0.5 * np.ptp(block.values))
    return block.time_ns[at] / NS, block.values[at]


def amplitudes(time_s, values, rates_bpm):
    turns = np.exp(2j * np.pi * np.outer(rates_bpm / 60, time_s))
    return abs(turns @ (values - values.mean())) / len(values)


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_r_waves_follow_the_true_heart_rate_through_effort(seed):
    chosen = simulated(seed, [("rest", 20), ("running", 50), ("recovery", 50)])
    beats_s, _ = peaks(chosen, "ecg", 120)
    for start_s in range(0, 120, 20):
        inside = beats_s[(beats_s >= start_s) & (beats_s < start_s + 20)]
        truth = Trainee(chosen).heart_rate_bpm(np.linspace(inside[0], inside[-1])).mean()
        assert 60 / np.diff(inside).mean() == pytest.approx(truth, abs=1)


@pytest.mark.parametrize("name", ["ppg", "ecg"])
@pytest.mark.parametrize("rate_bpm", [6, 15, 24])
def test_breathing_modulates_height_and_interval_until_it_is_held(name, rate_bpm):
    chosen = simulated(4, [("rest", 60)], [("held breath", 90, 90)], resp_rate_bpm=rate_bpm)
    time_s, heights = peaks(chosen, name, 180)
    rates_bpm = np.arange(4, 28, 0.25)
    breathing, held = time_s[1:] < 90, time_s[1:] > 94
    for series in heights[1:], np.diff(time_s):
        before = amplitudes(time_s[1:][breathing], series[breathing], rates_bpm)
        after = amplitudes(time_s[1:][held], series[held], rates_bpm)
        assert rates_bpm[before.argmax()] == pytest.approx(rate_bpm, abs=0.3)
        assert after[before.argmax()] < before.max() / 5
    assert np.isnan(Trainee(chosen).resp_rate_bpm(100))


def test_eight_trainees_start_at_rest_and_hop_in_turn():
    doing = np.array(
        [[Trainee(simulated(s)).activity(t) for t in range(0, 800, 5)] for s in range(1, 9)]
    )
    assert (doing[:, :8] == "rest").all()
    first_hops_s = 5 * (doing == "hopping").argmax(axis=1)
    assert first_hops_s[0] == 40
    assert first_hops_s.max() < 240
    assert (doing == "hopping").sum(axis=0).max() == 1


@settings(derandomize=True, deadline=None, max_examples=30)
@given(
    st.lists(st.tuples(st.sampled_from(list(DEMANDS)), st.floats(1, 200)), max_size=4),
    st.integers(0, 2**63 - 1),
    st.floats(0, 1e6),
)
def test_the_heart_never_skips_whatever_the_schedule(schedule, seed, start_s):
    chosen = simulated(seed, schedule)
    beats = Trainee(chosen).state(start_s + np.arange(0, 300, 0.1)).beats
    rate_bpm = np.diff(beats) * 600
    assert rate_bpm.min() > 45
    assert rate_bpm.max() < 190
    from_ns = round(start_s) * NS
    assert SimulatedSource(chosen, 0, from_ns).take(from_ns + NS).samples >= 502
