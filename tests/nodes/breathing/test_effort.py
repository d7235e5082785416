"""Breathing while the wearer steps."""

from dataclasses import replace

import numpy as np
import pytest

from benchmarks.accuracy.field import vitals
from gateway.simulator import Trainee
from nodes.breathing.effort.estimator import Estimator
from nodes.breathing.effort.series import TRUST
from nodes.ecg.beats import EcgBeats
from nodes.movement.steps.stride import STRIDES_BPM, find_steps
from nodes.signals.bands import SLOW_HZ, slow_grid_s
from tests.support.ecgs import beat_times, ecg
from tests.support.graphs import pieces, rows_of
from tests.support.pulses import batch_of, breathing_chain, share_near, statuses
from tests.support.simulated import START_NS, simulated, simulated_recording


def run(use, activity="running", length_s=110, incidents=(), **more):
    settings = simulated(1, [(activity, 600)], incidents, **more)
    return settings, vitals(simulated_recording(settings, length_s).using(use))


@pytest.mark.parametrize("use", [("ecg",), ("ppg", "ecg", "acc")], ids=["ecg", "pack"])
@pytest.mark.parametrize(
    ("activity", "lost_pct"), [("walking", 0), ("running", 2), ("sprinting", 0)]
)
def test_the_rate_is_the_breathing_and_not_the_steps(use, activity, lost_pct):
    settings, rows = run(use, activity, packet_loss_pct=lost_pct)
    late = [(end_s, row) for end_s, row in rows.items() if end_s >= 60 and row["resp_rate_bpm"]]
    assert len(late) >= 4
    for end_s, row in late:
        true_bpm = Trainee(settings).resp_rate_bpm(np.arange(end_s - 30.0, end_s)).mean()
        assert row["resp_rate_bpm"] == pytest.approx(true_bpm, abs=2)
        assert row["resp_source"] == "ecg"


def test_a_pulse_alone_gives_no_rate_in_running():
    assert {row["resp_status"] for row in run(("ppg", "acc"), length_s=60)[1].values()} == {
        "motion"
    }


def test_steps_without_breathing_give_no_rate():
    rows = run(("ecg", "acc"), length_s=150, incidents=[("held breath", 0, 200)])[1]
    assert sum(row["resp_status"] == "ok" for row in rows.values()) <= 1


def test_the_steps_are_found_in_the_ecg_once_the_accelerometer_stops():
    whole = simulated_recording(simulated(3, [("running", 600)], resp_rate_bpm=50), 120)

    def batches():
        for batch in whole.batches():
            blocks = (
                b[b.time_ns < START_NS + 45e9] if b.channel.kind == "acc" else b
                for b in batch.blocks
            )
            yield replace(batch, blocks=tuple(blocks))

    rows = vitals(replace(whole, batches=batches))
    assert [rows[end_s]["resp_rate_bpm"] for end_s in (100, 110, 120)] == pytest.approx(
        [50] * 3, abs=1.5
    )


@pytest.mark.parametrize("use", [("ecg",), ("ppg", "ecg", "acc")], ids=["ecg", "pack"])
def test_results_are_causal_and_the_same_for_any_frames(use):
    settings = simulated(4, [("rest", 35), ("running", 45), ("recovery", 60)], packet_loss_pct=3)
    (batch, *_) = simulated_recording(settings, 120).using(use).batches()
    rows = rows_of([EcgBeats(), *breathing_chain()], [batch])
    assert rows_of([EcgBeats(), *breathing_chain()], pieces(batch, 1)) == rows
    early = batch.split(START_NS + 80 * 10**9)[0]
    assert rows_of([EcgBeats(), *breathing_chain()], [early]) == rows[:6]


@pytest.mark.parametrize(("first_spm", "last_spm"), [(100, 100), (150, 175), (190, 170)])
def test_the_strides_phase_is_followed_through_a_change_of_pace(first_spm, last_spm):
    time_s = slow_grid_s(30)
    stride = np.cumsum(np.linspace(first_spm, last_spm, len(time_s))) * np.pi / 60 / SLOW_HZ
    noise = np.random.default_rng(0).normal(0, 0.3, len(time_s))
    steps = find_steps(
        (np.sin(2 * stride) + 0.4 * np.sin(stride) + noise)[None].astype(np.float32),
        STRIDES_BPM < 0,
        0,
    )
    assert np.ptp((steps.phase - stride)[25:-25]) < 0.3
    assert steps.clarity > 4


def test_the_heart_rate_steers_but_never_answers():
    random, estimator = np.random.default_rng(0), Estimator(len(TRUST))
    noise = random.standard_normal((len(TRUST), 2150))
    found = [estimator(at / 5, noise[:, at : at + 150], 170, 82) for at in range(0, 2000, 50)]
    assert np.mean([each.support > 0.6 for each in found]) <= 0.15


def bare_ecg(breaths_bpm, heart_bpm, cadence_spm=0, depth=0.08, baseline=0.05):
    """100 s at 250 Hz, with the steps' artifact and their alias if there is a cadence."""
    times, time_s = beat_times(heart_bpm, 100, swing=0), np.arange(250 * 100) / 250
    sizes = 1 + depth * np.sin(np.pi * breaths_bpm / 30 * times)
    stride = np.pi * cadence_spm / 60 * time_s
    steps = 0.06 * np.sin(stride) + 0.15 * np.sin(2 * stride) + 0.05 * np.sin(4 * stride)
    values = ecg(times, 250.0, 100, sizes=sizes) * (1 + 0.1 * np.sin(2 * stride)) + steps
    return values + baseline * np.sin(np.pi * breaths_bpm / 30 * time_s)


def read(**channels):
    return rows_of([EcgBeats(), *breathing_chain()], [batch_of(250.0, **channels)])


@pytest.mark.parametrize("noise_g", [0, 0.003], ids=["dead", "on a rail"])
def test_an_accelerometer_that_misses_the_steps_does_not_let_their_alias_pass(noise_g):
    still_g = 1 + noise_g * np.random.default_rng(0).standard_normal(250 * 100)
    assert share_near(read(ecg=bare_ecg(40, 150, 168), acc_z=still_g), 40) >= 0.85


@pytest.mark.parametrize(("breaths_bpm", "heart_bpm"), [(58, 110), (55, 170), (70, 160)])
def test_fast_breathing_is_not_taken_for_a_stride(breaths_bpm, heart_bpm):
    assert share_near(read(ecg=bare_ecg(breaths_bpm, heart_bpm)), breaths_bpm) >= 0.85


def test_breathing_that_moves_only_the_baseline_is_not_denied():
    assert "no_rhythm" not in statuses(read(ecg=bare_ecg(15, 72, depth=0, baseline=0.2)))
