"""Damage to stored data is named, costs only what it struck, and never doubles a sample."""

import errno
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import duckdb
import numpy as np
import pytest

from bus.messages.records import NS, Channel
from bus.plumbing.database import DiskError
from pipeline.batch.verify import verify
from pipeline.graph import GraphPlan
from storage.archive.bookkeeping import ledger
from storage.archive.bookkeeping.ledger_file import read_ledger
from storage.archive.bookkeeping.losses import EVENTS_LOST, FILE_LOST, JOURNAL_LOST
from storage.archive.layout.parquet import ROW_GROUP_ROWS
from storage.archive.mending.salvage import Salvage
from storage.archive.reading.reader import Archive
from storage.archive.writing.target import check_target
from storage.archive.writing.writer import ArchiveWriter
from storage.recording import Recording
from tests.support.archives import journal_recording, make_archive
from tests.support.damage import NODES, PPG, START_NS, Day, Originals, run, samples
from tests.support.forked import breathline

PER_S = 25  # samples of the PPG


def counting(*stretches_s):
    return [n for start, end in stretches_s for n in range(start * PER_S, end * PER_S)]


def gaps(root, subject="A"):
    rows = Archive(root, quiet=True).table("events", [subject]).to_pylist()
    return [(r["time_s"], r["duration_s"], r["text"]) for r in rows if r["kind"] == "gap"]


def check_each_once(root, end_s):
    """For us, and for programs that read whatever files they find."""
    assert verify(root).faults == []
    assert samples(root) == counting((0, end_s))
    for files, key in (("signals/*/*", "channel"), ("vitals", "0"), ("events", "key")):
        rows = f"SELECT subject, time, {key} FROM '{root}/{files}/*.parquet'"
        assert len(found := duckdb.sql(rows).fetchall()) == len(set(found)), files
    ends_s = Archive(root).table("vitals", ["A"])["window_end_s"].to_pylist()
    assert ends_s == list(range(30, end_s + 1, 10))


@pytest.fixture(scope="module")
def originals(tmp_path_factory):
    return Originals(tmp_path_factory.mktemp("originals"))


@pytest.fixture(scope="module")
def moments(tmp_path_factory):
    """One recording as it was after 40, 60 and 80 s, and once it had finished at 85 s."""
    folder = tmp_path_factory.mktemp("moments")
    day = Day(folder / "closed", ["A"]).take(4).flush().take(4)
    day.killed(folder / "early")
    day.flush().take(4).flush().killed(folder / "later")
    day.take(4).killed(folder / "latest")
    day.finish()
    return folder


def pieced(moments, root, rest, **parts):
    shutil.copytree(moments / rest, root)
    for name, moment in parts.items():
        shutil.rmtree(root / name, ignore_errors=True)
        if moment:
            shutil.copytree(moments / moment / name, root / name)
    return root


@pytest.mark.parametrize(
    ("rest", "parts", "end_s"),
    [
        ("later", {"journal": "early"}, 60),
        ("later", {"journal": "early", "ledger": "early"}, 60),
        ("early", {"signals": "later"}, 60),
        (
            "early",
            {"vitals": "later", "events": "later", "journal": "latest", "signals": "later"},
            80,
        ),
        ("closed", {"journal": "early"}, 85),
        ("closed", {"journal": "early", "ledger": "early"}, 85),
        ("later", {"journal": None, "ledger": None}, 60),
        ("closed", {"ledger": None}, 85),
    ],
)
def test_a_copy_made_folder_by_folder_holds_each_sample_once(moments, tmp_path, rest, parts, end_s):
    root = pieced(moments, tmp_path / "day", rest, **parts)
    assert len(found := samples(root)) == len(set(found))
    check_each_once(root, end_s)


def test_a_copy_without_the_wal_file_says_what_it_lacks(moments, tmp_path):
    root = pieced(moments, tmp_path / "day", "latest")
    (root / "journal/all.sqlite-wal").unlink()
    done = run("verify", root)
    assert "-wal file" in done.said
    assert "is sound" not in done.said
    check_each_once(root, 60)
    assert gaps(root) == [(60, None, JOURNAL_LOST)]
    assert JOURNAL_LOST in run("export", root, "--out", "-").said


