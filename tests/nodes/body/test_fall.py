import numpy as np
import pytest

from nodes.body.fall import Fall
from storage.formats import open_recording
from tests.support.body import FLAT, UP, axes, holding, turning
from tests.support.graphs import rows_of, whole
from tests.support.parts import shared

STANDING, LYING, RISING = holding(UP, 10), holding(FLAT, 10), turning(FLAT, UP, 2)
FALLING = turning(UP, FLAT, 0.7, impact_g=4)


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


def test_no_falls_on_real_treadmills():
    records = sorted(shared("data/troika").glob("*.hea")) + sorted(
        shared("data/bami1").glob("*.hea")
    )
    assert records
    for record in records:
        rows = rows_of([Fall()], open_recording(record).using(["acc"]).batches(), "events")
        assert not [row for row in rows if row["key"].startswith("fell")], record.name
