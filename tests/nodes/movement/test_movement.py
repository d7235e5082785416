import numpy as np
import pytest

from nodes.movement.activity import Movement
from nodes.signals.windows import SlidingWindow
from storage.formats import open_recording
from tests.support.body import FLAT, UP, axes, holding, readings, with_lost_packets
from tests.support.graphs import rows_of, whole
from tests.support.parts import shared


def rows(*parts, **settings):
    return rows_of([SlidingWindow(window_s=10), Movement(**settings)], [whole(*axes(*parts))])


def postures(*parts, **settings):
    return [row["posture"] or row["posture_status"] for row in rows(*parts, **settings)]


@pytest.mark.parametrize("up", [(0, 1, 0), (0, 0, -1), (0.6, 0, 0.8)])
def test_posture_is_learned_from_standing_still_however_the_pack_sits(up):
    across = np.cross(up, (1, 1, 0)) / np.linalg.norm(np.cross(up, (1, 1, 0)))
    parts = holding(up, 10), holding((up + across) / 2**0.5, 10), holding(across, 10)
    assert postures(*parts) == ["upright", "leaning", "lying"]


def test_a_given_mounting_needs_no_standing_still():
    assert postures(holding(FLAT, 10), holding(UP, 10), mounting="+y") == ["lying", "upright"]
    assert postures(holding(UP, 10), mounting="limb") == ["no_signal"]
    assert postures(holding(UP, 10, 0.3), holding(UP, 10)) == ["uncalibrated", "upright"]


def test_a_pack_that_began_on_a_table_is_learned_again():
    found = postures(holding(FLAT, 10), holding(UP, 20, 0.3), holding(UP, 10), holding(FLAT, 10))
    assert found[2:] == ["uncalibrated", "upright", "lying"]


def test_the_mounting_is_learned_again_after_a_gap():
    off = holding(UP, 30) * np.nan
    assert postures(holding(UP, 10), off, holding(FLAT, 10), holding(UP, 10))[-2:] == [
        "upright",
        "lying",
    ]
    assert postures(holding(UP, 10), off, holding(UP, 10, 1.0))[-1] == "upright"


def test_a_runner_who_comes_back_in_range_lying_is_not_learned_as_upright():
    parts = holding(UP, 10), holding(UP, 20, 1.2), holding(UP, 30) * np.nan, holding(FLAT, 30)
    assert postures(*parts, holding(UP, 10))[-2:] == ["uncalibrated", "upright"]


@pytest.mark.parametrize("spm", [100, 170])
def test_lost_packets_cost_no_window(spm):
    blocks, length_s = axes(holding(UP, 10), holding(UP, 600, 0.8, spm / 60))
    batch = whole(with_lost_packets(blocks, 0.02, spm), length_s)
    found = rows_of([SlidingWindow(), Movement()], [batch])
    assert {(row["posture"], row["activity"]) for row in found} == {("upright", "vigorous")}
    assert [row["cadence_spm"] for row in found] == pytest.approx([spm] * len(found), abs=1)


def test_an_arm_that_bends_for_running_gives_no_more_postures():
    found = postures(
        holding(UP, 10), holding(UP, 20, 0.3), holding(FLAT, 20, 1.2), holding(FLAT, 10)
    )
    assert found[-2:] == ["uncalibrated"] * 2


@pytest.mark.parametrize(
    ("bounce_g", "spm", "level"),
    [(0.1, 84, "light"), (0.3, 113, "moderate"), (1.0, 187, "vigorous")],
)
def test_activity_and_cadence(bounce_g, spm, level):
    (row,) = rows(holding(UP, 10, bounce_g, spm / 60))
    assert row["activity_g"] == pytest.approx(bounce_g / 2**0.5, abs=0.01)
    assert row["activity"] == level
    assert row["cadence_spm"] == pytest.approx(spm, abs=0.3)


