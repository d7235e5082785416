import json
from functools import cache

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bus.messages.records import NS, Batch
from nodes.alerts.raising import Alerts, close_alerts, open_alert_keys
from nodes.frame import Frame
from nodes.signals.align import Aligner
from pipeline.graph import GraphPlan
from tests.support.body import alerts_in, readings
from tests.support.graphs import pieces, rows_of, whole
from tests.support.simulated import simulated, simulated_recording

RULE = {"name": "heart_rate_high", "above": 180, "hysteresis": 10, "hold_s": 4, "clear_s": 2}
BODY_NODES = ["fall", "window", "spo2", "temperature", "movement", "alerts"]
BODY = GraphPlan.of_nodes([{"type": name} for name in BODY_NODES])
INCIDENTS = [
    ("fall", 35, 40),
    ("desaturation", 60, 60),
    ("silence", 95, 30),
    ("low battery", 20, 120),
]


def brief(rows):
    return [(row["time_s"], row["state"]) for row in rows if row["kind"] == "alert"]


def on_rates(rates_bpm, rule=RULE, memo=None, start_s=0):
    """The events for heart rates that come every two seconds."""
    frame = Frame(start_s, start_s + 2 * len(rates_bpm), {}, {}, {}, {}, "S")
    frame.memo = {} if memo is None else memo
    for number, bpm in enumerate(rates_bpm, 1):
        end_s, status = start_s + 2 * number, "ok" if bpm else "motion"
        frame.add_row("heart", end_s, window_end_s=end_s, heart_rate_bpm=bpm, heart_status=status)
    Alerts(rules=[rule, {"name": "pack_silent", "enabled": False}])(frame)
    return frame.rows.get("events", [])


def test_hold_and_hysteresis():
    raised, cleared = on_rates([190, 190, 150, 190, 190, 191, 175, 175, 175, 160, 185, 160, 161])
    assert brief([raised, cleared]) == [(12, "raised"), (26, "cleared")]
    assert raised["key"] == cleared["key"] == "heart_rate_high-12"
    assert (raised["text"], raised["value"]) == ("Heart rate high: 191 bpm (limit 180)", 191)


def test_withheld_values_pause_a_hold_and_at_length_end_it():
    assert on_rates([190, *[None] * 20, 190]) == []
    assert brief(on_rates([190, 190, None, 190, 190, *[None] * 50])) == [(10, "raised")]
    assert on_rates([190, 190, *[None] * 40, 190, 190]) == []


