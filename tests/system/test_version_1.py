"""What format version 1 stored, which every later release must open whole.

Each fixture but the capture holds the same 44 s of one simulated pack. They are never made again.
"""

import json
import shutil

import numpy as np
import pytest

from bus.messages.records import NS, Batch, join_blocks
from bus.plumbing.errors import InputError
from gateway.worn.capture_player import play_capture
from pipeline.batch.verify import verify
from pipeline.replay.choice import Choice, open_replay
from storage.archive.reading.reader import Archive
from storage.archive.reading.simulation import simulated_stretches
from storage.archive.writing.target import check_target
from storage.archive.writing.writer import ArchiveWriter
from storage.formats import ReadOptions
from storage.recording import Recording
from tests.support.archives import journal_recording
from tests.support.forked import breathline
from tests.support.parts import ROOT

COUNTS_AND_SUMS = {
    "ppg": (4400, 530571760),
    "ecg": (11000, 677805),
    "acc_x": (2200, 283012),
    "acc_y": (2200, 4485321),
    "acc_z": (2200, -200659),
    "spo2": (44, 4274),
    "temperature": (44, 161416),
    "battery": (5, 450),
}


@pytest.fixture
def stored(tmp_path):
    return shutil.copytree(ROOT / "tests/fixtures/v1", tmp_path / "v1")


def check_whole(root):
    assert verify(root).faults == []
    archive = Archive(root)
    batch = Batch.join(list(archive.recording("S01").batches()))
    assert {b.channel.name: (len(b), b.values.sum()) for b in batch.blocks} == COUNTS_AND_SUMS
    assert [event.text for event in batch.events] == ["rest", "hopping"]
    assert archive.table("vitals")["window_end_s"].to_pylist() == [30, 40]
    assert len(archive.table("heart")) == 19
    return archive


def test_a_finished_archive(stored):
    archive = check_whole(stored / "finished")
    assert archive.table("vitals")["resp_rate_bpm"].to_pylist() == [18.06, 17.99]
    assert len(archive.table("beats")) == 113


def test_its_simulated_pack_is_known_as_one_also_in_a_replay(stored):
    assert list(simulated_stretches(Archive(stored / "finished"))) == ["S01"]
    (played,) = open_replay([stored / "finished"], ReadOptions(), (), Choice([], "20", None, None))
    assert ("simulated", "on") in [(e.key, e.state) for e in next(played.batches()).events]


@pytest.mark.parametrize("killed", [False, True])
def test_a_finished_archive_is_resumed(stored, killed):
    root = stored / "finished"
    with pytest.raises(InputError, match="--resume"):
        check_target(root, carry_on=True)
    check_target(root, resume=True)
    before = Archive(root)
    ppg, start_ns = before.channels("S01")[0], before.span("S01")[1] + 60 * NS
    writer = ArchiveWriter(root)
    list(journal_recording(writer, Recording.of_arrays("S01", {ppg: np.ones(1000)}, start_ns)))
    if killed:
        writer.release()
    else:
        assert writer.close() == "finished"
    assert verify(root).faults == []
    after = Archive(root)
    batch = Batch.join(list(after.recording("S01").batches()))
    found = {b.channel.name: (len(b), b.values.sum()) for b in batch.blocks}
    assert found == {**COUNTS_AND_SUMS, "ppg": (5400, 530572760)}
    assert after.table("vitals")["resp_rate_bpm"].to_pylist()[:2] == [18.06, 17.99]
    assert after.manifest.created == before.manifest.created


def test_a_journal(stored):
    check_whole(stored / "interrupted")


def test_an_outbox_and_its_payloads(stored):
    pack = '[[pack]]\nsubject = "new"\n[[pack.device]]\nprofile = "simulated"\n'
    (stored / "run.toml").write_text(f'[gateway]\noutbox = "unsent"\n{pack}')
    flags = ("--duration", 1, "--speed", "max", "--no-console")
    breathline("run", stored / "run.toml", "--out", stored / "sent", *flags)
    # What is over six hours old gets an archive of its own.
    (root,) = (
        r for r in (stored / "sent", *stored.glob("*-backlog-*")) if "S01" in Archive(r).subjects
    )
    archive = Archive(root)
    assert archive.sample_counts("S01") == {name: n for name, (n, _) in COUNTS_AND_SUMS.items()}
    check_whole(root)


def test_a_capture():
    """Of four stand-in devices. The counts and sums are those of what they sent."""
    capture = ROOT / "tests/fixtures/v1/capture.jsonl"
    chest, arm, finger, stale = (
        {b.channel.name: (len(b), b.values.sum()) for b in join_blocks(played.blocks)}
        for played in play_capture(capture)[1]
    )
    assert (chest["ecg"], chest["acc_x"]) == ((803, 674520), (288, 93456))
    assert (arm["ppg"], arm["beat_interval"]) == ((320, 115360), (10, 5000))
    assert (finger["spo2"], stale) == ((12, 162), {})
    told = json.loads(breathline("decode", "--capture", capture).stdout)
    assert told["notes"] == ["hci0 can scan."]
    assert [device["connections"] for device in told["devices"]] == [1, 1, 1, 0]
    assert "The bond is stale" in next(iter(told["devices"][3]["errors"]))
