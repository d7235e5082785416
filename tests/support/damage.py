"""Archives with one file harmed, and what every command that reads them must then do."""

import csv
import io
import logging
import random
import re
import shutil
from contextlib import redirect_stderr, redirect_stdout
from functools import cache
from typing import NamedTuple

import numpy as np
import typer

from breathline.cli.app import build_app
from bus.messages import payload
from bus.messages.records import NS, Batch, Block, Channel, Event
from bus.plumbing.errors import BreathlineError
from pipeline.batch.verify import verify
from pipeline.graph import GraphPlan
from pipeline.recorder.flusher import store_outcomes
from pipeline.recorder.subject_graphs import SubjectGraphs
from pipeline.replay.choice import Choice, open_replay
from storage.archive.layout.schema import event_row
from storage.archive.reading.reader import Archive
from storage.archive.writing.writer import ArchiveWriter
from storage.formats import ReadOptions
from tests.support.parts import ROOT

START_NS = 1_800_000_000 * NS
PPG, HEAT = Channel("ppg", "ppg", 25.0), Channel("temperature", "temperature", 1.0, "degC", 0.01)
NODES = [{"type": "window"}, {"type": "temperature"}]
MESSAGE_S = 5
# The report prints the settings and versions, for which the first release kept no checksum.
_UNSEALED = re.compile(r"first-\w+: flip archive.json")
_FRAME_BYTES = 4120  # of SQLite's log
NAMED = re.compile(r"damage|missing|has lost|had lost|format version|not in the ledger")


class Done(NamedTuple):
    status: int
    out: str
    said: str  # all that the user sees


@cache
def _app():
    return typer.main.get_command(build_app())


def _heard(work):
    out, err, status = io.StringIO(), io.StringIO(), 0
    logging.getLogger("breathline").addHandler(handler := logging.StreamHandler(err))
    try:
        with redirect_stdout(out), redirect_stderr(err):
            status = work() or 0
    except BreathlineError as error:
        status = error.exit_code
        err.write(str(error))
    finally:
        logging.getLogger("breathline").removeHandler(handler)
    return Done(status, out.getvalue(), out.getvalue() + err.getvalue())


def run(*arguments):
    """A command in this process. What would "fail unexpectedly" is raised."""
    return _heard(lambda: _app().main(list(map(str, arguments)), standalone_mode=False))


class Day:
    """A recorder's steps, taken by hand. Each sample's value is its number."""

    def __init__(self, root, subjects=("A", "B")):
        self.root, self.subjects, self.seq = root, subjects, 0
        self.writer = ArchiveWriter(root, site="gym", settings={"graph": {"node": NODES}})
        self._graphs, self._outcomes = SubjectGraphs(GraphPlan.of_nodes(NODES)), []

    @staticmethod
    def batch(seq):
        start_s = (seq - 1) * MESSAGE_S
        blocks = []
        for channel in (PPG, HEAT):
            first, count = (int(s * channel.rate_hz) for s in (start_s, MESSAGE_S))
            values = np.arange(first, first + count) + (3300 if channel is HEAT else 0)
            blocks.append(Block.even(channel, START_NS, values, first))
        marker = Event(START_NS + start_s * NS, "marker", f"lap {seq}", f"m{seq}", duration_s=3.0)
        return Batch(START_NS + seq * MESSAGE_S * NS, tuple(blocks), (marker,) * (seq % 4 == 1))

    def take(self, messages, ended=False):
        for _ in range(messages):
            self.seq += 1
            batch = self.batch(self.seq)
            for number, subject in enumerate(self.subjects, 1):
                link = {"gateway": "g", "outbox": "o", "stream": f"{number:032x}", "seq": self.seq}
                link |= {"live": True, "ended": ended, "until_ns": batch.until_ns}
                message = payload.encode(link["stream"], self.seq, batch)
                noted = Event(batch.until_ns - NS, "marker", "by hand", f"h{self.seq}")
                events = [event_row(subject, noted, START_NS)] * (self.seq % 6 == 0)
                self.writer.journal.append([(subject, message)], events, {subject: link})
                self._outcomes.append(self._graphs.push(subject, batch))
        return self

    def flush(self):
        store_outcomes(self.writer, self._outcomes)
        self._outcomes = []
        self.writer.flush_all()
        return self

    def killed(self, path):
        """What a kill at this moment would leave."""
        return shutil.copytree(self.root, path)

    def finish(self):
        self.take(1, ended=True).flush().writer.close()
        return self.root


