"""The worst states through the whole default graph, from signals to alerts."""

import numpy as np
import pytest

from bus.messages.records import NS, Batch, Block, Channel
from nodes.alerts.raising import Alerts
from nodes.movement.fall import Fall
from pipeline.graph import GraphPlan
from storage.formats import open_recording
from tests.support.body import FLAT, UP, alerts_in, axes, holding, readings, turning
from tests.support.ecgs import beat_times, ecg
from tests.support.graphs import pieces, rows_of, whole
from tests.support.parts import shared
from tests.support.pulses import pulse

ECG, PPG = Channel("ecg", "ecg", 250), Channel("ppg", "ppg", 75)
STANDING, RUNNING = holding(UP, 10), holding(UP, 40, 1.2, 2.8)
SINKING = turning(UP, FLAT, 2, impact_g=2)


def heart(*stretches, use=("ecg", "ppg")):
    """Stretches of (bpm, length in seconds). At 0 bpm the sensors show only their noise."""
    rng, parts = np.random.default_rng(0), {ECG: [], PPG: []}
    for bpm, length_s in stretches:
        if bpm:
            parts[ECG].append(ecg(beat_times(bpm, length_s), length_s=length_s))
            parts[PPG].append(pulse(min(15, bpm / 4), bpm, length_s=length_s))
        else:
            for channel, values in parts.items():
                values.append(rng.normal(0, 0.02, round(length_s * channel.rate_hz)))
    return [Block.even(c, 0, np.concatenate(v)) for c, v in parts.items() if c.name in use]


def events(batches):
    frames = GraphPlan.of_method().run("S", batches)
    return [row for frame in frames for row in frame.rows.get("events", [])]


def alerts(blocks, length_s):
    return alerts_in(events([whole(blocks, length_s)]))


def rules(found):
    return {rule for rule, _, _ in found}


@pytest.mark.parametrize("use", [("ecg", "ppg"), ("ecg",), ("ppg",)], ids="+".join)
@pytest.mark.parametrize(
    ("bpm", "grave", "lesser"),
    [
        (230, "heart_rate_very_high", {"heart_rate_high"}),
        (270, "heart_rate_very_high", {"heart_rate_high"}),
        (30, "heart_rate_very_low", {"heart_rate_low"}),
        (20, "heart_rate_very_low", {"heart_rate_low"}),
        (0, "no_pulse", set()),
    ],
)
def test_a_heart_in_trouble_alerts_within_30_s(bpm, grave, lesser, use):
    rows = events([whole(heart((72, 40), (bpm, 100), (72, 50), use=use), 190)])
    found = {rule: times_s for rule, *times_s in alerts_in(rows)}
    assert found.keys() == {grave} | lesser
    assert 40 < found[grave][0] <= 70
    assert 140 < found[grave][1] <= 180
    assert {row["severity"] for row in rows if row["key"].startswith(grave)} == {"grave"}


@pytest.mark.parametrize(("breaths_bpm", "grave"), [(3, True), (3.5, True), (4.5, False)])
def test_very_slow_breathing(breaths_bpm, grave):
    values = pulse(lambda time_s: np.where(time_s < 60, 15, breaths_bpm), length_s=200)
    found = alerts([Block.even(PPG, 0, values)], 200)
    assert rules(found) == {"resp_rate_low"} | ({"resp_rate_very_low"} if grave else set())
    assert all(60 < raised_s <= 160 and not cleared_s for _, raised_s, cleared_s in found)


@pytest.mark.parametrize("start", [STANDING, holding(UP, 10, 1.2, 2.8)], ids=["stood", "ran"])
def test_a_runner_who_sinks_to_the_ground_without_a_pulse(start):
    blocks = heart((160, 52), (0, 300)) + axes(start, RUNNING, SINKING, holding(FLAT, 300))[0]
    found = {rule: times_s for rule, *times_s in alerts(blocks, 352)}
    assert found.keys() == {"no_pulse", "collapse"}
    assert found["no_pulse"][0] <= 50 + 30
    assert found["collapse"][0] <= 50 + 60
    assert found["no_pulse"][1] is found["collapse"][1] is None


