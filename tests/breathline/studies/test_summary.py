import csv
import io
import re
import shutil

import pandas as pd
import pytest

import breathline
from breathline.studies.summary import COLUMNS
from bus.messages.records import DEVICE, NS, SIMULATION, Event
from tests.support.damage import run
from tests.support.parts import ROOT
from tests.support.studies import RUNNING, Part, Trainee, write_day


def rows_of(*arguments, status=0):
    done = run("summary", *arguments, "--time-zone", "UTC")
    assert done.status == status, done.said
    return list(csv.DictReader(io.StringIO(done.out))), done.said


def numbers(row, *names):
    return [float(row[name]) if row[name] else None for name in names]


def alone(tmp_path, *trainees, settings=None):
    (people := tmp_path / "people.csv").write_text("subject,max_heart_rate_bpm\nA,200\n")
    (row,), _ = rows_of(write_day(tmp_path / "d", trainees, 0, settings), "--people", people)
    return row


def test_each_person_has_a_row_a_day_under_one_name(arguments):
    rows, said = rows_of(*arguments)
    assert [(r["archive"], r["date"], r["subject"], r["group"]) for r in rows] == [
        ("c", "2026-03-02", "Ben", "<b>Blue"),
        ("c", "2026-03-02", "Zoë", "Red"),
        ("b", "2026-03-03", "Cy", ""),
        ("b", "2026-03-03", "Zoë", "Red"),
        ("a", "2026-03-09", "Ben", "<b>Blue"),
        ("a", "2026-03-09", "Zoë", "Red"),
    ]
    assert "kept all the same: Cy." in said
    assert "no zones and no load: Cy." in said
    assert numbers(rows[2], "load", "load_share", "zone_3_s", "heart_rate_bpm") == [
        *[None] * 3,
        150,
    ]
    assert [rows[1][name] for name in ("weight_kg", "listed_load", "remark")] == [
        *("61.5", "heavy", "'=1+1")
    ]


def test_the_figures_are_those_worked_out_by_hand(arguments):
    (ben, zoe, *_), _ = rows_of(*arguments)
    # Five minutes from 90 % of 200 bpm, and three at 55 %. The first window ends at 8 s.
    assert numbers(zoe, *(f"zone_{n}_s" for n in range(6))) == [114, 180, 0, 0, 0, 300]
    assert numbers(zoe, "load", "load_share", "worn_s", "completeness") == [28, 0.99, 600, 1]
    assert numbers(zoe, "heart_rate_bpm", "peak_heart_rate_bpm", "resp_rate_bpm") == [
        185,
        185,
        46.25,
    ]
    assert numbers(zoe, "resting_heart_rate_bpm", "resting_rmssd_ms", "rest_s") == [58, 70, 100]
    assert numbers(zoe, "recovery_60_bpm", "recovery_120_bpm", "recovery_60_share") == [75, 75, 1]
    # The list's 180 bpm stands above the day's 150. Most of his hard effort has no rate.
    assert numbers(ben, "max_heart_rate_bpm", "load", "load_share") == [180, 31, 0.594]
    assert numbers(ben, "vigorous_s", "vigorous_share") == [700, 0.428]
    assert numbers(ben, "grave_alerts", "alerts") == [1, 2]


def test_without_a_list_the_day_gives_the_maximum_and_the_group(study, tmp_path):
    assert numbers(rows_of(study / "c")[0][0], "max_heart_rate_bpm") == [150]
    write_day(tmp_path / "d", [Trainee("A", [Part(40)])], settings={"groups": {"A": "Red"}})
    assert rows_of(tmp_path / "d")[0][0]["group"] == "Red"


