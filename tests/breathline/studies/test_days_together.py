import re
import shutil
from html import unescape

import pandas as pd
import pytest

import breathline
from bus.messages.records import DEVICE, SIMULATION, Event
from tests.support.damage import run
from tests.support.studies import Part, Trainee, write_day


def report(folder, *arguments):
    done = run("report", *arguments, "--time-zone", "UTC", "--out", folder / "r.html")
    assert done.status == 0, done.said
    return (folder / "r.html").read_text(encoding="utf-8")


def text_of(markup):
    return " ".join(unescape(re.sub(r"<title>.*?</title>|<.*?>", " ", markup)).split())


def section(page, name):
    return re.search(f'<section id="{name}">(.*?)</section>', page)[1]


def lines(page, name):
    return [text_of(row) for row in re.findall(r"<tr.*?</tr>", section(page, name))]


def test_the_report_follows_people_groups_weeks_and_drills(arguments, tmp_path):
    page = report(tmp_path, *arguments)
    assert "<b>Blue" not in page
    assert lines(page, "alerts")[1:] == ["c 09:03:20 Ben Fell and is down 30 s Up again"]
    assert lines(page, "load") == [
        "Person Mon 2 Mar Tue 3 Mar Mon 9 Mar Week of 2 Mar Week of 9 Mar",
        "<b>Blue 31 – 26 31 26",
        "Ben 31 * – 26 31 * (1) 26 (1)",
        "Red 28 23 23 51 23",
        "Zoë 28 23 23 51 (2) 23 (1)",
        "No group – – – – –",
        "Cy – ? – ? (1) –",
    ]
    assert "Zoë 3 58 → 58 70 → 70 75 → 60 99% 0" in lines(page, "people")
    assert lines(page, "groups")[2].startswith("Red 1 23 175 175 43.8 58 70 65")
    drills = text_of(section(page, "drills"))
    assert "Shuttle run 3 days, 5 min" in drills
    assert "Median change −10 bpm , in 2 people" in drills
    assert "race" not in drills
    assert "kept all the same: Cy." in text_of(page)
    markers = pd.read_csv(tmp_path / "r-markers.csv").query("measure == 'heart_rate_bpm'")
    own = markers[markers.subject == "Zoë"][["archive", "group", "during_median"]]
    assert own.to_numpy().tolist() == [["c", "Red", 185], ["b", "Red", 175], ["a", "Red", 170]]


def test_a_recording_that_is_there_twice_counts_once(study, arguments, tmp_path):
    page = report(tmp_path, *arguments, shutil.copytree(study / "c", tmp_path / "c-copy"))
    assert "Zoë 28 23 23 51 (2) 23 (1)" in lines(page, "load")
    assert len(lines(page, "alerts")) == 2
    assert "counts once" in page


def test_invented_values_stay_out_of_a_real_study_and_are_labelled(arguments, tmp_path):
    told = Event(0, DEVICE, "Simulated", SIMULATION, "on")
    events = [told, Event(0, "alert", "Fell", "fall-0", "raised", severity="grave")]
    rehearsal = write_day(tmp_path / "d", [Trainee("Zoë", [Part(300, 190.0)], events=events)], 2)
    page = report(tmp_path, *arguments, rehearsal)
    assert len(lines(page, "alerts")) == 3 and "Grave alerts 2 Grave alerts" in text_of(page)
    assert "Zoë 28 23 23 51 (2) 23 (1)" in lines(page, "load")
    assert "left out of all but the grave alerts: Zoë in d." in page
    for table in ("vitals", "signals"):
        run("export", *arguments, rehearsal, "--table", table, "--out", tmp_path / f"{table}.csv")
        rows = pd.read_csv(tmp_path / f"{table}.csv")
        assert list(rows.simulated) == list(rows.archive == "d")


def test_a_study_of_nothing_or_without_maxima_still_has_a_report(study, tmp_path):
    empty = [write_day(tmp_path / name, []) for name in "xy"]
    assert "no samples or results in x, y." in report(tmp_path, *empty)
    brief = write_day(tmp_path / "z", [Trainee("Al", [Part(4)])], 30)
    assert "age or maximum" in section(report(tmp_path, study / "a", empty[0], brief), "load")


