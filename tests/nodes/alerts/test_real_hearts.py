"""Fibrillation, asystole and loose sensors, from signals to states and alerts."""

import numpy as np
import pytest

from bus.messages.records import NS, Batch, Block, Channel
from nodes.alerts.pulse_watch import PulseMemory, PulseWatch
from nodes.ecg.fibrillation import likeness
from nodes.movement.exertion import Effort, Motion
from nodes.movement.fall import BODY_NOTE
from pipeline.graph import GraphPlan
from storage.formats import open_recording
from tests.support.body import FLAT, UP, alerts_in, axes, holding, readings, turning
from tests.support.ecgs import beat_times, ecg
from tests.support.graphs import pieces, whole
from tests.support.parts import shared
from tests.support.pulses import pulse
from tests.support.simulated import simulated, simulated_recording

ECG, PPG = Channel("ecg", "ecg", 250), Channel("ppg", "ppg", 250)
TIME_S = np.arange(40 * 250) / 250
BEATING = ecg(beat_times())
QUIET = np.random.default_rng(0).normal(0, 0.01, len(TIME_S))
LIFTED = QUIET + 4 * np.exp(-TIME_S / 0.7)
PULSE = pulse(length_s=40, rate_hz=250.0)
# As a user's settings may list them.
NODES = [{"type": name} for name in ("ecg_beats", "heart_rate", "fall", "alerts")]


def fibrillation(centre_hz=5.0, size=0.4, seed=1):
    """Noise in a band, which has neither a steady pace nor a steady size."""
    spectrum = np.fft.rfft(np.random.default_rng(seed).standard_normal(len(TIME_S)))
    off = np.fft.rfftfreq(len(TIME_S), 1 / 250) / centre_hz - 1
    wave = np.fft.irfft(spectrum * np.exp(-0.5 * (off / 0.2) ** 2))
    return size * wave / wave.std()


def tables(batches, *rules):
    nodes = [*NODES[:-1], NODES[-1] | {"rules": rules}]
    frames = list(GraphPlan.of_nodes(nodes).run("S", batches))
    return ([row for f in frames for row in f.rows.get(name, ())] for name in ("heart", "events"))


def batch(leads=(), pulses=(), body=()):
    waves = {ECG: leads, PPG: pulses}
    blocks = [Block.even(c, 0, np.concatenate(parts)) for c, parts in waves.items() if parts]
    return whole(blocks + (axes(*body)[0] if body else []), 40 * len(leads or pulses))


def watch(*parts, **more):
    """The states in the last 20 s, and when each alert was raised and cleared."""
    rows, events = tables([batch(*parts, **more)])
    states = {(row["ecg_state"], row["ppg_state"]) for row in rows[-10:]}
    return states, {rule: times_s for rule, *times_s in alerts_in(events)}


@pytest.mark.parametrize(("centre_hz", "size"), [(3.5, 0.4), (5, 0.1), (5, 0.8), (7.5, 0.3)])
def test_fibrillation_alerts_from_the_ecg_alone_until_a_pulse_is_back(centre_hz, size):
    _, found = watch([BEATING, fibrillation(centre_hz, size), BEATING])
    assert found.keys() == {"fibrillation"}
    assert 40 < found["fibrillation"][0] <= 60
    assert 80 < found["fibrillation"][1] <= 110


def test_fibrillation_needs_no_pulse_before_it_and_outlasts_a_shock():
    _, found = watch([fibrillation(), LIFTED])
    assert found["fibrillation"] == [pytest.approx(20, abs=6), None]


def test_an_accelerometer_makes_it_sooner_later_or_never():
    def raised_s(*body):
        found = watch([BEATING, fibrillation()], body=body)[1]
        return found.get("fibrillation", [None])[0]

    down = raised_s(holding(UP, 38), turning(UP, FLAT, 3), holding(FLAT, 39))
    assert down < raised_s() < raised_s(holding(UP, 80)) <= 62
    assert raised_s(holding(UP, 10), holding(UP, 70, 1.2, 2.8)) is None


def test_a_runner_who_never_stood_still_is_not_hidden_by_convulsions():
    run, fit = holding(UP, 44, 1.2, 2.8), holding(FLAT, 34, 0.4, 3.5)
    found = watch([BEATING, fibrillation()], body=[run, turning(UP, FLAT, 2), fit])[1]
    assert 44 < found["fibrillation"][0] <= 60
    assert watch([BEATING, fibrillation()], body=[holding(UP, 80, 1.2, 2.8)])[1] == {}


@pytest.mark.parametrize(
    ("states", "raised"), [("fffnfff", True), ("ffnfnff", False), ("fff.fff", False)]
)
def test_ragged_fibrillation_counts_in_someone_seated_unless_a_good_ecg_parts_it(states, raised):
    (frame,) = GraphPlan.of_nodes(NODES).run("S", [batch([BEATING], body=[holding(UP, 40)])])
    seated = Motion.of([frame.notes[BODY_NOTE][40]])
    watcher = PulseWatch(frame, PulseMemory(), Effort({}), watches=True)
    words = {"f": "fibrillating", "n": "noisy", ".": "good"}
    rows = [{"window_end_s": 2 * k, "ecg_state": words[s]} for k, s in enumerate(states)]
    assert any(watcher.follow(row, seated, True, False).fibrillation for row in rows) == raised


