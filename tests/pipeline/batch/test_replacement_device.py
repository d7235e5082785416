"""A device with another scale is stored under its own name, and analysed under the first."""

import json
from dataclasses import replace

import numpy as np

from bus.messages.records import NS, Batch, Block, Event
from pipeline.batch.reprocess import plan_jobs, reprocess
from pipeline.graph import GraphPlan
from pipeline.replay.choice import Choice, open_replay
from storage.archive.reading.reader import Archive
from storage.formats import ReadOptions
from storage.recording import Recording
from tests.support.archives import make_archive
from tests.support.body import FLAT, UP, axes, holding, turning
from tests.support.damage import START_NS

PLAN = GraphPlan.of_nodes([{"type": "fall"}, {"type": "window"}, {"type": "movement"}])
ROSTER = (
    Event(START_NS, "roster", "Maximum heart rate 190 bpm", "max_heart_rate", value=190.0),
    Event(START_NS + 45 * NS, "roster", "another replaces one", "pack", "change"),
)


def swapped():
    """The second device is worn from 45 s to 125 s, and sees a fall at 80 s."""
    fall = turning(UP, FLAT, 1, impact_g=4), holding(FLAT, 39), turning(FLAT, UP, 2)
    blocks, length_s = axes(holding(UP, 79), *fall, holding(UP, 39))
    rest = Batch(round(length_s * NS), tuple(blocks)).shifted(START_NS)
    batches = []
    for end_s, scale in ((45, 1.0), (125, 0.25), (161, 1.0)):
        part, rest = rest.split(START_NS + end_s * NS)
        scaled = (
            Block(replace(b.channel, scale=scale), b.time_ns, b.values / scale) for b in part.blocks
        )
        batches.append(Batch(part.until_ns, tuple(scaled), () if batches else ROSTER))
    return Recording("S", "test", (), START_NS, rest.until_ns, True, lambda: iter(batches))


def as_the_first_release_described_it(root):
    for path in (root / "archive.json", root / "ledger/all.json"):
        content = json.loads(path.read_text())
        del content["content_sha256"]
        for channel in content["subjects"]["S"]["channels"].values():
            del channel["last_ns"]
        path.write_text(json.dumps(content))


def test_reprocess_and_replay_keep_the_fall_and_later_posture(tmp_path):
    live = Archive(make_archive(tmp_path / "day", [swapped()], PLAN))
    assert live.sample_counts("S")["acc_x_2"] == 80 * 50
    assert "fall" in live.table("events")["kind"].to_pylist()
    assert len(set(live.table("vitals")["posture"].to_pylist()[-8:]) - {None}) == 2
    as_the_first_release_described_it(live.path)
    assert reprocess(plan_jobs([live.location], str(tmp_path / "new"), PLAN), workers=1) == []
    for table in ("vitals", "events"):
        assert Archive(tmp_path / "new").table(table) == live.table(table)

    (played,) = open_replay([live.path], ReadOptions(), (), Choice([], "50", None, None))
    whole = Batch.join([Batch(0), *played.batches()])
    assert whole.events == tuple(replace(e, time_ns=START_NS + 50 * NS) for e in ROSTER)
    own = [block for block in whole.blocks if block.channel.name == "acc_x"]
    assert [(block.channel.scale, len(block)) for block in own] == [(0.25, 3750), (1, 1750)]
    assert (np.diff(np.concatenate([block.time_ns for block in own])) == NS // 50).all()


def test_joined_batches_keep_a_name_in_order_when_a_device_is_swapped_back():
    blocks = Batch.join(list(swapped().batches())).blocks
    assert [b.channel.scale for b in blocks if b.channel.name == "acc_x"] == [1, 0.25, 1]
