"""One day on which people join, leave and hand packs on, and all that is then said of it."""

import csv
import re
import signal
from html import unescape
from types import SimpleNamespace
from urllib.error import HTTPError

import edfio
import pandas as pd
import pytest

from breathline import analyze, open_archive
from pipeline.replay.choice import Choice, open_replay
from storage.archive.reading.reader import Archive
from storage.formats import ReadOptions
from tests.support.console_client import ask, console_of, subjects_at
from tests.support.forked import breathline, command
from tests.support.processes import wait_for, write_settings

REST = 'schedule = [{activity = "rest", duration_s = 9000}]'
PACKS = f"""
[[pack]]
subject = "Ann"
mounting = "limb"
[[pack.device]]
profile = "simulated"
{REST}
incidents = [{{kind = "desaturation", at_s = 1, duration_s = 9000}}]
[[pack]]
subject = "Bo"
[[pack.device]]
profile = "simulated"
{REST}
"""


@pytest.fixture(scope="module")
def day(tmp_path_factory):
    """In a drill for everyone, Ann hands her pack to Cy while her SpO2 is low. She is back with
    another before it ends. Then Bo's pack moves to his arm, and the day is ended in the console."""
    folder = tmp_path_factory.mktemp("day")
    settings, out = write_settings(folder / "a.toml", extra=PACKS), folder / "day"
    with command(folder / "log", "run", settings, "--out", out, "--speed", 40, "--port", 0) as run:
        url = console_of(run)

        def goes_on(seconds, subject="Bo"):
            def saved_s():
                return subjects_at(url).get(subject, {}).get("durable_s", 0)

            before_s = saved_s()
            wait_for(lambda: saved_s() > before_s + seconds, lambda: run.output)

        def change(**fields):
            return ask(url, "roster", fields)[1]["done"]

        goes_on(1)
        ask(url, "markers", {"text": "drill", "state": "start"})
        wait_for(lambda: "SpO2" in str(ask(url, "status")[1]["alerts"]), "Ann's alert")
        handed = change(action="move", subject="Ann", to="Cy")
        goes_on(30, "Cy")
        change(action="add", subject="Ann", profile="simulated")
        goes_on(30, "Ann")
        ask(url, "markers", {"text": "drill", "state": "end"})
        change(action="set", subject="Bo", mounting="limb")
        with pytest.raises(HTTPError, match="400") as refused:
            ask(url, "finish", {"confirm": False})
        refused.value.close()
        goes_on(70)
        ask(url, "finish", {"confirm": True})
        saved = re.findall(r"^Ann .* 0:(\d+):(\d\d)\s*$", run.ends(), re.MULTILINE)[-1]
    with (folder / "day-report-markers.csv").open(encoding="utf-8") as file:
        rows = [row for row in csv.DictReader(file) if row["measure"] == "heart_rate_bpm"]
    html = (folder / "day-report.html").read_text(encoding="utf-8")
    return SimpleNamespace(
        archive=Archive(out),
        handed=handed,
        saved_s=60 * int(saved[0]) + int(saved[1]),
        markers=rows,
        text=re.sub(r"\s+", " ", unescape(re.sub("<[^>]*>", " ", html))),
    )


def events(archive, subject, kind):
    table = archive.table("events", [subject]).to_pandas()
    return table[table.kind == kind]


def test_an_alert_that_a_hand_on_closes_is_named_in_the_answer_and_leads_the_report(day):
    assert re.search(r"grave alert was still open.*SpO2 low.*Check on Ann", day.handed)
    top = day.text[: day.text.index("The group")]
    assert re.search(r"Ann simulated SpO2 low.*still open when they were signed out", top)
    assert re.search(r"Alerts \d+ \(\d+ grave\)", top)


def test_a_span_opens_for_who_joins_and_is_cut_short_for_who_leaves(day):
    drills = [row for row in day.markers if row["marker"].startswith("drill")]
    told = [(r["subject"], r["marker"], r["cut_short"], bool(r["recovery_60_s"])) for r in drills]
    assert [row[:3] for row in told] == [
        ("Ann", "drill", "True"),
        ("Ann", "drill", "False"),
        ("Bo", "drill", "False"),
        ("Cy", "drill", "False"),
    ]
    assert [row[3] for row in told[::2]] == [False, True]
    assert (drills[0]["after_windows"], drills[3]["start_s"]) == ("0", "0")
    assert "cut short" in day.text


