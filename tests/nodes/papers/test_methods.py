import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bus.messages.records import NS, Block, Channel
from bus.plumbing.errors import InputError
from nodes.papers.lee_chon import Burg, OpsPaper
from nodes.papers.lin import ArPeak
from nodes.papers.pca import Pca
from nodes.papers.shah import Aic
from nodes.signals.align import Aligner
from nodes.signals.windows import SlidingWindow
from pipeline.graph import GraphPlan
from tests.support.graphs import pieces, rows_of, whole
from tests.support.pulses import pulse

METHODS = ("ops-paper", "burg", "aic", "ar-peak", "pca")
CORES = (OpsPaper, Burg, Aic, ArPeak, Pca)


def batch(rate_hz=75.0, **channels):
    blocks = [Block.even(Channel(n, n[:3], rate_hz), 0, v) for n, v in channels.items()]
    return whole(blocks, max(map(len, channels.values())) / rate_hz)


def steady(breaths_bpm, **options):
    """A pulse with the fixed period that the PCA paper assumes."""
    return pulse(breaths_bpm, 75, interval=0, jitter=0, amplitude=0.15, baseline=0.3, **options)


def preset_rows(method, batches):
    frames = GraphPlan.of_method(method).run("S", batches)
    return [row for frame in frames for row in frame.rows.get("vitals", ())]


def node_rows(core, batches):
    return rows_of([SlidingWindow(window_s=60), core], batches)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("breaths_bpm", "rate_hz"), [(11, 25.0), (15, 250.0)])
def test_presets_read_plain_breathing_and_heart_rate(method, breaths_bpm, rate_hz):
    rows = preset_rows(method, [batch(rate_hz, ppg=900 - steady(breaths_bpm, rate_hz=rate_hz))])
    first_s = 30 if method in ("ops-paper", "burg") else 60
    assert [row["window_end_s"] for row in rows] == list(range(first_s, 121, 10))
    assert np.median([row["resp_rate_bpm"] for row in rows]) == pytest.approx(breaths_bpm, abs=0.5)
    assert {(row["resp_status"], row["resp_source"]) for row in rows} == {("ok", "ppg")}
    assert rows[-1]["heart_rate_bpm"] == pytest.approx(75, abs=1.5)


@pytest.mark.parametrize("method", METHODS)
def test_presets_do_not_depend_on_pieces_or_the_future(method):
    values = pulse(length_s=100)
    values[100:110] = np.nan
    rows = preset_rows(method, [batch(ppg=values)])
    assert preset_rows(method, pieces(batch(ppg=values), seed=3)) == rows
    assert preset_rows(method, [batch(ppg=values[: 80 * 75])]) == rows[:-2]


@pytest.mark.parametrize("method", METHODS)
def test_presets_give_a_reason_for_a_gap_a_line_and_no_ppg(method):
    values = pulse(length_s=90)
    values[75 * 75] = np.nan
    rows = preset_rows(method, [batch(ppg=values)])
    assert [row["resp_status"] for row in rows[-3:]] == ["ok", "gap", "gap"]
    assert "resp_rate_bpm" not in rows[-1]
    dropout = np.where(np.arange(4500) // 900 == 3, 0, pulse(length_s=60))
    for channels in ({"ppg": np.full(4500, 0.1)}, {"ppg": dropout}, {"ecg": pulse(length_s=60)}):
        row = preset_rows(method, [batch(**channels)])[-1]
        assert (row["resp_status"], row.get("resp_rate_bpm")) == ("no_signal", None)


def test_a_straight_line_is_no_signal():
    rows = node_rows(Burg(), [batch(ppg=np.linspace(5, 9, 70 * 75))])
    assert rows[-1]["resp_status"] == "no_signal"


def test_an_earlier_reason_stands():
    def refuse(frame):
        for window in frame.windows:
            window.row["resp_status"] = "motion"

    rows = rows_of([SlidingWindow(), refuse, Burg()], [batch(ppg=pulse(length_s=30))])
    assert (rows[0]["resp_status"], rows[0].get("resp_rate_bpm")) == ("motion", None)


def test_a_sound_channel_stands_in_for_a_flat_one():
    flat, good = np.zeros(4500), steady(14, length_s=60)
    for core, name in ((ArPeak(), "ppg_2"), (Pca(), "abp")):
        (row,) = node_rows(core, [batch(ppg=flat, **{name: good})])
        assert (row["resp_source"], round(row["resp_rate_bpm"])) == (name[:3], 14)


def test_no_peak_means_no_rate():
    wander = np.random.default_rng(0).normal(size=4500).cumsum()
    (row,) = node_rows(ArPeak(order=2, low_bpm=20), [batch(ppg=wander)])
    assert (row["resp_status"], row.get("resp_rate_bpm")) == ("no_rhythm", None)


def test_aligning_to_beats_survives_an_uneven_heart():
    values = pulse(13, jitter=0.03, amplitude=0.2)
    rates = [row["resp_rate_bpm"] for row in node_rows(Pca(align="beats"), [batch(ppg=values)])]
    np.testing.assert_allclose(rates, 13, atol=0.5)


def test_starting_in_the_middle_first_gives_gaps():
    graph = GraphPlan.of_method("burg").build(Aligner("S", 0, 50))
    frames = graph.push(batch(ppg=pulse(length_s=90)).split(50 * NS)[1])
    statuses = [row["resp_status"] for frame in frames for row in frame.rows.get("vitals", ())]
    assert statuses[:2] + statuses[-1:] == ["gap", "gap", "ok"]


@pytest.mark.parametrize("core", CORES)
def test_a_window_too_short_for_the_model_is_refused(core):
    with pytest.raises(InputError, match="Lengthen the window"):
        rows_of([SlidingWindow(window_s=8), core()], [batch(ppg=pulse(length_s=10))])


@settings(derandomize=True, deadline=None, max_examples=60)
@given(
    core=st.sampled_from([*CORES, lambda: Pca(align="beats")]),
    seed=st.integers(0, 999),
    size=st.sampled_from([1e-12, 1, 1e12]),
    rate_hz=st.sampled_from([1.0, 25.0, 51.2]),
    shape=st.sampled_from([np.positive, np.sign, np.cumsum, lambda x: (-1.0) ** np.arange(len(x))]),
)
def test_any_signal_gets_a_rate_in_the_band_or_a_reason(core, seed, size, rate_hz, shape):
    values = size * shape(np.random.default_rng(seed).normal(size=round(60 * rate_hz)))
    (row,) = node_rows(node := core(), [batch(rate_hz, ppg=values)])
    if row["resp_status"] == "ok":
        assert type(row["resp_rate_bpm"]) is float
        assert node.settings.low_bpm - 0.1 <= row["resp_rate_bpm"] <= node.settings.high_bpm + 0.1
    else:
        assert row["resp_status"] in ("no_rhythm", "no_signal")