def test_frame_lengths_change_nothing():
    blocks = heart((160, 52), (0, 60), (90, 30))
    blocks += axes(STANDING, RUNNING, SINKING, holding(FLAT, 70), holding(UP, 20))[0]
    expected = alerts(blocks, 142)
    assert all(cleared_s for _, _, cleared_s in expected)
    assert rules(expected) == {"no_pulse", "collapse"}
    assert alerts_in(events(pieces(whole(blocks, 142), 1, longest_s=8))) == expected


@pytest.mark.parametrize(
    ("parts", "expected"),
    [
        ([RUNNING, SINKING, holding(FLAT, 60)], {"collapse"}),
        ([RUNNING, holding(UP, 30) * np.nan, holding(FLAT, 60)], {"collapse", "pack_silent"}),
        ([RUNNING, turning(UP, FLAT, 0.7, impact_g=5), holding(FLAT, 60)], {"fall"}),
        ([RUNNING, holding(UP, 60)], set()),
        ([RUNNING, SINKING, holding(FLAT, 60, 0.3)], set()),
        ([RUNNING, holding(UP, 150), turning(UP, FLAT, 3), holding(FLAT, 60)], set()),
        ([holding(UP, 40, 0.3), turning(UP, FLAT, 3), holding(FLAT, 60)], set()),
    ],
    ids=["sinks", "out of range", "falls", "stands", "stretches", "rests later", "only walked"],
)
def test_what_is_a_collapse(parts, expected):
    rows = rows_of([Fall(), Alerts()], [whole(*axes(STANDING, *parts))], "events")
    assert rules(alerts_in(rows)) == expected


def test_a_sensor_that_fails_only_in_movement_is_a_notice():
    blocks = heart((80, 30), (0, 120), (80, 50), use=["ppg"])
    blocks += axes(holding(UP, 30), holding(UP, 120, 0.6), holding(UP, 50))[0]
    rows = events([whole(blocks, 200)])
    assert [(row["key"].partition("-")[0], row["severity"]) for row in rows] == [
        ("pulse_unreadable", "notice")
    ] * 2


@pytest.mark.parametrize(("ends", "expected"), [(FLAT, {"no_pulse"}), (UP, set())])
def test_a_garbled_ecg_is_a_lost_pulse_only_in_someone_who_is_not_upright(ends, expected):
    chaos = np.convolve(np.random.default_rng(1).normal(0, 0.1, 12_500), np.hanning(12), "same")
    lead = Block.even(ECG, 0, np.concatenate((ecg(beat_times()), chaos)))
    body = axes(holding(UP, 42), turning(UP, ends, 4), holding(ends, 44))[0]
    assert rules(alerts([lead, *body], 90)) == expected


@pytest.mark.parametrize("use", ["ecg", "ppg"])
@pytest.mark.parametrize(("stance", "expected"), [(FLAT, {"no_pulse"}), (UP, set())])
def test_convulsions_on_the_ground_do_not_explain_a_lost_pulse(use, stance, expected):
    down = turning(UP, stance, 4), holding(stance, 6), holding(stance, 30, 0.4, 3)
    body = axes(holding(UP, 32), *down, holding(stance, 28))[0]
    assert rules(alerts(heart((72, 40), (0, 60), use=[use]) + body, 100)) == expected


@pytest.mark.parametrize(
    ("rest", "expected"),
    [
        ([], "pack_silent"),
        (axes(holding(UP, 240))[0], "pulse_unreadable"),
        ([readings("temperature", range(240), 33)], "pulse_unreadable"),
    ],
    ids=["alone", "accelerometer", "thermometer"],
)
def test_a_strap_that_stops_finding_beats_is_never_passed_over(rest, expected):
    reports = readings("heart_rate", [*range(40), *range(180, 240)], 70)
    ((rule, raised_s, cleared_s),) = alerts([reports, *rest], 240)
    assert rule == expected
    assert 40 < raised_s < 180 < cleared_s


