import numpy as np
import pytest

from bus.messages.records import NS, Event
from bus.plumbing.errors import InputError
from pipeline.evaluation.breathing_channel import TRACE_HZ, Trace, find_breaths, likeness
from pipeline.evaluation.rates import reference_rates
from pipeline.evaluation.references import BreathMarks, pace_of, read_marks

TIME_S = np.arange(1800) / TRACE_HZ


def test_marks_need_agreement_no_long_pause_and_no_artifact():
    every_4, every_3 = np.arange(0, 90, 4.0), np.arange(0, 90, 3.0)
    assert BreathMarks([every_4, every_4 * 15 / 16]).rate_bpm(0, 30) == pytest.approx(15.5)
    assert BreathMarks([every_4, every_3]).rate_bpm(0, 30) is None
    assert BreathMarks([every_4[4:]]).rate_bpm(0, 30) is None
    assert BreathMarks([np.array([15.0, 15.0])]).rate_bpm(0, 30) is None
    assert list(reference_rates(BreathMarks([every_4], [(30, 31)]), 79.9)) == [30, 70]


def test_marks_are_read_in_any_order_and_encoding_with_their_artifacts(tmp_path):
    lines = "".join(f"{t}\r\n" for t in range(60, -1, -5))
    (tmp_path / "a.b.breaths.csv").write_text(f"time_s\r\n{lines}\r\n", encoding="utf-16")
    (tmp_path / "a.b.artifacts.csv").write_text("start_s,end_s,channel\n1,2,ppg\n45,46,resp\n")
    assert reference_rates(read_marks(tmp_path / "a.b.breaths.csv"), 60) == {30: 12, 40: 12}


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "no breath marks"),
        ("time\n1\n", "needs 'time_s'"),
        ("time_s\n1\nsoon\n", "line 3"),
        ("time_s\n1,5\n", "decimal point"),
        ("time_s\nnan\n", "line 2"),
    ],
)
def test_bad_marks_are_explained(tmp_path, text, words):
    (tmp_path / "marks.csv").write_text(text)
    with pytest.raises(InputError, match=words):
        read_marks(tmp_path / "marks.csv")


def test_paced_markers_of_both_forms_count_and_nothing_else(caplog):
    def marker(at_s, text="paced breathing 6/min", kind="marker", **columns):
        return Event((1000 + at_s) * NS, kind, text, **columns)

    events = [
        marker(0, "paced breathing practice", duration_s=40),
        marker(45, duration_s=60, value=6),
        marker(200, "Paced breathing", key="k", state="start", value=12),
        marker(240, "Paced breathing", key="k", state="end"),
        marker(300, "sprint", duration_s=60, value=9),
        marker(400, kind="alert", duration_s=60, value=9),
        marker(500, key="open", state="start", value=15),
    ]
    truth = reference_rates(pace_of(events, 1000 * NS), 600)
    assert truth == {80: 6, 90: 6, 100: 6, 230: 12, 240: 12}
    assert "500 s has no end" in caplog.text


@pytest.mark.parametrize("rate_bpm", [6, 15, 48])
def test_breaths_are_found_in_a_drifting_channel(rate_bpm):
    noise = np.random.default_rng(0).normal(0, 0.1, len(TIME_S))
    values = 500 + TIME_S / 20 + np.sin(2 * np.pi * rate_bpm / 60 * TIME_S) + noise
    values[900:905] = np.nan
    rates = reference_rates(find_breaths(Trace(0, values)), 180)
    assert set(range(30, 181, 10)) - set(rates) == {100, 110, 120}
    np.testing.assert_allclose(list(rates.values()), rate_bpm, atol=0.4)


@pytest.mark.parametrize(
    "values",
    [np.full(1800, 3.3), TIME_S, np.full(1800, np.nan), np.random.default_rng(0).normal(size=1800)],
)
def test_a_channel_without_breathing_is_no_reference(values):
    assert reference_rates(find_breaths(Trace(0, values)), 180) == {}


def test_likeness_forgives_scale_sign_and_lag_but_not_noise():
    trace = Trace(-0.1, np.sin(2 * np.pi * 0.25 * TIME_S))
    derived = 7 - 3 * np.sin(2 * np.pi * 0.25 * (np.arange(240) / 4 + 0.7))
    assert min(likeness(derived, 4, 20, trace, 15)) > 0.97
    noises = np.random.default_rng(0).normal(size=(60, 240))
    chance = np.mean([likeness(noise, 4, 20, trace, 15) for noise in noises], axis=0)
    assert chance == pytest.approx([0.1, 0.2], abs=0.05)
    assert np.isnan(likeness(np.ones(240), 4, 20, trace, 15)).all()
