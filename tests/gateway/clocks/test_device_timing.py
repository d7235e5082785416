"""Clocks, in simulated time: a device with a known clock sends through a link with known delays."""

import numpy as np
import pytest

from bus.messages.records import NS, Channel
from gateway.clocks import device_timing
from gateway.clocks.device_timing import DeviceTiming
from gateway.devices.decoder import SPO2, Decoded, Run
from tests.support.live import Taken

START_NS = 1_800_000_000 * NS
DELAY_S = 0.03


def packets(
    duration_s,
    rate_hz=130.0,
    count=73,
    *,
    nominal_hz=None,
    ppm=0.0,
    timing="clock",
    jitter_s=0.2,
    lost=lambda t: False,
    shift_s=lambda t: 0.0,
    name="ecg",
    seed=0,
):
    """(arrival, run) pairs. A sample's value is its true time in seconds."""
    random = np.random.default_rng(seed)
    channel = Channel(name, "ecg", nominal_hz or rate_hz)
    arrival_s, received = 0.0, 0
    for first in range(0, int(duration_s * rate_hz) - count, count):
        true_s = np.arange(first, first + count) / rate_hz / (1 + ppm * 1e-6)
        if lost(true_s[-1]):
            continue
        received += count
        device_s = {
            "clock": 5000 + (first + count - 1) / rate_hz + shift_s(true_s[-1]),
            "counter": (first + count) / channel.rate_hz,
            "count": received / channel.rate_hz,
        }[timing]
        arrival_s = max(arrival_s, true_s[-1] + DELAY_S + random.uniform(0, jitter_s))
        yield arrival_s, Run(name, (channel,), true_s[None], round(device_s * NS))


def play(arrivals, timing="clock", take_every_s=0.25, drops_s=()):
    timing, taken = DeviceTiming(timing, "strap"), Taken()
    taken.timing, taken.lags_s = timing, []
    timing.connect(START_NS)
    take_s, drops_s = 0.0, list(drops_s)
    for arrival_s, item in sorted(arrivals, key=lambda pair: pair[0]):
        while take_s < arrival_s:
            if drops_s and take_s > drops_s[0][0]:
                timing.disconnect()
                if take_s > drops_s[0][1]:
                    timing.connect(START_NS + round(drops_s.pop(0)[1] * NS))
            taken.add(timing.take(START_NS + round(take_s * NS)))
            taken.lags_s.append(take_s - (taken.until_ns - START_NS) / NS)
            take_s += take_every_s
        decoded = item if isinstance(item, Decoded) else Decoded([item])
        timing.add(decoded, START_NS + round(arrival_s * NS))
    timing.disconnect()
    taken.add(timing.take(START_NS + round(take_s * NS)))
    return taken


def worst_error_s(taken, after_s=60.0, name="ecg"):
    true_s = np.array(taken.values(name))
    errors = (taken.times(name) - START_NS) / NS - true_s - DELAY_S
    return np.abs(errors[true_s > after_s]).max()


def gaps_s(taken, name="ecg"):
    return [((a - START_NS) / NS, (b - a) / NS) for a, b in taken.gaps(name)]


@pytest.mark.parametrize(
    ("timing", "rate_hz", "count", "ppm", "hours"),
    [("clock", 130, 73, 100, 4), ("count", 75, 25, -100, 1)],
)
def test_hours_stay_within_ten_milliseconds(timing, rate_hz, count, ppm, hours):
    taken = play(packets(hours * 3600, rate_hz, count, ppm=ppm, timing=timing), timing, 10)
    print(f"{timing}: worst error {worst_error_s(taken) * 1000:.1f} ms")
    assert worst_error_s(taken) < 0.010
    assert not taken.gaps("ecg")
    assert taken.timing.drift_ppm == pytest.approx(ppm, abs=3)
    assert taken.timing.uncertainty_ms < 5
    assert taken.states("clock") == ["segment"] + ["sync"] * (len(taken.events) - 1)


