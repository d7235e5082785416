"""`analyze`, `info` and `export`, as a user runs them."""

import csv
import json
import shutil
import sys
from contextlib import ExitStack
from dataclasses import replace
from statistics import median

import numpy as np
import pandas as pd
import pytest

from breathline.cli.commands import analyze, coherence, evaluate, export, info
from breathline.cli.output.row_output import RowOutput
from bus.messages.tables import TABLES
from bus.plumbing.errors import BreathlineError, InputError
from storage.formats import open_recording
from tests.support import samples
from tests.support.archives import make_archive
from tests.support.files import blocks_of, run, saved, table_text, wave
from tests.support.parts import breathline, shared

START_NS = 1_710_408_600 * 10**9


def rows_in(text):
    return list(csv.DictReader(text.splitlines()))


def pulse_file(path, length_s=60, header="time,PPG"):
    count = length_s * 50
    path.write_text(table_text(header, np.arange(count) / 50, wave(count, 50)))
    return path


def test_a_batch_reports_bad_files_and_finishes_the_others(tmp_path):
    files = [
        pulse_file(tmp_path / "short.csv", 12),
        tmp_path / "absent.csv",
        pulse_file(tmp_path / "skin.csv", header="time,EDA"),
        pulse_file(tmp_path / "=good.csv"),
    ]
    done = breathline("analyze", *files, "--use", "ppg,acc", expect=2)
    rows = rows_in(done.stdout)
    assert list(rows[0]) == list(TABLES["vitals"])
    assert [(row["subject"], row["window_end_s"]) for row in rows] == [
        ("'=good", end) for end in ("30", "40", "50", "60")
    ]
    assert [float(row["heart_rate_bpm"]) for row in rows] == pytest.approx([72] * 4, abs=1)
    short, absent, skin = done.stderr.splitlines()
    assert "shorter than one 30-s window" in short
    assert "absent.csv does not exist" in absent
    assert "--use" in skin


def test_an_unknown_channel_is_settled_by_the_flag_that_the_message_names(tmp_path, caplog):
    path = pulse_file(tmp_path / "a.csv", 12, header="time,EDA")
    run(analyze, path, "--table", "heart", expect=2)
    assert "no usable channel" in caplog.text and '--channel "ppg=EDA"' in caplog.text
    run(analyze, path, "--table", "heart", "--channel", "ppg=EDA", "--out", tmp_path / "h.parquet")
    assert pd.read_parquet(tmp_path / "h.parquet")["window_end_s"].tolist() == [8, 10, 12]


def test_analyze_destroys_nothing(tmp_path):
    path, out = pulse_file(tmp_path / "a.csv"), tmp_path / "out.csv"
    with pytest.raises(InputError, match="one of the inputs"):
        run(analyze, tmp_path, "--out", path)
    out.write_text("earlier results")
    run(analyze, tmp_path / "absent.csv", "--out", out, expect=2)
    assert out.read_text() == "earlier results"


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--table", "vital"], "did you mean 'vitals'"),
        (["--rate", "0"], "--rate"),
        (["--channel", "CH1"], "ppg=CH1"),
        (["--time-zone", "Mars"], "--time-zone"),
        (["--method", "ops-ar", "--config", "x.toml"], "one of them"),
    ],
)
def test_wrong_flags(tmp_path, flags, message):
    with pytest.raises(InputError, match=message):
        run(analyze, pulse_file(tmp_path / "a.csv", 1), *flags)


def test_the_graph_can_come_from_settings(tmp_path):
    settings = tmp_path / "s.toml"
    settings.write_text('[[graph.node]]\ntype = "window"\nwindow_s = 20\nhop_s = 20\n', "utf-16")
    rows = rows_in(run(analyze, pulse_file(tmp_path / "a.csv"), "--config", settings))
    assert [row["window_end_s"] for row in rows] == ["20", "40", "60"]