def test_fibrillation_alerts_through_an_amplifier_that_clips_the_beats_too():
    clipped = [np.clip(part, -0.4, 0.4) for part in (BEATING, fibrillation(size=0.5))]
    assert watch(clipped)[1].keys() == {"fibrillation"}


def test_a_wave_that_has_died_away_is_no_fibrillation():
    last_ripple = 1e-161 * np.sin(np.arange(200) / 2) * np.exp(-np.arange(200) / 2)
    assert likeness(last_ripple[None]) == [0.0]


@pytest.mark.parametrize(
    ("after", "rules", "expected"),
    [
        (LIFTED, [{"name": "pulse_unreadable", "hold_s": 20}], {"no_contact", "pulse_unreadable"}),
        (fibrillation(), [{"name": "fibrillation", "enabled": False}], {"no_pulse"}),
    ],
    ids=["a rule for any lack of rate", "no rule for fibrillation"],
)
def test_the_newer_conditions_hide_nothing_from_a_users_rules(after, rules, expected):
    body = [holding(UP, 38), turning(UP, FLAT, 3), holding(FLAT, 39)]
    whole_day = batch([BEATING, after], body=body if "no_pulse" in expected else ())
    _, events = tables([whole_day], *rules)
    assert {rule for rule, _, _ in alerts_in(events)} == expected


def with_blunt_beats(every):
    """An irregular rhythm in which every so many beats are followed by an early, broad one."""
    usual = np.cumsum(np.tile([0.7, 1.2, 0.85, 0.65, 1.1], 10))
    times = np.sort(np.concatenate((usual, usual[::every] + 0.3)))
    times = times[times < 40]
    return times, ecg(times, odd=np.flatnonzero(~np.isin(times, usual)))


@pytest.mark.parametrize("every", [2, 4, 11])
def test_beats_that_pass_for_t_waves_lower_no_rate(every):
    times, lead = with_blunt_beats(every)
    body = holding(UP, 10), turning(UP, FLAT, 3), holding(FLAT, 27)
    rows, events = tables([batch([lead], body=body)])
    wrong = 0
    for row in rows:
        inside = times[(times >= row["window_start_s"]) & (times < row["window_end_s"] - 0.5)]
        true_bpm = 60 / np.diff(inside).mean()
        wrong += row["heart_rate_bpm"] not in (None, pytest.approx(true_bpm, abs=4))
    assert wrong <= 2  # where such a beat lies at the window's edge
    assert every < 11 or all(row["heart_status"] == "ok" for row in rows)
    assert {row["ecg_state"] for row in rows} == {"good"}
    assert not alerts_in(events)


def test_a_runners_extra_beats_leave_most_rates_and_lower_none():
    trainee = simulated(4, [("running", 200)], [("extra beats", 100, 60)])
    rows, _ = tables(simulated_recording(trainee, 160).using(["ecg"]).batches())
    given = [row["heart_rate_bpm"] for row in rows[-20:] if row["heart_status"] == "ok"]
    assert len(given) >= 12
    assert given == pytest.approx([160] * len(given), abs=5)


def test_tall_t_waves_in_an_irregular_rhythm_are_no_beats():
    times = np.cumsum(np.random.default_rng(2).uniform(0.5, 1.2, 60))
    rows, _ = tables([batch([ecg(times[times < 40], t_wave=0.9)])])
    assert {(row["heart_status"], row["heart_confidence"]) for row in rows} == {("ok", 1.0)}


def test_a_pulse_in_the_ppg_shows_such_a_wave_to_be_an_artifact():
    assert watch([BEATING, fibrillation()], [PULSE, PULSE])[1] == {}
    assert watch([BEATING, fibrillation()], [PULSE, QUIET])[1].keys() == {"fibrillation"}


@pytest.mark.parametrize("heart_bpm", [120, 168, 185])
@pytest.mark.parametrize("size", [0.5, 1])
def test_steps_under_the_beats_are_no_fibrillation(heart_bpm, size):
    running = ecg(beat_times(heart_bpm)) + size * np.sin(2 * np.pi * 2.8 * TIME_S)
    states, found = watch([BEATING, running])
    assert states <= {("good", None), ("noisy", None)}
    assert found == {}


@pytest.mark.parametrize(
    ("after", "state", "rule"),
    [
        (QUIET, "flat", "no_pulse"),
        (LIFTED, "no_contact", "no_contact"),
        (QUIET + 3 * np.sin(2 * np.pi * 50 * TIME_S), "no_contact", "no_contact"),
        (QUIET + 3 * np.sin(2 * np.pi * 60 * TIME_S), "no_contact", "no_contact"),
        (np.clip(30 * fibrillation(3), -3, 3), "saturated", "no_contact"),
        (np.roll(LIFTED, 2500), "flat", "no_pulse"),
    ],
    ids=["stops", "lifts", "50 Hz", "60 Hz", "rails", "stops, and is then handled"],
)
def test_a_lead_that_lifts_is_told_from_a_heart_that_stops(after, state, rule):
    states, found = watch([BEATING, after])
    assert (state, None) in states
    assert found.keys() == {rule}
    assert found[rule][0] <= 70


