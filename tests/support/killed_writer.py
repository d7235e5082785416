"""Writes, recovers and compacts an archive again and again, killed one step later each time.

Run as a program, so that it can fork before any thread exists: `killed_writer.py FOLDER`. It
leaves `FOLDER/<stage>-<step>` for each kill.
"""

import itertools
import os
import shutil
import signal
import sys
from pathlib import Path

import numpy as np

from bus.database import Database
from bus.records import NS, Batch, Block, Channel, Event
from pipeline.batch.verify import verify
from pipeline.graph import GraphPlan
from pipeline.recorder.flusher import store_outcomes
from pipeline.recorder.subject_graphs import SubjectGraphs
from storage.archive.writer import ArchiveWriter
from storage.recording import Recording
from tests.support.archives import journal_recording

PPG = Channel("ppg", "ppg", 10.0)
NODES = [{"type": "window"}]


def batches():
    for part in range(3):
        block = Block.even(PPG, NS, np.arange(400 * part, 400 * part + 400), 400 * part)
        marker = Event((2 + 40 * part) * NS, "marker", str(part))
        yield Batch((41 + 40 * part) * NS, (block,), (marker,))


def record(root, close=True):
    """`<root>.confirmed` counts the batches that were confirmed to the gateway."""
    plan = GraphPlan.of_nodes(NODES)
    writer, graphs = ArchiveWriter(root, settings={"graph": {"node": NODES}}), SubjectGraphs(plan)
    recording = Recording("S", "test", (PPG,), NS, 121 * NS, True, batches)
    for count, batch in enumerate(journal_recording(writer, recording), 1):
        Path(f"{root}.confirmed").write_text(str(count))
        if count < 3:
            writer.flush_signals("S")
        if count < 3 or close:
            store_outcomes(writer, [graphs.push("S", batch)])
            writer.describe()
    if close:
        writer.close()


def survives(work, step):
    """Do the work in a child that is killed just before its `step`-th change to the disk."""
    if child := os.fork():
        status = os.waitpid(child, 0)[1]
        assert status in (0, signal.SIGKILL), status
        return status == 0
    steps = itertools.count(1)

    def deadly(function, changes=lambda *arguments, **options: True):
        def call(*arguments, **options):
            if changes(*arguments, **options) and next(steps) == step:
                os.kill(os.getpid(), signal.SIGKILL)
            return function(*arguments, **options)

        return call

    os.replace, os.rmdir = deadly(os.replace), deadly(os.rmdir)
    os.unlink = deadly(os.unlink, lambda path, **options: options or os.path.lexists(path))
    os.fsync = lambda descriptor: None  # it guards against a power cut, and a kill is none
    Database.transaction = deadly(Database.transaction)
    work()
    os._exit(0)


def main(folder):
    for step in itertools.count(1):
        if survives(lambda step=step: record(folder / f"write-{step}"), step):
            break
    survives(lambda: record(folder / "interrupted", close=False), 0)
    for step in itertools.count(1):
        root = shutil.copytree(folder / "interrupted", folder / f"recover-{step}")
        shutil.copy(folder / "interrupted.confirmed", f"{root}.confirmed")
        if survives(lambda root=root: verify(root), step):
            break


if __name__ == "__main__":
    import pandas  # noqa: F401  pyarrow would import it in every child

    import pipeline.settings.file  # noqa: F401

    record(rehearsal := Path(sys.argv[1]) / "rehearsal")  # so that no child builds the models
    verify(rehearsal)
    main(Path(sys.argv[1]))