def test_rows_as_a_table_and_with_columns_that_come_late(capsys, monkeypatch):
    with ExitStack() as stack:
        output = RowOutput("vitals", stack)
        output.add([{"subject": "A\x1b", "window_end_s": 30.0, "resp_status": "motion"}])
        output.add([{"subject": "A\x1b", "window_end_s": 40.0, "resp_rate_bpm": 12.34, "mine": 1}])
        output.write(None)
        assert [row["mine"] for row in rows_in(capsys.readouterr().out)] == ["", "1"]
        monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
        output.write(None)
    assert capsys.readouterr().out.splitlines() == [
        "subject  end s  breaths/min  status  beats/min",
        "A           30            -  motion          -",
        "A           40         12.3  -               -",
    ]


# The first channel's rate, the length in seconds, and the range of its heart rate.
REAL = {
    "polar_late_packets": ("ecg", 130, 89.6, (108, 117)),
    "polar_pushed_singly": ("ecg", 130, 13.1, (72, 82)),
    "garmin-edge-820-bike": ("beat_interval", None, 66.7, (112, 121)),
    "garmin-fenix-5-run": ("beat_interval", None, 75.0, (95, 112)),
    "event_timestamp": ("beat_interval", None, 5194.1, None),
    "physio-5.0.1-c": ("ecg", 1000, 61.9, (50, 110)),
    "bidmc_01_Signals": ("ppg", 125, 480.0, (85, 100)),
    "bio_resting_5min_100hz": ("ppg", 100, 300, (75, 95)),
    "ppg_smartcare": ("ppg", 100, 614.5, (68, 80)),
    "example": ("ecg", 256, 1037.3, (110, 120)),
    "empatica_e4": ("ppg", 64, 1249.5, None),
    "multi_time_column": ("voltage", 51_200, 0, None),
    "short": ("response", 25_600, 0, None),
    "with_comments": ("temperature", None, 10.7, None),
    "with_empty_fields": ("dev0_ai0", 1000, 0, None),
    "SampleECG": ("ecg", 1000, 22.35, (50, 110)),
    "bvp_motion_artifact": ("ppg", 1000, 29.85, (50, 110)),
    "bvp_sample": ("ppg", 1000, 27.3, (50, 110)),
    "polar": ("ppg", 54.75, 548.5, (48, 62)),
    "mixedsignals": ("ecg", 249.89, 230.5, (95, 115)),
}


def test_real_exports():
    folders = [shared("data/exports"), shared("data/icu"), "--rate", 100]
    described = {item["subject"]: item for item in json.loads(run(info, *folders, "--json"))}
    assert set(described) == set(REAL)
    beating = [described[name]["path"] for name, facts in REAL.items() if facts[-1]]
    rows = rows_in(run(analyze, *beating, "--rate", 100, "--table", "heart"))
    for name, (channel, rate_hz, length_s, heart_range) in REAL.items():
        assert {c["name"]: c["rate_hz"] for c in described[name]["channels"]}[channel] == rate_hz
        assert described[name]["duration_s"] == pytest.approx(length_s, abs=0.1)
        if heart_range:
            rates = [r["heart_rate_bpm"] for r in rows if r["subject"] == name]
            assert heart_range[0] < median(map(float, filter(None, rates))) < heart_range[1], name
    assert "1.73 s at 2.95 s" in run(info, described["ppg_smartcare"]["path"])


def test_one_record_gives_the_same_rates_from_csv_wfdb_and_our_edf(tmp_path):
    header, text = shared("data/bidmc/bidmc01.hea"), shared("data/exports/csv/bidmc_01_Signals.csv")
    archive = make_archive(tmp_path / "archive", [open_recording(header).moved_to(START_NS)])
    run(export, archive, "--out", tmp_path / "ours.edf")
    run(analyze, header, text, tmp_path / "ours.edf", "--out", tmp_path / "all.csv")
    first, *others = (rows for _, rows in pd.read_csv(tmp_path / "all.csv").groupby("subject"))
    assert (len(first), len(others)) == (46, 2)
    assert first["resp_rate_bpm"].count() > 30
    for other in others:
        for column in ("resp_rate_bpm", "heart_rate_bpm"):
            np.testing.assert_allclose(other[column], first[column], atol=0.1)


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    folder = tmp_path_factory.mktemp("export")
    recording = open_recording(pulse_file(folder / "a.csv")).moved_to(START_NS)
    subjects = [replace(recording, subject=s) for s in ("../Zoë", "=1")]
    return make_archive(folder / "archive", subjects)


