import csv
import io
import shutil
import threading
from dataclasses import replace

import numpy as np
import pytest

from bus.messages.records import NS, Batch, Event, Packet
from pipeline.batch.verify import verify
from storage.archive.bookkeeping.losses import FILE_LOST
from storage.archive.reading.reader import Archive
from storage.archive.reading.redaction import Redaction
from storage.archive.writing.writer import ArchiveWriter
from storage.recording import Recording
from tests.support.archives import contents, everything_in, journal_recording
from tests.support.damage import NODES, PPG, START_NS, Day, all_samples, run, samples
from tests.support.parts import ROOT

ANNA, BEN, BENEDIKT, LATE = "Anna Ø", "Ben", "Benedikt", "Cleo"
ADDRESS, PORT, OTHER = (
    "A0:9E:1A:12:34:56",
    "/dev/serial/by-id/usb-Nonin_501234",
    "C0:00:00:00:00:07",
)


@pytest.fixture(scope="module")
def day(tmp_path_factory):
    """Anna hands her strap to Ben. Cleo signs in with an oximeter, and is never heard."""
    root, strap = tmp_path_factory.mktemp("copy") / f"with {ANNA}", f"polar-h10 {ADDRESS}"
    worn = {ANNA: ADDRESS, BENEDIKT: OTHER}
    settings = {
        "graph": {"node": [*NODES, {"type": "movement", "mounting_of": {ANNA: "+y", BEN: "-x"}}]},
        "pack": [
            {"subject": name, "device": [{"profile": "polar-h10", "address": address}]}
            for name, address in worn.items()
        ],
    }
    ArchiveWriter(root, site="gym", settings={**settings, "site": f"{ANNA}'s gym"}).close()
    writer = ArchiveWriter(root, settings=settings)
    marker = Event(START_NS + NS, "marker", f"{ANNA.upper()} and ben race {BENEDIKT}", "m", "", 9.0)
    up = Event(START_NS, "link", f"{strap} is up", strap, "up")
    events = {
        ANNA: (up, Event(START_NS + 40 * NS, "roster", "Signed out", "pack", "out")),
        BEN: (up, Event(START_NS, "roster", f"Signed in with {strap}", "pack", "in")),
        BENEDIKT: (Event(START_NS, "link", "is up", f"polar-h10 {OTHER}", "up"),),
    }
    raw = b"\1" + bytes.fromhex(ADDRESS.replace(":", ""))[::-1]
    for name, own in events.items():
        recording = Recording.of_arrays(name, {PPG: np.arange(1000)}, START_NS)
        packets = (Packet(START_NS, strap, "2a23", raw, "odd"),) * (name != BENEDIKT)
        batch = replace(
            Batch.join(list(recording.batches())), events=(marker, *own), packets=packets
        )
        list(journal_recording(writer, replace(recording, batches=lambda batch=batch: [batch])))
    joined = {"subject": LATE, "time": START_NS, "kind": "roster", "key": "pack", "state": "in"}
    writer.journal.append(events=[{**joined, "text": f"Signed in with nonin-xpod {PORT}"}])
    writer.release()
    assert verify(root).faults == []
    return root


@pytest.mark.parametrize("flags", [("--without", ANNA), ("--rename", f"{ANNA}=P1")])
def test_no_byte_of_the_copy_has_the_name_or_the_address(day, tmp_path, flags):
    before, out = contents(day), tmp_path / "copy"
    assert run("copy", day, "--out", out, *flags, "--without", LATE).status == 0
    assert contents(day) == before
    assert [path.name for path in tmp_path.iterdir()] == ["copy"]
    raw = bytes.fromhex(ADDRESS.replace(":", ""))[::-1]
    traces = [raw.lower(), *(text.encode().lower() for text in ("Anna", ADDRESS, LATE, PORT))]
    was, left = everything_in(day), everything_in(out)
    assert [(trace in was, trace in left) for trace in traces] == [(True, False)] * len(traces)
    assert OTHER.lower().encode() in left
    assert verify(out).faults == []
    names = {BEN: BEN, BENEDIKT: BENEDIKT} | ({ANNA: "P1"} if "--rename" in flags else {})
    assert sorted(all_samples(out)) == sorted(
        (names[s], *r) for s, *r in all_samples(day) if s in names
    )
    for old, new in names.items():
        rows = [
            Archive(a).table("vitals", [s]).drop_columns("subject")
            for a, s in ((day, old), (out, new))
        ]
        assert len(rows[0]) == 2
        assert rows[0] == rows[1]
    texts = Archive(out).table("events", [BEN])["text"].to_pylist()
    assert f"{names.get(ANNA, '(someone else)')} and ben race {BENEDIKT}" in texts