def test_events_give_back_device_time_and_arrival():
    sent = list(packets(200))
    arrivals = {run.end_ns / NS: arrival_s for arrival_s, run in sent}
    events = play(sent).events
    assert len(events) == 4
    for event in events:
        arrival_s = (event.time_ns - START_NS) / NS + event.duration_s
        assert arrival_s == pytest.approx(arrivals[event.value], abs=1e-5)


@pytest.mark.parametrize("timing", ["clock", "counter", "count"])
def test_promises_are_kept_and_close_behind(timing):
    taken = play(packets(90, 50, 5, timing=timing, jitter_s=0.05), timing)
    assert taken.late == 0
    assert max(taken.lags_s[40:]) < 0.2
    spacing = np.diff(taken.times("ecg")) * 50 / NS
    assert np.abs(spacing - 1).max() < 0.02


@pytest.mark.parametrize(
    ("timing", "rate_hz", "nominal_hz", "count"),
    [
        ("clock", 135, 130, 18),
        ("clock", 55, 135, 40),
        ("clock", 200, 50, 36),
        ("count", 104, 100, 4),
        ("count", 50, 100, 4),
        ("counter", 200, 100, 4),
    ],
)
def test_a_wrong_nominal_rate_is_declared_anew(timing, rate_hz, nominal_hz, count):
    sent = packets(120, rate_hz, count, nominal_hz=nominal_hz, timing=timing, jitter_s=0.05)
    taken = play(sent, timing)
    assert taken.blocks["ecg"][-1].channel.rate_hz == pytest.approx(rate_hz, rel=0.02)
    assert not taken.gaps("ecg")
    assert worst_error_s(taken) < 0.010
    assert "rate" in taken.states("clock")


@pytest.mark.parametrize("at_s", [0.9, 70.0])
def test_one_lost_frame_is_one_gap(at_s):
    taken = play(packets(100, lost=lambda t: at_s <= t < at_s + 73 / 130))
    ((_, length_s),) = gaps_s(taken)
    assert length_s == pytest.approx(74 / 130, abs=0.02)
    assert taken.blocks["ecg"][-1].channel.rate_hz == 130
    assert worst_error_s(taken) < 0.010


def test_one_lost_sample_is_a_gap_if_the_device_counts():
    taken = play(packets(30, 75, 1, timing="counter", lost=lambda t: 20 <= t < 20.01), "counter")
    assert len(taken.gaps("ecg")) == 1


@pytest.mark.parametrize("lost_s", [0.1, 0.5, 3.0])
def test_a_loss_shows_in_arrivals_if_the_device_counts_nothing(lost_s):
    sent = packets(90, 50, 5, timing="count", jitter_s=0.015, lost=lambda t: 0 <= t - 40 < lost_s)
    taken = play(sent, "count")
    ((start_s, length_s),) = gaps_s(taken)
    assert start_s == pytest.approx(40, abs=0.05)
    assert length_s == pytest.approx(lost_s + 0.02, abs=0.02)
    assert worst_error_s(taken, 10) < 0.015


@pytest.mark.parametrize("timing", ["clock", "count"])
def test_stalls_and_bursts_are_no_gaps(timing):
    def delayed(at_s):
        if 40 < at_s < 44:
            return 43.96 + (at_s - 40) / 100
        if 60 < at_s < 66:  # a backlog that drains slowly
            return 62 + (at_s - 60) * 4 / 6
        return np.ceil(at_s * 2) / 2 if at_s > 80 else at_s

    sent = packets(120, 100, 4, timing=timing, jitter_s=0.02)
    taken = play([(delayed(at_s), run) for at_s, run in sent], timing)
    assert not taken.gaps("ecg")
    assert worst_error_s(taken, 20) < 0.010


