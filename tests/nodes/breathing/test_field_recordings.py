"""The field's accuracy targets, on real people. `benchmarks.accuracy` runs the sets whole."""

import pytest

from benchmarks.accuracy import field
from benchmarks.accuracy.records import headers
from tests.support.parts import shared


@pytest.mark.parametrize(
    ("name", "change", "most_error", "least_coverage"),
    [
        ("wesad", field.using("ppg", "acc"), 1.3, 0.65),
        ("sternum", field.using("acc"), 1.0, 0.7),
        ("capnobase", field.as_strap, 0.8, 0.6),
        ("bidmc", field.with_lost_packets("ppg"), 0.65, 0.88),
    ],
    ids=["wrist", "torso", "strap", "lost packets"],
)
def test_error_and_coverage(name, change, most_error, least_coverage):
    error, coverage = field.error_and_coverage(field.scored(shared("data"), name, change))
    assert error <= most_error
    assert coverage >= least_coverage


def test_runners_get_a_rate_that_is_not_their_steps():
    found = field.running(headers(shared("data"), "runners"), field.using("ecg"))
    assert found["coverage"] >= 0.65
    assert max(found["too_low"], found["on_step_alias"]) <= 0.03
    assert found["confirmed_coverage"] >= 0.85
    assert found["confirmed_mae"] <= 2.5


def test_a_treadmill_gets_a_rate_in_half_its_windows():
    answered, on_alias = field.treadmill(headers(shared("data"), "troika")[::2])
    assert answered >= 0.5
    assert on_alias <= 0.05