def test_a_report_or_an_export_of_one_subject_names_nobody_else(day, tmp_path):
    assert run("report", day, "--subject", BENEDIKT, "--out", tmp_path / "r.html").status == 0
    for name, flags in {"e.csv": ("--table", "events"), "s.edf": (), "s.hea": ()}.items():
        assert (
            run("export", day, "--subject", BENEDIKT, *flags, "--out", tmp_path / name).status == 0
        )
    for name in ("r.html", "r-markers.csv", "e.csv", "s.edf", "s.mrk"):
        assert f"(someone else) race {BENEDIKT}".encode() in (tmp_path / name).read_bytes(), name
    left = everything_in(tmp_path).replace(BENEDIKT.lower().encode(), b"")
    assert not [
        t for t in ("Anna", " ben ", "Ben<", "Ben&", LATE, ADDRESS) if t.lower().encode() in left
    ]


def test_a_name_is_found_as_a_word_and_our_own_words_stay():
    redaction = Redaction({"S1": "P9", "Al": None, "Max": "P2", "Nora": "P3", "7": None}, ["S10"])
    text = "S1, S10, S1x; Alert for Al; max_s; Noras and nora's 7 laps"
    new = "P9, S10, P9x; Alert for (someone else); max_s; P3s and P3's 7 laps"
    assert redaction.text(text) == new
    assert (redaction.changes, redaction.doubts) == ({text: new}, {new: ["Max", "7"]})
    settings = {"graph": {"node": [{"type": "max", "mounting_of": {"Al": "+x", "S1": "-y"}}]}}
    assert redaction.settings(settings)["graph"]["node"] == [
        {"type": "max", "mounting_of": {"P9": "-y"}}
    ]


def test_a_growing_archive_is_copied_with_all_that_was_confirmed(tmp_path):
    day, stop = Day(tmp_path / "day", ["A"]).take(8).flush().take(2), threading.Event()

    def record():
        while not stop.is_set() and day.seq < 60:
            day.take(1).flush()
        day.finish()

    assert run("copy", day.root, "--out", tmp_path / "0").status == 0
    assert samples(tmp_path / "0") == list(range(1250))
    (recorder := threading.Thread(target=record)).start()
    try:
        for name in "12":
            confirmed = day.seq - 1
            assert run("copy", day.root, "--out", tmp_path / name).status == 0
            stop.set()  # the next copy races the merging of files
            found, verdict = samples(tmp_path / name), verify(tmp_path / name)
            assert found == list(range(max(len(found), 125 * confirmed)))
            assert (verdict.faults, verdict.losses) == ([], [])
    finally:
        stop.set()
        recorder.join()
    assert verify(day.root).faults == []


@pytest.mark.parametrize("name", ["finished", "interrupted"])
def test_archives_of_the_first_release_are_copied_whole_and_left_alone(tmp_path, name):
    root = shutil.copytree(ROOT / "tests/fixtures/v1" / name, tmp_path / "day")
    before = contents(root)
    assert (
        "P1: 22,093 samples" in run("copy", root, "--out", tmp_path / "c", "--rename", "S01=P1").out
    )
    assert contents(root) == before
    assert verify(tmp_path / "c").faults == []
    assert b"s01" not in everything_in(tmp_path / "c")


def test_a_copy_of_damage_has_a_gap_and_says_so(day, tmp_path):
    root = shutil.copytree(day, tmp_path / "day")
    next(root.glob(f"signals/subject={BEN}/*/*")).unlink()
    assert run("copy", root, "--out", tmp_path / "c").status == 1
    done = run("export", tmp_path / "c", "--table", "events", "--out", "-")
    (gap,) = (row for row in csv.DictReader(io.StringIO(done.out)) if row["kind"] == "gap")
    assert (gap["subject"], gap["text"], float(gap["duration_s"])) == (BEN, FILE_LOST, 40)
    assert "incomplete after earlier damage" in done.said
    assert run("copy", root, "--out", tmp_path / "d", "--without", BEN).status == 0


def test_bad_flags_get_one_message_and_no_folder(day, tmp_path):
    for flags, words in [
        (("--without", "Benn"), "did you mean 'Ben'"),
        (("--rename", "Ben"), "OLD=NEW"),
        (("--rename", "Ben="), "printable"),
        (("--rename", "Ben=benedikt"), "would both be"),
        (("--rename", "Ben=P", "--without", "Ben"), "named twice"),
        (("--out", day / "c"), "inside the archive"),
        (("--out", day.parent), "already exists"),
    ]:
        done = run("copy", day, "--out", tmp_path / "c", *flags)
        assert (done.status, words in done.said) == (2, True), done.said
    assert not list(tmp_path.iterdir())
