"""The accuracy targets, on real people."""

from functools import cache

import numpy as np
import pytest

from benchmarks.accuracy import awake, field
from benchmarks.accuracy.field import windows_of
from benchmarks.accuracy.records import records
from benchmarks.accuracy.robustness import errors, treadmills, with_treadmill
from tests.support.parts import shared


@cache
def scored(name, use):
    """Error and confidence of every window that has a reference."""
    found = []
    for record in records(shared("data"), name):
        for window in windows_of(record.recording.using(use)):
            found += [(e, window.row["resp_confidence"]) for e in errors([window], record.marks)]
    return np.array(found, float).T


@pytest.mark.parametrize(("name", "limit"), [("bidmc", 0.6), ("capnobase", 0.3), ("marsh", 1.0)])
def test_error_coverage_and_confidence(name, limit):
    error, confidence = scored(name, ("ppg",))
    assert np.nanmean(error) <= limit
    assert np.isfinite(error).mean() >= 0.92
    assert error[confidence >= 0.9].mean() < 0.4 * error[confidence < 0.8].mean()


def test_awake_people_get_their_breathing_and_an_honest_confidence():
    windows = awake.scanner(shared("data"), field.using("ppg"))
    error, coverage = field.error_and_coverage(windows)
    assert error <= 0.7
    assert coverage >= 0.92
    assert sum(window.error_bpm > 4 for window in windows) <= 0.04 * coverage * len(windows)
    for count, said, true in awake.bands(windows):
        assert count < 100 or said == pytest.approx(true, abs=0.1)


def test_a_right_rate_is_not_mirrored():
    error, coverage = field.error_and_coverage(
        field.scored(shared("data"), "mirror", field.using("ppg"))
    )
    assert error <= 0.5
    assert coverage >= 0.5


@pytest.mark.parametrize("name", ["bidmc", "capnobase"])
def test_ecg_makes_no_set_worse(name):
    alone, both = scored(name, ("ppg",))[0], scored(name, ("ppg", "ecg"))[0]
    assert np.nanmean(both) <= np.nanmean(alone)
    assert np.isfinite(both).sum() >= np.isfinite(alone).sum()


@pytest.mark.parametrize("accelerometer", [False, True])
def test_a_runners_artifact_rarely_gives_a_wrong_rate(accelerometer):
    pairs = zip(records(shared("data"), "bidmc"), treadmills(shared("data")), strict=False)
    found = [
        errors(with_treadmill(r.signals["ppg"], runner, 2 ** (n % 4 - 1), accelerometer), r.marks)
        for n, (r, runner) in enumerate(pairs)
    ]
    assert len(error := np.concatenate(found)) > 100
    assert (error > 4).mean() <= 0.05
