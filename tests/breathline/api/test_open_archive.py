import math
import shutil
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest

import breathline
from tests.support.damage import Day


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    return Day(tmp_path_factory.mktemp("api") / "day", ["007", "12", "B"]).take(7).finish()


@pytest.fixture(scope="module")
def archive(root):
    return breathline.open_archive(root)


@pytest.mark.parametrize(
    "ten",
    [
        10,
        np.int32(10),
        np.uint8(10),
        np.float16(10),
        timedelta(seconds=10),
        np.timedelta64(10_000, "ms"),
    ],
)
def test_any_kind_of_number_bounds_a_signal(archive, ten):
    assert archive.signal("B", start_s=ten)["value"].to_pylist() == list(range(250, 1000))
    assert archive.signal("B", end_s=ten)["value"].to_pylist() == list(range(250))


@pytest.mark.parametrize("far", [math.inf, 1e300, 10**400])
def test_bounds_may_lie_beyond_the_recording(archive, far):
    assert len(archive.signal("B", "ppg", -far, far)) == 1000
    assert len(archive.signal("B", start_s=far)) == 0
    assert len(archive.signal("B", start_s=-far, end_s=-1)) == 0


def test_subjects_may_be_several_or_numbers(archive):
    for given in (["007", "B"], ("B", 7), np.array(["007", "B"]), pd.Series(["B", "007", "B"])):
        assert archive.table("vitals", given)["subject"].to_pylist() == ["007", "007", "B", "B"]
    assert set(archive.to_pandas("vitals", np.int64(12)).subject) == {"12"}
    assert archive.recording(12).subject == "12"


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda a: a.signal(["B", "12"]), "one name"),
        (lambda a: a.signal(13), "no subject '13'"),
        (lambda a: a.signal("B", ["ppg"]), "no channel"),
        (lambda a: a.signal("B", start_s="10"), "start_s is '10'"),
        (lambda a: a.signal("B", end_s=math.nan), "end_s is nan"),
        (lambda a: a.signal("B", start_s=np.array([1, 2])), "start_s"),
        (lambda a: a.table(["vitals"]), "one table"),
        (lambda a: a.table("vitals", ["B", None]), "one name"),
        (lambda a: a.channels(None), "one name"),
        (lambda a: breathline.open_archive(None), "archive's folder"),
    ],
)
def test_any_other_argument_is_an_input_error(archive, call, words):
    with pytest.raises(breathline.InputError, match=words):
        call(archive)


def test_damage_is_listed(root, tmp_path):
    next(shutil.copytree(root, tmp_path / "day").glob("vitals/*")).unlink()
    archive = breathline.open_archive(tmp_path / "day")
    assert len(archive.table()) == 0
    assert "is missing (6 rows)" in archive.damage[0]


def test_a_span_that_ends_before_it_starts_has_no_rows(archive):
    assert archive.signal("B", "ppg", 20, 10).num_rows == 0
