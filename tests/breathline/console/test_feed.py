import json

import numpy as np

from breathline.console.feed import Feed, View
from breathline.console.overview import EVENT_ROWS, TREND_ROWS, Overview
from bus.control import to_json
from bus.records import NS, Batch, Block, Channel

START_NS = 1_800_000_000 * NS
PPG = Channel("ppg", "ppg", 500.0, scale=2.0)
ACC = Channel("acc_x", "acc", 25.0)


def second(at_s, channels=(PPG, ACC)):
    start_ns = START_NS + at_s * NS
    blocks = tuple(Block.even(c, start_ns, np.full(int(c.rate_hz), at_s)) for c in channels)
    return Batch(start_ns + NS, blocks)


def vitals(at_s, rate=None):
    return {"subject": "A", "time": START_NS + at_s * NS, "resp_rate_bpm": rate}


def event(at_s, kind, key, state=""):
    return {**vitals(at_s), "kind": kind, "text": key, "key": key, "state": state}


def turn(feed, held=False):
    return json.loads(to_json(feed.next(held)))["subjects"][0]


def test_a_browser_gets_each_thing_once_and_only_the_waveforms_it_shows():
    overview = Overview()
    feed = Feed(overview)
    overview.on_samples("A", second(0))
    overview.on_rows("A", "vitals", [vitals(0, 12.0), vitals(1)])
    first = turn(feed)
    assert [row[1] for row in first["trend"]] == [12.0, None]
    assert "waves" not in first
    assert turn(feed).keys() == {"name", "now", "battery_pct", "silent_s"}

    feed.view = View(tiles=["A"])
    (wave,) = turn(feed)["waves"]
    assert (wave["name"], len(wave["values"])) == ("ppg", 50)
    overview.on_samples("A", second(1))
    overview.on_rows("A", "vitals", [vitals(2, 13.0)])
    later = turn(feed)
    assert later["waves"][0]["values"] == [2.0] * 50
    assert [row[1] for row in later["trend"]] == [13.0]

    feed.view = View(subject="A")
    opened = turn(feed)
    assert {w["name"]: len(w["values"]) for w in opened["waves"]} == {"ppg": 100, "acc_x": 50}
    assert len(opened["whole_trend"]) == 3


def test_a_browser_that_was_away_gets_the_newest_state_and_no_backlog():
    overview = Overview()
    feed = Feed(overview)
    feed.view = View(tiles=["A"])
    overview.on_samples("A", second(0))
    turn(feed)
    for at_s in range(1, 300):
        overview.on_samples("A", second(at_s))
    values = turn(feed)["waves"][0]["values"]
    assert (len(values), values[-1]) == (500, 598)


def test_the_past_is_bounded_but_an_open_alert_is_never_forgotten():
    overview = Overview()
    overview.on_rows("A", "events", [event(0, "alert", "old", "raised")])
    for n in range(1, 2 * TREND_ROWS):
        overview.on_rows("A", "vitals", [vitals(10 * n, 12.0)])
        overview.on_rows(
            "A", "events", [event(n, "marker", f"m{n}"), event(n, "clock", "", "sync")]
        )
    feed = Feed(overview)
    feed.view = View(subject="A")
    shown = turn(feed)
    assert TREND_ROWS <= len(shown["whole_trend"]) < 1.1 * TREND_ROWS
    assert EVENT_ROWS <= len(shown["episodes"]) <= 1.1 * EVENT_ROWS
    assert (shown["episodes"][0]["key"], shown["episodes"][0]["open"]) == ("old", True)
    assert shown["episodes"][-1]["key"] == f"m{2 * TREND_ROWS - 1}"


def test_history_that_comes_late_goes_before_the_newer_rows():
    overview = Overview()
    feed = Feed(overview)
    overview.on_rows("A", "vitals", [vitals(50, 15.0)])
    turn(feed)
    overview.add_history("vitals", [vitals(30, 13.0), vitals(40, 14.0), vitals(50, 15.0)])
    shown = turn(feed)
    assert [row[1] for row in shown["trend"]] == [13.0, 14.0, 15.0]
    assert shown["vitals"]["resp_rate_bpm"] == 15.0


def test_values_go_stale_when_time_moves_on_without_samples():
    overview = Overview()
    overview.add_history("vitals", [vitals(0, 12.0)])
    assert overview.latest_vitals(held=True)[0]["stale"]
    overview.on_samples("A", second(0))
    assert not overview.latest_vitals(held=True)[0]["stale"]
    overview.on_samples("A", second(10, channels=()))
    assert overview.latest_vitals(held=True)[0]["stale"]
