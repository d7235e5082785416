"""Outbox, lane and intake together, over a wire that loses, repeats and reorders."""

import random
import sqlite3
import tracemalloc
from dataclasses import asdict

import numpy as np
import pytest

from bus.messages import payload
from bus.messages.control import Ack, Hello
from bus.messages.records import NS, Batch, Block, Channel
from bus.plumbing import limits
from bus.plumbing.errors import BreathlineError, InputError, NewerFormatError
from gateway.delivery.lane import Lane
from gateway.delivery.outbox import Outbox
from pipeline.recorder.intake.admission import Intake
from pipeline.recorder.intake.links import Group

PPG = Channel("ppg", "ppg", 50.0)


def second(number):
    return Batch((number + 1) * NS, (Block.even(PPG, 0, np.full(50, number), 50 * number),))


def store(outbox, lane):
    lane.end_step("")
    if update := lane.update(1 << 30):
        outbox.commit([update])
        lane.on_stored(update)


def hello(lane, number=0, **fields):
    usual = {"version": 1, "gateway": "g", "outbox": "o", "stream": lane.stream, "live": True}
    return Hello(first=lane.confirmed + 1, number=number, **{**usual, **fields})


@pytest.mark.parametrize("seed", range(12))
def test_every_message_arrives_once_and_in_order(tmp_path, seed):
    rng, outbox, lane = random.Random(seed), Outbox(tmp_path), Lane.new("S", True)
    links, received, up, down = {}, [], [], []
    intake = Intake("a", links, {}, 0)

    def mangled(wire):
        kept = [m for m in wire for _ in range(rng.choices([0, 1, 2], [1, 10, 1])[0])]
        wire[:] = kept[-1:] if rng.random() < 0.2 else []  # also comes again, late
        return rng.sample(kept, len(kept)) if rng.random() < 0.1 else kept

    for step in range(5000):
        now_s = step / 4
        if lane.made < 60:
            lane.add(second(lane.made), False)
        store(outbox, lane)
        if (number := lane.hello_due(now_s)) is not None:
            up.append(hello(lane, number))
        for message in outbox.read("S", lane.sent, 8 - len(lane.flight)) if lane.synced else ():
            lane.on_sent(len(message), now_s)
            up.append(message)
        group = Group()
        for message in mangled(up):
            (intake.samples if isinstance(message, bytes) else intake.hello)(
                group, "S", message, now_s
            )
        if rng.random() < 0.05:  # the recorder is killed before its write
            intake = Intake("a", links, {}, now_s)
        else:
            links.update({subject: asdict(link) for subject, link in group.links.items()})
            received += [batch.blocks[0].values[0] for _, batch in group.batches]
            down += [ack for _, ack in (*group.answers, *intake.acks(group.urgent, now_s))]
        for ack in mangled(down):
            lane.on_ack(ack, now_s)
        assert lane.confirmed <= len(received)
        if rng.random() < 0.03:  # the gateway is killed
            lane = Lane(outbox.streams()[0])
        if lane.confirmed == 60:
            break
    assert received == list(range(60))
    store(outbox, lane)
    assert outbox.read("S", 0, 1) == []
    outbox.close()


def test_only_the_recorder_that_answered_can_confirm():
    lane = Lane.new("S", True)
    lane.add(second(0), False)
    lane.end_step("")
    lane.on_stored(lane.update(1))
    greeting, (message,) = (
        hello(lane, lane.hello_due(0)),
        [payload.encode(lane.stream, 1, second(0))],
    )
    first, other = Intake("a", {}, {}, 0), Intake("b", {}, {}, 0)
    for intake in (first, other):
        intake.hello(group := Group(), "S", greeting, 0)
        lane.on_ack(group.answers[0][1], 0)
        intake.samples(Group(), "S", message, 0)
    lane.on_ack(other.acks({"S"}, 0)[0][1], 0)
    assert lane.confirmed == 0
    lane.on_ack(first.acks({"S"}, 0)[0][1], 0)
    assert lane.confirmed == 1


@pytest.mark.parametrize("known", [True, False])
def test_a_held_lane_is_released_by_an_archive_that_has_its_start(known):
    lane = Lane.new("S", False)
    lane.held = True
    lane.on_ack(
        Ack(archive="a", stream=lane.stream, seq=0, answers=lane.hello_due(0), known=known), 0
    )
    assert (lane.answered, lane.held) == (True, not known)


def answer(intake, subject, greeting, now_s=0):
    intake.hello(group := Group(), subject, greeting, now_s)
    return group.answers[0][1].refused


def test_who_may_take_a_subject():
    intake, lane = Intake("a", {}, {}, 0), Lane.new("S", True)
    assert not answer(intake, "S", hello(lane))
    new = Lane.new("S", True)
    assert "Two gateways claim" in answer(intake, "S", hello(new, gateway="h", outbox="p"), 999)
    assert "Two gateways claim" in answer(intake, "S", hello(new, outbox="p"), 5)
    assert not answer(intake, "S", hello(new, outbox="p"), 60)
    assert "differ only in case" in answer(intake, "s", hello(lane))
    assert "format version 2" in answer(intake, "T", hello(lane, version=2))
    refusals = [answer(intake, str(n), hello(lane)) for n in range(limits.MAX_SUBJECTS)]
    assert [bool(refusal) for refusal in refusals[-2:]] == [False, True]


def test_samples_whose_sender_is_forgotten_are_not_played_again():
    intake = Intake("a", {"S": {"stream": "0" * 32, "known": True}}, {}, 0)
    known = []
    for lane in (Lane.new("S", False), Lane.new("S", False)):
        intake.hello(group := Group(), "S", hello(lane), 0)
        known.append(group.answers[0][1].known)
    assert known == [True, False]


def test_a_pause_between_two_streams_is_a_gap():
    intake, group = Intake("a", {}, {}, 0), Group()
    for number in (0, 7):
        lane = Lane.new("S", True)
        intake.hello(group, "S", hello(lane), 0)
        intake.samples(group, "S", payload.encode(lane.stream, 1, second(number), True), 0)
    ((_, gap),) = group.events
    assert (gap.time_ns, gap.duration_s, gap.text) == (NS, 6, "the gateway was not running")


def test_a_backlog_takes_no_memory(tmp_path):
    outbox, lane = Outbox(tmp_path), Lane.new("S", True)
    noise = Batch(NS, (Block.even(PPG, 0, np.random.default_rng(0).normal(size=1000)),))
    tracemalloc.start()
    for number in range(1000):
        lane.add(noise, False)
        if number % 10 == 9:
            store(outbox, lane)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert outbox.streams()[0].last == 1000
    assert peak < 1e6 < 7e6 < sum(path.stat().st_size for path in tmp_path.iterdir())
    outbox.close()


def test_an_outbox_has_one_owner_and_a_version(tmp_path):
    outbox = Outbox(tmp_path)
    with pytest.raises(InputError, match="Another gateway"):
        Outbox(tmp_path)
    outbox.close()
    sqlite3.connect(tmp_path / "outbox.sqlite").execute(
        "PRAGMA user_version = 2"
    ).connection.close()
    with pytest.raises(NewerFormatError, match=r"outbox .* format version 2"):
        Outbox(tmp_path)
    (tmp_path / "outbox.sqlite").write_bytes(b"not a database" * 100)
    with pytest.raises(BreathlineError, match="is damaged"):
        Outbox(tmp_path)
