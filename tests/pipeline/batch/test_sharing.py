import os
import re
import signal
import subprocess
import sys
from dataclasses import replace

import pytest

from bus.messages.records import NS, Event
from pipeline.batch.verify import verify
from storage.archive.copying.workspace import remove_stale, workspace
from storage.archive.reading.reader import Archive
from tests.support.archives import everything_in
from tests.support.damage import all_samples, run
from tests.support.parts import ROOT
from tests.support.studies import PPG, Part, Trainee, write_day

LIST = "subject,group,pseudonym\nAnna,Red,P01\nMax,Red,P02\nCleo Dahl,Blue,P03\nDora,Blue,\n"


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """Cleo and Dora miss the day. Anna is "Ana" for a while, and "Anna " on another device."""
    folder = tmp_path_factory.mktemp("study")
    (folder / "people.csv").write_text(LIST)
    away = [
        Event(60 * NS, "roster", "Signed out", "pack", "out"),
    ]
    talk = [Part(40, marker="VO2 max test"), Part(260, marker="cleo_dahl and Dora are ill; Max ok")]
    trainees = [
        Trainee("Anna", [Part(60, 70.0)], events=away),
        Trainee("Ana", [Part(60, 80.0, marker="drill")], start_s=60),
        Trainee("Anna ", [Part(60, 90.0)], start_s=200.5, channel=replace(PPG, scale=2.0)),
        Trainee("Max", talk),
    ]
    write_day(folder / "day", trainees, settings={"groups": {"Anna": "Red", "Cleo Dahl": "Blue"}})
    return folder


def copy(study, out, *flags):
    flags = [study / flag if flag == "people.csv" else flag for flag in flags]
    return run("copy", study / "day", "--out", out, *flags)


def test_pseudonyms_cover_the_absent_and_each_text_is_listed(study, tmp_path):
    out = tmp_path / "copy"
    done = copy(study, out, "--people", "people.csv", "--pseudonyms", "--rename", "Ana=Anna")
    assert done.status == 0, done.said
    assert Archive(out).subjects == ["P01", "P02"]
    assert Archive(out).manifest.settings["groups"] == {"P01": "Red"}
    assert not re.findall(rb"anna|\bana\b|cleo|dahl|dora", everything_in(out))
    new = "P03 and (someone else) are ill; P02 ok"
    assert f'Changed: "cleo_dahl and Dora are ill; Max ok" is now "{new}"' in done.out
    assert 'Doubted: "VO2 max test" is kept, and may name Max' in done.out
    assert Archive(out).table("events", ["P02"])["text"].to_pylist() == ["VO2 max test", new]


def test_a_mistyped_name_is_merged_with_every_sample_and_result(study, tmp_path):
    out = tmp_path / "copy"
    done = copy(study, out, "--rename", "Ana=anna", "--rename", "Anna =Anna")
    assert "Merged into Anna" in done.said
    assert verify(out).faults == []
    was, now = Archive(study / "day"), Archive(out)
    assert now.subjects == ["Anna", "Max"]
    assert now.sample_counts("Anna") == {"ppg": 600, "ppg_2": 300}
    assert sorted(r[2:] for r in all_samples(out)) == sorted(r[2:] for r in all_samples(was.path))
    origin_ns = was.span("Anna")[0]
    assert now.span("Anna") == (origin_ns, was.span("Anna ")[1])
    heart = now.table("heart", ["Anna"])
    assert heart["heart_rate_bpm"].to_pylist() == [70.0] * 27 + [80.0] * 27 + [90.0] * 27
    seconds = [(time.value - origin_ns) / NS for time in heart["time"]]
    assert heart["window_end_s"].to_pylist() == seconds
    events = [(r["time_s"], r["text"]) for r in now.table("events", ["Anna"]).to_pylist()]
    changes = [(60, "Signed out"), (60, "Signed in"), (120, "Signed out"), (200.5, "Signed in")]
    assert sorted(events) == sorted([(60, "drill"), *changes])


def test_without_serves_a_day_that_the_person_missed(study, tmp_path):
    for name, flags in {"Cleo Dahl": (), "dora": ("--people", "people.csv"), "Dora": ()}.items():
        done = copy(study, out := tmp_path / f"{name}{len(flags)}", "--without", name, *flags)
        assert (done.status, "was not recorded here" in done.said) == (0, True)
        assert name.lower().encode()[:4] not in everything_in(out)
    done = copy(study, tmp_path / "all", "--without", "anna")
    assert Archive(tmp_path / "all").subjects == ["Ana", "Max"]
    assert "Like anna, but kept: Ana." in done.said


def test_the_list_of_the_absent_does_not_go_with_a_renamed_copy(study, tmp_path):
    copy(study, tmp_path / "c", "--rename", "Anna=P1", "--without", "Max")
    assert Archive(tmp_path / "c").manifest.settings["groups"] == {"P1": "Red"}
    assert b"cleo" not in everything_in(tmp_path / "c")