def samples(root, subject="A", channel="ppg"):
    batches = Archive(root, quiet=True).recording(subject, channels=[channel]).batches()
    return [value for batch in batches for block in batch.blocks for value in block.values.tolist()]


def all_samples(root):
    archive = Archive(root, quiet=True)
    return [
        (subject, block.channel.name, *sample)
        for subject in archive.subjects
        for batch in archive.recording(subject).batches()
        for block in batch.blocks
        for sample in zip(block.time_ns.tolist(), block.physical.tolist(), strict=True)
    ]


def harm(root, chance, pattern="**/*", ways=("cut", "flip", "flip", "delete", "add")):
    """Returns what was done."""
    files = sorted(path for path in root.glob(pattern) if path.is_file() and path.stat().st_size)
    kind = chance.choice(sorted({path.suffix for path in files}))
    path = chance.choice([path for path in files if path.suffix == kind])
    data, way = path.read_bytes(), chance.choice(ways)
    at = chance.randrange(len(data))
    if way == "flip":
        for _ in range(20):  # most of a database is empty
            at = at if data[at] else chance.randrange(len(data))
        path.write_bytes(data[:at] + bytes([data[at] ^ 1 << chance.randrange(8)]) + data[at + 1 :])
    elif way == "cut":
        # The first release kept no count, so a log cut between two frames looks like a kill's.
        counted = (root / "journal/all.count").exists()
        between = at // _FRAME_BYTES * _FRAME_BYTES + 32
        at = chance.choice([0, at, at, between]) if counted else at | 1
        path.write_bytes(data[:at])
    elif way == "wipe":
        size = min(chance.choice([16, 512, 4096]), len(data) - at)
        filling = chance.choice([bytes(size), chance.randbytes(size)])
        path.write_bytes(data[:at] + filling + data[at + size :])
    elif way == "delete":
        path.unlink()
    else:
        stems = [f"{path.stem} (1)", f"._{path.stem}", "all-00000999", "all-00000000", "notes"]
        path = path.with_stem(chance.choice(stems))
        path.write_bytes(chance.choice([data, data, chance.randbytes(300), b""]))
    return f"{way} {path.relative_to(root)} at {at}"


def _table(root, name):
    return lambda: run("export", root, "--table", name, "--out", "-")


def _then(done, read):
    """A command's result is what it wrote, if it wrote it."""
    try:
        return done._replace(out=read())
    except (FileNotFoundError, BreathlineError):
        return done._replace(out="")


def _csv(root, table):
    return run("export", root, "--table", table, "--out", "-").out


def _replay(root):
    """Prints what `replay` hands to its gateway. Other tests run the whole command."""
    recordings = open_replay([root], ReadOptions(), (), Choice([], None, None, None))
    print("subject,channel,time,value")
    for recording in recordings:
        for block in (block for batch in recording.batches() for block in batch.blocks):
            for time_ns, value in zip(block.time_ns.tolist(), block.physical.tolist(), strict=True):
                print(recording.subject, block.channel.name, time_ns, value, sep=",")


def _report(root, out):
    done = run("report", root, "--out", out / "r.html", "--time-zone", "UTC")
    if done.status:
        return done
    page = (out / "r.html").read_text(encoding="utf-8")
    return Done(0, page, " ".join(re.findall(r'class="caution damage">.*?</b>', page)))


def commands(root, out):
    """Each gives a `Done`, and writes only under `out`."""
    method = ("--method", "ar-peak")

    def reprocess():
        done = run("reprocess", root, "--out", out / "results", "--workers", 1, *method)
        return _then(done, lambda: _csv(out / "results", "vitals"))

    def copy():
        done = run("copy", root, "--out", out / "copy")
        if (out / "copy").exists():
            assert verify(out / "copy").faults == []
        return _then(done, lambda: _csv(out / "copy", "signals"))

    def info():
        done = run("info", root)
        return done._replace(out=done.out.replace(str(root), ""))

    return {
        **{f"export {name}": _table(root, name) for name in ("signals", "vitals", "events")},
        "analyze": lambda: run("analyze", root, *method),
        "info": info,
        "reprocess": reprocess,
        "report": lambda: _report(root, out),
        "replay": lambda: _heard(lambda: _replay(root)),
        "copy": copy,
    }


