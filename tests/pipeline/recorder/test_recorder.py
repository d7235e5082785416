"""A recorder and a gateway in the test's own process, on the embedded broker."""

import asyncio
import contextlib
import json
import logging
import os
import stat
import sys
import threading
from types import SimpleNamespace

import numpy as np
import pytest

import breathline
from breathline.cli.output.log_thread import logging_in_thread
from bus.messages.records import NS, Batch, Block, Channel
from bus.messages.topics import Topics
from bus.mqtt.address import Address, BrokerSettings
from bus.mqtt.broker import broker_for
from bus.plumbing.tasks import background
from gateway.clocks import host_clock
from gateway.clocks.pace import Pace
from gateway.delivery.lane import Lane
from gateway.delivery.outbox import Outbox, Stream, Update
from gateway.delivery.sender import Sender
from gateway.packs.pack import PackPlan, PackState
from gateway.packs.schedule import Schedule
from gateway.service import Gateway
from gateway.simulator import SimulatedSource
from nodes.core import WindowCore
from pipeline.graph import GraphPlan
from pipeline.recorder.archive_choice import choose_archive
from pipeline.recorder.awake import keep_awake
from pipeline.recorder.events import silences
from pipeline.recorder.events.alerts import OpenAlerts
from pipeline.recorder.intake.admission import Intake
from pipeline.recorder.intake.share import Share
from pipeline.recorder.subject_graphs import WARM_UP_S, SubjectGraphs
from pipeline.recorder.watch import Watcher
from storage.archive.reading.reader import Archive
from storage.archive.writing.writer import ArchiveWriter
from tests.support.archives import make_archive
from tests.support.simulated import simulated, simulated_recording
from tests.support.station import ROOT, WINDOWS, gateway_for, on, recording, until


class Brittle(WindowCore):
    status_column = "resp_status"

    def __call__(self, frame):
        if frame.subject == "bad":
            raise ZeroDivisionError
        super().__call__(frame)

    def measure(self, window):
        window.row["resp_status"] = "ok"


class Broken(Watcher):
    def on_rows(self, subject, table, rows):
        raise RuntimeError


async def test_a_failing_node_or_viewer_costs_no_sample_and_no_other_subject(tmp_path):
    breathline.register_node("brittle", Brittle)
    plan = GraphPlan.of_nodes([{"type": "window"}, {"type": "brittle"}])
    async with recording(tmp_path, plan) as (recorder, client, heard):
        recorder.watchers.append(Broken())
        with gateway_for(tmp_path, client, ["bad", 'g"+/d']) as gateway:
            await gateway.run()
        await until(lambda: len(on(heard, "g%22%2B%2Fd/vitals")) == 2)
        await until(lambda: 'breathline_lag_seconds{subject="g\\"+/d"} 0.0' in recorder.metrics())
    archive = Archive(tmp_path / "archive")
    assert archive.sample_counts("bad") == archive.sample_counts('g"+/d')
    assert archive.table("vitals")["resp_status"].to_pylist() == ["error", "error", "ok", "ok"]
    assert on(heard, "g%22%2B%2Fd/vitals")[0]["window_end_s"] == 30
    assert on(heard, "bad/status")[-1]["link"] == "ended"


