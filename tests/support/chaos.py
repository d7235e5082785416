"""Kills gateway, broker and recorder at random while the roster changes, and compares the archive
with the truth."""

import asyncio
import contextlib
import random
import threading
import time
import zlib
from collections import Counter, defaultdict
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import psutil

from bus.messages.records import NS, Batch
from bus.messages.roster import RosterChange
from bus.mqtt.address import Address
from bus.plumbing.errors import BreathlineError, InputError
from gateway.simulator import SimulatedSettings, SimulatedSource
from pipeline.graph import GraphPlan
from pipeline.recorder.clients.roster import RosterClient
from storage.archive.layout.schema import rows_to_table
from storage.archive.reading.reader import Archive
from tests.support.forked import breathline, command
from tests.support.processes import Relay, free_port, mosquitto, wait_for, write_settings

SUBJECTS = [f"S{number:02d}" for number in range(1, 9)]
_READY = {"recorder": "Recording to", "gateway": "sends to"}


def run_chaos(folder, embedded, kills, seed, speed=4):
    """Returns the archive, and how often each part was killed and the roster changed."""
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
        turns, operator = [], Operator(Address("127.0.0.1", port), seed)
        changing = stack.enter_context(ThreadPoolExecutor(1)).submit(asyncio.run, operator.run())
        stack.callback(operator.gone.set)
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
        wait_for(lambda: operator.changes >= kills // 2 or changing.done(), "roster changes")
        operator.enough.set()
        changing.result(90)
        assert gateway.stop().endswith("Everything was sent and confirmed.\n"), gateway.output
        recorder.stop()
    breathline("verify", archive)
    events = Archive(archive).table("events").to_pylist()
    told = defaultdict(list)
    for row in events:
        if (row["kind"], row["key"]) == ("roster", "pack"):
            told[row["subject"]].append(row["state"])
    assert told == operator.made
    assert set(Archive(archive).subjects) == {*SUBJECTS, *told}
    blows["roster changes"] = operator.changes
    return Archive(archive), blows


class Operator:
    """Signs people in and out and hands packs on, repeating each request until it is confirmed."""

    def __init__(self, address, seed):
        self.made, self.changes = defaultdict(list), 0
        self.enough, self.gone = threading.Event(), threading.Event()
        self._address, self._rng = address, random.Random(seed)
        self._present, self._absent = list(SUBJECTS), [f"T{number}" for number in range(4)]

    async def run(self):
        while not (self.enough.is_set() or self.gone.is_set()):
            actions = ["add"] * bool(self._absent) + ["remove"] * (len(self._present) > 5)
            action = self._rng.choice(actions + ["move"] * 2 * bool(self._absent))
            leaves = self._rng.choice(self._present) if action != "add" else None
            joins = self._rng.choice(self._absent) if action != "remove" else None
            extra = {"add": {"profile": "simulated"}, "move": {"to": joins}}.get(action, {})
            await self._insist(RosterChange(action=action, subject=leaves or joins, **extra))
            for name, state, old, new in (
                (leaves, "out", self._present, self._absent),
                (joins, "in", self._absent, self._present),
            ):
                if name:
                    old.remove(name)
                    new.append(name)
                    self.made[name].append(state)
            self.changes += 1
            await asyncio.sleep(self._rng.uniform(0, 1))

    async def _insist(self, change):
        while not self.gone.is_set():
            client = RosterClient("test", self._address)
            try:
                async with asyncio.timeout(5), client.connected():
                    await client.change(change)
                return
            except InputError as refusal:  # the recorder may have yet to hear of a newcomer
                assert "is not signed in" in str(refusal)
            except (BreathlineError, TimeoutError):
                pass
            await asyncio.sleep(0.1)


def _kill_embedded(recorder):
    for child in psutil.Process(recorder.popen.pid).children():
        with contextlib.suppress(psutil.Error):
            if "broker_process" in " ".join(child.cmdline()):
                child.kill()
                return True
    return False


def _truth(archive, subject, number, stored):
    """What the simulator gives for each time that the subject was signed in."""
    changes = [event for event in stored.events if event.key == "pack"]
    starts = [
        (e.time_ns, zlib.crc32(subject.encode()) % 10_000) for e in changes if e.state == "in"
    ]
    if not changes or changes[0].state == "out":
        starts.insert(0, (archive.span(subject)[0], number))
    ends = [event.time_ns for event in changes if event.state == "out"] + [archive.span(subject)[1]]
    batches = []
    for (start_ns, seed), end_ns in zip(starts, ends, strict=False):
        source = SimulatedSource(SimulatedSettings(seed=seed), start_ns)
        batches += map(source.take, [*range(start_ns + 60 * NS, end_ns, 60 * NS), end_ns])
    truth = Batch.join(batches)
    labels = [event for event in stored.events if event.key == "simulated"]
    assert [event.time_ns for event in labels] == [start_ns for start_ns, _ in starts]
    return replace(truth, events=(*truth.events, *changes, *labels))


def check_against_simulator(archive, subjects=None):
    """Every sample is there once, under its own person, and every result is that of an unbroken
    run. Returns counts."""
    assert subjects is None or archive.subjects == list(subjects)
    counts = Counter()
    for number, subject in enumerate(archive.subjects, 1):
        stored = Batch.join(list(archive.recording(subject).batches()))
        truth = _truth(archive, subject, number, stored)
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