def test_an_alert_outlasts_the_sensor_that_raised_it():
    blocks = [readings("spo2", range(60), 80), readings("temperature", range(900), 33)]
    assert alerts(blocks, 900) == [("spo2_low", 40, None)]


def test_a_lead_pinned_far_from_its_baseline_is_no_stopped_heart():
    for level, expected in (0.0, {"no_pulse"}), (-9.0, {"no_contact", "pulse_unreadable"}):
        lead = Block.even(ECG, 0, np.concatenate((ecg(beat_times()), np.full(25_000, level))))
        assert rules(alerts([lead], 140)) == expected


def test_a_device_that_reports_no_pulse():
    reports = readings("heart_rate", range(90), [70] * 50 + [0] * 40)
    ((rule, raised_s, _),) = alerts([reports], 90)
    assert rule == "no_pulse"
    assert raised_s <= 80


def test_a_rate_a_minute_from_someone_lying_is_no_lost_pulse():
    body = axes(STANDING, turning(UP, FLAT, 4), holding(FLAT, 286))[0]
    assert alerts([readings("heart_rate", range(0, 300, 60), 70), *body], 300) == []


@pytest.mark.parametrize(("record", "from_s"), [("har001", 1900), ("har003", 2000)])
def test_a_real_ruined_ecg_is_no_lost_pulse(record, from_s):
    recording = open_recording(shared(f"data/harlab/{record}.hea")).using(["ecg", "acc"])
    plan = GraphPlan.of_nodes([{"type": n} for n in ("ecg_beats", "heart_rate", "fall", "alerts")])
    batch = Batch.join(list(recording.batches()))
    frames = list(plan.run("S", [batch.split(recording.start_ns + from_s * NS)[1]]))
    rows = [row for frame in frames for row in frame.rows.get("events", [])]
    assert rules(alerts_in(rows)) <= {"pulse_unreadable", "no_contact"}
    assert sum(row["ecg_state"] != "good" for f in frames for row in f.rows["heart"]) > 40


def breathing_fast(frame):
    for end_s in range(int(frame.start_s) // 10 * 10 + 10, int(frame.end_s) + 1, 10):
        frame.add_row("vitals", end_s, window_end_s=end_s, resp_rate_bpm=62, resp_status="ok")


def test_fast_breathing_alerts_only_after_minutes_of_rest():
    batch = whole(*axes(holding(UP, 300, 1.2, 2.8), holding(UP, 300)))
    ((rule, raised_s, _),) = alerts_in(
        rows_of([Fall(), breathing_fast, Alerts()], [batch], "events")
    )
    assert rule == "resp_rate_high"
    assert 300 + 180 < raised_s <= 300 + 240


@pytest.mark.parametrize("dead", [False, True], ids=["none", "all zeros"])
def test_without_an_accelerometer_effort_lasts_until_the_heart_shows_rest(dead):
    reports = readings("heart_rate", [*range(60), *range(300, 600)], [175] * 60 + [100] * 300)
    zeros = [Block.even(Channel(f"acc_{a}", "acc", 25, "g"), 0, np.zeros(15_000)) for a in "xyz"]
    cores = [
        *GraphPlan.of_nodes([{"type": "heart_rate"}]).cores(),
        Fall(),
        breathing_fast,
        Alerts(),
    ]
    found = alerts_in(rows_of(cores, [whole([reports, *zeros * dead], 600)], "events"))
    (raised_s,) = (raised_s for rule, raised_s, _ in found if rule == "resp_rate_high")
    assert 300 + 180 < raised_s <= 300 + 240