@pytest.mark.parametrize("jump_s", [-4000, -2, -0.3, 0.8, 86400])
def test_jumps_begin_a_segment_and_bend_no_line(jump_s):
    def shift_s(t):
        return jump_s * (t > 100)

    ecg = packets(240, shift_s=shift_s)
    acc = packets(240, 50, 36, shift_s=shift_s, name="acc", seed=1)
    taken = play([*ecg, *acc])
    assert taken.states("clock").count("segment") == 2
    for name in ("ecg", "acc"):
        assert not taken.gaps(name)
        assert worst_error_s(taken, 160, name) < 0.010
        assert worst_error_s(taken, 60, name) < 0.1


@pytest.mark.parametrize(("timing", "reset_s"), [("clock", 0), ("clock", -5000), ("count", 0)])
def test_a_reconnection_leaves_one_gap(timing, reset_s):
    sent = packets(
        200, 50, 10, timing=timing, lost=lambda t: 70 < t < 80, shift_s=lambda t: reset_s * (t > 75)
    )
    taken = play(sent, timing, drops_s=[(70.5, 79.5)])
    ((_, length_s),) = gaps_s(taken)
    assert length_s == pytest.approx(10, abs=0.1)
    assert taken.lags_s[75 * 4] == 0
    assert taken.late == 0
    assert worst_error_s(taken, 140) < 0.010
    assert taken.states("clock").count("segment") == 1 + (timing == "count" or reset_s != 0)


def test_a_silent_stream_does_not_hold_results_back():
    taken = play(packets(60, lost=lambda t: 20 < t < 40))
    assert taken.lags_s[30 * 4] == 0
    assert len(taken.gaps("ecg")) == 1


@pytest.mark.parametrize("timing", ["clock", "count"])
def test_data_faster_than_any_clock_keeps_its_spacing(timing):
    sent = list(packets(100, 100, 4, timing=timing, jitter_s=0))
    taken = play([(at_s / 20, run) for at_s, run in sent], timing)
    assert len(taken.values("ecg")) == 4 * len(sent)
    assert np.diff(taken.times("ecg")) == pytest.approx(NS / 100, rel=1e-3)


def strap(duration_s, mean_s, lost=lambda t: False):
    random = np.random.default_rng(3)
    intervals_s = mean_s * random.uniform(0.9, 1.1, int(duration_s / mean_s))
    beats_s = intervals_s.cumsum()
    sent, kept = [], []
    for second in range(1, int(beats_s[-1])):
        inside = (second - 1 < beats_s) & (beats_s <= second)
        if not lost(second):
            decoded = Decoded(intervals_ms=(intervals_s[inside] * 1000).tolist())
            sent.append((second + DELAY_S + random.uniform(0, 0.1), decoded))
            kept += beats_s[inside].tolist()
    return sent, np.array(kept)


@pytest.mark.parametrize("mean_s", [0.35, 0.8, 1.4])
def test_beats_are_stamped_where_they_end(mean_s):
    sent, beats_s = strap(300, mean_s)
    taken = play(sent, "count")
    times_s = (taken.times("beat_interval") - START_NS) / NS
    assert np.diff(times_s) * 1000 == pytest.approx(taken.values("beat_interval")[1:], rel=0.011)
    assert np.abs(times_s - beats_s - DELAY_S)[beats_s > 90].max() < 0.25
    assert taken.late == 0


@pytest.mark.parametrize("mean_s", [0.35, 0.8, 1.0])
def test_no_beat_is_stamped_after_its_packet_and_no_step_looks_like_a_loss(mean_s):
    sent, beats_s = strap(120, mean_s)
    taken = play(sent, "count", 1.0)
    times_s = (taken.times("beat_interval") - START_NS) / NS
    arrivals_s = [at_s for at_s, decoded in sent for _ in decoded.intervals_ms]
    assert (times_s - arrivals_s).max() < 1e-6
    assert (np.diff(times_s) / np.diff(beats_s)).max() < 1.011
    assert taken.late == 0


