import json

import pytest

from breathline.console import screen
from breathline.console.event_log import EVENT_ROWS
from breathline.console.feed import Feed, View
from breathline.console.overview import TREND_ROWS, Overview
from bus.messages.control import to_json
from bus.messages.records import Channel
from tests.support.viewers import event, second, vitals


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
    assert turn(feed).keys() == {"name", "now", "battery_pct", "silent_s", "age_s"}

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


def is_stale(overview, held=False):
    (row,) = overview.latest_vitals(held)
    return row["stale"]


@pytest.fixture
def clock(monkeypatch):
    now_s = [0.0]
    monkeypatch.setattr(screen, "monotonic", lambda: now_s[0])
    return now_s


def with_a_result(**options):
    overview = Overview(**options)
    overview.on_samples("A", second(3600))
    overview.on_rows("A", "vitals", [vitals(3601, spo2_pct=97.0, spo2_status="ok")])
    assert not is_stale(overview)
    return overview


def test_values_go_stale_when_time_moves_on_without_samples():
    overview = with_a_result()
    overview.on_samples("A", second(3610, channels=()))
    assert is_stale(overview, held=True)


def test_samples_from_a_clock_an_hour_behind_do_not_keep_a_result_fresh(clock):
    overview = with_a_result()
    for at_s in range(1, 8):
        clock[0] = at_s
        overview.on_samples("A", second(at_s))
    assert is_stale(overview)
    assert turn(Feed(overview))["silent_s"] == pytest.approx(7, abs=0.01)


def test_a_result_keeps_its_age_when_the_gateway_goes_on_from_its_last_sample(clock):
    overview = with_a_result()
    clock[0] = 600
    overview.on_samples("A", second(3601))
    assert is_stale(overview)
    assert (
        overview.latest_vitals(False)[0]["age_s"] == turn(Feed(overview))["age_s"]["vitals"] == 600
    )
    overview.on_rows("A", "vitals", [vitals(3602, spo2_pct=70.0)])
    assert not is_stale(overview)


@pytest.mark.parametrize("worked_out_again", [False, True])
def test_a_result_from_before_a_restart_is_of_unknown_age(worked_out_again):
    overview = Overview()
    overview.add_history("vitals", [vitals(0, 12.0)])
    assert is_stale(overview)
    overview.on_samples("A", second(1))
    if worked_out_again:
        overview.on_rows("A", "vitals", [vitals(1, 12.0)])
    assert is_stale(overview)
    assert overview.latest_vitals(False)[0]["age_s"] is None
    overview.on_rows("A", "vitals", [vitals(2, 12.0)])
    assert not is_stale(overview)


def test_the_results_of_a_worn_packs_backlog_are_stale():
    overview = with_a_result()
    for live, waiting, stale in [(True, 8, False), (True, 2400, True), (False, 2400, False)]:
        overview.on_pack_status("A", {"live": live, "outbox_messages": waiting})
        assert is_stale(overview) == stale


def test_a_devices_lag_counts_towards_the_age_of_results():
    overview = with_a_result()
    for lag_s, stale in [(None, False), (7.0, False), (45.0, True)]:
        devices = [{"lag_s": 0.1}, {"lag_s": lag_s}]
        overview.on_pack_status("A", {"live": True, "devices": devices})
        assert is_stale(overview) == stale
        assert overview.latest_vitals(False)[0]["age_s"] >= (lag_s or 0)


def test_a_removed_devices_battery_leaves_the_tile_and_a_replays_stays():
    overview = Overview()
    overview.on_samples("A", second(0))
    overview.on_samples("A", second(4, [Channel("battery", "battery", 1.0, "%")]))
    for live, shown in [(False, 4), (True, None)]:
        overview.on_pack_status("A", {"live": live, "battery_pct": None})
        assert turn(Feed(overview))["battery_pct"] == shown


def test_a_pause_in_a_replay_ages_nothing(clock):
    overview = with_a_result(replay=True)
    clock[0] = 600
    assert not is_stale(overview, held=True)
    overview.on_samples("A", second(3601))
    assert not is_stale(overview)


def test_the_latest_maximum_heart_rate_holds_in_whatever_order_it_comes():
    overview = Overview()
    overview.on_rows("A", "events", [event(9, "roster", "max_heart_rate", value=180.0)])
    overview.add_history("events", [event(1, "roster", "max_heart_rate", value=200.0)])
    assert turn(Feed(overview))["max_heart_rate_bpm"] == 180
