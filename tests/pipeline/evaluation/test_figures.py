import numpy as np
import pytest

from bus.messages.records import Channel
from nodes.core import Core
from pipeline.evaluation.agreement import Agreement, agreement, error_by_coverage
from pipeline.evaluation.intervals import pair_intervals, summarise_intervals
from pipeline.evaluation.trial import run_trial
from pipeline.graph import GraphPlan
from storage.recording import Recording


def test_agreement_on_a_worked_example():
    found = agreement(np.array([11, 11, np.nan, 17.0]), np.array([10, 12, 13, 14.0]))
    expected = (3, 5 / 3, np.sqrt(11 / 3), 1, 1 - 3.92, 1 + 3.92, 1, np.sqrt(3) / 2)
    assert [getattr(found, name) for name in Agreement.__slots__] == pytest.approx(expected)


def test_figures_that_do_not_exist_are_empty():
    assert agreement(np.array([np.nan]), np.ones(1)) == Agreement(0)
    assert agreement(np.array([3.0]), np.ones(1)) == Agreement(1, 2, 2, 2)
    assert agreement(np.array([11.0, 13.0]), np.full(2, 12.0)).correlation is None


def test_the_most_confident_answers_come_first_and_ties_together():
    errors = np.array([6, -1, np.nan, 2.0])
    coverage, mae = error_by_coverage(errors, np.array([0.2, 0.9, 1.0, 0.2]))
    assert (coverage.tolist(), mae.tolist()) == ([0.25, 0.75], [1, 3])
    coverage, mae = error_by_coverage(errors, np.full(4, np.nan))
    assert (coverage.tolist(), mae.tolist()) == ([0.75], [3])


def beats(source, times_s):
    intervals_ms = [None, *(1000 * np.diff(times_s))]
    return [
        {"source": source, "time_s": t, "interval_ms": ms, "beat_status": "ok"}
        for t, ms in zip(times_s, intervals_ms, strict=True)
    ]


@pytest.mark.parametrize("delay_s", [-0.1, 0.25, 0.8])
def test_intervals_pair_the_same_heartbeats_even_when_the_pulse_comes_a_beat_late(delay_s):
    rng = np.random.default_rng(0)
    ecg_s = rng.normal(0.5, 0.03, 601).cumsum()
    ppg = beats("ppg", np.delete(ecg_s + delay_s + rng.normal(0, 0.002, 601), 300))
    ppg[50]["beat_status"] = "low_snr"
    figures = summarise_intervals(pair_intervals("S", beats("ecg", ecg_s) + ppg))
    assert (figures["intervals"], figures["coverage"]) == (600, 597 / 600)
    assert figures["upper_limit_ms"] == pytest.approx(1.96 * 2 * np.sqrt(2), rel=0.1)
    assert figures["bias_ci_ms"] == pytest.approx(figures["upper_limit_ms"] / 597**0.5, rel=0.02)
    assert figures["ecg_cv"] == pytest.approx(0.06, rel=0.1)


def test_no_pulse_is_no_coverage():
    figures = summarise_intervals(pair_intervals("S", beats("ecg", np.arange(9.0))))
    assert (figures["coverage"], figures["bias_ms"], figures["ppg_cv"]) == (0, None, None)


def test_no_graph_sees_the_reference_or_a_breathing_channel():
    seen = set()

    class Spy(Core):
        def __call__(self, frame):
            seen.update(frame.raw)

    channels = [Channel(name, name.split("_")[0], 25) for name in ("ppg", "ppg_2", "resp", "ecg")]
    recording = Recording.of_arrays("S", {channel: np.arange(250.0) for channel in channels})
    plan = GraphPlan((("spy", Spy, Spy.Settings()),))
    trial = run_trial(recording, {"spy": plan}, ("ppg", "resp"), reference=channels[1])
    assert seen == {"ppg"}
    assert trial.trace.at(np.array([4.0, 6.0])) == pytest.approx([100, 150], abs=0.1)
