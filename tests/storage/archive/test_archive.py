import json
import shutil
import sqlite3
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

from bus.messages.records import NS, Batch, Block, Channel
from bus.plumbing.errors import InputError, NewerFormatError
from pipeline.batch.verify import verify
from pipeline.graph import GraphPlan
from storage.archive.reading.reader import Archive
from storage.archive.writing.target import check_target
from storage.archive.writing.writer import ArchiveWriter
from storage.recording import Recording
from tests.support.archives import journal_recording, make_archive
from tests.support.damage import run
from tests.support.killed_writer import kill_at_every_step

PPG = Channel("ppg", "ppg", 100.0, "mV", 0.5, 3.0)
WINDOWS = GraphPlan.of_nodes([{"type": "window"}])


def ramp(subject):
    return Recording.of_arrays(subject, {PPG: np.arange(5000) / 3}, NS)


def of_batches(*batches):
    return Recording("S", "test", (), 0, batches[-1].until_ns, True, lambda: iter(batches))


def read_back(archive, subject="S"):
    return Batch.join(list(archive.recording(subject).batches()))


def test_verify_mends_a_kill_at_every_step_of_writing_compacting_and_recovering(
    tmp_path, monkeypatch
):
    monkeypatch.setattr("os.fsync", lambda descriptor: None)  # a kill is no power cut
    kill_at_every_step(tmp_path)
    roots = [path for path in tmp_path.glob("*-*") if path.is_dir()]
    assert sum("write" in root.name for root in roots) > 50
    assert sum("recover" in root.name for root in roots) > 30
    for root in roots:
        for path in root.glob("*/**/*.parquet"):  # nothing half-written is ever in sight
            pq.read_metadata(path)
        assert verify(root).faults == [], root
        archive, confirmed = Archive(root), Path(f"{root}.confirmed")
        count = int(confirmed.read_text()) if confirmed.exists() else 0
        values = read_back(archive).blocks[0].values.tolist() if count else []
        assert values == list(range(400 * count)), root
        ends = archive.table("vitals")["window_end_s"].to_pylist()
        assert ends == list(range(30, 40 * count + 1, 10)), root
        assert archive.table("events")["text"].to_pylist() == ["0", "1", "2"][:count], root
        assert len(list(root.glob("*/**/*.parquet"))) == 5 + bool(count), root
        assert not list(root.glob("journal/*.sqlite")), root


@pytest.mark.parametrize("harm", ["cut", "flip", "delete"])
def test_a_damaged_file_is_named_and_the_rest_stays_readable(tmp_path, harm):
    root = make_archive(tmp_path / "a", [ramp("A"), ramp("B")], WINDOWS)
    (path,) = root.glob("signals/subject=A/*/*")
    good = path.read_bytes()
    if harm == "delete":
        path.unlink()
    else:
        path.write_bytes(good[:-40] if harm == "cut" else good[:900] + b"XX" + good[902:])
        archive = Archive(root)
        assert read_back(archive, "A").samples == 0
        assert archive.damaged == {path.as_posix()}
    for _ in range(2):
        (fault,) = verify(root).faults
        assert fault.startswith(path.relative_to(root).as_posix())
    assert duckdb.sql(f"SELECT count(*) FROM '{root}/signals/**/*.parquet'").fetchall() == [(5000,)]
    if harm == "cut":
        done = run("verify", root)
        assert (done.status, path.name in done.said) == (1, True)
    path.write_bytes(good)
    assert verify(root).faults == []


def test_compacting_does_not_give_damage_a_new_checksum(tmp_path):
    writer = ArchiveWriter(tmp_path)
    for _ in journal_recording(writer, Recording.of_arrays("S", {PPG: np.arange(60_000)})):
        writer.flush_signals("S")
    victim = sorted(tmp_path.glob("signals/*/*/*"))[1]
    victim.write_bytes(victim.read_bytes()[:100])
    writer.close()
    (fault,) = verify(tmp_path).faults
    assert victim.name in fault
    assert read_back(Archive(tmp_path)).samples == 36_000


def test_names_stay_text_and_inside_the_archive(tmp_path):
    names = ["../../up", "..", "007", "a=b", "Åse Ø.", "100%", "C:\\x", "ü" * 40]
    root = make_archive(tmp_path / "deep/a", [ramp(name) for name in names], WINDOWS)
    assert all(root in path.parents for path in tmp_path.rglob("*") if path.is_file())
    assert set(pd.read_parquet(root / "signals").subject) == set(names)
    assert set(pd.read_parquet(root / "vitals").subject) == set(names)
    found = duckdb.sql(f"SELECT DISTINCT subject FROM '{root}/signals/**/*.parquet'").fetchall()
    assert {name for (name,) in found} == set(names)
    assert verify(root).faults == []


