"""Recordings through a real broker into an archive that others can open."""

import io
import json
import os
import signal
import subprocess

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pytest
import wfdb

from bus.messages.records import NS, Batch
from storage.archive.reading.reader import Archive
from tests.support.forked import breathline, command
from tests.support.parts import BREATHLINE, shared
from tests.support.processes import Process, free_port, mosquitto, write_settings
from tests.support.simulated import START_NS, simulated, simulated_recording

FAST = ("--speed", "max", "--no-console")
LENGTH_S = 240
SAMPLES = 125 * LENGTH_S + 1


@pytest.fixture(scope="module")
def records(tmp_path_factory):
    """Eight simulated trainees, as WFDB records of five channels."""
    folder, time_s = tmp_path_factory.mktemp("records"), np.arange(SAMPLES) / 125
    for seed in range(1, 9):
        batch = Batch.join(list(simulated_recording(simulated(seed), LENGTH_S + 1).batches()))
        blocks = [block for block in batch.blocks if block.channel.is_waveform]
        columns = [np.interp(time_s, (b.time_ns - START_NS) / NS, b.physical) for b in blocks]
        wfdb.wrsamp(
            f"trainee{seed}",
            125,
            [block.channel.unit or "NU" for block in blocks],
            [block.channel.name for block in blocks],
            np.column_stack(columns),
            fmt=["16"] * len(blocks),
            write_dir=str(folder),
        )
    return sorted(folder.glob("*.hea"))


@pytest.fixture(scope="module")
def replayed(records, tmp_path_factory):
    out = tmp_path_factory.mktemp("replay") / "archive"
    assert str(out) in breathline("replay", *records, "--out", out, *FAST).stdout
    return out


def results(table):
    return table.drop(columns="time").sort_values(["subject", "window_end_s"], ignore_index=True)


def check_complete(archive):
    signals = f"read_parquet('{archive}/signals/**/*.parquet', hive_partitioning = true)"
    counts = duckdb.sql(
        f"SELECT count(*), count(DISTINCT time) FROM {signals} GROUP BY subject, channel"
    ).fetchall()
    assert len(counts) >= 8 * 5
    assert set(counts) == {(SAMPLES, SAMPLES)}
    vitals = pd.read_parquet(archive / "vitals")
    assert (
        vitals.groupby("subject").window_end_s.apply(list).tolist()
        == [[*range(30, LENGTH_S + 1, 10)]] * 8
    )
    assert (vitals.resp_rate_bpm.notna() == (vitals.resp_status == "ok")).all()


def test_every_sample_is_archived_through_the_embedded_broker(replayed):
    check_complete(replayed)


def test_replaying_the_archive_through_mosquitto_gives_it_again(replayed, tmp_path):
    port, out = free_port(), tmp_path / "again"
    with mosquitto(tmp_path, port):
        breathline("replay", replayed, "--broker", f"mqtt://127.0.0.1:{port}", "--out", out, *FAST)
    check_complete(out)
    for table in ("vitals", "heart", "beats"):
        assert Archive(out).table(table) == Archive(replayed).table(table)


def test_analyze_gives_the_same_vitals(records, replayed):
    archived = results(pd.read_parquet(replayed / "vitals"))
    text = breathline("analyze", *records).stdout
    analysed = results(
        pd.read_csv(io.StringIO(text), dtype=archived.dtypes.drop("subject").to_dict())
    )
    pd.testing.assert_frame_equal(analysed, archived, check_dtype=False)


def test_physical_units_come_from_the_manifest_alone(records, replayed):
    stored = json.loads((replayed / "archive.json").read_text())["subjects"]["trainee1"]
    ppg = stored["channels"]["ppg"]
    chosen = [("subject", "==", "trainee1"), ("channel", "==", "ppg")]
    values = pd.read_parquet(replayed / "signals", filters=chosen).value
    record = wfdb.rdrecord(str(records[0].with_suffix("")), channel_names=["ppg"])
    np.testing.assert_allclose(
        values * ppg["scale"] + ppg["offset"], record.p_signal[:, 0], atol=1e-9
    )
    assert pl.read_parquet(replayed / "vitals").height == 8 * 22


def test_real_ppg_takes_little_space(tmp_path):
    records = sorted(shared("data/bidmc").glob("*.hea"))[:8]
    breathline("replay", *records, "--use", "ppg", "--out", tmp_path / "a", *FAST)
    size = sum(path.stat().st_size for path in tmp_path.glob("a/signals/*/channel=ppg/*"))
    assert 0 < size / (8 * 60_001) <= 1.6


def test_replay_takes_a_range_and_subjects(replayed, tmp_path):
    part = ("--subject", "trainee3", "--start", "1:00", "--end", "110")
    breathline("replay", replayed, *part, "--out", tmp_path / "part", *FAST)
    archive, origin_ns = Archive(tmp_path / "part"), Archive(replayed).span("trainee3")[0]
    assert archive.subjects == ["trainee3"]
    assert archive.span("trainee3") == (origin_ns + 60 * 10**9, origin_ns + 110 * 10**9)
    assert set(archive.sample_counts("trainee3").values()) == {50 * 125}


def test_an_archive_is_never_overwritten(replayed):
    before = {path: path.read_bytes() for path in replayed.rglob("*") if path.is_file()}
    assert "never overwritten" in breathline("demo", "--out", replayed, expect=2).stderr
    assert {path: path.read_bytes() for path in replayed.rglob("*") if path.is_file()} == before


def test_demo_shows_rates_takes_markers_and_finishes_on_ctrl_c(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))
    with command(tmp_path / "log", "demo", "--speed", 6, "--no-console", cwd=tmp_path) as demo:
        demo.says("S08")
        breathline("mark", "=sprint", "--start")
        breathline("mark", "=sprint", "--end", "--subject", "S02")
        assert "no subject 'S99'" in breathline("mark", "x", "--subject", "S99", expect=2).stderr
        demo.says("S08", times=2)
        output = demo.stop(signal.SIGINT)
    archive = Archive(tmp_path / output.split("Archive: ")[1].strip())
    assert archive.info["state"] == "finished"
    vitals = archive.table("vitals").to_pandas()
    assert (vitals[vitals.window_end_s == 30].resp_status == "ok").sum() == 8
    assert "motion" in set(vitals[vitals.subject == "S01"].resp_status)
    events = archive.table("events").to_pandas()
    sprint = events[events.text == "=sprint"]
    assert sprint.state.tolist().count("start") == 8
    assert sprint[sprint.state == "end"].subject.tolist() == ["S02"]
    assert sprint.key.nunique() == 1
    assert sprint.time_s.between(30, vitals.window_end_s.max() + 10).all()


def test_the_analysis_is_prepared_before_any_trainee_arrives(tmp_path):
    """With nowhere to keep it, which is said at once and spares the test the compiling."""
    settings = write_settings(tmp_path / "day.toml", broker=f"port = {free_port()}")
    arguments = [*BREATHLINE, "run", settings, "--out", tmp_path / "a", "--no-console"]
    nowhere = os.environ | {"NUMBA_CACHE_DIR": str(settings)}
    with Process(tmp_path / "log", arguments, env=nowhere) as running:
        running.says("The compiled analysis cannot be kept")
        running.stop()


def test_a_closed_pipe_does_not_spoil_the_archive(tmp_path):
    arguments = ["demo", "--packs", "1", "--duration", "30", "--out", tmp_path / "a", *FAST]
    with subprocess.Popen([*BREATHLINE, *arguments], stdout=subprocess.PIPE) as demo:
        demo.stdout.close()
    assert Archive(tmp_path / "a").info["state"] == "finished"