async def test_bad_messages_are_refused_and_the_recording_goes_on(tmp_path):
    bad = [
        ("S/samples", b""),
        ("S/samples", b"BLSM\x09" + bytes(40)),
        ("S/hello", b"[" * 5000),
        ("%00/hello", b"{}"),
        ("x" * 300 + "/samples", b"x"),
        ("markers", b'{"text": "far", "time": "9999-01-01T00:00:00Z"}'),
        ("markers", b'{"text": "x", "subject": "\\n"}'),
        ("markers", b"{broken"),
        ("markers", b"x" * 100_000),
        ("gateway/g/status", b"7"),
        ("gateway/g/status", b'{"gateway": "g", "online": true, "warnings": [7]}'),
        ("gateway/g/answers", b'{"id": 7}'),
        ("S/status", b'{"gateway": "g", "battery_pct": 1%s}' % (b"0" * 400)),
        ("S/status", b'{"gateway": "g", "devices": [{"profile": "p", "battery_pct": "full"}]}'),
        ("S/status", b'{"gateway": "g", "time": "0001-01-01T00:00:00+14:00"}'),
        ("markers", b'{"text": "long", "duration_s": 1e300}'),
        ("markers", b'{"text": "large", "value": 1%s}' % (b"0" * 400)),
        ("roster", b'{"action": "add", "subject": "S", "profile": "recording", "path": "x"}'),
    ]
    async with recording(tmp_path) as (recorder, client, heard):
        for topic, message in bad:
            client.publish(ROOT + topic, message)
        client.publish(ROOT + "markers", b"before anyone")
        with gateway_for(tmp_path, client, ["S"]) as gateway:
            await gateway.run()
        for _ in range(2):
            client.publish(ROOT + "markers", b'{"label": "<b>", "id": "m", "colour": "red"}')
        await until(
            lambda: len(on(heard, "marked")) == 3 and recorder.status["refused"] == len(bad)
        )
    archive = Archive(tmp_path / "archive")
    assert archive.subjects == ["S"]
    events = archive.table("events").to_pandas().set_index("text")
    assert (events.subject["before anyone"], events.time_s["<b>"]) == ("", 40)
    assert "far" not in events.index


async def test_a_silent_gateway_raises_one_alert_that_clears(tmp_path, monkeypatch):
    async with recording(tmp_path) as (_, client, heard):
        with gateway_for(tmp_path, client, ["S"], speed=5, duration_s=None) as gateway:
            async with background(gateway.run()):
                await until(lambda: on(heard, "S/events"))
        monkeypatch.setattr(silences, "_SILENT_S", 0.3)
        await until(lambda: on(heard, "S/alerts"))
        monkeypatch.setattr(silences, "_SILENT_S", 1.0)
        with gateway_for(tmp_path, client, ["S"], duration_s=600) as gateway:
            await gateway.run()
        await until(lambda: len(on(heard, "S/alerts")) >= 2)
    raised, cleared = on(heard, "S/alerts")[:2]
    assert (raised["state"], cleared["state"], raised["key"]) == (
        "raised",
        "cleared",
        cleared["key"],
    )


def test_a_late_restart_gives_the_rows_of_an_unbroken_run(tmp_path):
    done_s, plan = WARM_UP_S + 200, GraphPlan.of_method()
    signals = simulated_recording(
        simulated(2, incidents=[("desaturation", 100, done_s)]), done_s + 300
    )
    archive = Archive(make_archive(tmp_path, [signals], plan))
    graphs, subject = SubjectGraphs(plan), signals.subject
    for batch in archive.recording(subject, end_ns=signals.start_ns + done_s * NS).batches():
        cursor = graphs.push(subject, batch).cursor
    assert cursor["position_s"] == done_s
    rows = SubjectGraphs(plan).resume(archive, subject, cursor).rows
    for table in ("vitals", "heart"):
        unbroken = [r for r in archive.table(table).to_pylist() if r["window_end_s"] > done_s]
        assert len(rows[table]) == len(unbroken)
        for ours, theirs in zip(rows[table], unbroken, strict=True):
            assert {**theirs, **ours, "time": 0} == pytest.approx({**theirs, "time": 0}, abs=0.02)
    alerts = [r for r in archive.table("events").to_pylist() if r["kind"] == "alert"]
    assert [r["state"] for r in alerts] == ["raised", "cleared"]
    assert [r["key"] for r in rows["events"] if r["kind"] == "alert"] == [alerts[0]["key"]]


def test_without_out_an_interrupted_archive_is_carried_on(tmp_path):
    first = choose_archive(None, tmp_path, "gym", Share(), carry_on=True)
    writer = ArchiveWriter(first)
    assert choose_archive(None, tmp_path, "gym", Share(), carry_on=True) != first
    writer.release()
    assert choose_archive(None, tmp_path, "gym", Share(), carry_on=True) == first
    assert choose_archive(None, tmp_path, "gym", Share(), carry_on=False) != first
    ArchiveWriter(first).close()
    assert choose_archive(None, tmp_path, "gym", Share(), carry_on=True) != first


