import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bus.messages.records import NS
from bus.plumbing.errors import InputError
from nodes.breathing.ops_ar import OpsAr
from nodes.ecg.beats import EcgBeats
from nodes.graph import Graph
from nodes.pulse.beats import PpgBeats
from nodes.pulse.snr_check import SnrCheck
from nodes.signals.align import Aligner
from nodes.signals.filters import Bandpass
from nodes.signals.windows import SlidingWindow
from tests.support.ecgs import beat_times, ecg
from tests.support.graphs import frames_of, pieces, rows_of
from tests.support.pulses import (
    SHAPES,
    batch_of,
    breathing_chain,
    pulse,
    share_near,
    statuses,
    vitals,
)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(
    ("rate_bpm", "heart_bpm"),
    [(5, 60), (9, 40), (12, 72), (15, 200), (30, 90), (48, 120), (60, 170)],
)
def test_rates_are_read_at_75_hz_and_8_bits(rate_bpm, heart_bpm, shape):
    assert share_near(vitals(ppg=pulse(rate_bpm, heart_bpm, shape=shape, bits=8)), rate_bpm) >= 0.9


@pytest.mark.parametrize("phase", range(6))
def test_slow_breathing_is_not_read_at_its_second_harmonic(phase):
    assert share_near(vitals(ppg=pulse(6, harmonic=0.8, harmonic_phase=phase, bits=8)), 6) >= 0.8


def test_a_blood_pressure_wave_is_not_taken_for_breathing():
    wave = 0.15 * np.sin(2 * np.pi * 0.1 * np.arange(75 * 120) / 75)
    assert share_near(vitals(ppg=pulse(16) + wave), 16) >= 0.9


def test_breathing_faster_than_half_the_heart_rate_is_not_read_at_its_alias():
    assert share_near(vitals(ppg=pulse(48, 72)), 48) == 1


@pytest.mark.parametrize("kind", ["amplitude", "baseline", "interval"])
def test_any_one_modulation_is_enough(kind):
    depths = {"amplitude": 0, "baseline": 0, "interval": 0, kind: 0.05}
    assert share_near(vitals(ppg=pulse(18, **depths)), 18) == 1


@pytest.mark.parametrize("rate_hz", [25.0, 51.2, 2000.0])
def test_any_sample_rate_polarity_and_scale(rate_hz):
    assert share_near(vitals(rate_hz, ppg=5e4 - 80 * pulse(rate_hz=rate_hz, length_s=60)), 15) == 1


def test_a_changing_rate_is_read_as_the_windows_mean():
    rows = vitals(ppg=pulse(lambda time_s: 8 + time_s / 6, 85))
    means = [8 + (row["window_start_s"] + 15) / 6 for row in rows]
    assert [row["resp_rate_bpm"] for row in rows] == pytest.approx(means, abs=0.7)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("jitter", [0, 0.02])
def test_a_pulse_without_breathing_has_no_rhythm(shape, jitter):
    found = statuses(vitals(ppg=pulse(0, 71, shape=shape, jitter=jitter, bits=8, length_s=220)))
    assert found.count("ok") <= 2
    assert found.count("no_rhythm") >= 12


def test_a_slow_swell_of_the_baseline_is_no_breathing():
    swell = 0.3 * np.sin(2 * np.pi * np.arange(75 * 220) / 75 / 30)
    assert statuses(vitals(ppg=pulse(0, length_s=220) + swell)).count("ok") <= 2


def test_a_held_breath_shows_and_ends_promptly():
    rows = vitals(ppg=pulse(lambda t: 15.0 * ((t < 60) | (t > 120)), length_s=170))
    assert statuses(rows)[6:10] == ["no_rhythm"] * 4
    assert share_near(rows[:4] + rows[12:], 15) == 1