@pytest.mark.parametrize("mean_s", [0.35, 0.8])
def test_lost_beats_break_the_chain(mean_s):
    sent, beats_s = strap(200, mean_s, lost=lambda second: second in (100, 101))
    taken = play(sent, "count")
    times_s = (taken.times("beat_interval") - START_NS) / NS
    breaks = np.diff(times_s) > 1.1 * np.array(taken.values("beat_interval")[1:]) / 1000
    assert beats_s[1:][breaks] == pytest.approx([beats_s[beats_s > 101][0]])


def test_what_nobody_takes_is_bounded_and_counted(monkeypatch):
    monkeypatch.setattr(device_timing, "MAX_WAITING_BLOCKS", 10)
    timing = DeviceTiming("count", "oximeter")
    for _ in range(30):
        timing.add(Decoded(readings=[(SPO2, 97)]), START_NS)
    (block,) = timing.take(START_NS).blocks
    assert (len(block), timing.dropped_samples) == (11, 19)
    assert (np.diff(block.time_ns) > 0).all()


def lagging(sent, lag_s):
    """A link delivers in order."""
    last_s = 0.0
    for at_s, item in sorted(sent, key=lambda pair: pair[0]):
        yield (last_s := max(last_s, at_s + lag_s(at_s))), item


def never_after_arrival(taken, sent, name="ecg"):
    arrivals_s = np.concatenate([np.full(len(run), at_s) for at_s, run in sent])
    return ((taken.times(name) - START_NS) / NS <= arrivals_s + 1e-6).all()


LAGS = {
    "1 s for 10 s": lambda t: 1.0 * (40 < t < 50),
    "7 s for good": lambda t: 7.0 * (t > 30),
    "7 s again and again": lambda t: 7.0 * (t % 60 > 30),
    "slight": lambda t: 0.15 * (t > 60),
    "swelling": lambda t: 3.5 - 3.5 * np.cos(max(t - 20, 0) / 30),
    "growing by 5 %": lambda t: 0.05 * max(t - 60, 0),
    "growing by 5 % after the first packet": lambda t: 0.05 * max(t - 0.6, 0),
    "growing by 0.5 %": lambda t: 0.005 * max(t - 30, 0),
}


@pytest.mark.parametrize("name", LAGS)
@pytest.mark.parametrize(("timing", "ppm"), [("clock", 20), ("counter", -20)])
def test_a_lag_makes_no_gap_and_moves_no_time(name, timing, ppm):
    lag_s = LAGS[name]
    sent = list(lagging(packets(400, ppm=ppm, timing=timing, jitter_s=0.03), lag_s))
    taken = play(sent, timing, 1.0)
    print(f"{timing}, {name}: worst error {worst_error_s(taken, 0) * 1000:.1f} ms")
    assert not taken.gaps("ecg")
    assert worst_error_s(taken, 0) < 0.050
    assert taken.late == 0
    assert set(taken.states("clock")) <= {"segment", "sync", "lag"}
    reported_s = max((event.value for event in taken.events if event.state == "lag"), default=0)
    most_s = max(map(lag_s, range(400)))
    assert reported_s <= most_s + 0.1
    assert (reported_s >= 1) == (most_s >= 1)


def test_a_lag_that_is_there_before_the_first_packet_costs_that_packets_delay_and_no_more():
    """No arrival can show it: a device whose clock is set that much later sends the same."""
    sent = list(lagging(packets(120, jitter_s=0.03), lambda t: 0.05 * t))
    taken, (first_s, run) = play(sent, "clock", 5.0), sent[0]
    assert not taken.gaps("ecg")
    assert worst_error_s(taken, 0) < first_s - run.values[0, -1] - DELAY_S + 0.001