@pytest.mark.parametrize(("body", "works"), [("exec cat", True), ("exit 1", False)])
def test_keeping_awake_holds_an_inhibitor(tmp_path, monkeypatch, body, works):
    inhibitor = tmp_path / "systemd-inhibit"
    inhibitor.write_text(f'#!/bin/sh\necho "$@" >> {tmp_path}/asked\n{body}\n')
    inhibitor.chmod(stat.S_IRWXU)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    with keep_awake() as awake:
        assert awake == works
    assert "--what=sleep" in (tmp_path / "asked").read_text()


def test_sparse_samples_give_their_rows_a_few_at_a_time():
    readings = Block(Channel("spo2", "spo2", 0), np.arange(1, 12) * 18_000 * NS, np.ones(11))
    graphs = SubjectGraphs(WINDOWS)
    outcomes = [graphs.push("S", Batch(11 * 18_000 * NS, (readings,)))]
    while outcomes[-1].more:
        outcomes.append(graphs.go_on("S"))
    rows = [outcome.rows["vitals"] for outcome in outcomes]
    assert max(map(len, rows)) < 6000
    assert [row["window_end_s"] for part in rows for row in part] == [*range(30, 180_001, 10)]
    assert [o.cursor["position_s"] for o in outcomes] == [part[-1]["window_end_s"] for part in rows]


def test_a_recorder_that_was_not_listening_blames_no_gateway():
    link = {"gateway": "g", "outbox": "o", "stream": "", "seq": 1, "live": True}
    watch = silences.Silences(Intake("a", {"S": link}, {}, 0), OpenAlerts(), {})
    raised_s = [now_s for now_s in (1, *range(60, 90)) if watch.check(now_s, connected=True)]
    assert raised_s == [76]


@pytest.mark.parametrize("cleanly", [True, False])
@pytest.mark.parametrize("live", [True, False])
async def test_time_never_goes_back_however_a_gateway_was_stopped(
    tmp_path, monkeypatch, live, cleanly
):
    monkeypatch.setattr(host_clock, "_origin_ns", host_clock._origin_ns)  # to put it back
    ahead_ns = host_clock.now_ns() + 3600 * NS
    outbox, state = Outbox(tmp_path), PackState("old", 0, 1, ahead_ns, ahead_ns, ended=cleanly)
    outbox.commit([Update(Stream("S", "0" * 32, live, 0, 0, json.dumps(vars(state))), [], True)])
    outbox.close()
    starts_ns = []

    def open_sources(start_ns, from_ns):
        starts_ns.append(host_clock.now_ns() if live else start_ns)
        return [SimulatedSource(simulated(1), starts_ns[0])]

    plan = PackPlan("S", open_sources, live, fingerprint="old" if live else "changed")
    async with broker_for(BrokerSettings()) as address:
        gateway = Gateway("x", address, tmp_path, [plan], Schedule(Pace(), None, 1, False))
        with contextlib.closing(gateway):
            gateway.stop()
            await gateway.run(patience_s=0)
    assert 0 <= starts_ns[0] - ahead_ns < 60 * NS


def test_logging_does_not_wait_for_a_paused_terminal(monkeypatch):
    resumed, written = threading.Event(), []

    def write(text):
        assert resumed.wait(60)
        written.append(text)

    monkeypatch.setattr(sys, "stderr", SimpleNamespace(write=write, flush=lambda: None))
    with logging_in_thread():
        for number in range(2000):
            logging.getLogger("breathline").warning("%d", number)
        assert not written
        resumed.set()
    assert written[0] == "0\n"


async def test_a_write_is_counted_however_often_its_caller_is_cancelled(tmp_path):
    outbox, release = Outbox(tmp_path), threading.Event()
    commit = outbox.commit
    outbox.commit = lambda updates: release.wait(60) and commit(updates)
    sender = Sender(outbox, Address("127.0.0.1", 0), Topics("x"), "g")
    lane = sender.lanes["S"] = Lane.new("S", True)
    lane.add(Batch(NS), False)
    lane.end_step("{}")
    storing = asyncio.create_task(sender.store())
    for _ in range(3):
        await asyncio.sleep(0.01)
        storing.cancel()
    lane.add(Batch(2 * NS), False)
    lane.end_step("{}")
    release.set()
    await sender.finish()
    assert (lane.stored, len(outbox.read("S", 0, 9))) == (2, 2)
    outbox.close()
