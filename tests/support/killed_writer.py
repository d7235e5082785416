"""Writes, recovers and compacts an archive, and keeps what a kill at each step would leave."""

import itertools
import os
import shutil
from pathlib import Path

import numpy as np
import pytest

from bus.messages.records import NS, Batch, Block, Channel, Event
from bus.plumbing.database import Database
from pipeline.batch.verify import verify
from pipeline.graph import GraphPlan
from pipeline.recorder.flusher import store_outcomes
from pipeline.recorder.subject_graphs import SubjectGraphs
from storage.archive.writing.writer import ArchiveWriter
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
    return writer


def keep_each_step(work, root):
    """Copies `root` to `<root>-<step>` just before each change to the disk, and at the end.

    A kill leaves the files as they are at that moment, so one run stands for all the kills.
    """
    steps, confirmed = itertools.count(1), Path(f"{root}.confirmed")

    def keep():
        copy = shutil.copytree(root, f"{root}-{next(steps)}")
        if confirmed.exists():
            shutil.copy(confirmed, f"{copy}.confirmed")

    def watched(function, changes=lambda *arguments, **options: True):
        def call(*arguments, **options):
            if changes(*arguments, **options):
                keep()
            return function(*arguments, **options)

        return call

    def exists(path, **options):
        return options or os.path.lexists(path)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(os, "replace", watched(os.replace))
        patch.setattr(os, "rmdir", watched(os.rmdir))
        patch.setattr(os, "unlink", watched(os.unlink, exists))
        patch.setattr(Database, "transaction", watched(Database.transaction))
        work(root)
    keep()


def kill_at_every_step(folder):
    """Leaves `write-<step>` and `recover-<step>` in the folder."""
    keep_each_step(record, folder / "write")
    writer = record(folder / "interrupted", close=False)
    shutil.copytree(folder / "interrupted", folder / "recover")
    shutil.copy(folder / "interrupted.confirmed", folder / "recover.confirmed")
    writer.release()
    keep_each_step(verify, folder / "recover")