def test_a_mounting_goes_with_the_pack_and_can_be_set_also_when_reprocessed(day, tmp_path):
    def postures(archive, subject):
        return archive.table("vitals", [subject])["posture"].to_pylist()

    assert set(postures(day.archive, "Cy")) == {None}
    ann, bo = postures(day.archive, "Ann"), postures(day.archive, "Bo")
    assert (ann[0], ann[-1], bo[0], bo[-1]) == (None, "upright", "upright", None)
    breathline("reprocess", day.archive.path, "--workers", 1, "--out", tmp_path / "again")
    again = Archive(tmp_path / "again")
    assert [postures(again, s) for s in ("Bo", "Cy")] == [bo, postures(day.archive, "Cy")]


def test_time_signed_out_is_not_saved(day):
    assert day.saved_s == pytest.approx(day.archive.sample_counts("Ann")["ppg"] / 100, abs=1.5)


def test_exports_say_what_is_simulated(day, tmp_path):
    assert {row["simulated"] for row in day.markers} == {"True"}
    for table in ("vitals", "signals"):
        flags = "--table", table, "--subject", "Cy", "--end", 40, "--out", tmp_path / f"{table}.csv"
        assert "simulated" in breathline("export", day.archive.path, *flags).stderr
        assert set(pd.read_csv(tmp_path / f"{table}.csv").simulated) == {True}
    breathline("export", day.archive.path, "--subject", "Cy", "--out", tmp_path / "cy.edf")
    assert any("SIMULATED" in note.text for note in edfio.read_edf(tmp_path / "cy.edf").annotations)


def test_python_says_what_is_simulated_and_follows_the_roster(day):
    archive = open_archive(day.archive.path)
    assert set(archive.to_pandas("heart").simulated) == {True}
    for subject, column in (("Ann", "window_end_s"), ("Cy", "posture")):
        again, live = analyze(archive.recording(subject)).table(), archive.table("vitals", subject)
        assert again[column].to_pylist() == live[column].to_pylist()


def test_a_replay_has_one_clock(day, tmp_path):
    late_s = (day.archive.span("Cy")[0] - day.archive.span("Bo")[0]) / 1e9
    flags = "--out", tmp_path / "again", "--end", round(late_s + 12), "--stay", "--port", 0
    with command(tmp_path / "log", "replay", day.archive.path, *flags) as replay:
        url = console_of(replay)

        def marked_at(position_s):
            ask(url, "replay", {"position_s": position_s, "paused": True})
            wait_for(lambda: ask(url, "status")[1]["replay"]["recorded_s"] > position_s - 1, "it")
            wait_for(lambda: len(subjects_at(url)) >= 2 + (position_s > late_s), "who is due")
            return {r["subject"]: r["time"] for r in ask(url, "markers", {"text": "here"})[1]}

        assert marked_at(8).keys() == subjects_at(url).keys() == {"Ann", "Bo"}
        later = marked_at(late_s + 10)
        assert later.keys() == {"Bo", "Cy"}
        assert abs(pd.Timestamp(later["Bo"]) - pd.Timestamp(later["Cy"])).total_seconds() < 0.01
        assert marked_at(4).keys() == {"Ann", "Bo"}  # looking back
        replay.stop()


def test_a_part_of_a_replay_names_who_had_not_come_yet(day, caplog):
    played = open_replay([day.archive.path], ReadOptions(), (), Choice([], None, None, 10))
    assert [recording.subject for recording in played] == ["Ann", "Bo"]
    assert "left out: Cy." in caplog.text


def test_killed_reprocessing_is_not_taken_for_results(day, tmp_path):
    out = tmp_path / "results"
    with command(
        tmp_path / "log", "reprocess", day.archive.path, "--workers", 1, "--out", out
    ) as job:
        wait_for((out / "archive.json").exists, "its start")
        job.stop(signal.SIGKILL, expect=-signal.SIGKILL)
    for words in (("export", out, "--out", "-"), ("report", out, "--out", tmp_path / "r.html")):
        done = breathline(*words, expect=2)
        assert "are unfinished" in done.stderr and not done.stdout
