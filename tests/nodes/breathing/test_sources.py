"""Straps and accelerometers as sources, and rates that beats cannot show."""

import numpy as np
import pytest

from benchmarks.accuracy import field
from bus.messages.records import NS, Block, Channel
from tests.support.graphs import rows_of, whole
from tests.support.pulses import batch_of, breathing_chain, pulse, share_near, statuses, vitals
from tests.support.simulated import simulated, simulated_recording

TIME_S = np.arange(75 * 120) / 75
NOISE = np.random.default_rng(0).standard_normal((3, len(TIME_S)))


def strap(breaths_bpm=15, heart_bpm=lambda time_s: 66, depth=0.04, lost=0.0, **channels):
    random, time_s = np.random.default_rng(1), [0.0]
    while time_s[-1] < 120:
        swing = depth * np.sin(2 * np.pi * breaths_bpm / 60 * time_s[-1]) + random.normal(0, 0.008)
        time_s.append(time_s[-1] + 60 / heart_bpm(time_s[-1]) * (1 + swing))
    times_ns = np.rint((np.array(time_s[1:]) - time_s[1]) * NS).astype(np.int64)
    block = Block(Channel("beat_interval", "beat_interval", 0), times_ns, 1000 * np.diff(time_s))
    blocks = [
        block[random.random(len(block)) >= lost],
        *(batch_of(**channels).blocks if channels else ()),
    ]
    return rows_of(breathing_chain(), [whole(blocks, 120)])


def torso(breaths_bpm=15, size_g=0.01):
    tilt = size_g * np.sin(2 * np.pi * breaths_bpm / 60 * TIME_S)
    axes = np.array([0.3 * tilt, 1 + 0 * tilt, tilt]) + 0.003 * NOISE
    return dict(zip(("acc_x", "acc_y", "acc_z"), axes, strict=True))


def sources(rows):
    return {row["resp_source"] for row in rows}


@pytest.mark.parametrize(("breaths_bpm", "lost"), [(9, 0), (15, 0.03), (24, 0)])
def test_a_strap_answers_alone(breaths_bpm, lost):
    rows = strap(breaths_bpm, lost=lost)
    assert share_near(rows, breaths_bpm) >= 0.9
    assert "intervals" in sources(rows)


def test_intervals_without_a_rhythm_give_no_rate_and_claim_no_apnoea():
    found = statuses(strap(depth=0))
    assert found.count("ok") <= 1
    assert "no_rhythm" not in found


def test_intervals_give_no_slow_rate_that_may_be_an_alias():
    assert set(statuses(strap(61))) == {"low_snr"}


def test_intervals_are_withheld_in_likely_effort_unless_the_wearer_is_known_to_be_still():
    assert set(statuses(strap(heart_bpm=lambda time_s: 150))) == {"motion"}
    rising = strap(heart_bpm=lambda time_s: np.interp(time_s, (40, 60), (70, 105)))
    assert (statuses(rising)[0], set(statuses(rising)[-4:])) == ("ok", {"motion"})
    assert share_near(strap(heart_bpm=lambda time_s: 150, acc_z=1 + 0.003 * NOISE[0]), 15) >= 0.9


@pytest.mark.parametrize("breaths_bpm", [6, 15, 35])
def test_a_torso_answers_alone(breaths_bpm):
    rows = vitals(**torso(breaths_bpm))
    assert share_near(rows, breaths_bpm) == 1
    assert sources(rows) == {"acc"}


@pytest.mark.parametrize(
    "axes",
    [0.01 * NOISE, 0.0005 * NOISE.cumsum(axis=1), 0.004 * np.sin(7 * TIME_S) + 0.001 * NOISE],
    ids=["noise", "drift", "heart"],
)
def test_an_accelerometer_without_breathing_gives_no_rate(axes):
    found = statuses(vitals(acc_x=axes[0], acc_y=1 + axes[1], acc_z=axes[2]))
    assert found.count("ok") <= 1
    assert "no_rhythm" not in found


def test_slow_swaying_is_not_slow_breathing():
    assert not {"ok", "too_slow"} & set(statuses(vitals(**torso(3.5, 0.03))))


def test_a_strap_stuck_on_one_interval_gives_no_rate_in_running():
    beats = Block.even(Channel("beat_interval", "beat_interval", 2.5), 0, np.full(300, 400.0))
    running = batch_of(acc_z=1 + 0.9 * np.sin(17.6 * TIME_S)).blocks
    assert "ok" not in statuses(rows_of(breathing_chain(), [whole([beats, *running], 120)]))


def test_sources_are_fused_and_named():
    rows = strap(ppg=pulse(15, 66), **torso())
    assert sources(rows) == {"ppg+intervals+acc"}
    assert share_near(rows, 15) == 1


@pytest.mark.parametrize("use", [("ppg",), ("ecg",)])
@pytest.mark.parametrize("rate_bpm", [58, 70])
def test_fast_breathing_with_a_slow_heart_is_resolved_or_withheld(rate_bpm, use):
    settings = simulated(2, [("rest", 600)], resp_rate_bpm=rate_bpm)
    rows = field.vitals(simulated_recording(settings, 100).using(use)).values()
    rates = [row["resp_rate_bpm"] for row in rows if row["resp_rate_bpm"]]
    assert len(rates) >= 5
    assert rates == pytest.approx([rate_bpm] * len(rates), abs=1.5)


@pytest.mark.parametrize(("rate_bpm", "heart_bpm"), [(4, 60), (78, 190)])
def test_the_ends_of_the_range(rate_bpm, heart_bpm):
    assert share_near(vitals(ppg=pulse(rate_bpm, heart_bpm)), rate_bpm) >= 0.9


@pytest.mark.parametrize(
    ("rate_bpm", "heart_bpm", "status"), [(3, 60, "too_slow"), (90, 120, "too_fast")]
)
def test_a_clean_rate_beyond_the_range_says_so(rate_bpm, heart_bpm, status):
    assert set(statuses(vitals(ppg=pulse(rate_bpm, heart_bpm)))) == {status}


def test_a_heart_too_slow_to_show_breathing_does_not_deny_it():
    assert "no_rhythm" not in statuses(vitals(ppg=pulse(0, 30, length_s=150)))