@pytest.mark.parametrize(
    ("bounce_g", "spm", "expected"),
    [(0.12, 74, 74), (1.0, 80, None), (1.0, 125, 125), (1.2, 228, 228)],
)
def test_a_stroll_or_a_hop_is_not_taken_for_a_stride(bounce_g, spm, expected):
    phase = 2 * np.pi * spm / 60 * np.arange(1500) / 50
    moving = holding(UP, 30) * (1 + bounce_g * (np.sin(phase) + 0.4 * np.sin(2 * phase + 1)))
    assert rows(moving)[-1]["cadence_spm"] == pytest.approx(expected, abs=0.5)


def test_cadence_follows_a_start_a_stop_and_a_gap_within_one_hop():
    run, stand, lost = holding(UP, 10, 1.0, 170 / 60), holding(UP, 30), holding(UP, 10) * np.nan
    fidget = holding(UP, 10) + np.random.default_rng(1).normal(0, 0.1, (3, 500))
    blocks, length_s = axes(stand, run, run, fidget, lost, run)
    found = rows_of([SlidingWindow(), Movement()], [whole(blocks, length_s)])
    expected = [None, 170, 170, None, None, 170]
    assert [row["cadence_spm"] for row in found] == pytest.approx(expected, abs=1)


@pytest.mark.parametrize("window_s", [1, 2.9, 3, 4.5])
def test_a_window_of_a_few_steps_gives_their_rate_or_none(window_s):
    blocks, length_s = axes(holding(UP, 10, 1.0, 170 / 60))
    found = rows_of([SlidingWindow(window_s=window_s), Movement()], [whole(blocks, length_s)])
    assert found[0]["cadence_spm"] in (None, pytest.approx(170, abs=5))


def test_irregular_movement_has_no_cadence():
    shaking = holding(UP, 600) + np.random.default_rng(1).normal(0, 0.5, (3, 30_000))
    assert {row["cadence_status"] for row in rows(shaking)} == {"no_rhythm"}


def test_reasons():
    found = rows(holding(UP, 10), holding(UP, 10) * np.nan, holding(UP, 10) * 9.81)
    assert [row["posture_status"] for row in found] == ["ok", "gap", "no_signal"]
    assert found[1]["activity_g"] is None
    (row,) = rows_of([SlidingWindow(), Movement()], [whole([readings("spo2", [0], 97)], 30)])
    assert (row["posture_status"], row["cadence_status"]) == ("no_signal", "no_signal")


@pytest.mark.parametrize(
    ("record", "from_s", "to_s", "lowest", "highest"),
    [
        ("troika/troika01", 60, 260, 150, 185),  # running
        ("bami1/bami1s17", 90, 180, 90, 125),  # walking, with heel strikes at twice the rate
    ],
)
def test_cadence_on_real_wrists_is_in_the_right_octave(record, from_s, to_s, lowest, highest):
    recording = open_recording(shared(f"data/{record}.hea")).using(["acc"])
    found = rows_of([SlidingWindow(), Movement()], recording.batches())
    found = [row["cadence_spm"] for row in found if from_s <= row["window_end_s"] <= to_s]
    answers = [spm for spm in found if spm]
    assert len(answers) >= 0.8 * len(found)
    assert lowest < min(answers) <= max(answers) < highest


def test_cadence_agrees_with_a_shirts_own():
    """Where that is steady. It lags by about two seconds."""
    errors = []
    for header in shared("data/harlab").glob("*.hea"):
        time_s, spm = np.loadtxt(header.with_suffix(".cadence.csv"), delimiter=",", skiprows=1).T
        batches = open_recording(header).using(["acc"]).batches()
        for row in rows_of([SlidingWindow(), Movement()], batches):
            own = spm[(time_s > row["window_end_s"] - 8) & (time_s <= row["window_end_s"] + 2)]
            if len(own) and np.ptp(own) < 15 and own.mean() > 60:
                errors.append(abs((row["cadence_spm"] or np.nan) - own.mean()))
    assert np.isfinite(errors).mean() > 0.985
    assert np.nanmean(errors) < 1.35
