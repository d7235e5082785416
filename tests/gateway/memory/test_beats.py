"""Stored intervals find their holes, and no others."""

import json
import time

import numpy as np
import pytest

from bus.messages.records import NS, Block
from gateway.devices.decoder import BEAT_INTERVAL
from gateway.memory.beats import MAX_HOLES, BeatHoles
from tests.support.beat_links import hear, judge, wandering

HEARTS = {"resting": (900, 30), "racing": (330, 2)}
AWAY = [(40, 42), (80, 200), (240, 247)]


@pytest.fixture(params=HEARTS)
def heart(request):
    """A random source, and five minutes of intervals."""
    rng, (mean_ms, step_ms) = np.random.default_rng(3), HEARTS[request.param]
    return rng, wandering(rng, 300_000 // mean_ms, mean_ms, step_ms)


@pytest.mark.parametrize("on_return", ["fresh", "buffered", "repeats", "stale"])
def test_gaps_are_filled_whatever_a_new_link_opens_with(heart, on_return):
    rng, stored_ms = heart
    heard = hear(rng, stored_ms, AWAY, on_return=on_return)
    counts = judge(heard, stored_ms)
    assert not counts["wrong"]
    assert counts["given"] >= counts["missing"] * (1 if on_return in ("fresh", "buffered") else 0.9)
    assert not list(heard.holes.place(stored_ms))


def test_a_link_that_comes_and_goes_and_a_restart(heart):
    rng, stored_ms = heart
    heard = hear(rng, stored_ms, [(at, at + 9) for at in range(40, 240, 12)])
    heard.holes = BeatHoles(json.loads(json.dumps(heard.holes.dumped())))
    counts = judge(heard, stored_ms)
    assert (counts["filled"], counts["wrong"]) == (17, 0)


def test_a_lost_packet_is_a_hole_and_a_clean_link_has_none(heart):
    rng, stored_ms = heart
    assert not hear(rng, stored_ms).holes.holes
    counts = judge(hear(rng, stored_ms, lost=range(40, 260, 30)), stored_ms)
    assert counts["filled"] >= 4 and not counts["wrong"]


@pytest.mark.parametrize("nonsense", [[1878949389], [0], [28], [np.nan], [2.0**69], [900] * 3])
def test_only_the_gap_that_holds_nonsense_stays(heart, nonsense):
    rng, stored_ms = heart
    holes = hear(rng, stored_ms, AWAY).holes
    long = holes.holes[1]
    list(holes.place(np.insert(stored_ms, len(stored_ms) // 2, nonsense)))
    assert holes.holes == [long]


def test_what_is_not_sure_stays_a_gap(heart):
    rng, stored_ms = heart
    holes = hear(rng, stored_ms, AWAY).holes
    alike = wandering(rng, 50_000, stored_ms.mean(), np.diff(stored_ms).std())
    for other in (alike, np.tile(stored_ms, 2), stored_ms[:3], stored_ms[:0]):
        assert not list(holes.place(other))
    paced = np.full(400, 750.0)
    assert not list(hear(rng, paced, AWAY).holes.place(paced))


def test_a_hole_is_open_until_its_far_side_can_be_told_from_others():
    for step_ms, enough in ((40, 12), (1, 32)):
        holes = BeatHoles({"recent": [500.0], "last_ns": NS})
        for count in range(enough):
            assert holes.open_since_ns
            time_ns, value = np.array([9 * NS + count * NS // 2]), 500.0 + count % 2 * step_ms
            holes.on_live(Block(BEAT_INTERVAL, time_ns, np.array([value])))
        assert holes.open_since_ns is None


def test_twelve_hours_with_the_most_holes_take_a_moment():
    stored_ms = wandering(np.random.default_rng(1), 108_000, 400, 4)
    times, holes = np.rint(stored_ms.cumsum() * 1e6).astype(np.int64), BeatHoles()
    for at in range(0, 1000 * MAX_HOLES + 1, 1000):
        holes.on_live(Block(BEAT_INTERVAL, times[at : at + 70], stored_ms[at : at + 70]))
    began_s = time.thread_time()
    blocks = list(holes.place(stored_ms))
    assert time.thread_time() - began_s < 0.2
    assert [len(block) for block in blocks] == [930] * MAX_HOLES
    assert np.abs(blocks[7].time_ns - times[7070:8000]).max() < 1000
