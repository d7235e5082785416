"""Kills gateway, broker and recorder at random, and compares the archive with the truth."""

import contextlib
import random
import time
from collections import Counter

import numpy as np
import psutil

from bus.records import NS, Batch
from gateway.simulator import SimulatedSettings, SimulatedSource
from pipeline.graph import GraphPlan
from storage.archive.reader import Archive
from storage.archive.schema import rows_to_table
from tests.support.parts import breathline
from tests.support.processes import Relay, command, free_port, mosquitto, wait_for, write_settings

SUBJECTS = [f"S{number:02d}" for number in range(1, 9)]
_READY = {"recorder": "Recording to", "gateway": "sends to"}


def run_chaos(folder, embedded, kills, seed, speed=4):
    """Returns the archive, and how often each part was killed."""
    rng, port, blows = random.Random(seed), free_port(), Counter()
    with contextlib.ExitStack() as stack:
        relay = stack.enter_context(contextlib.closing(Relay(port)))
        url = f'url = "mqtt://127.0.0.1:{relay.port}"'
        sending = write_settings(folder / "gateway.toml", SUBJECTS, url)
        recording = write_settings(
            folder / "record.toml",
            (),
            f"port = {port}" if embedded else url,
            "[recorder]\nflush_s = 2",
        )
        archive = folder / "archive"
        parts = {
            "gateway": command(folder / "gateway.log", "gateway", sending, "--speed", speed),
            "recorder": command(
                folder / "record.log", "record", recording, "--out", archive, "--no-console"
            ),
        }
        if not embedded:
            parts["broker"] = mosquitto(folder, port)
        for part in parts.values():
            stack.enter_context(part)
        gateway, recorder = parts["gateway"], parts["recorder"]
        recorder.says(_READY["recorder"])
        turns = []
        while blows.total() - blows["cut"] < kills:
            turns = turns or rng.sample(["gateway", "recorder", "broker", "cut"], 4)
            name = turns.pop()
            # Most blows fall on a system at work; the rest on one that is starting or recovering.
            if rng.random() < 0.7:
                for waiting_for, text in _READY.items():
                    parts[waiting_for].says(text)
            time.sleep(rng.uniform(0.0, 2.0))
            if name == "cut":
                relay.cut()
            elif name in parts:
                assert parts[name].popen.poll() is None, parts[name].output
                parts[name].kill()
                parts[name].start()
            else:
                wait_for(lambda: _kill_embedded(recorder), "the embedded broker")
            blows[name] += 1
        recorder.says(_READY["recorder"])
        gateway.says(_READY["gateway"])
        assert gateway.stop().endswith("Everything was sent and confirmed.\n"), gateway.output
        recorder.stop()
    breathline("verify", archive)
    return Archive(archive), blows


def _kill_embedded(recorder):
    for child in psutil.Process(recorder.popen.pid).children():
        with contextlib.suppress(psutil.Error):
            if "broker_process" in " ".join(child.cmdline()):
                child.kill()
                return True
    return False


def check_against_simulator(archive, subjects=SUBJECTS):
    """Every sample is there once, and every result is that of an unbroken run. Returns counts."""
    assert archive.subjects == list(subjects)
    counts = Counter()
    for seed, subject in enumerate(subjects, 1):
        origin_ns, end_ns = archive.span(subject)
        source = SimulatedSource(SimulatedSettings(seed=seed), origin_ns)
        steps = [*range(origin_ns + 60 * NS, end_ns, 60 * NS), end_ns]
        truth = Batch.join([source.take(step) for step in steps])
        stored = Batch.join(list(archive.recording(subject).batches()))
        blocks = {block.channel.name: block for block in stored.blocks}
        assert set(blocks) == {block.channel.name for block in truth.blocks}
        for block in truth.blocks:
            np.testing.assert_array_equal(blocks[block.channel.name].time_ns, block.time_ns)
            np.testing.assert_array_equal(blocks[block.channel.name].values, block.values)
        assert sorted(stored.events, key=repr) == sorted(truth.events, key=repr)
        frames = list(GraphPlan.of_method().run(subject, [truth]))
        for table in ("vitals", "heart", "beats"):
            rows = rows_to_table(table, [row for f in frames for row in f.rows.get(table, ())])
            order = [("time", "ascending"), *[("source", "ascending")] * (table == "beats")]
            found = archive.table(table, [subject]).sort_by(order)
            assert found.to_pylist() == rows.sort_by(order).to_pylist(), (subject, table)
            counts[table] += len(rows)
        counts["samples"] += truth.samples
    return counts
