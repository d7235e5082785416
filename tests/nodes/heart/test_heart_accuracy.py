"""Bounds on real recordings, a little above today's figures."""

import numpy as np
import pytest

from benchmarks.accuracy.heart import (
    beat_score,
    errors_after_failure,
    errors_of,
    near_leaps,
    our_beats,
    our_rates,
)
from tests.support.parts import shared


def paths_of(name):
    return sorted(shared(f"data/{name}").glob("*.hea"))


def errors(name, use):
    return np.abs(errors_of(paths_of(name), lambda header: our_rates(header, use)))


@pytest.mark.parametrize(
    ("name", "use", "most_bpm"),
    [("troika", ("ppg", "acc"), 0.8), ("troika", (), 0.4), ("capnobase", ("ppg",), 0.3)],
)
def test_heart_rate(name, use, most_bpm):
    found = errors(name, use)
    assert np.nanmean(found) <= most_bpm
    assert np.isfinite(found).mean() >= 0.97


def test_heart_rate_on_bami_whose_reference_has_leaps():
    found = errors("bami1", ("ppg", "acc"))
    assert np.nanmean(found) <= 3.3
    assert np.nanmean(found[~near_leaps(paths_of("bami1"))]) <= 1.5
    assert np.isfinite(found).mean() >= 0.97


@pytest.mark.parametrize(("name", "most_wrong"), [("troika", 100), ("bami1", 400)])
def test_with_no_accelerometer_the_rate_is_seldom_that_of_the_steps(name, most_wrong):
    found = errors(name, ("ppg",))
    assert (found > 10).sum() <= most_wrong
    assert np.isfinite(found).mean() >= 0.97


@pytest.mark.parametrize("frozen", [False, True])
def test_nor_after_the_accelerometer_fails_in_mid_run(frozen):
    assert (np.abs(errors_after_failure(paths_of("troika"), 180, frozen)) > 10).sum() <= 2


@pytest.mark.parametrize(("record", "least"), [("100", 0.999), ("105", 0.997), ("118e06", 0.99)])
def test_beat_detection(record, least):
    header = shared(f"data/ecg/{record}.hea")
    assert beat_score(header, our_beats(header))[0] >= least
