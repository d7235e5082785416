"""The signals carry the truth that the trainee offers, measured here without our own nodes."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import find_peaks

from bus.messages.records import NS
from gateway.simulator import SimulatedSource, Trainee
from gateway.simulator.schedule import DEMANDS
from tests.support.simulated import simulated


def peaks(chosen, name, length_s, share=0.5):
    (block,) = (
        b for b in SimulatedSource(chosen, 0).take(length_s * NS).blocks if b.channel.name == name
    )
    at, _ = find_peaks(block.values, prominence=share * np.ptp(block.values))
    depths = block.values.take(at + 7, mode="clip") if name == "ecg" else 0  # the S wave
    return block.time_ns[at] / NS, block.values[at] - depths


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
    for activity in ("walking", "running"):
        assert (5 * (doing[:, :36] == activity).sum(axis=1) >= 60).sum() >= 2


def test_steps_leave_their_alias_in_the_size_and_timing_of_a_runners_beats():
    chosen = simulated(2, [("running", 200)])
    trainee, rates_bpm = Trainee(chosen), np.arange(6, 70, 0.25)
    time_s, heights = peaks(chosen, "ecg", 140)
    late = time_s[1:] > 110
    alias_bpm = abs(trainee.heart_rate_bpm(125) - trainee.cadence_spm(125))[0]
    found = amplitudes(time_s[1:][late], np.diff(time_s)[late], rates_bpm)
    assert rates_bpm[found.argmax()] == pytest.approx(alias_bpm, abs=2)
    found = amplitudes(time_s[1:][late], heights[1:][late], rates_bpm)
    for line_bpm in (alias_bpm, trainee.resp_rate_bpm(125)):
        assert found[np.abs(rates_bpm - line_bpm) < 1].max() > 5 * np.median(found)


def test_sprinters_breathe_up_to_70_a_minute():
    sprinters = [Trainee(simulated(seed, [("sprinting", 300)])) for seed in range(40)]
    rates = [trainee.resp_rate_bpm(200)[0] for trainee in sprinters]
    assert 50 < min(rates) < 66 < max(rates) < 71


@pytest.mark.parametrize("name", ["ppg", "ecg"])
@pytest.mark.parametrize(
    ("kind", "rate_bpm"), [("racing heart", 230), ("slow heart", 30), ("cardiac arrest", 0)]
)
def test_a_heart_races_slows_or_stops_and_then_goes_on(name, kind, rate_bpm):
    chosen = simulated(3, [("rest", 60)], [(kind, 20, 60)])
    time_s, _ = peaks(chosen, name, 112, 0.25 if (name, rate_bpm) == ("ppg", 230) else 0.5)
    assert 1.2 * ((time_s > 25) & (time_s < 75)).sum() == pytest.approx(rate_bpm, abs=1.5)
    during, after = Trainee(chosen).heart_rate_bpm([50, 95])
    assert during == rate_bpm
    assert 2 * ((time_s > 81) & (time_s < 111)).sum() == pytest.approx(after, abs=4)


def test_a_collapse_is_softer_than_a_fall_and_ends_lying_still():
    blocks = (
        SimulatedSource(simulated(1, [("running", 60)], [("collapse", 20, 60)]), 0)
        .take(40 * NS)
        .blocks
    )
    acc_g = np.array([block.physical for block in blocks if block.channel.kind == "acc"])
    assert 1.7 < np.linalg.norm(acc_g[:, 21 * 50 :], axis=0).max() < 2.1
    assert acc_g[:, 24 * 50 :].std(axis=1).max() < 0.02
    assert abs(acc_g[1, 24 * 50 :].mean()) < 0.2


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
    assert rate_bpm.max() < 200  # a sprint takes the whole reserve
    from_ns = round(start_s) * NS
    assert SimulatedSource(chosen, 0, from_ns).take(from_ns + NS).samples >= 502
