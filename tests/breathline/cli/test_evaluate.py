"""The `evaluate` and `coherence` commands."""

import csv
import io
import json
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import wfdb
from matplotlib.image import imread
from typer.testing import CliRunner

from breathline.cli.app import build_app
from bus.messages.records import NS, Channel, Event
from bus.plumbing.errors import InputError
from pipeline.graph import GraphPlan
from storage.recording import Recording
from tests.support.archives import make_archive
from tests.support.parts import breathline, shared
from tests.support.pulses import pulse

APP = build_app()


def run(*arguments):
    return CliRunner().invoke(APP, list(map(str, arguments)), catch_exceptions=False).stdout


def rows(*arguments):
    return json.loads(run(*arguments, "--format", "json"))


@pytest.fixture
def record(tmp_path):
    """Two minutes at 12 breaths a minute, with marks."""
    noise = np.random.default_rng(1).normal(0, 0.02, 9000)
    resp = np.sin(2 * np.pi * 0.2 * (np.arange(9000) / 75 + 0.5)) + noise
    signals = np.column_stack((pulse(12, baseline=0.3), resp))
    names = ["PLETH", "RESP"]
    wfdb.wrsamp("rest", 75, ["NU"] * 2, names, signals, fmt=["16"] * 2, write_dir=str(tmp_path))
    marks = "\n".join(map(str, range(1, 120, 5)))
    (tmp_path / "rest.breaths.csv").write_text(f"time_s\n{marks}\n")
    return tmp_path / "rest.hea"


@pytest.mark.parametrize(
    ("data_set", "names", "method"),
    [("bidmc", ("bidmc05", "bidmc13"), "ops-ar"), ("capnobase", ("capno0016",), "ar-peak")],
)
def test_figures_agree_with_the_independent_scorer(tmp_path, data_set, names, method):
    for name in names:
        for file in shared(f"data/{data_set}").glob(f"{name}.*"):
            (tmp_path / file.name).symlink_to(file)
    flags = ("--use", "ppg", "--method", method)
    run("analyze", tmp_path, *flags, "--out", tmp_path / "vitals.csv")
    scorer = [sys.executable, shared("tools/score.py"), "resp", tmp_path / "vitals.csv", tmp_path]
    expected = json.loads(subprocess.check_output(scorer))
    (ours,) = rows("evaluate", tmp_path, *flags)
    assert {name: ours[name] for name in expected} == pytest.approx(expected, abs=0.00051)


@pytest.mark.parametrize(
    ("flags", "bias"), [((), 0), (("--reference", "RESP"), 0), (("--paced", "15"), -3)]
)
def test_each_reference(record, flags, bias):
    (row,) = rows("evaluate", record, "--method", "ar-peak", *flags)
    assert (row["windows"], row["coverage"]) == (10, 0.7)
    assert row["bias"] == pytest.approx(bias, abs=0.2)
    assert row["waveform_correlation"] > 0.9


def test_table_pairs_and_plot(record, tmp_path):
    files = ("--pairs", tmp_path / "pairs.csv", "--plot", tmp_path / "new" / "plot.png")
    flags = ("--method", "burg,pca", "--format", "table", "--by-subject")
    lines = run("evaluate", record, *flags, *files).splitlines()
    assert [line.split()[:4] for line in lines[1:]] == [
        ["burg", "rest", "10", "100.0%"],
        ["pca", "rest", "10", "70.0%"],
    ]
    pairs = list(csv.DictReader(io.StringIO((tmp_path / "pairs.csv").read_text())))
    assert [pair["resp_status"] for pair in pairs[12:14]] == ["no_window", "ok"]
    assert imread(tmp_path / "new" / "plot.png").std() > 0.01


def test_a_method_with_no_answers_is_still_reported(tmp_path):
    flat = np.zeros((1000, 1), dtype=int)
    options = {"fmt": ["16"], "adc_gain": [1], "baseline": [0], "write_dir": str(tmp_path)}
    wfdb.wrsamp("flat", 25, ["NU"], ["PPG"], d_signal=flat, **options)
    flags = ("--paced", 12, "--method", "burg", "--plot", tmp_path / "plot.svg")
    (row,) = rows("evaluate", tmp_path, *flags)
    assert (row["coverage"], row["mae"]) == (0, None)
    assert "no answers" in (tmp_path / "plot.svg").read_text()