def test_a_ledger_cannot_point_outside_the_archive(tmp_path):
    root = make_archive(tmp_path / "a", [ramp("A")], WINDOWS)
    (tmp_path / "precious").write_text("mine")
    ledger = json.loads((root / "ledger/all.json").read_text())
    ledger["files"]["../precious"] = {"sha256": "", "rows": 0, "bytes": 0}
    (root / "ledger/all.json").write_text(json.dumps(ledger))
    with pytest.raises(InputError, match="outside the archive"):
        verify(root)
    assert (tmp_path / "precious").read_text() == "mine"


def test_changes_of_scale_and_rate_and_a_clock_set_back_lose_nothing(tmp_path):
    rescaled, slower = (
        Channel("ppg", "ppg", 100.0, "mV", 2.0),
        Channel("ppg", "ppg", 50.0, "mV", 0.5, 3.0),
    )
    parts = [(PPG, 10), (slower, 20), (rescaled, 30), (slower, 15)]
    batches = [Batch(40 * NS, (Block.even(c, s * NS, np.full(100, s)),)) for c, s in parts]
    writer = ArchiveWriter(tmp_path)
    for _ in journal_recording(writer, of_batches(*batches)):
        writer.flush_signals("S")
    writer.close()
    blocks = Batch.join(list(Archive(tmp_path).recording("S", as_stored=True).batches())).blocks
    assert [
        (b.channel.name, b.channel.rate_hz, np.unique(b.physical).tolist()) for b in blocks
    ] == [
        ("ppg", 100, [8, 10.5]),
        ("ppg", 50, [13]),
        ("ppg_2", 100, [60]),
    ]
    assert all((np.diff(block.time_ns) > 0).all() for block in blocks)


def test_a_nodes_own_columns_and_tables_are_kept(tmp_path):
    writer = ArchiveWriter(tmp_path)
    for time_ns, extra in enumerate([{"mine": None}, {"mine": 3}, {"snr_db": "bad", "odd": {1}}]):
        row = {"subject": "S", "time": time_ns, **extra}
        writer.flush_results({"vitals": [row], "../signals": [row]}, {})
    writer.close()
    vitals = pd.read_parquet(tmp_path / "vitals")
    assert vitals.mine.fillna(0).tolist() == [0, 3, 0]
    assert vitals.snr_db.isna().all()
    assert vitals.odd[2] == "{1}"
    assert len(Archive(tmp_path).table("table_signals")) == 3


def test_a_lost_manifest_is_rebuilt_and_shares_can_be_copied_together(tmp_path):
    for share, subject in (("1of2", "A"), ("2of2", "B")):
        writer = ArchiveWriter(tmp_path / share, share)
        list(journal_recording(writer, ramp(subject)))
        writer.close()
        root = shutil.copytree(tmp_path / share, tmp_path / "all", dirs_exist_ok=True)
    assert verify(root).samples == {"A": 5000, "B": 5000}
    (root / "archive.json").write_text("{")
    with pytest.raises(InputError, match="verify"):
        Archive(root)
    assert verify(root).samples == {"A": 5000, "B": 5000}
    with pytest.raises(InputError, match="shared out differently"):
        check_target(root, "1of3", carry_on=True)


def test_newer_formats_are_refused_by_name(tmp_path):
    ArchiveWriter(tmp_path).release()
    journal = sqlite3.connect(tmp_path / "journal/all.sqlite")
    journal.execute("PRAGMA user_version = 9")
    journal.close()
    with pytest.raises(NewerFormatError, match=r"journal .* format version 9"):
        verify(tmp_path)
    (tmp_path / "archive.json").write_text('{"format_version": 7}')
    for use in (verify, Archive, lambda root: check_target(root, carry_on=True)):
        with pytest.raises(NewerFormatError, match=r"archive .* format version 7"):
            use(tmp_path)


def test_a_folder_with_other_files_is_no_target(tmp_path):
    check_target(tmp_path)
    (tmp_path / "notes.txt").touch()
    for target in (tmp_path, tmp_path / "notes.txt"):
        with pytest.raises(InputError, match="not an archive"):
            check_target(target, carry_on=True)


def growing(root):
    writer = ArchiveWriter(root)
    for _ in journal_recording(writer, Recording.of_arrays("S", {PPG: np.arange(120_000)})):
        writer.flush_all()
    return writer


def test_a_reader_goes_on_when_the_recorder_closes_under_it(tmp_path):
    writer = growing(tmp_path)
    archive = Archive(tmp_path)
    begun, unread = archive.recording("S").batches(), archive.recording("S")
    first = next(begun)
    writer.close()
    for batches in ([first, *begun], list(unread.batches())):
        assert Batch.join(batches).blocks[0].values.tolist() == list(range(120_000))
    assert not archive.damaged