def test_the_list_gives_one_day_its_zones(study, tmp_path):
    assert 'id="zones"' not in report(tmp_path, study / "a")
    page = report(tmp_path, study / "a", "--people", study / "people.csv")
    assert lines(page, "zones")[2].startswith("Zoë 200 85%")


def test_one_person_can_be_given_their_own_days(arguments, tmp_path):
    page = report(tmp_path, *arguments, "--subject", "ben")
    run("export", *arguments, "--subject", "Ben", "--table", "events", "--out", tmp_path / "e.csv")
    texts = [(tmp_path / name).read_text(encoding="utf-8") for name in ("e.csv", "r-markers.csv")]
    assert all("Ben and (someone else) race (someone else)" in text for text in texts)
    assert not re.findall(r"Zoë|Dora|\bCy\b", "".join([page, *texts]))


@pytest.mark.parametrize("table", ["heart", "signals"])
def test_an_export_of_several_keeps_the_names(study, arguments, tmp_path, table):
    for name in ("t.csv", "t.parquet"):
        assert run("export", *arguments, "--table", table, "--out", tmp_path / name).status == 0
    for rows in (pd.read_csv(tmp_path / "t.csv"), pd.read_parquet(tmp_path / "t.parquet")):
        assert list(rows)[:3] == ["archive", "subject", "group"]
        counts = rows.groupby(["subject", "archive"]).size()
        assert counts["Zoë"].to_dict() == dict.fromkeys("abc", 297 if table == "heart" else 3000)
        assert set(rows.group[rows.subject == "Zoë"]) == {"Red"}
    run("export", study / "b", "--table", table, "--out", tmp_path / "one.csv")
    assert pd.read_csv(tmp_path / "one.csv").iloc[-1, 0] == "zoe\u0308 "


def test_formats_of_one_subject_get_a_file_a_day(arguments, tmp_path):
    run("export", *arguments, "--subject", "Ben", "--format", "edf", "--out", tmp_path)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a-Ben.edf", "c-Ben.edf"]


def test_python_has_the_tables_and_the_report(study, arguments, tmp_path):
    opened = breathline.open_study(arguments[:3], study / "people.csv", time_zone="UTC")
    opened.report(tmp_path / "api.html")
    assert (tmp_path / "api.html").read_text(encoding="utf-8") == report(tmp_path, *arguments)
    saved, markers = pd.read_csv(tmp_path / "r-markers.csv"), opened.to_pandas("markers")
    assert list(saved) == list(markers)
    pd.testing.assert_series_equal(saved.during_median, markers.during_median)
    assert opened.to_pandas("vitals").groupby("archive").size().to_dict() == {
        "a": 116,
        "b": 116,
        "c": 156,
    }
    assert opened.damage == []


def test_analyze_keeps_the_names_of_several_days(tmp_path):
    days = [
        write_day(tmp_path / n, [Trainee(s, [Part(40)])]) for n, s in (("x", "Al"), ("y", "Al "))
    ]
    assert run("analyze", *days, "--table", "heart", "--out", tmp_path / "h.csv").status == 0
    for rows in (pd.read_csv(tmp_path / "h.csv"), breathline.analyze(days).to_pandas("heart")):
        assert set(zip(rows.archive, rows.subject, strict=True)) == {("x", "Al"), ("y", "Al")}


def test_reprocess_takes_maxima_from_the_settings_and_the_list(study, tmp_path):
    (config := tmp_path / "day.toml").write_text(
        f"people = '{study / 'people.csv'}'\n[[graph.node]]\ntype = 'window'\n"
        "[[pack]]\nsubject = 'Ben'\nage = 20\n[[pack.device]]\nprofile = 'simulated'\n"
    )

    def maxima(out, *flags):
        done = run(
            "reprocess", study / "c", "--config", config, *flags, "--workers", 1, "--out", out
        )
        assert done.status == 0, done.said
        events = breathline.open_archive(out).to_pandas("events").query("key == 'max_heart_rate'")
        return list(zip(events.subject, events.value, strict=True))

    assert maxima(tmp_path / "own") == [("Ben", 194), ("Zoë", 200)]
    assert maxima(tmp_path / "listed", "--people", study / "people.csv")[0] == ("Ben", 180)