def test_ecg_joins_in_and_answers_alone():
    times = beat_times(72, 120, swing=0.05)  # 18 breaths a minute
    heart = ecg(times, 250.0, 120, sizes=1 + 0.1 * np.sin(np.arange(len(times)) * np.pi / 2))
    light = pulse(18, rate_hz=250)
    light[250 * 65 :] = np.nan

    def run(**channels):
        return rows_of([EcgBeats(), *breathing_chain()], [batch_of(250.0, **channels)])

    both, alone = run(ppg=light, ecg=heart), run(ecg=heart)
    assert [row["resp_source"] for row in both] == ["ppg+ecg"] * 4 + ["ecg"] * 6
    assert {row["resp_source"] for row in alone} == {"ecg"}
    assert share_near(both + alone, 18) == 1
    flailing = np.random.default_rng(0).normal(size=len(heart))
    assert set(statuses(run(ecg=heart, acc_x=flailing))) == {"motion"}
    assert set(statuses(run(ecg=0 * heart))) == {"no_signal"}


def test_a_subject_with_neither_pulse_nor_ecg_has_no_signal():
    assert statuses(vitals(acc_x=np.zeros(75 * 30))) == ["no_signal"]


@pytest.mark.parametrize("left_out", [(PpgBeats,), (SnrCheck,), (PpgBeats, SnrCheck)])
def test_the_chain_works_without_its_other_nodes(left_out):
    values = pulse()
    values[75 * 100] = np.nan
    chain = [core for core in breathing_chain() if not isinstance(core, left_out)]
    rows = rows_of(chain, pieces(batch_of(ppg=values), 0))
    assert [{**row, "snr_db": 0} for row in rows] == [
        {**row, "snr_db": 0} for row in vitals(ppg=values)
    ]


@pytest.mark.parametrize(("window_s", "hop_s"), [(15, 5), (32.5, 0.5), (60, 90), (600, 10)])
def test_other_windows(window_s, hop_s):
    chain = [Bandpass(), SlidingWindow(window_s=window_s, hop_s=hop_s), OpsAr()]
    values = pulse(length_s=window_s + 4 * hop_s + 2)
    assert share_near(rows_of(chain, [batch_of(ppg=values)]), 15) == 1


def test_too_short_a_window_is_refused():
    with pytest.raises(InputError, match="Raise window_s"):
        rows_of([SlidingWindow(window_s=8), OpsAr()], [batch_of(ppg=pulse(length_s=10))])


def test_it_starts_in_the_middle_of_a_recording():
    graph = Graph(Aligner("S", 0, 46), breathing_chain())
    frames = graph.push(batch_of(ppg=pulse()).split(46 * NS)[1])
    rows = [row for frame in frames for row in frame.rows["vitals"]]
    assert statuses(rows) == ["gap"] * 3 + ["ok"] * 5


def test_viewers_get_the_waveform_and_the_spectrum():
    notes = frames_of(breathing_chain(), [batch_of(ppg=pulse())])[0].windows[-1].notes
    rates_bpm, power = notes["resp_spectrum"]
    assert rates_bpm[power.argmax()] == pytest.approx(15, abs=0.7)
    rate_hz, wave = notes["resp_waveform"]
    breathing = np.exp(2j * np.pi * 15 / 60 * np.arange(len(wave)) / rate_hz)
    assert abs(wave @ breathing) / len(wave) / wave.std() == pytest.approx(0.5**0.5, abs=0.03)


@settings(derandomize=True, deadline=None, max_examples=25)
@given(
    st.integers(0, 1000),
    st.sampled_from([25.0, 50.0, 62.5, 125.0]),
    st.lists(
        st.tuples(st.integers(0, 110), st.integers(1, 40), st.sampled_from([np.nan, 0, 1e9, None])),
        max_size=3,
    ),
)
def test_results_are_causal_and_the_same_for_any_frames(seed, rate_hz, faults):
    values = pulse(8 + seed % 20, 50 + seed % 120, rate_hz=rate_hz, seed=seed)
    for start_s, length_s, fill in faults:
        part = values[round(start_s * rate_hz) + 1 :][: round(length_s * rate_hz)]
        part[:] = np.random.default_rng(seed).normal(size=len(part)) if fill is None else fill
    batch = batch_of(rate_hz, ppg=values)
    rows = rows_of(breathing_chain(), [batch])
    assert rows_of(breathing_chain(), pieces(batch, seed)) == rows
    assert rows_of(breathing_chain(), [batch.split(70 * NS)[0]]) == rows[:5]
    for row in rows:
        assert (row["resp_status"] == "ok") == (type(row["resp_rate_bpm"]) is float)
