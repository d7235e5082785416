import numpy as np
import pytest

from bus.messages.records import Block, Channel
from nodes.body.spo2 import Spo2
from nodes.signals.windows import SlidingWindow
from tests.support.body import UP, axes, holding, readings, with_lost_packets
from tests.support.graphs import rows_of, whole
from tests.support.parts import shared

TIME_S = np.arange(3000) / 100
PULSE = np.sin(2 * np.pi * 1.2 * TIME_S)
RED, INFRARED = 8e4 * (1 + 0.006 * PULSE), 2e5 * (1 + 0.01 * PULSE)
NOISE = np.random.default_rng(0).normal(1e5, 500, (2, 3000))


def light(red, infrared):
    pair = {"ppg_red": red, "ppg_ir": infrared}
    return [Block.even(Channel(name, "ppg", 100), 0, values) for name, values in pair.items()]


def rows(blocks, length_s=30, **settings):
    return rows_of([SlidingWindow(), Spo2(**settings)], [whole(blocks, length_s)])


def test_the_device_comes_first_and_is_never_carried_on():
    reports = [readings("spo2", range(29), [96] * 26 + [0, 127, 0]), readings("perfusion", [25], 3)]
    found = rows([*reports, *light(RED, INFRARED)])[0]
    assert (found["spo2_pct"], found["spo2_source"], found["perfusion_pct"]) == (96, "device", 3)
    later = [(r["spo2_pct"], r["perfusion_pct"], r["spo2_status"]) for r in rows(reports, 60)[1:]]
    assert later == [(None, None, "gap"), (None, None, "gap"), (None, None, "no_signal")]


@pytest.mark.parametrize(
    ("calibration", "spo2_pct", "status"), [(None, 95, "uncalibrated"), ((100, 5, -20), 95.8, "ok")]
)
def test_ratio_of_ratios(calibration, spo2_pct, status):
    (row,) = rows(light(RED, INFRARED), calibration=calibration)
    assert row["spo2_ratio"] == pytest.approx(0.6, abs=0.002)
    assert row["perfusion_pct"] == pytest.approx(2, abs=0.05)
    assert (row["spo2_pct"], row["spo2_status"], row["spo2_source"]) == (spo2_pct, status, "ratio")


@pytest.mark.parametrize(
    ("blocks", "status"),
    [
        (light(*NOISE), "low_snr"),
        (light(NOISE[0], NOISE[0]), "low_snr"),
        (light(PULSE, PULSE), "no_signal"),
        (light(np.full(3000, 5.0), INFRARED), "no_signal"),
        (light(np.where(abs(TIME_S - 25) < 2, np.nan, RED), INFRARED), "gap"),
        (light(RED, INFRARED) + axes(holding(UP, 30, 0.5))[0], "motion"),
    ],
    ids=["noise", "shared noise", "no steady level", "flat", "gap", "walking"],
)
def test_unusable_light_gives_a_reason(blocks, status):
    (row,) = rows(blocks)
    assert (row["spo2_pct"], row["spo2_status"]) == (None, status)


def test_a_reading_a_minute_counts_in_every_window_that_holds_it():
    found = rows([readings("spo2", [0, 65, 125], [97, 95, 0])], 150)
    assert [row["spo2_pct"] for row in found] == [97, *[None] * 3, 95, 95, 95, *[None] * 6]


def test_lost_packets_cost_no_window_and_hide_no_movement():
    blocks = light(np.tile(RED, 10), np.tile(INFRARED, 10))
    found = rows(with_lost_packets(blocks, 0.02, 1), 300)
    assert [row["spo2_pct"] for row in found] == pytest.approx([95] * 28, abs=0.2)
    walking = with_lost_packets(blocks + axes(holding(UP, 300, 0.5))[0], 0.02, 1)
    assert {row["spo2_status"] for row in rows(walking, 300)} == {"motion"}


def test_unclear_breathing_does_not_withhold_the_saturation():
    def unclear(frame):
        frame.windows[0].row["resp_status"] = "low_snr"

    (row,) = rows_of([SlidingWindow(), unclear, Spo2()], [whole(light(RED, INFRARED), 30)])
    assert row["spo2_pct"] == 95


def test_clean_light_under_the_range_says_so():
    (row,) = rows(light(8e4 * (1 + 0.022 * PULSE), INFRARED), calibration=(110, -25))
    assert (row["spo2_pct"], row["spo2_status"]) == (None, "too_low")


def test_real_light_follows_the_oximeter_that_recorded_it():
    path = shared("data/exports/csv/ppg_smartcare.csv")
    spo2, red, infrared, perfusion = np.loadtxt(
        path, delimiter=",", skiprows=1, usecols=(4, 8, 9, 10), unpack=True
    )
    found = rows(light(red, infrared), 612)
    answered = [row for row in found if row["spo2_pct"]]
    assert len(answered) > 0.85 * len(found)
    ends = [round(row["window_end_s"] * 100) for row in answered]
    for column, theirs, most in ("spo2_pct", spo2, 2.5), ("perfusion_pct", perfusion, 0.7):
        ours, reference = (
            [r[column] for r in answered],
            [np.median(theirs[e - 1000 : e]) for e in ends],
        )
        assert np.abs(np.subtract(ours, reference)).mean() < most
        assert np.corrcoef(ours, reference)[0, 1] > 0.6