@pytest.mark.parametrize(
    ("parts", "bpm"),
    [
        ([Part(100, 170.0, RUNNING), Part(150, 90.0)], None),
        ([Part(100, 170.0, RUNNING), Part(120, 90.0), Part(70, 72.0)], 72),
        ([Part(300, 150.0)], None),
        ([Part(100, 66.0), Part(60, 120.0, RUNNING), Part(200, 61.0)], 61),
        ([Part(200, 60.0, None)], None),
        ([Part(200, 60.0, None, "Seated rest")], 60),
        ([Part(200, 60.0, RUNNING, "rest")], None),
        ([Part(50, 60.0), Part(150, "low_snr")], None),
    ],
)
def test_a_resting_rate_needs_rest(tmp_path, parts, bpm):
    assert numbers(alone(tmp_path, Trainee("A", parts)), "resting_heart_rate_bpm") == [bpm]


def test_recovery_needs_an_effort_and_a_pause(tmp_path):
    parts = [
        *(Part(60, 100.0, 0.2, "walk"), Part(130, 70.0)),
        *(Part(60, 180.0, RUNNING, "run"), Part(130, 175.0, RUNNING)),
        *(Part(60, 180.0, RUNNING, "run"), Part(80, 150.0), Part(60, 170.0, RUNNING)),
        *(Part(60, "motion", RUNNING, "run"), Part(130, 150.0)),
    ]
    row = alone(tmp_path, Trainee("A", parts))
    assert numbers(row, *(f"recovery_60_{end}" for end in ("bpm", "efforts", "share"))) == [
        30,
        2,
        0.5,
    ]
    assert numbers(row, "recovery_120_bpm", "recovery_120_efforts") == [None, 1]


def test_a_sign_out_ends_no_effort_and_its_time_is_not_worn(tmp_path):
    events = [
        Event(0, DEVICE, "Simulated", SIMULATION, "on"),
        Event(0, "marker", "run", "m", "start"),
        Event(100 * NS, "roster", "Signed out", "pack", "out"),
        Event(100 * NS, "marker", "run", "m", "end"),
        Event(101 * NS, "roster", "Signed in", "pack", "in"),
    ]
    row = alone(tmp_path, Trainee("A", [Part(100, 180.0, RUNNING), Part(140, 90.0)], events=events))
    assert numbers(row, "recovery_60_bpm", "recovery_60_efforts", "worn_s") == [None, 0, 239]
    assert row["simulated"] == "True"


def test_what_is_unknown_is_empty_and_not_mild(tmp_path):
    parts = [Part(60, 120.0), Part(60, "too_fast")]
    row = alone(tmp_path, Trainee("A", parts), settings={"graph": {"node": [{"type": "window"}]}})
    found = numbers(row, "peak_heart_rate_bpm", "too_fast_s", "zone_5_s", "grave_alerts")
    assert found == [None, 60, 60, None]


def test_an_alert_that_was_found_afterwards_is_not_counted_as_one_that_sounded(tmp_path):
    events = [
        Event(at_s * NS, "found", "Found afterwards: Fell", "fall-20", state, severity="grave")
        for at_s, state in ((20, "start"), (30, "end"))
    ]
    day = write_day(tmp_path / "d", [Trainee("A", [Part(60)], events=events)])
    (row,), said = rows_of(day)
    assert numbers(row, "alerts", "grave_alerts", "alerts_found", "grave_alerts_found") == [
        0,
        0,
        1,
        1,
    ]
    assert "never sounded: A in d." in said
    run("report", day, write_day(tmp_path / "e", [], 1), "--out", page := tmp_path / "s.html")
    assert re.search(r"Grave alerts</dt><dd>0<small[^>]*> \+1 found after", page.read_text())


def test_two_spellings_in_one_archive_are_one_row_unless_worn_at_once(tmp_path):
    row = alone(tmp_path, Trainee("A", [Part(66, 110.0)]), Trainee("A ", [Part(66, 130.0)], 100))
    assert numbers(row, "worn_s", "load", "heart_rate_bpm") == [132, 3, 120]
    write_day(tmp_path / "both", [Trainee("A", [Part(60)]), Trainee("A ", [Part(60)], 30)])
    rows, said = rows_of(tmp_path / "both")
    assert ([row["subject"] for row in rows], "at once" in said) == (["A", "A (2)"], True)