def test_a_value_given_every_other_time_gets_there_too():
    assert brief(on_rates([190, None] * 6)) == [(18, "raised")]


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.lists(st.sampled_from([None, 100, 175, 190, 190, 190]), min_size=10, max_size=60))
def test_alerts_alternate_and_only_on_a_value_that_calls_for_it(rates_bpm):
    for number, row in enumerate(on_rates(rates_bpm)):
        assert (row["state"], row["value"]) == [("raised", 190), ("cleared", 100)][number % 2]
        assert rates_bpm[int(row["time_s"]) // 2 - 1] == row["value"]


def test_an_alert_whose_rule_was_switched_off_is_closed_after_the_restart():
    memo = {}
    (raised,) = on_rates([190] * 5, memo=memo)
    (cleared,) = on_rates([190] * 5, RULE | {"enabled": False}, memo, start_s=10)
    assert (cleared["key"], cleared["state"]) == (raised["key"], "cleared")


def test_alerts_that_the_first_release_left_open_are_taken_up():
    def memo():
        seen = {"lying": None, "batteries_pct": {"battery": 80}, "spacings_s": []}
        opened = {"heart_rate_high": "heart_rate_high-6", "spo2_low": "spo2_low-8"}
        return {"alerts": {"until_s": 10, "open": opened, "holds": {}, "seen": seen}}

    (cleared,) = on_rates([100] * 5, memo=memo(), start_s=10)
    assert (cleared["key"], cleared["severity"]) == ("heart_rate_high-6", "warning")
    frame = Frame(10, 10, {}, {}, {}, {}, "S", memo=memo())
    assert open_alert_keys(frame.memo) == {"heart_rate_high-6", "spo2_low-8"}
    close_alerts(frame, "Signed out")
    assert [row["severity"] for row in frame.rows["events"]] == ["warning", "grave"]
    assert not open_alert_keys(frame.memo)


@pytest.mark.parametrize(
    ("columns", "rules"),
    [
        ({"resp_status": "no_rhythm"}, ["no_breathing"]),
        ({"resp_status": "no_rhythm", "band_status": "ok"}, []),
        ({"resp_status": "low_snr"}, []),
        ({"resp_status": "ok", "resp_rate_bpm": 6}, []),
        ({"resp_status": "ok", "resp_rate_bpm": 4}, ["resp_rate_low"]),
        ({"resp_status": "ok", "resp_rate_bpm": 55}, ["resp_rate_high"]),
        ({"resp_status": "too_slow"}, ["resp_rate_very_low", "resp_rate_low"]),
        ({"resp_status": "too_fast"}, ["resp_rate_high"]),
        ({"spo2_status": "too_low"}, ["spo2_low"]),
        ({"core_temperature_status": "ok", "core_temperature_c": 40}, ["core_temperature_high"]),
        ({"core_temperature_status": "ok", "core_temperature_c": 34}, ["core_temperature_low"]),
        ({"spo2_status": "uncalibrated", "spo2_pct": 85}, []),
        ({"temperature_status": "ok", "temperature_c": 40}, ["temperature_high"]),
        ({"temperature_status": "ok", "temperature_c": 22}, ["temperature_low"]),
    ],
)
def test_default_rules_on_vitals(columns, rules):
    frame = Frame(0, 200, {}, {}, {}, {}, "S")
    for end_s in range(30, 200, 10):
        frame.add_row("vitals", end_s, window_end_s=end_s, **columns)
    Alerts(rules=[{"name": "pack_silent", "enabled": False}])(frame)
    assert [row["key"].partition("-")[0] for row in frame.rows.get("events", [])] == rules


@pytest.mark.parametrize("every_s", [1, 10, 60])
def test_a_pack_with_only_readings_is_silent_when_they_are_overdue(every_s):
    block = readings("temperature", [*range(0, 300, every_s), *range(600, 900, every_s)], 36.5)
    (raised_s, raised), (cleared_s, cleared) = brief(
        rows_of([Alerts()], [whole([block], 900)], "events")
    )
    assert (raised, cleared) == ("raised", "cleared")
    assert 300 < raised_s <= 316 + every_s
    assert 600 < cleared_s <= 606


def test_a_full_battery_does_not_hide_an_empty_one():
    times_s = range(0, 60, 10)
    blocks = [readings("battery", times_s, 9), readings("battery", times_s, 90, "battery_2")]
    assert brief(rows_of([Alerts()], [whole(blocks, 60)], "events")) == [(2, "raised")]


@pytest.mark.parametrize("others", [[], [90]], ids=["the only one", "one of two"])
def test_a_removed_devices_low_battery_is_forgotten(others):
    blocks = [readings("spo2", range(600), 97), readings("battery", [0, 60], 9, "battery_2")]
    blocks += [readings("battery", range(0, 600, 60), charge) for charge in others]
    found = alerts_in(rows_of([Alerts()], [whole(blocks, 600)], "events"))
    assert found == [("battery_low", 2, 242)]


def test_a_low_battery_is_not_forgotten_while_the_whole_pack_is_silent():
    blocks = [readings("spo2", range(60), 97), readings("battery", [0], 9)]
    assert ("battery_low", 2, None) in alerts_in(
        rows_of([Alerts()], [whole(blocks, 600)], "events")
    )


@cache
def eventful():
    return Batch.join(
        list(simulated_recording(simulated(2, incidents=INCIDENTS), 200, start_ns=0).batches())
    )


def run(batches, aligner=None):
    graph = BODY.build(aligner or Aligner("S"))
    frames = [frame for batch in batches for frame in graph.push(batch)]
    tables = {t: [row for f in frames for row in f.rows.get(t, [])] for t in ("vitals", "events")}
    tables["events"].sort(key=lambda row: (row["time"], row["kind"]))
    return tables


@pytest.mark.parametrize("seed", range(4))
def test_frame_lengths_change_nothing(seed):
    expected = run([eventful()])
    assert len(brief(expected["events"])) == 8
    assert run(pieces(eventful(), seed)) == expected


@pytest.mark.parametrize("crash_s", range(30, 170, 14))
@pytest.mark.parametrize("rerun_s", [30, 600])
def test_a_restart_neither_doubles_an_alert_nor_leaves_it_open(crash_s, rerun_s):
    aligner = Aligner("S")
    before = run([eventful().split(crash_s * NS)[0]], aligner)["events"]
    start_s = max(crash_s - rerun_s, 0)
    again = Aligner("S", 0, start_s, json.loads(json.dumps(aligner.memo)))
    after = run([eventful().split(start_s * NS)[1]], again)["events"]
    assert before + after == run([eventful()])["events"]


def default_graph_alerts(chosen, length_s):
    frames = GraphPlan.of_method().run("S", simulated_recording(chosen, length_s).batches())
    rows = [row for frame in frames for row in frame.rows.get("events", [])]
    return [(r["key"].partition("-")[0], r["state"]) for r in rows if r["kind"] == "alert"]


@pytest.mark.parametrize(("seed", "at_s"), [(1, 50), (4, 45)], ids=["hopping", "at rest"])
@pytest.mark.parametrize(
    ("incident", "rule"),
    [("fall", "fall"), ("desaturation", "spo2_low"), ("silence", "pack_silent")],
)
def test_an_incident_raises_exactly_one_alert_that_clears(incident, rule, seed, at_s):
    found = default_graph_alerts(simulated(seed, incidents=[(incident, at_s, 60)]), 200)
    assert found == [(rule, "raised"), (rule, "cleared")]


def test_held_breath_raises_one_alert_that_clears():
    found = default_graph_alerts(simulated(3, [("rest", 60)], [("held breath", 60, 90)]), 240)
    assert found == [("no_breathing", "raised"), ("no_breathing", "cleared")]


@pytest.mark.parametrize("seed", range(1, 9))
def test_a_round_of_activities_raises_none(seed):
    assert default_graph_alerts(simulated(seed), 400) == []


def breathless(*columns, rules=()):
    """State and severity of what 60 s of each kind of row raises, all without a rhythm."""
    frame = Frame(0, 60 * len(columns), {}, {}, {}, {}, "S")
    for end_s in range(10, int(frame.end_s) + 1, 10):
        row = {"resp_status": "no_rhythm", **columns[(end_s - 1) // 60]}
        frame.add_row("vitals", end_s, window_end_s=end_s, **row)
    Alerts(rules=rules)(frame)
    events = [row for row in frame.rows.get("events", []) if "no_breathing" in row["key"]]
    return [(row["state"], row["severity"]) for row in events]


def test_no_breathing_is_grave_only_with_a_second_witness():
    sinking = {"spo2_status": "ok", "spo2_pct": 91}
    assert breathless({}) == [("raised", "warning")]
    assert (
        breathless(sinking, {}) == breathless({"band_status": "no_rhythm"}) == [("raised", "grave")]
    )
    assert breathless({}, sinking) == [
        ("raised", "warning"),
        ("cleared", "warning"),
        ("raised", "grave"),
    ]
    assert breathless({"heart_status": "ok", "heart_rate_bpm": 200}) == []
    assert breathless({"activity": "vigorous"}) == []
    own = [{"name": "no_breathing", "severity": "grave"}]
    assert breathless({}, rules=own) == [("raised", "grave")]