@pytest.mark.parametrize("harm", ["delete", "flip"])
@pytest.mark.parametrize(
    ("command", "flags"),
    [
        (analyze, []),
        (info, []),
        (evaluate, ["--paced", 15]),
        (coherence, ["--between", "resp,ppg_2"]),
    ],
)
def test_damage_to_an_archive_is_named_after_the_work_is_done(lab, tmp_path, command, flags, harm):
    archive = shutil.copytree(lab, tmp_path / "archive")
    [path] = (archive / "signals").glob("*/channel=ppg/*.parquet")
    data = bytearray(path.read_bytes())
    data[len(data) // 3] ^= 4
    path.write_bytes(data) if harm == "flip" else path.unlink()
    out = [] if command is info else ["--out", tmp_path / "out.csv"]
    with pytest.raises(BreathlineError, match=rf"(?s)verify.*{path.name}") as failure:
        run(command, archive, *flags, *out)
    assert failure.value.exit_code == 1
    assert not out or rows_in(out[1].read_text())


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    folder, pulse = tmp_path_factory.mktemp("lab"), samples.ppg(62)
    text = table_text("PPG1,PPG2,Resp", pulse, pulse, samples.breaths(62))
    recording = saved(folder / "a.csv", text, rate_hz=50).moved_to(START_NS)
    return make_archive(folder / "archive", [recording])


def test_export_of_a_table_by_subject_and_time(archive, tmp_path):
    rows = rows_in(run(export, archive, "--out", "-"))
    assert [row["subject"] for row in rows] == ["../Zoë"] * 4 + ["'=1"] * 4
    out = tmp_path / "v.parquet"
    flags = ["--subject", "=1", "--start", "0:35", "--end", "2024-03-14T09:30:55Z", "--out", out]
    run(export, archive, *flags)
    assert pd.read_parquet(out)["window_end_s"].tolist() == [40, 50]
    with pytest.raises(InputError, match="--force"):
        run(export, archive, "--out", out)
    run(export, archive, "--out", out, "--force")
    assert len(pd.read_parquet(out)) == 8


@pytest.mark.parametrize(("name", "suffix"), [("edf", "edf"), ("wfdb", "hea")])
def test_export_of_signals_gives_each_subject_a_safe_file(archive, tmp_path, name, suffix):
    run(export, archive, "--format", name, "--out", tmp_path / "out", "--start", 10, "--end", 25)
    paths = sorted((tmp_path / "out").glob(f"*.{suffix}"))
    assert [path.stem for path in paths] == ["1", "Zoe"]
    back = open_recording(paths[1])
    assert (back.start_ns, back.duration_s) == (START_NS + 10 * 10**9, 15)
    assert blocks_of(back)["ppg"].physical == pytest.approx(wave(1250, 50)[500:], abs=1e-4)


@pytest.mark.parametrize("name", ["signals.csv.gz", "signals.parquet"])
def test_exported_signals_give_the_archive_s_vitals(archive, tmp_path, name):
    run(export, archive, "--table", "signals", "--out", tmp_path / name)
    assert (
        run(analyze, tmp_path / name) == run(export, archive, "--out", "-") == run(analyze, archive)
    )


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--subject", "=2"], "no subject '=2'"),
        (["--format", "xlsx"], "choose from csv"),
        (["--table", "signal"], "did you mean 'signals'"),
        (["--format", "edf", "--table", "vitals"], "signals only"),
        (["--start", "20", "--end", "10"], "not after"),
        (["--start", "soon"], "--start"),
    ],
)
def test_a_wrong_export_writes_nothing(archive, tmp_path, flags, message):
    with pytest.raises(InputError, match=message):
        run(export, archive, "--out", tmp_path / "out", *flags)
    assert not list(tmp_path.iterdir())