def _verified(root):
    done = run("verify", root)
    return _then(done, lambda: "".join(_csv(root, name) for name in ("signals", "events")))


def _check_once_each(name, text):
    if name not in ("report", "info", "verify"):
        keys = ("subject", "channel", "time", "kind", "key", "state", "text")
        rows = [tuple(map(row.get, keys)) for row in csv.DictReader(io.StringIO(text))]
        assert len(rows) == len(set(rows)), f"{name} doubles rows"


class Originals:
    """Sound archives of this release and the first, and what each command gives for them."""

    def __init__(self, folder):
        self._folder, self._results, self._samples = folder, {}, {}
        day = Day(folder / "finished/day").take(7).flush().take(5).flush().take(6)
        day.killed(folder / "killed/day")
        day.finish()
        # With its log played into the database, where no checksum of SQLite's covers it.
        Day(folder / "released/day").take(7).flush().take(16).writer.release()
        for name in ("finished", "interrupted"):
            shutil.copytree(ROOT / "tests/fixtures/v1" / name, folder / f"first-{name}/day")
        self.names = sorted(path.name for path in folder.iterdir())

    def copy(self, name, folder):
        return shutil.copytree(self._folder / name / "day", folder / "day")

    def _expected(self, name, recovered, command):
        if (key := (name, recovered, command)) not in self._results:
            folder = self._folder / f"sound-{name}-{recovered}"
            root = folder / "day"
            if not root.exists():
                self.copy(name, folder)
                if recovered:
                    self._results[name, True, "verify"] = _verified(root)
            if command != "verify":
                self._results[key] = commands(root, folder)[command]()
            assert not NAMED.search(self._results[key].said.replace(str(folder), "")), key
        return self._results[key]

    def check_commands(self, folder, seed, names=None, both=True):
        """Each command, before and after `verify`, gives the sound result or names the damage."""
        chance = random.Random(seed)
        name = chance.choice(names or self.names)
        root = self.copy(name, folder)
        what = f"{name}: {harm(root, chance)}"

        def check(command, done, recovered):
            expected = self._expected(name, recovered, command)
            _check_once_each(command, done.out)
            if command == "report" and _UNSEALED.match(what):
                return
            if (done.status, done.out) != (expected.status, expected.out):
                said = done.said.replace(str(folder), "")
                assert NAMED.search(said), f"{what}: {command} is silent ({said[-300:]!r})"

        for recovered in (False, True):
            if recovered:
                check("verify", _verified(root), True)
            if both or recovered == bool(seed % 2):
                for command, work in commands(root, folder / f"out-{recovered}").items():
                    check(command, work(), recovered)

    def check_journal(self, folder, seed, names=("killed", "released", "first-interrupted")):
        """No sample is wrong or doubled, none is lost in silence, and the day can be carried on."""
        chance = random.Random(seed)
        name = chance.choice(names)
        if name not in self._samples:
            verify(sound := self.copy(name, self._folder / f"recovered-{name}"))
            self._samples[name] = set(all_samples(sound)), Archive(sound).table("events")
        root = self.copy(name, folder)
        ways = ("flip", "flip", "flip", "wipe", "wipe", "cut", "delete")
        what = f"{name}: {harm(root, chance, 'journal/all.*[!m]', ways)}"
        try:
            verdict = verify(root)
        except BreathlineError as error:
            assert "format version" in str(error), f"{what}: {error}"
            return
        found, (expected, events) = all_samples(root), self._samples[name]
        assert verdict.faults == [], what
        assert len(found) == len(set(found)), what
        assert set(found) <= expected, what
        whole = set(found) == expected and Archive(root, True).table("events") == events
        assert whole or verdict.losses, f"{what}: lost in silence"
        writer = ArchiveWriter(root)
        writer.release()
        assert writer.mended == [], what
