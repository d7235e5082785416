import numpy as np
import pytest

from nodes.pulse.beats import PpgBeats
from nodes.signals.filters import Bandpass
from storage.formats import open_recording
from tests.support.graphs import pieces, rows_of
from tests.support.parts import shared
from tests.support.pulses import SHAPES, batch_of, pulse


def beats(rate_hz=75.0, **channels):
    return rows_of([PpgBeats()], [batch_of(rate_hz, **channels)], "beats")


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("heart_bpm", [40, 75, 200])
def test_each_beat_is_found_once(shape, heart_bpm):
    rows = [r for r in beats(ppg=pulse(15, heart_bpm, shape=shape, length_s=60)) if r["time_s"] > 9]
    assert {row["beat_status"] for row in rows} == {"ok"}
    assert [row["interval_ms"] for row in rows] == pytest.approx(
        [60_000 / heart_bpm] * len(rows), rel=0.09
    )


@pytest.mark.parametrize("rate_hz", [25.0, 50.0, 128.0, 2000.0])
def test_times_are_true_times_of_the_steepest_rise(rate_hz):
    phase = np.arange(30 * rate_hz) / rate_hz * 2 * np.pi / 0.83
    times_s = np.array(
        [r["time_s"] for r in beats(rate_hz, ppg=np.sin(phase) + np.sin(2 * phase) / 4)]
    )
    assert len(times_s) >= 33
    assert np.abs(times_s - 0.83 * np.round(times_s / 0.83))[3:].max() < 0.004


@pytest.mark.parametrize("heart_bpm", [42, 72, 150])
def test_a_tall_dicrotic_wave_is_no_beat(heart_bpm):
    phase = np.arange(75 * 60) / 75 * heart_bpm / 60 % 1
    values = np.exp(-(((phase - 0.2) / 0.08) ** 2)) + 0.6 * np.exp(-(((phase - 0.55) / 0.1) ** 2))
    assert len(beats(ppg=values)) == pytest.approx(heart_bpm - 2, abs=2)


def test_deep_fast_breaths_hide_no_beat():
    values = pulse(48, 120, amplitude=0.3, baseline=0.3, length_s=60)
    assert max(row["interval_ms"] for row in beats(ppg=values) if row["time_s"] > 5) < 600


def test_an_inverted_pulse_gives_the_same_beats():
    assert beats(ppg=-pulse()) == beats(ppg=pulse())


def test_an_artifact_spoils_only_its_own_beats():
    values = pulse(length_s=60)
    values[75 * 30 : 75 * 33] += np.random.default_rng(0).normal(0, 3, 225)
    rows = beats(ppg=values)
    assert all(r["beat_status"] != "ok" for r in rows if 30 < r["time_s"] < 33)
    assert all(r["beat_status"] == "ok" for r in rows if 6 < r["time_s"] < 29 or r["time_s"] > 38)


def test_no_interval_counts_across_a_gap():
    values = pulse(length_s=40)
    values[75 * 20 : 75 * 20 + 30] = np.nan
    rows = beats(ppg=values)
    assert sum(r["beat_status"] == "ok" for r in rows) > 35
    assert max(r["interval_ms"] or 0 for r in rows) < 900
    assert not any(19.5 < r["time_s"] < 20.5 for r in rows)
    assert next(r for r in rows if r["time_s"] > 20)["interval_ms"] is None


def test_the_cleanest_channel_leads_however_the_signal_is_cut():
    first, second = pulse(), pulse(noise=0.02)
    first[75 * 40 :] = np.random.default_rng(0).normal(size=75 * 80)
    rows = beats(ppg=first, ppg_2=second)
    assert {row["beat_status"] for row in rows if row["time_s"] > 52} == {"ok"}
    assert np.diff([row["time_s"] for row in rows]).min() > 0.15
    assert rows_of([PpgBeats()], pieces(batch_of(ppg=first, ppg_2=second), 1), "beats") == rows


@pytest.mark.parametrize("name", ["capno0009", "capno0023", "capno0133"])
def test_beats_agree_with_those_that_capnobase_labels(name):
    header = shared(f"data/capnobase/{name}.hea")
    labelled = np.loadtxt(header.with_suffix(".beats.csv"), skiprows=1)
    batches = open_recording(header).using(["ppg"]).batches()
    rows = rows_of([Bandpass(), PpgBeats()], batches, "beats")
    assert sum(row["beat_status"] == "ok" for row in rows) == pytest.approx(
        len(labelled), rel=0.015
    )
