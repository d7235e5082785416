"""Gateways and recorders as separate processes."""

import os
import time

import pandas as pd
import pytest

from storage.archive.reading.reader import Archive
from tests.support.chaos import check_against_simulator
from tests.support.disks import small_disk
from tests.support.forked import breathline, command
from tests.support.parts import missing
from tests.support.processes import free_port, mosquitto, wait_for, write_settings

PLAY = ("--speed", "max", "--duration", 40)


@pytest.fixture
def url(tmp_path):
    port = free_port()
    with mosquitto(tmp_path, port):
        yield f'url = "mqtt://127.0.0.1:{port}"'


def recorder(tmp_path, settings, *flags, out="archive", log="record.log"):
    return command(
        tmp_path / log, "record", settings, "--out", tmp_path / out, "--no-console", *flags
    )


def test_the_gateway_may_start_first_and_be_killed_before_anyone_listens(tmp_path):
    settings = write_settings(tmp_path / "a.toml", ["S01"], f"port = {free_port()}")
    with command(tmp_path / "gateway.log", "gateway", settings, *PLAY) as gateway:
        gateway.says("Waiting for a recorder")
        gateway.kill()
        gateway.start()
        with recorder(tmp_path, settings) as recording:
            gateway.ends()
            breathline("gateway", settings, *PLAY)  # it has nothing new for this archive
            recording.stop()
    assert check_against_simulator(Archive(tmp_path / "archive"), ["S01"])["vitals"] == 2
    assert (
        "finished" in breathline("record", settings, "--out", tmp_path / "archive", expect=2).stderr
    )
    breathline("run", settings, *PLAY, "--no-console", "--out", tmp_path / "next")
    assert check_against_simulator(Archive(tmp_path / "next"), ["S01"])["vitals"] == 2


def test_two_gateways_feed_one_recorder_but_not_one_subject(tmp_path, url):
    names = {side: [f"{side}{n}" for n in range(8)] for side in "AB"}
    soon = "[recorder]\nflush_s = 1"
    first, second = (write_settings(tmp_path / f"{s}.toml", names[s], url, soon) for s in "AB")
    rival = write_settings(tmp_path / "rival.toml", ["A3"], url)
    with recorder(tmp_path, first) as recording:
        with command(tmp_path / "a.log", "gateway", first, *PLAY) as gateway:
            breathline("gateway", second, *PLAY)
            gateway.ends()
        refused = breathline("gateway", rival, *PLAY, expect=2)
        assert "Two gateways claim subject 'A3'" in refused.stderr
        second_writer = breathline("record", first, "--out", tmp_path / "archive", expect=2)
        assert "already writing" in second_writer.stderr
        wait_for(lambda: list(tmp_path.glob("archive/vitals/*.parquet")), "a flush")
        assert len(pd.read_parquet(tmp_path / "archive/vitals"))  # while it grows
        assert "Two gateways claim subject 'A3'" in recording.stop()
    archive = Archive(tmp_path / "archive")
    assert archive.subjects == names["A"] + names["B"]
    assert len({archive.sample_counts(s)["ppg"] for s in archive.subjects}) == 1
    assert len(archive.table("vitals")) == 16 * 2


def test_shares_read_as_one_archive(tmp_path, url):
    subjects = [f"S{n:02d}" for n in range(1, 7)]
    settings = write_settings(tmp_path / "a.toml", subjects, url)
    with (
        recorder(tmp_path, settings, "--share", "1/2", "--duration", 40, log="1.log") as one,
        recorder(tmp_path, settings, "--share", "2/2", log="2.log") as two,
    ):
        breathline("gateway", settings, *PLAY)
        one.ends()
        two.kill()
    assert "Recovered" in breathline("verify", tmp_path / "archive").stdout
    archive = Archive(tmp_path / "archive")
    assert archive.info["writers"] == {"1of2": "finished", "2of2": "finished"}
    assert {path.name[:4] for path in archive.path.glob("signals/*/*/*")} == {"1of2", "2of2"}
    assert check_against_simulator(archive, subjects)["vitals"] == 6 * 2


def test_a_full_disk_loses_nothing_and_recording_resumes(tmp_path, url):
    extra = "[recorder]\nflush_s = 1\nlow_disk_gb = 1e9"
    settings = write_settings(tmp_path / "a.toml", ["S01", "S02"], url, extra)
    with (
        small_disk(tmp_path / "disk") as (fill, free),
        recorder(tmp_path, settings, out="disk/archive") as recording,
        command(tmp_path / "gateway.log", "gateway", settings, "--speed", 20) as gateway,
    ):
        recording.says("running low")
        wait_for(lambda: list(tmp_path.glob("disk/archive/heart/*")), "a flush")
        fill(recording.popen.pid)
        recording.says("wait in the gateway's outbox")
        time.sleep(1)
        free(recording.popen.pid)
        recording.says("Recording resumes")
        assert "Everything was sent and confirmed" in gateway.stop()
        recording.stop()
        breathline("verify", tmp_path / "disk/archive")
        assert check_against_simulator(Archive(tmp_path / "disk/archive"), ["S01", "S02"])["heart"]


def test_an_outbox_that_fills_its_disk_empties_itself_again(tmp_path, url):
    settings = write_settings(tmp_path / "disk.toml", ["S01", "S02"], url)
    with small_disk(tmp_path / "disk-outbox") as (fill, free):
        if not os.path.ismount(tmp_path / "disk-outbox"):
            missing("this user may not mount a tmpfs")
        play = "--speed", 150, "--duration", 900
        with command(tmp_path / "gateway.log", "gateway", settings, *play) as gateway:
            gateway.says("sends to")
            fill(None)
            gateway.says("wait in memory", times=2)  # its reserve makes room the first time
            with recorder(tmp_path, settings) as recording:
                gateway.says("can be written again", times=2)
                assert "Everything was sent and confirmed" in gateway.ends()
                recording.stop()
        free(None)
    assert check_against_simulator(Archive(tmp_path / "archive"), ["S01", "S02"])["heart"]