def test_one_persons_export_says_which_texts_may_name_another(tmp_path):
    trainees = [Trainee("Ann", [Part(10, marker="tripped over max")]), Trainee("Max", [Part(10)])]
    flags = "--subject", "Ann", "--table", "events", "--out", tmp_path / "ann.csv"
    done = run("export", write_day(tmp_path / "day", trainees), *flags)
    assert "may still name someone else, such as 'tripped over max'" in done.said


def test_each_flag_holds_for_the_spelling_that_it_names(tmp_path):
    starts_s = {"Ann": 0, "Ann ": 0, "Ann2": 100}
    trainees = [Trainee(n, [Part(10 * (at + 1))], s) for at, (n, s) in enumerate(starts_s.items())]
    write_day(tmp_path / "day", trainees)
    for number, (flags, samples) in enumerate(
        [
            (("--rename", "Ann=P1", "--rename", "Ann =P2"), {"Ann2": 150, "P1": 50, "P2": 100}),
            (("--rename", "Ann=P1"), {"Ann ": 100, "Ann2": 150, "P1": 50}),
            (("--without", "Ann", "--rename", "Ann =Ann"), {"Ann": 100, "Ann2": 150}),
            (("--without", "Ann", "--rename", "Ann2=Ann"), {"Ann": 150}),
            (("--without", "Eve", "--rename", "Ann2=Eve"), {"Ann": 50, "Ann ": 100}),
        ]
    ):
        done = copy(tmp_path, out := tmp_path / str(number), *flags)
        assert done.status == 0, done.said
        made = Archive(out)
        assert {name: made.sample_counts(name)["ppg"] for name in made.subjects} == samples


def test_the_order_of_files_does_not_betray_the_order_of_names(study, tmp_path):
    copy(study, tmp_path / "c", "--rename", "Ana=P2", "--rename", "Max=P1", "--without", "Anna")
    files = sorted(tmp_path.glob("c/signals/*/*/*"), key=lambda path: path.name)
    assert [path.parts[-3] for path in files] == ["subject=P1", "subject=P2"]


def test_a_stranger_is_named_and_kept(study, tmp_path):
    done = copy(study, tmp_path / "c", "--people", "people.csv", "--pseudonyms")
    assert "UNDER THEIR OWN NAME: Ana (a slip for Anna?)" in done.said
    assert Archive(tmp_path / "c").subjects == ["Ana", "P01", "P02"]


def test_what_would_break_the_promise_is_refused(study, tmp_path):
    (short := study / "short.csv").write_text(LIST.replace("P02", ""))
    for flags, words in [
        (("--pseudonyms",), "Add --people"),
        (("--people", "people.csv"), "Add --pseudonyms"),
        (("--people", short, "--pseudonyms"), "row 3, column 'pseudonym'"),
        (("--people", "people.csv", "--without", "Eve"), "no subject 'Eve'"),
        (("--without", "Maxx"), "did you mean 'Max'"),
        (("--rename", "Ana=Max"), "recorded at once for 60 s"),
        (("--reword", "Annie"), "OLD=NEW"),
    ]:
        done = copy(study, tmp_path / "c", *flags)
        assert (done.status, words in done.said) == (2, True), done.said
    assert not list(tmp_path.iterdir())


_STRUCK = """
import os, sys
from breathline.cli.app import main
from storage.archive.copying.rewrite import Rewrite
number = int(sys.argv.pop())
Rewrite._close = lambda *_: os.kill(os.getpid(), number)
main()
"""


@pytest.mark.skipif(os.name != "posix", reason="needs signals")
@pytest.mark.parametrize("name", ["SIGTERM", "SIGHUP", "SIGKILL"])
def test_an_ended_copy_leaves_nothing_for_long(study, tmp_path, name):
    arguments = ["copy", study / "day", "--out", tmp_path / "c", str(int(getattr(signal, name)))]
    done = subprocess.run(
        [sys.executable, "-c", _STRUCK, *arguments], cwd=ROOT, capture_output=True, text=True
    )
    if name == "SIGKILL":
        assert list(tmp_path.glob(".c.*.partial/copy/signals/subject=Max"))
        assert "Removed" in copy(study, tmp_path / "other", "--without", "Max").said
        assert list(tmp_path.iterdir()) == [tmp_path / "other"]
    else:
        assert (done.returncode, list(tmp_path.iterdir())) == (1, [])
        assert "The copy was stopped" in done.stderr


def test_only_the_folders_of_dead_copies_are_removed(tmp_path):
    dead, alive = 999_999_999, os.getppid()
    for name in (
        f".a.{dead}.partial/signals",
        f".b.{alive}.partial/signals",
        f".c.{dead}.partial/x",
    ):
        (tmp_path / name).mkdir(parents=True)
    with workspace(tmp_path, "busy") as busy:
        assert remove_stale(tmp_path) == [tmp_path / f".a.{dead}.partial"]
        assert busy.is_dir()
    assert len(list(tmp_path.iterdir())) == 2
