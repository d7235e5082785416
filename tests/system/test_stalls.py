"""A full disk, a stall, a computer that sleeps: monitoring goes on, or says that it does not."""

import os
import threading
import time
from urllib.error import HTTPError

import pytest

import breathline as api
from bus.messages.markers import Marker
from bus.plumbing.database import DiskError
from gateway.clocks import host_clock, pauses
from nodes.core import WindowCore
from nodes.kernels import store
from pipeline.graph import GraphPlan
from pipeline.recorder import graph_queue
from pipeline.recorder.events import stalls
from pipeline.recorder.intake import unwritten
from storage.archive.bookkeeping.journal import Journal
from storage.archive.reading.reader import Archive
from tests.support.chaos import check_against_simulator
from tests.support.console_client import ask, console_of
from tests.support.disks import small_disk
from tests.support.forked import breathline, command
from tests.support.parts import missing
from tests.support.processes import free_port, wait_for, write_settings
from tests.support.station import Shelf, events_of, on, recording, samples_of, until, worn_gateway

SINKING = """profile = "simulated"
schedule = [{activity = "rest", duration_s = 9000}]
incidents = [{kind = "desaturation", at_s = 400, duration_s = 9000}]"""


def test_on_a_full_disk_an_alert_is_raised_and_a_marker_keeps_its_moment(tmp_path):
    disk = tmp_path / "disk"
    with small_disk(disk) as (fill, free):
        settings = write_settings(disk / "a.toml", ["S"], device=SINKING)
        flags = "--out", disk / "day", "--speed", 60, "--port", 0
        with command(tmp_path / "run.log", "run", settings, *flags) as run:
            url = console_of(run)

            def status_once_full():
                fill(run.popen.pid)  # again and again, since the outbox frees its reserve
                return ask(url, "status")[1]

            wait_for(lambda: ask(url, "status")[1]["recorder"].get("subjects"), "the pack")
            wait_for(lambda: status_once_full()["alerts"], lambda: run.output)
            status = status_once_full()
            (alert,), recorder = status["alerts"], status["recorder"]
            assert (alert["text"][:8], alert["severity"]) == ("SpO2 low", "grave")
            assert recorder["state"] == "disk_full" and "in memory" in recorder["warnings"][0]
            assert "New samples wait in memory" in run.output
            saved_s = recorder["subjects"]["S"]["durable_s"]
            code, (marker,) = ask(url, "markers", {"text": "meanwhile"})
            assert code == 202 and saved_s < 400 < marker["time_s"]
            assert "waits in memory" in breathline("mark", "and this").stdout
            with pytest.raises(HTTPError, match="409") as refused:
                ask(url, "finish", {"confirm": True})
            refused.value.close()
            free(run.popen.pid)
            run.says("Recording resumes")
            run.stop()
        breathline("verify", disk / "day")
        archive, markers = Archive(disk / "day"), events_of(disk / "day", "marker")
        assert [m["time_s"] for m in markers if m["text"] == "meanwhile"] == [marker["time_s"]]
        assert "and this" in [m["text"] for m in markers]
        assert [a["state"] for a in events_of(disk / "day", "alert")] == ["raised"]
        start_ns, end_ns = archive.span("S")
        assert abs(archive.sample_counts("S")["ppg"] - (end_ns - start_ns) / 1e7) <= 1
        ends_s = archive.table("vitals")["window_end_s"].to_pylist()
        assert ends_s == list(range(30, (end_ns - start_ns) // 10**9 + 1, 10))


def test_a_gateway_that_is_killed_with_a_full_outbox_repeats_and_skips_nothing(tmp_path):
    settings = write_settings(tmp_path / "disk.toml", ["S01"], f"port = {free_port()}")
    record = "record", settings, "--out", tmp_path / "day", "--port", 0
    with small_disk(tmp_path / "disk-outbox") as (fill, free):
        if not os.path.ismount(tmp_path / "disk-outbox"):
            missing("this user may not mount a tmpfs")
        play = "gateway", settings, "--speed", 60, "--duration", 300
        with (
            command(tmp_path / "record.log", *record) as recorder,
            command(tmp_path / "gateway.log", *play) as gateway,
        ):
            url = console_of(recorder)

            def is_far_ahead_of_its_outbox():
                fill(None)
                pack = ask(url, "status")[1]["packs"].get("S01", {})
                return pack.get("outbox_messages", 0) > pack.get("untaken_messages", 0) + 3

            wait_for(lambda: ask(url, "status")[1]["packs"], "the pack")
            with (tmp_path / "disk-outbox/reserve").open("rb"):  # so that deleting it frees nothing
                wait_for(is_far_ahead_of_its_outbox, lambda: gateway.output)
            gateway.kill()
            free(None)
            gateway.command[gateway.command.index("--speed") + 1] = "max"
            gateway.start()
            gateway.ends()
            recorder.stop()
    assert check_against_simulator(Archive(tmp_path / "day"), ["S01"])["vitals"] == 28


class Stuck(WindowCore):
    moving = threading.Event()

    def __call__(self, frame):
        assert self.moving.wait(60)

    def measure(self, window):
        pass


async def test_each_kind_of_stall_raises_a_grave_alert_that_clears(tmp_path, monkeypatch):
    api.register_node("stuck", Stuck)
    monkeypatch.setattr(stalls, "_STALLED_S", 1.2)
    monkeypatch.setattr(stalls, "_CAUGHT_UP_S", 0.1)
    monkeypatch.setattr(stalls, "_CHECK_S", 0.1)
    monkeypatch.setattr("gateway.delivery.lane._SILENCE_S", 0.5)
    shelf, plan = Shelf(Ann=["A:1"]), GraphPlan.of_nodes([{"type": "window"}, {"type": "stuck"}])

    def refuse(*_):
        raise DiskError(tmp_path, "full")

    async def alert_until_mended(mend):
        count = len(on(heard, "Ann/alerts"))
        await until(lambda: on(heard, "Ann/alerts")[count:])
        asked_ns = host_clock.now_ns()
        (row,) = (await recorder.mark(Marker(text="meanwhile"))).rows
        assert abs(row["time"] - asked_ns) < 2e8
        mend()
        await until(lambda: on(heard, "Ann/alerts")[count + 1 :])
        raised, cleared = on(heard, "Ann/alerts")[count : count + 2]
        assert (raised["severity"], cleared["state"]) == ("grave", "cleared")
        return raised["text"]

    async with (
        recording(tmp_path, plan) as (recorder, client, heard),
        worn_gateway(tmp_path, client.address, shelf),
    ):
        with store.announced(), monkeypatch.context() as cramped:
            cramped.setattr(graph_queue, "_MAX_SAMPLES", 120)
            text = await alert_until_mended(Stuck.moving.set)
        assert text.startswith("Nobody is monitored: this first start compiles the analysis. Wait")
        with monkeypatch.context() as full:
            full.setattr(Journal, "append", refuse)
            full.setattr(unwritten, "MAX_BYTES", 2000)
            text = await alert_until_mended(full.undo)
        assert text.startswith("Nobody is monitored: the disk takes nothing")
    assert samples_of(tmp_path / "archive", "Ann")["ppg"].values.tolist() == shelf.sent


async def test_a_disk_that_hangs_holds_up_no_viewer(tmp_path, monkeypatch):
    monkeypatch.setattr(unwritten, "_PATIENCE_S", 0.2)
    shelf, answers, append = Shelf(Ann=["A:1"]), threading.Event(), Journal.append
    monkeypatch.setattr(Journal, "append", lambda *given: answers.wait(60) and append(*given))
    async with (
        recording(tmp_path) as (recorder, client, _),
        worn_gateway(tmp_path, client.address, shelf) as gateway,
    ):
        await until(lambda: "does not answer" in str(recorder.status["warnings"]))
        lane = gateway.sender.lanes["Ann"]
        await until(lambda: lane.taken > 5)
        assert lane.confirmed == recorder.status["subjects"]["Ann"]["samples"] == 0
        answers.set()
    assert samples_of(tmp_path / "archive", "Ann")["ppg"].values.tolist() == shelf.sent


async def test_a_gap_names_the_sleep_or_stall_that_caused_it(tmp_path, monkeypatch):
    monkeypatch.setattr(host_clock, "_origin_ns", host_clock._origin_ns)  # to put it back
    shelf = Shelf(Ann=["A:1"])

    async def flowing():
        count = len(shelf.sent)
        await until(lambda: len(shelf.sent) > count + 30)

    async with recording(tmp_path) as (_, client, _), worn_gateway(tmp_path, client.address, shelf):
        await flowing()
        host_clock._origin_ns += 60 * 10**9  # as in sleep, which `time.monotonic` does not count
        await flowing()
        time.sleep(2.2)
        await flowing()
    gaps = events_of(tmp_path / "archive", "gap")
    assert [gap["text"] for gap in gaps][:2] == [pauses.SLEPT, pauses.STOOD]
    assert gaps[0]["duration_s"] == pytest.approx(60, abs=2)
    assert events_of(tmp_path / "archive", "clock")[0]["text"] == f"Not monitored: {pauses.SLEPT}"
