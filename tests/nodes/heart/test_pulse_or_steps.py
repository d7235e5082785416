"""A PPG among steps, with an accelerometer that is absent or fails. The run is from 30 to 100 s."""

import numpy as np
import pytest

from nodes.heart.rate import HeartRate
from tests.support.ecgs import pulses_at
from tests.support.graphs import pieces, rows_of
from tests.support.pulses import batch_of, pulse

RATE_HZ, LENGTH_S = 50.0, 150
TIME_S = np.arange(LENGTH_S * RATE_HZ) / RATE_HZ
RUNNING = (TIME_S > 30) & (TIME_S < 100)
HEART_BPM = np.interp(TIME_S, [0, 30, 60, 100, 150], [95, 95, 135, 140, 110])
BEATS = np.cumsum(HEART_BPM) / 60 / RATE_HZ
PULSE = pulses_at(np.interp(np.arange(BEATS[-1]), BEATS, TIME_S), RATE_HZ, LENGTH_S)
ANGLE = 2 * np.pi * TIME_S * 168 / 60
WHITE = np.random.default_rng(0).standard_normal(len(TIME_S))
ACC = 1 + RUNNING * (np.sin(ANGLE) + 0.6 * np.sin(ANGLE / 2)) + 0.005 * WHITE


def steps(cadence=0.8, stride=0.6):
    return RUNNING * (cadence * np.sin(ANGLE + 1) + stride * np.sin(ANGLE / 2 - 0.5))


def heart(from_s=0, to_s=LENGTH_S, **channels):
    rows = rows_of([HeartRate()], [batch_of(RATE_HZ, **channels)], "heart")
    return [row for row in rows if from_s <= row["window_end_s"] <= to_s]


def errors(rows):
    """NaN where there is no rate."""
    truth = np.interp([row["window_end_s"] - 4 for row in rows], TIME_S, HEART_BPM)
    return np.abs(np.array([row["heart_rate_bpm"] for row in rows], float) - truth)


@pytest.mark.parametrize("artifact", [steps(), steps(1.0, 0.2), steps(0.2, 1.0)])
def test_the_pulse_is_followed_under_larger_steps(artifact):
    found = errors(heart(ppg=PULSE + artifact))
    assert (found < 5).mean() > 0.9
    assert (found > 10).sum() <= 4  # it takes a few windows to tell the two apart as a run begins


@pytest.mark.parametrize("fault", [np.nan, ACC[3000]], ids=["ended", "frozen"])
def test_no_rate_from_when_the_accelerometer_fails_until_the_steps_end(fault):
    rows = heart(ppg=PULSE + steps(), acc_y=np.where(TIME_S < 60, ACC, fault))
    by_end = {row["window_end_s"]: row["heart_status"] for row in rows}
    assert {by_end[end_s] for end_s in range(62, 101, 2)} == {"motion"}
    assert {by_end[end_s] for end_s in (*range(40, 61, 2), *range(126, 151, 2))} == {"ok"}
    assert np.nanmax(errors(rows)) < 5


def test_the_rate_returns_with_the_accelerometer():
    acc = np.where((TIME_S > 50) & (TIME_S < 60), np.nan, ACC)
    assert errors(heart(70, ppg=PULSE + steps(), acc_y=acc)).max() < 5


@pytest.mark.parametrize("fault", [np.nan, 1.0], ids=["ended", "frozen"])
def test_one_that_fails_at_rest_costs_nothing(fault):
    acc = np.where(TIME_S < 20, 1 + 0.005 * WHITE, fault)
    assert errors(heart(ppg=PULSE, acc_y=acc)).max() < 3


@pytest.mark.parametrize("heart_bpm", [48, 60, 75, 95])
@pytest.mark.parametrize("shape", ["finger", "notched"])
def test_a_resting_pulse_that_swells_is_not_taken_for_steps(shape, heart_bpm):
    values = pulse(12, heart_bpm, length_s=LENGTH_S, rate_hz=RATE_HZ, shape=shape)
    rows = heart(10, ppg=values * np.interp(TIME_S, [30, 36], [1, 5]))
    rates = np.array([row["heart_rate_bpm"] for row in rows], float)
    np.testing.assert_allclose(rates, heart_bpm, atol=3)


def test_no_pulse_is_made_up_beside_the_steps():
    rows = heart(86, 100, ppg=np.where(TIME_S < 70, PULSE, 0.05 * WHITE) + steps())
    assert {row["heart_status"] for row in rows} == {"motion"}


def test_a_pulse_that_turns_to_noise_as_a_run_ends_is_soon_gone():
    values = np.where(TIME_S < 100, PULSE + steps() * (1 + 3 * (TIME_S > 97)), 0.02 * WHITE)
    for more in ({}, {"acc_y": ACC}):
        assert {row["heart_rate_bpm"] for row in heart(110, ppg=values, **more)} == {None}


@pytest.mark.parametrize("more", [{}, {"acc_y": np.where(TIME_S < 60, ACC, np.nan)}])
def test_rows_do_not_depend_on_frame_lengths(more):
    batch = batch_of(RATE_HZ, ppg=PULSE + steps(), ppg_2=PULSE + 0.3 * WHITE + steps(0.3), **more)
    whole, cut = (
        rows_of([HeartRate()], batches, "heart") for batches in ([batch], pieces(batch, 1))
    )
    assert whole == cut