def test_a_log_with_no_count_beside_it_is_judged_by_its_own_frames(tmp_path):
    """As the first release left it: here after several restarts, with old frames at its end."""
    day = Day(tmp_path / "day", ["A"])
    for moment in "abc":
        path = day.take(45).killed(tmp_path / moment) / "journal/all.sqlite"
        path.with_suffix(".count").unlink()
        with closing(Salvage(path)) as salvage:
            assert (salvage.damaged, salvage.cut_short) == (False, False)
    day.writer.release()
    data = (log := path.with_suffix(".sqlite-wal")).read_bytes()
    assert int.from_bytes(data[12:16]) > 0
    log.write_bytes(data[:9000] + bytes([data[9000] ^ 1]) + data[9001:])
    with closing(Salvage(path)) as salvage:
        assert salvage.cut_short


def test_the_files_alone_are_enough_to_rebuild_an_archive(moments, tmp_path):
    root = pieced(moments, tmp_path / "day", "closed", journal=None, ledger=None)
    (root / "archive.json").unlink()
    assert verify(root).samples == {"A": 85 * (PER_S + 1)}
    assert Archive(root).channels("A") == Archive(moments / "closed").channels("A")


def change_message(root, number, change):
    with closing(sqlite3.connect(root / "journal/all.sqlite")) as db, db:
        (data,) = db.execute("SELECT payload FROM messages WHERE id = ?", [number]).fetchone()
        db.execute("UPDATE messages SET payload = ? WHERE id = ?", [change(data), number])


@pytest.mark.parametrize(("number", "at"), [(7, 60), (7, 4), (16, -1)])
def test_a_flipped_bit_in_a_journal_message_costs_that_message(tmp_path, number, at):
    Day(tmp_path, ["A"]).take(16).writer.release()
    change_message(tmp_path, number, lambda d: d[:at] + bytes([d[at] ^ 2]) + d[at:][1:])
    done = run("verify", tmp_path)
    assert done.status == 0
    assert f"for 5.00 s: {JOURNAL_LOST}" in done.out
    assert samples(tmp_path) == counting((0, 5 * number - 5), (5 * number, 80))
    assert gaps(tmp_path) == [(5 * number - 5, 5, JOURNAL_LOST)]


def test_run_goes_on_past_a_flipped_bit(tmp_path):
    Day(root := tmp_path / "day", ["A"]).take(16).writer.release()
    change_message(root, 7, lambda data: data[:60] + bytes([data[60] ^ 2]) + data[61:])
    pack = '[[pack]]\nsubject = "B"\n[[pack.device]]\nprofile = "simulated"\n'
    (tmp_path / "run.toml").write_text(pack)
    flags = ("--out", root, "--duration", 2, "--speed", "max", "--no-console")
    assert "damaged message" in breathline("run", tmp_path / "run.toml", *flags).stderr
    assert samples(root) == counting((0, 30), (35, 80))
    assert len(samples(root, "B")) == 200