def test_an_archives_paced_markers_are_its_reference(tmp_path, caplog):
    start_ns = 1_700_000_000 * NS
    arrays = {Channel("ppg", "ppg", 75): pulse(9, baseline=0.3)}
    plain = Recording.of_arrays("plain", arrays, start_ns)
    paced = Event(start_ns + 55 * NS, "marker", "paced breathing 9/min", duration_s=60, value=9)
    batches = [replace(batch, events=(paced,)) for batch in plain.batches()]
    guided = replace(plain, subject="guided", batches=lambda: iter(batches))
    archive = make_archive(tmp_path / "day", [guided, plain], GraphPlan.of_method("burg"))
    (row,) = rows("evaluate", archive, "--by-subject", "--method", "ar-peak")
    assert (row["subject"], row["windows"], row["coverage"]) == ("guided", 3, 1)
    assert row["mae"] < 0.3
    assert "plain has no reference" in caplog.text


def test_intervals_of_a_real_record(tmp_path):
    header = shared("data/capnobase/capno0016.hea")
    (row,) = rows("evaluate", header, "--intervals", "--plot", tmp_path / "plot.pdf")
    assert min(row["coverage"], row["within_limits"], row["correlation"]) > 0.9
    assert -10 < row["lower_limit_ms"] < 0 < row["upper_limit_ms"] < 10
    assert (tmp_path / "plot.pdf").read_bytes().startswith(b"%PDF")


def test_coherence_numbers_spectra_and_figure(record, tmp_path):
    files = ("--spectra", tmp_path / "spectra.json", "--plot", tmp_path / "plot.svg")
    found = rows("coherence", record, "--start", 10.5, "--window", 45, "--duration", 90, *files)
    assert [row["window_end_s"] for row in found] == [55.5, 100.5]
    for row in found:
        assert row["coherence_rate_bpm"] == pytest.approx(12, abs=0.31)
        assert row["coherence"] > 0.9
        assert row["coherence_phase_rad"] == pytest.approx(-0.2 * np.pi, abs=0.1)
    spectra = json.loads((tmp_path / "spectra.json").read_text())
    assert max(spectra, key=lambda line: line["first_psd"])["frequency_hz"] == pytest.approx(
        0.2, abs=0.006
    )
    drawn = (tmp_path / "plot.svg").read_text()
    assert all(title in drawn for title in ("Coherence", "ppg lags", "of resp", "of ppg"))


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("evaluate --method berg", "did you mean 'burg'"),
        ("evaluate --paced 12 --reference resp", "Give one of them"),
        ("evaluate --paced nan", "from 1 to 120"),
        ("evaluate --window 45", "multiple of 10"),
        ("evaluate --window 300 --method burg", "no 300-s window"),
        ("evaluate --reference belt", "no waveform 'belt'"),
        ("evaluate --reference ppg", "never feeds an estimate"),
        ("evaluate --use resp", "never feeds an estimate"),
        ("evaluate --breaths none.csv", "no file none.csv"),
        ("evaluate missing.hea --method burg", "missing.hea"),
        ("evaluate --intervals", "no ECG"),
        ("evaluate --format xml", "choose from table"),
        ("evaluate --plot plot.doc", "end the name in"),
        ("evaluate --out rest.breaths.csv", "one of the inputs"),
        ("evaluate --out a.csv --pairs a.csv", "two names"),
        ("coherence --out rest.dat", "one of the inputs"),
        ("coherence --between resp", "two channels"),
        ("coherence --between ppg,pleth", "two different channels"),
        ("coherence --start 100", "Lower --window"),
        ("coherence --start 1e300", "Lower --window"),
        ("coherence --duration nan", "finite"),
        ("coherence --window 10 --order 90", "lower the order"),
    ],
)
def test_bad_input_is_explained(record, monkeypatch, line, words):
    monkeypatch.chdir(record.parent)
    name, *flags = line.split()
    with pytest.raises(InputError, match=words):
        run(name, record, *flags)


def test_no_reference_names_the_remedy(record):
    record.with_suffix(".breaths.csv").unlink()
    done = breathline("evaluate", record, "--method", "burg", expect=2)
    assert "--reference resp" in done.stderr
    assert not done.stdout