def test_damage_and_a_day_that_is_there_twice_are_said(study, tmp_path):
    root = shutil.copytree(study / "c", tmp_path / "other" / "c")
    next(root.glob("events/*")).unlink()
    rows, said = rows_of(study / "c", root, status=1)
    found = [(row["archive"][-7:], row["incomplete"], row["grave_alerts"]) for row in rows[::2]]
    assert found == [(f"{study.name}/c"[-7:], "False", "1"), ("other/c", "True", "")]
    assert "hold the same recordings" in said


def test_archives_of_both_releases_are_one_study(tmp_path):
    days = [ROOT / "tests/fixtures/v1" / name for name in ("finished", "second-release")]
    (people := tmp_path / "people.csv").write_text("subject,age,pseudonym\nS01,30,P1\nS02,40,P2\n")
    rows, _ = rows_of(*days, "--people", people)
    assert [row["archive"] for row in rows if row["subject"] == "S01"] == [day.name for day in days]
    assert all(row["load"] and row["simulated"] == "True" for row in rows)
    assert all(50 < float(row["heart_rate_bpm"]) < 200 for row in rows)
    assert run("report", *days, "--people", people, "--out", tmp_path / "r.html").status == 0
    assert run("export", *days, "--table", "heart", "--out", tmp_path / "h.csv").status == 0
    assert set(pd.read_csv(tmp_path / "h.csv").archive) == {day.name for day in days}
    for day in days:
        flags = ("--people", people, "--pseudonyms", "--out", tmp_path / day.name)
        assert run("copy", day, *flags).status == 0
    copied, _ = rows_of(*(tmp_path / day.name for day in days), "--people", people)
    assert copied == [row | {"subject": row["subject"].replace("S0", "P")} for row in rows]


def test_python_and_parquet_have_the_same_rows(study, arguments, tmp_path):
    opened = breathline.open_study(arguments[:3], study / "people.csv", time_zone="UTC")
    assert (opened.archives, opened.subjects) == (["c", "b", "a"], ["Ben", "Cy", "Zoë"])
    for name in ("s.csv", "s.parquet"):
        run("summary", *arguments, "--time-zone", "UTC", "--out", tmp_path / name)
    table = opened.to_pandas("summary")
    pd.testing.assert_frame_equal(table, pd.read_parquet(tmp_path / "s.parquet"))
    saved = pd.read_csv(tmp_path / "s.csv")
    figures = list(saved.select_dtypes(["number", "bool"]))
    assert {"load", "weight_kg", "simulated"} < set(figures)
    pd.testing.assert_frame_equal(table[figures], saved[figures], check_dtype=False)


def test_bad_input_gets_one_message_and_nothing_is_overwritten(study, arguments, tmp_path):
    for flags, words in [
        (("--out", study / "people.csv"), "is the list of people"),
        (("--out", study / "a" / "s.csv"), "inside the archive"),
        (("--out", tmp_path / "s.xlsx"), "CSV or Parquet"),
        (("--subject", "Benn"), "did you mean 'Ben'"),
        (("--people", tmp_path / "absent.csv"), "no list of people"),
        ((tmp_path / "absent",), "absent"),
    ]:
        done = run("summary", *arguments, *flags)
        assert (done.status, words in done.said) == (2, True), done.said
    for given in (
        {"archives": []},
        {"archives": 7},
        {"archives": study / "a", "time_zone": "Mars"},
    ):
        with pytest.raises(breathline.InputError):
            breathline.open_study(**given)


def test_every_column_is_documented():
    page = (ROOT / "docs/reference/summary.md").read_text(encoding="utf-8")
    assert [name for name in COLUMNS if f"`{name}`" not in page] == []
