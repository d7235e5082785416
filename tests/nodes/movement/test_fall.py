from dataclasses import replace

import numpy as np
import pytest

from bus.messages.records import Batch
from nodes.movement.fall import Fall
from storage.formats import open_recording
from tests.support.body import FLAT, UP, axes, holding, turning, with_lost_packets
from tests.support.graphs import rows_of, whole
from tests.support.parts import shared

STANDING, LYING, RISING = holding(UP, 10), holding(FLAT, 10), turning(FLAT, UP, 2)
FALLING = turning(UP, FLAT, 0.7, impact_g=4)
SIDEWAYS = (1, 0, 0)
OFF = holding(UP, 30) * np.nan
FELL = [("fell", "start"), ("fell", "end")]


def events(*parts, **settings):
    rows = rows_of([Fall(**settings)], [whole(*axes(*parts))], "events")
    return [(row["key"].partition("-")[0], row["state"]) for row in rows]


@pytest.mark.parametrize("mounting", ["learn", "+y", "limb"])
@pytest.mark.parametrize("lead_s", [10, 10.25, 10.5, 10.75])
@pytest.mark.parametrize("bounce_g", [0, 1.8])
def test_a_fall_from_standing_or_running(mounting, lead_s, bounce_g):
    parts = holding(UP, lead_s, bounce_g), FALLING, LYING, RISING, STANDING
    assert events(*parts, mounting=mounting) == [("fell", "start"), ("fell", "end")]


def test_writhing_before_lying_still_is_the_same_fall():
    writhing = holding(FLAT, 4, 0.5)
    assert events(STANDING, FALLING, writhing, LYING, writhing, LYING) == [("fell", "start")]


def test_lying_down_is_no_fall_even_straight_after_jumping():
    parts = STANDING, holding(UP, 6, 2.0), holding(UP, 1), turning(UP, FLAT, 2), LYING
    assert events(*parts, RISING, STANDING) == [("lay", "start"), ("lay", "end")]


@pytest.mark.parametrize(
    "parts",
    [
        [holding(UP, 10, 2.5)],
        [FALLING, holding(FLAT, 1.5), turning(FLAT, UP, 0.7, impact_g=4)] * 4,
        [LYING * np.nan],
    ],
    ids=["hopping", "burpees", "gap"],
)
def test_what_is_no_fall(parts):
    assert events(STANDING, *parts, STANDING) == []


def test_jumping_up_from_the_floor_is_no_fall():
    assert events(LYING, turning(FLAT, UP, 0.7, impact_g=4), STANDING, mounting="+y") == []


def test_burpees_and_then_standing_still_are_no_fall():
    burpee = [FALLING, holding(FLAT, 1.5), turning(FLAT, UP, 0.7, impact_g=4), holding(UP, 0.5)]
    assert events(STANDING, *burpee * 4, STANDING, STANDING) == []


def test_getting_up_into_a_run_is_no_second_fall():
    parts = STANDING, FALLING, LYING, RISING, holding(UP, 4, 1.8), STANDING, STANDING
    assert events(*parts) == FELL


def test_a_heavy_fall_counts_even_if_they_never_lie_calm():
    heavy = turning(UP, FLAT, 0.7, impact_g=7)
    assert events(STANDING, heavy, holding(FLAT, 40, 0.4)) == [("fell", "start")]


def test_a_soft_fall_needs_a_longer_stay_on_the_ground():
    soft = STANDING, turning(UP, FLAT, 0.6) * 0.5, holding(FLAT, 0.1) * 2
    assert events(*soft, LYING, RISING, STANDING) == FELL
    assert ("fell", "start") not in events(*soft, holding(FLAT, 5), RISING, STANDING)


@pytest.mark.parametrize("mounting", ["learn", "+y"])
@pytest.mark.parametrize("standing_s", [4, 30])
@pytest.mark.parametrize("lands", [UP, SIDEWAYS], ids=["as if upright", "otherwise"])
def test_a_fall_after_a_refit_is_no_getting_up(mounting, standing_s, lands):
    fall = turning(FLAT, lands, 0.7, impact_g=4), holding(lands, 60)
    found = events(STANDING, OFF, holding(FLAT, standing_s), *fall, mounting=mounting)
    assert found[-1] == ("fell", "start")
    assert mounting != "learn" or len(found) == 1


def test_a_fall_after_a_refit_that_left_no_gap():
    refit = turning(UP, FLAT, 3), holding(FLAT, 30)
    fall = turning(FLAT, UP, 0.7, impact_g=4), holding(UP, 60)
    found = events(STANDING, *refit, *fall, turning(UP, FLAT, 2), holding(FLAT, 10))
    assert found == [("lay", "start"), ("lay", "end"), *FELL]


def test_a_gap_does_not_get_anyone_up():
    fallen = STANDING, FALLING, LYING, OFF
    assert events(*fallen, holding(FLAT, 60)) == [("fell", "start")]
    assert events(*fallen, STANDING) == FELL
    assert events(*fallen, holding(FLAT, 20, 0.3)) == FELL  # refitted, and walking


@pytest.fixture(scope="module")
def acted():
    records = sorted(shared("data/umafall").glob("*.hea"))
    return {record.stem: Batch.join(list(open_recording(record).batches())) for record in records}


@pytest.mark.parametrize(("half", "lost"), [(0, 0), (1, 0), (0, 0.02), (1, 0.02)])
def test_real_falls_are_caught_in_either_half_of_the_people(acted, half, lost):
    people = sorted({name[:5] for name in acted})[half::2]
    fell = {"fall": [], "adl": []}
    for seed, (name, batch) in enumerate(acted.items()):
        if name[:5] in people:
            holed = replace(batch, blocks=tuple(with_lost_packets(batch.blocks, lost, seed)))
            rows = rows_of([Fall()], [holed], "events")
            fell[name.split("_")[1]].append(any(row["key"].startswith("fell") for row in rows))
    assert np.mean(fell["fall"]) >= 0.93
    assert np.mean(fell["adl"]) <= 0.01


def test_no_falls_on_real_treadmills():
    records = sorted(shared("data/troika").glob("*.hea")) + sorted(
        shared("data/bami1").glob("*.hea")
    )
    assert records
    for record in records:
        rows = rows_of([Fall()], open_recording(record).using(["acc"]).batches(), "events")
        assert not [row for row in rows if row["key"].startswith("fell")], record.name