def test_lost_contact_is_grave_in_someone_who_has_gone_down():
    body = holding(UP, 38), turning(UP, FLAT, 4), holding(FLAT, 38)
    assert watch([BEATING, LIFTED], body=body)[1].keys() == {"no_contact", "no_pulse"}
    assert watch([BEATING, LIFTED], body=[holding(UP, 80)])[1].keys() == {"no_contact"}


def test_a_heart_that_was_never_steady_can_still_stop():
    times = np.cumsum(np.random.default_rng(2).uniform(0.3, 0.9, 70))
    assert watch([ecg(times[times < 40]), QUIET])[1].keys() == {"no_pulse"}


def test_a_fall_with_no_pulse_ever_seen_is_a_lost_pulse():
    body = holding(UP, 12), turning(UP, FLAT, 0.7, impact_g=5), holding(FLAT, 28)
    assert {"fall", "no_pulse"} <= watch([QUIET], body=body)[1].keys()


@pytest.mark.parametrize("leads", [[], [BEATING, QUIET]], ids=["ppg", "ecg+ppg"])
def test_the_ripple_of_a_flat_ppg_is_no_racing_heart(leads):
    states, found = watch(leads, [PULSE, 0.003 * np.sin(2 * np.pi * 4.2 * TIME_S)])
    assert {ppg for _, ppg in states} == {"flat"}
    assert found.keys() == {"no_pulse"}


def test_a_ppg_that_the_ecg_has_outlived_is_no_witness():
    noise = np.random.default_rng(3).normal(0, 1, len(TIME_S))
    states, found = watch([BEATING, BEATING, noise], [PULSE, 0 * PULSE, 0 * PULSE])
    assert states == {("noisy", "no_contact")}
    assert found == {}


def test_frame_lengths_change_no_state():
    whole_day = batch([BEATING, fibrillation(), LIFTED], [PULSE, QUIET, PULSE])
    assert [*tables([whole_day])] == [*tables(pieces(whole_day, 1, longest_s=8))]


def test_a_releases_memo_still_opens():
    stored = {"usual": {"ecg": {"size": 1.0}}, "run": 9, "trust": 8, "source": "ecg"}
    assert PulseMemory.of(stored) == PulseMemory(9, "ecg", 8)


@pytest.mark.parametrize(
    ("kind", "rules"),
    [("fibrillation", {"fibrillation"}), ("lost contact", {"no_contact"}), ("extra beats", set())],
)
def test_the_simulators_incidents(kind, rules):
    recording = simulated_recording(simulated(2, [("rest", 60)], [(kind, 40, 40)]), 110)
    rows, events = tables(recording.batches())
    found = alerts_in(events)
    assert {rule for rule, _, _ in found} == rules
    assert all(40 < raised_s <= 62 and cleared_s > 80 for _, raised_s, cleared_s in found)
    given = [row["heart_status"] == "ok" for row in rows if 50 <= row["window_end_s"] <= 80]
    assert not any(given) if kind == "fibrillation" else all(given)


@pytest.mark.parametrize(
    ("record", "from_s", "to_s", "rules"),
    [
        ("fibrillation/cu01", 170, 240, {"fibrillation"}),
        ("alarms/a203l", 200, 330, {"no_pulse"}),
        ("sports/fit07", 400, 480, {"no_contact"}),
        ("sports/zum01", 980, 1060, set()),
    ],
)
def test_real_hearts_and_straps(record, from_s, to_s, rules):
    recording = open_recording(shared(f"data/{record}.hea"))
    part = Batch.join(list(recording.batches())).split(recording.start_ns + to_s * NS)[0]
    _, events = tables([part.split(recording.start_ns + from_s * NS)[1]])
    slow = {"heart_rate_low", "heart_rate_very_low"}
    assert {rule for rule, _, _ in alerts_in(events)} - slow == rules


def test_a_pulse_sensor_that_was_never_put_on_is_a_warning_until_it_is():
    assert watch([], [0 * PULSE, PULSE])[1] == {"no_contact": [22, pytest.approx(54, abs=6)]}


@pytest.mark.parametrize(("steady", "rules"), [(60, {"no_pulse"}), (0, set())])
def test_a_strap_that_turns_erratic_as_its_wearer_goes_down(steady, rules):
    erratic = 0.5 * np.random.default_rng(4).lognormal(0, 0.2, 250)
    intervals = np.concatenate(([0.8] * steady, erratic))
    strap = readings("beat_interval", np.cumsum(intervals), 1000 * intervals)
    body = axes(holding(UP, 50), turning(UP, FLAT, 4), holding(FLAT, 56))[0]
    _, events = tables([whole([strap, *body], 110)])
    assert {rule for rule, _, _ in alerts_in(events)} == rules
