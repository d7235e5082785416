import numpy as np
import pytest

from tests.support.pulses import pulse, share_near, statuses, vitals

TIME_S = np.arange(75 * 120) / 75
NOISE = np.random.default_rng(0).standard_normal(len(TIME_S))


def during(start_s, end_s):
    return (start_s <= TIME_S) & (end_s > TIME_S)


def test_snr_falls_with_noise():
    levels = [vitals(ppg=pulse(length_s=30, noise=n))[0]["snr_db"] for n in (0.05, 0.1, 0.2, 0.4)]
    assert np.diff(levels) == pytest.approx([-6] * 3, abs=2.5)


@pytest.mark.parametrize(
    "values",
    [NOISE, NOISE.cumsum(), TIME_S, np.sin(TIME_S / 10), np.round(1.3 * TIME_S), np.exp(-TIME_S)],
    ids=["white", "walk", "ramp", "swell", "stairs", "decay"],
)
def test_noise_and_drift_get_no_rate_but_an_snr(values):
    rows = vitals(ppg=values)
    assert set(statuses(rows)) <= {"low_snr", "no_signal"}
    assert all(row["resp_rate_bpm"] is None and row["snr_db"] is not None for row in rows)


@pytest.mark.parametrize("level", [0.0, 1e6])
def test_a_flat_line_is_no_signal(level):
    assert set(statuses(vitals(ppg=np.full(len(TIME_S), level)))) == {"no_signal"}


@pytest.mark.parametrize(("every_s", "hole_s"), [(55, 0.01), (1.3, 0.01), (11, 0.5), (55, 2.5)])
def test_short_holes_cost_no_window(every_s, hole_s):
    rows = vitals(ppg=np.where((TIME_S > 1) & (TIME_S % every_s <= hole_s), np.nan, pulse()))
    assert share_near(rows, 15) == 1


def test_holes_that_leave_too_few_beats_are_a_gap():
    assert set(statuses(vitals(ppg=np.where(TIME_S % 2.6 > 2.1, np.nan, pulse())))) == {"gap"}


def test_a_long_hole_is_a_gap_in_its_three_windows():
    values = np.where(during(55, 59), np.nan, pulse())
    rows = vitals(ppg=values)
    assert statuses(rows) == ["ok"] * 3 + ["gap"] * 3 + ["ok"] * 4
    assert rows[4]["snr_db"] > 20


@pytest.mark.parametrize("rail", [-1.0, 2.0])
def test_a_sensor_that_is_off_or_saturated(rail):
    rows = vitals(ppg=np.where(during(35, 80), rail, pulse()))
    assert statuses(rows)[3:7] == ["no_signal"] * 4
    assert share_near(rows[-2:], 15) == 1


@pytest.mark.parametrize("start_s", range(41, 62, 3))
def test_a_short_artifact_costs_no_window(start_s):
    rows = vitals(ppg=pulse() + 3 * NOISE * during(start_s, start_s + 3))
    assert share_near(rows, 15) == 1
    assert min(row["snr_db"] for row in rows) > 28


def test_the_rate_returns_within_a_window_of_a_long_artifact():
    rows = vitals(ppg=pulse() + 3 * NOISE * during(30, 80))
    assert statuses(rows)[2:7] == ["low_snr"] * 5
    assert share_near(rows[-2:], 15) == 1


def test_a_change_of_gain_costs_no_window():
    assert share_near(vitals(ppg=pulse() * np.where(during(60, 120), 4, 1)), 15) >= 0.9


def test_movement_withholds_the_rate_even_of_a_pulse_that_looks_clean():
    rows = vitals(ppg=pulse(), acc_z=1 + np.sin(13 * TIME_S) * during(44, 80))
    assert statuses(rows) == ["ok"] * 2 + ["motion"] * 5 + ["ok"] * 3


def test_movement_is_not_forgotten_when_the_accelerometer_loses_packets_or_stops():
    running = np.where((TIME_S % 2 < 0.5) | (TIME_S > 50), np.nan, 1 + np.sin(13 * TIME_S))
    assert set(statuses(vitals(ppg=pulse(), acc_z=running))) == {"motion"}


def test_a_jolt_costs_no_window():
    assert share_near(vitals(ppg=pulse(), acc_z=1 + np.sin(13 * TIME_S) * during(48, 50)), 15) == 1


def test_the_best_channel_is_used():
    broken = np.where(during(50, 120), np.nan, pulse())
    assert share_near(vitals(ppg=broken, ppg_2=NOISE, ppg_3=-pulse(noise=0.05)), 15) == 1