def test_a_damaged_page_of_the_journal_costs_only_its_messages(tmp_path):
    Day(tmp_path, ["A"]).take(40).writer.release()
    data = (path := tmp_path / "journal/all.sqlite").read_bytes()
    pages = [at for at in range(0, len(data), 4096) if b"BLSM" in data[at : at + 4096]]
    at = pages[len(pages) // 2]
    path.write_bytes(damaged := data[:at] + bytes(4096) + data[at + 4096 :])
    assert verify(tmp_path).faults == []
    ((start_s, length_s, cause),) = gaps(tmp_path)
    assert (length_s, cause) == (5 * data[at : at + 4096].count(b"BLSM"), JOURNAL_LOST)
    assert samples(tmp_path) == counting((0, int(start_s)), (int(start_s + length_s), 200))
    assert next(tmp_path.glob("damaged/journal/*/all.sqlite")).read_bytes() == damaged


def test_the_day_carries_on_without_its_journal_and_what_is_sent_again_counts_once(
    moments, tmp_path
):
    root = pieced(moments, tmp_path / "day", "latest", journal=None)
    check_target(root, carry_on=True)
    day = Day(root, ["A"])
    assert "was missing" in day.writer.mended[0]
    link = day.writer.journal.facts("links")["A"]
    assert (link["seq"], link["until_ns"]) == (0, START_NS + 60 * NS)
    day.take(19).finish()
    check_each_once(root, 100)
    assert gaps(root) == []


@pytest.mark.parametrize("how", ["flipped", "set aside", "missing"])
def test_commands_do_what_they_can_and_say_what_is_missing(originals, tmp_path, how):
    root = originals.copy("finished", tmp_path)
    (path,) = root.glob("signals/subject=A/channel=ppg/*")
    good = path.read_bytes()
    path.write_bytes(good[:300] + bytes([good[300] ^ 1]) + good[301:])
    if how == "set aside":
        assert run("verify", root).status == 1
    elif how == "missing":
        path.unlink()
    done = run("export", root, "--table", "signals", "--out", "-")
    assert (done.status, path.name in done.said) == (1, True)
    assert [done.out.count(f"\n{s},{c},") for s in "AB" for c in ("ppg", "temperature")] == [
        *(0, 95, 95 * PER_S, 95)
    ]
    assert run("export", root, "--table", "signals", "--subject", "B", "--out", "-").status == 0
    reprocess = (
        "reprocess",
        root,
        "--workers",
        1,
        "--method",
        "ar-peak",
        "--out",
        tmp_path / "new",
    )
    for _ in range(1 + (how == "missing")):
        assert run(*reprocess).status == 1
    assert gaps(tmp_path / "new") == [(0, 95, FILE_LOST)]
    for source in (root, tmp_path / "new"):
        assert run("report", source, "--out", tmp_path / "r.html").status == 0
        page = (tmp_path / "r.html").read_text(encoding="utf-8")
        assert "damaged or incomplete" in page
        assert "<dt>Signal complete</dt><dd>50%</dd>" in page
    path.write_bytes(good)
    assert run(*reprocess).status == 0
    assert (gaps(tmp_path / "new"), Archive(tmp_path / "new").manifest.losses) == ([], [])


@pytest.mark.parametrize("by", ["verify", "a recorder"])
def test_results_recovered_from_damaged_signals_say_so(moments, tmp_path, by):
    root = pieced(moments, tmp_path / "day", "latest")
    max(root.glob("signals/*/channel=temperature/*")).unlink()
    if by == "verify":
        assert run("verify", root).status == 1
    else:
        ArchiveWriter(root).release()
    assert FILE_LOST in run("export", root, "--table", "vitals", "--out", "-").said


def test_a_file_that_no_recovered_result_needed_can_be_restored(tmp_path):
    Day(tmp_path, ["A"]).take(2).flush().take(125).flush().take(2).writer.release()
    good = (path := min(tmp_path.glob("signals/*/channel=ppg/*"))).read_bytes()
    path.unlink()
    assert run("verify", tmp_path).status == 1
    path.write_bytes(good)
    assert "is sound" in run("verify", tmp_path).out


def test_interrupted_shares_of_the_first_release_are_not_called_damaged(tmp_path):
    for subject, share in (("A", "1of2"), ("B", "2of2")):
        writer = ArchiveWriter(tmp_path, share, settings={"graph": {"node": NODES}})
        list(journal_recording(writer, Recording.of_arrays(subject, {PPG: np.ones(50)}, START_NS)))
        writer.flush_all()
        writer.release()
    for path in (*tmp_path.glob("ledger/*"), *tmp_path.glob("journal/*.count")):
        path.unlink()  # it wrote neither while recording
    done = run("verify", tmp_path)
    assert ("is sound" in done.out, "damage" in done.said.replace(str(tmp_path), "")) == (
        True,
        False,
    )


def test_lost_events_are_still_known_two_copies_later(originals, tmp_path):
    root = originals.copy("finished", tmp_path)
    next(root.glob("events/*")).unlink()
    assert run("copy", root, "--out", tmp_path / "copy").status == 1
    again = make_archive(
        tmp_path / "again", [Archive(tmp_path / "copy").recording("A")], GraphPlan.of_nodes(NODES)
    )
    assert verify(again).losses == [EVENTS_LOST]


def test_a_long_ledger_is_not_written_at_every_flush(tmp_path, monkeypatch):
    monkeypatch.setattr(ledger, "_LONG_LIST", 4)
    monkeypatch.setattr(ledger, "_WAIT_A_FILE_S", 1000)
    day, seen_s = Day(tmp_path, ["Å"]), []
    for _ in range(3):
        day.take(1).writer.flush_signals("Å")
        day.writer.describe()
        seen_s.append(len(samples(tmp_path, "Å")) / PER_S)
        assert read_ledger(tmp_path, "all").sealed
    assert seen_s == [5, 10, 10]
    assert samples(day.finish(), "Å") == counting((0, 20))


def test_a_replay_of_damage_has_gaps_with_their_cause(originals, tmp_path):
    root, new = originals.copy("finished", tmp_path), tmp_path / "new"
    next(root.glob("signals/subject=A/channel=ppg/*")).write_bytes(b"damaged")
    next(root.glob("events/*")).unlink()
    flags = ("--out", new, "--start", 20, "--speed", "max", "--no-console")
    assert "channel=ppg" in breathline("replay", root, *flags, expect=1).stderr
    assert sorted(gaps(new), key=str) == [(0, 75, FILE_LOST), (0, None, EVENTS_LOST)]
    assert samples(new, "B") == counting((20, 95))
    assert "incomplete after damage" in run("verify", new).out


def test_a_flipped_bit_in_a_long_file_costs_one_row_group(tmp_path):
    values = np.random.default_rng(0).normal(size=3 * ROW_GROUP_ROWS)
    writer, channel = ArchiveWriter(tmp_path), Channel("ppg", "ppg", 1024.0)
    list(journal_recording(writer, Recording.of_arrays("A", {channel: values}, START_NS)))
    writer.close()
    data = (path := next(tmp_path.glob("signals/*/*/*"))).read_bytes()
    at = len(data) // 2
    path.write_bytes(data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :])
    for _ in ("in its place", "set aside"):
        assert samples(tmp_path) == [*values[:ROW_GROUP_ROWS], *values[2 * ROW_GROUP_ROWS :]]
        _, (gap,) = Archive(tmp_path).check_signals("A")
        assert ((gap.time_ns - START_NS) / NS, gap.duration_s) == pytest.approx((64, 64))
        assert verify(tmp_path).faults


