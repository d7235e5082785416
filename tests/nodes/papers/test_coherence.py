import numpy as np
import pytest

from benchmarks.accuracy.coherence import Coherences
from benchmarks.accuracy.records import records
from bus.messages.records import Block, Channel
from bus.plumbing.errors import InputError
from nodes.papers.coherence import Coherence
from nodes.signals.windows import SlidingWindow
from tests.support.graphs import frames_of, pieces, rows_of, whole
from tests.support.parts import shared


def tone(rate_hz, lag_s=0.0, seed=0, size=1.0):
    time_s = np.arange(round(120 * rate_hz)) / rate_hz
    noise = np.random.default_rng(seed).normal(0, 0.1, len(time_s))
    return size * np.sin(2 * np.pi * 0.25 * (time_s - lag_s)) + noise


def batch(resp, ppg):
    channels = (("resp", resp), ("ppg", ppg))
    return whole([Block.even(Channel(n, n, len(v) / 120), 0, v) for n, v in channels], 120)


def cores():
    return [SlidingWindow(window_s=60, hop_s=60), Coherence()]


@pytest.mark.parametrize(("resp_hz", "ppg_hz"), [(125, 125), (4, 135), (25, 51.2)])
def test_a_lag_shows_as_negative_phase_whatever_the_rates(resp_hz, ppg_hz):
    signals = batch(tone(resp_hz), tone(ppg_hz, lag_s=0.5, seed=1))
    rows = rows_of(cores(), [signals])
    assert rows == rows_of(cores(), pieces(signals, seed=1))
    for row in rows:
        assert row["coherence_rate_bpm"] == pytest.approx(15, abs=0.3)
        assert row["coherence"] > 0.95
        assert row["coherence_phase_rad"] == pytest.approx(-np.pi / 4, abs=0.06)


def test_unrelated_channels_are_not_coherent_and_power_is_in_their_units():
    noise = 30 * tone(10, seed=1, size=0)
    (frame,) = frames_of(cores(), [batch(tone(10), noise)])
    window = frame.windows[0]
    spectra = window.notes["coherence"]
    assert spectra.coherence.mean() < 0.1
    assert np.trapezoid(spectra.second_psd, spectra.frequency_hz) == pytest.approx(9, rel=0.15)


def test_a_copy_is_fully_coherent():
    assert rows_of(cores(), [batch(tone(50), -3 * tone(50))])[0]["coherence"] == 1


def test_gaps_flat_and_absent_channels_give_reasons():
    broken = tone(50)
    broken[500], broken[3000:] = np.nan, 1
    rows = rows_of(cores(), [batch(tone(50, seed=1), broken)])
    assert [row["coherence_status"] for row in rows] == ["gap", "no_signal"]
    assert not any("coherence" in row for row in rows)
    rows = rows_of([SlidingWindow(), Coherence(second="abp")], [batch(tone(50), tone(50))])
    assert {row["coherence_status"] for row in rows} == {"no_signal"}
    with pytest.raises(InputError, match="two different channels"):
        Coherence(first="ppg")


def test_bidmc_is_coherent_with_its_own_breathing_and_rarely_with_anothers():
    found = Coherences()
    for record in records(shared("data"), "bidmc"):
        found.add("bidmc", record)
    own, crossed = np.array(found.own["bidmc"]), np.array(found.crossed["bidmc"])
    assert min(len(own), len(crossed)) > 100
    assert own.mean(axis=0).min() > 0.75
    assert crossed[:, 0].mean() < 0.15
