import numpy as np
import pytest

from nodes.breathing.chest_band import ChestBand
from nodes.signals.windows import SlidingWindow
from tests.support.graphs import rows_of
from tests.support.pulses import batch_of, breathing_chain, pulse

TIME_S = np.arange(25 * 90) / 25
NOISE = np.random.default_rng(0).standard_normal(len(TIME_S))


def band(values):
    return rows_of([SlidingWindow(), ChestBand()], [batch_of(25.0, resp=values)])


@pytest.mark.parametrize("rate_bpm", [5, 6, 15, 33, 60])
def test_breaths_are_counted_through_noise_drift_and_a_harmonic(rate_bpm):
    angle = 2 * np.pi * rate_bpm / 60 * TIME_S
    rows = band(np.sin(angle) + 0.5 * np.sin(2 * angle + 1) + 0.1 * NOISE + TIME_S / 5)
    assert [row["band_rate_bpm"] for row in rows] == pytest.approx([rate_bpm] * 7, abs=0.4)


@pytest.mark.parametrize(
    ("values", "status"),
    [
        (np.ones(len(TIME_S)), "no_signal"),
        (NOISE, "low_snr"),
        (TIME_S, "no_rhythm"),
        (np.where(TIME_S % 20 > 18, np.nan, np.sin(TIME_S)), "gap"),
    ],
)
def test_no_breaths_no_rate(values, status):
    assert {(row["band_rate_bpm"], row["band_status"]) for row in band(values)} == {(None, status)}


def test_the_band_never_feeds_the_pulses_rate():
    channels = {"ppg": pulse(0, rate_hz=25, length_s=90), "resp": np.sin(TIME_S * np.pi / 2)}
    for row in rows_of([*breathing_chain(), ChestBand()], [batch_of(25.0, **channels)]):
        assert row["band_rate_bpm"] == pytest.approx(15, abs=0.2)
        assert row["resp_rate_bpm"] is None


def test_a_lost_packet_costs_no_window():
    rows = band(np.where(TIME_S % 13 > 12.5, np.nan, np.sin(TIME_S)))
    assert [row["band_rate_bpm"] for row in rows] == pytest.approx([9.55] * len(rows), abs=0.2)