def test_an_edited_scale_is_noticed_and_the_ledger_is_believed(originals, tmp_path):
    root = originals.copy("finished", tmp_path)
    sound = run("export", root, "--table", "signals", "--out", "-")
    text = (root / "archive.json").read_text()
    (root / "archive.json").write_text(text.replace('"scale": 0.01', '"scale": 0.03'))
    done = run("export", root, "--table", "signals", "--out", "-")
    assert (done.out, "archive.json is damaged" in done.said) == (sound.out, True)
    assert verify(root).faults == []
    assert (root / "archive.json").read_text() == text


def test_a_part_that_another_program_holds_open_is_not_read_twice(tmp_path, monkeypatch):
    day, unlink = Day(tmp_path, ["A"]).take(4).flush().take(4).flush(), Path.unlink
    held = min(tmp_path.glob("signals/*/channel=ppg/*"))

    def refusing(path, **options):
        if path == held:
            raise PermissionError(errno.EACCES, "in use")
        unlink(path, **options)

    monkeypatch.setattr(Path, "unlink", refusing)
    day.finish()
    assert (held.exists(), samples(tmp_path)) == (True, counting((0, 45)))
    check_each_once(tmp_path, 45)
    assert "space" not in str(DiskError(held, PermissionError(errno.EACCES, "in use")))
    assert "Free some space" in str(DiskError(held, OSError(errno.ENOSPC, "full")))


@pytest.mark.parametrize("seed", range(6))
def test_any_one_harmed_file_gives_the_sound_result_or_is_named(originals, tmp_path, seed):
    originals.check_commands(tmp_path, seed, ("finished", "killed"), both=False)


@pytest.mark.parametrize("seed", range(6))
def test_a_harmed_journal_loses_nothing_in_silence(originals, tmp_path, seed):
    originals.check_journal(tmp_path, seed)