@pytest.mark.parametrize("name", ["7 s again and again", "growing by 5 %"])
def test_beats_and_readings_are_dated_by_the_lag_of_the_waveform(name):
    beats, _ = strap(200, 0.8)
    for _, decoded in beats:
        decoded.readings.append((SPO2, 97))
    sent = [*packets(200, jitter_s=0.03), *beats]
    prompt, late = (play(lagging(sent, lag_s)) for lag_s in (lambda t: 0, LAGS[name]))
    assert np.abs(late.times("spo2") - prompt.times("spo2")).max() < 0.6 * NS
    assert late.late == 0
    steps_ms = np.diff(late.times("beat_interval")) / 1e6
    assert steps_ms == pytest.approx(late.values("beat_interval")[1:], rel=0.011)
    assert np.abs(late.times("beat_interval") - prompt.times("beat_interval")).max() < 0.15 * NS


def test_a_loss_during_a_long_lag_is_one_gap_of_its_own_length():
    sent = packets(400, jitter_s=0.03, lost=lambda t: 350 <= t < 350 + 73 / 130)
    taken = play(lagging(sent, LAGS["growing by 5 %"]))
    assert [length_s for _, length_s in gaps_s(taken)] == pytest.approx([74 / 130], abs=0.02)
    assert worst_error_s(taken, 0) < 0.050


@pytest.mark.parametrize("timing", ["clock", "count"])
@pytest.mark.parametrize(
    "lag_s", [lambda t: 3.0 * (t < 20), lambda t: max(2 - t / 20, 0), lambda t: 0.1 * (t < 200)]
)
def test_a_lag_from_the_first_packet_on_is_put_right_when_it_ends(timing, lag_s):
    sent = list(lagging(packets(900, timing=timing, jitter_s=0.03), lag_s))
    taken = play(sent, timing, 5.0)
    assert never_after_arrival(taken, sent)
    assert worst_error_s(taken, 600) < 0.020


def test_a_clock_that_stood_still_while_the_link_was_down_begins_a_segment():
    frames_s = 9 * 73 / 130
    sent = packets(90, lost=lambda t: 0 < t - 30 < frames_s, shift_s=lambda t: -frames_s * (t > 32))
    taken = play(sent, drops_s=[(30.5, 34.5)])
    assert len(taken.gaps("ecg")) == 1
    assert worst_error_s(taken) < 0.020


@pytest.mark.parametrize("again_s", [0.0, 1.0])
def test_a_frame_that_comes_again_is_stored_once(again_s):
    sent = list(packets(30))
    taken = play([*sent, *((at_s + again_s, run) for at_s, run in sent)])
    assert taken.times("ecg").tolist() == play(sent).times("ecg").tolist()
    assert taken.timing.repeats == len(sent)


def test_doubled_samples_that_nothing_shows_are_flagged_and_never_in_the_future():
    sent = list(packets(60, 200, 4, nominal_hz=100, timing="count", jitter_s=0.015))
    taken = play(sent, "count")
    assert never_after_arrival(taken, sent)
    assert taken.blocks["ecg"][-1].channel.rate_hz == pytest.approx(200, rel=0.02)


@pytest.mark.parametrize("from_s", [0, 30])
@pytest.mark.parametrize("share", [0.03, 0.05, 0.2])
def test_a_steady_shortfall_is_loss(share, from_s):
    random = np.random.default_rng(5)

    def lost(t):
        return from_s < t < 130 and random.random() < share

    taken = play(packets(180, 100, 4, timing="count", jitter_s=0.015, lost=lost), "count", 1.0)
    lost_s, gaps = 179.96 - len(taken.values("ecg")) / 100, gaps_s(taken)
    assert sum(length_s - 0.01 for _, length_s in gaps) == pytest.approx(lost_s, rel=0.1)
    assert gaps[-1][0] < 132
    assert "rate" not in taken.states("clock")
    assert worst_error_s(taken, 0) < 0.5
    assert worst_error_s(taken, 165) < 0.02
    assert not taken.timing.streams["ecg"].shortfall.share
