"""LabChart, EmotiBit, BIDS, XDF, workbooks and MATLAB, and the formats that are refused."""

import json
from datetime import datetime, timedelta

import numpy as np
import pytest
from scipy.io import savemat

from bus.plumbing.errors import InputError
from pipeline.batch.inputs import open_inputs
from storage.formats import ReadOptions, open_recording
from tests.support import samples
from tests.support.files import assert_samples, blocks_of, markers_of, saved, table_text
from tests.support.samples import START_S, written

PPG, RESP = samples.ppg(12), samples.breaths(12)
START_NS = START_S * 10**9


@pytest.mark.parametrize("timed", [True, False])
@pytest.mark.parametrize("mark", ".,")
def test_labchart_blocks_keep_their_places(tmp_path, timed, mark):
    text = samples.labchart_block(12, timed) + samples.labchart_block(12, timed, after_s=20)
    recording = saved(tmp_path / "a.txt", text.replace(".", mark))
    assert [(c.label, c.unit) for c in recording.channels] == [
        ("CO2", "mmHg"), ("O2", "%"), ("Pulse", "mV"),
    ]  # fmt: skip
    assert_samples(recording, "ppg", [*PPG, *PPG], 50, [*range(600), *range(1000, 1600)])
    assert markers_of(recording) == [(2, "stand up"), (22, "stand up")]
    assert (recording.start_ns, recording.notes) == (START_NS, ())


def test_labchart_blocks_of_different_rates_are_refused(tmp_path):
    block = samples.labchart_block(3)
    with pytest.raises(InputError, match="each block by itself"):
        saved(tmp_path / "a.txt", block + block.replace("0.02 s", "1 ms"))


def test_an_emotibit_take_is_one_subject_raw_or_parsed(tmp_path):
    folder = samples.emotibit(tmp_path, 12)
    raw = open_recording(samples.emotibit_raw(folder, 12))
    written(folder / "take_timesyncs.csv", "RD,TS_received,TS_sent,AK,RoundTrip\n1,2,x,3,4\n")
    top = (folder / "take_PI.csv").read_text().splitlines()[0].replace(",PI", ",UN")
    note = f"{START_S + 2},502000,9,2,UN,1,100,2025-06-15_15-06-42-000000,stand up"
    written(folder / "take_UN.csv", f"{top}\n{note}\n")
    [parsed] = open_inputs([folder])
    for recording in (raw, parsed):
        assert_samples(recording, "ppg_ir", np.rint(170_000 - 400 * samples.ppg(12, 25)), 25)
        assert {channel.name for channel in recording.channels} == {"ppg", "ppg_red", "ppg_ir"}
        assert recording.start_ns == pytest.approx(START_NS, abs=5e7)
        assert (markers_of(recording), recording.notes) == ([(2, "stand up")], ())


def test_bids_with_a_description_above_it_and_its_events(tmp_path):
    path = samples.bids(tmp_path / "sub-01" / "func", 12)
    description = path.with_name("sub-01_task-rest_physio.json")
    assert open_recording(description).format == "bids"
    description.rename(tmp_path / "task-rest_physio.json")
    written(tmp_path / "participants.tsv", "participant_id\tage\nsub-01\t31\n")
    written(
        path.with_name("sub-01_task-rest_events.tsv"), "onset\tduration\ttrial_type\n3\tn/a\tgo\n"
    )
    [recording] = open_inputs([tmp_path])
    assert_samples(recording, "ppg", PPG, 50)
    assert_samples(recording, "resp", RESP, 50)
    assert markers_of(recording) == [(5, "go")]
    (tmp_path / "task-rest_physio.json").unlink()
    with pytest.raises(InputError, match="SamplingFrequency"):
        open_recording(path)


def test_a_cardiac_column_that_is_an_ecg_is_joined_by_its_start_time(tmp_path):
    samples.bids(tmp_path, 12, "sub-01_recording-pulse")
    facts = {"SamplingFrequency": 130, "StartTime": -1, "Columns": ["cardiac"]}
    written(tmp_path / "sub-01_recording-ecg_physio.json", json.dumps(facts))
    written(tmp_path / "sub-01_recording-ecg_physio.tsv", table_text("", samples.ecg(12)))
    recording = open_recording(tmp_path, ReadOptions(join=True))
    assert recording.subject == "sub-01_recording"
    assert_samples(recording, "ecg", samples.ecg(12), 130, range(130, 130 * 13))


def test_xdf_streams_share_one_clock(tmp_path):
    seconds, beats = 101 + np.arange(250) / 25, samples.intervals_ms(10)
    more = [
        samples.xdf_stream(4, "imu", "Accelerometer", 25, seconds, [[0, 0, 1000]] * 250, "XYZ"),
        samples.xdf_stream(5, "H10", "RR", 0, 100 + np.cumsum(beats) / 1000, beats),
        samples.xdf_stream(6, "neighbour", "PPG", 25, seconds, samples.ppg(10, 25)),
    ]
    recording = open_recording(samples.xdf(tmp_path, 12, *more))
    blocks = blocks_of(recording)
    assert [channel.name for channel in recording.channels if channel.kind != "other"] == [
        "resp", "ppg", "acc_x", "acc_y", "acc_z", "beat_interval",
    ]  # fmt: skip
    assert blocks["ppg"].values == pytest.approx(PPG, abs=1e-6)
    assert blocks["ppg"].time_ns == pytest.approx(blocks["resp"].time_ns, abs=5e6, rel=0)
    assert blocks["ppg"].channel.rate_hz == 50
    assert (blocks["acc_z"].time_ns[0], set(blocks["acc_z"].physical)) == (START_NS + 10**9, {1})
    assert markers_of(recording) == [(2, "stand up")]
    assert "perhaps of another person" in recording.notes[0]


def test_a_cut_off_xdf_file_says_so(tmp_path, caplog):
    path = samples.xdf(tmp_path, 12)
    recording = saved(path, path.read_bytes()[:-2000])
    assert len(blocks_of(recording)["resp"]) == 600
    assert "cut off" in recording.notes[0] and not caplog.text


def test_a_workbook_s_sheets_are_subjects_or_sensors(tmp_path):
    recording = open_recording(samples.workbook(tmp_path, 12))
    assert_samples(recording, "ppg", PPG, 50)
    assert (recording.subject, recording.notes) == ("walk", ())
    began = datetime.fromisoformat("2025-06-15 15:06:40")
    times = [began + timedelta(milliseconds=20 * n) for n in range(600)]
    sheets = {
        name: [["time", name], *zip(times, values.tolist(), strict=True)]
        for name, values in {"PPG": PPG, "Resp": RESP}.items()
    }
    path = samples.book(tmp_path / "two.xlsx", sheets)
    assert [item.subject for item in open_inputs([path])] == ["PPG", "Resp"]
    joined = open_recording(path, ReadOptions(join=True))
    assert_samples(joined, "resp", RESP, 50)
    assert joined.start_ns == START_NS


MATLAB = {
    "vectors": {"ppg": PPG, "resp": RESP[:, None], "Fs": 50, "age": 31},
    "time": {"t": np.arange(600) / 50, "PPG": PPG, "resp": RESP},
    "biopac": {"data": np.c_[RESP, PPG], "labels": ["RSP ", "PPG "], "isi": 20, "isi_units": "ms"},
    "structs": {
        "signal": {"pleth": {"y": PPG}, "co2": {"y": np.repeat(RESP, 2)}},
        "param": {"samplingrate": {"pleth": 50, "co2": 100}},
    },
    "a rate each": {"ppg": PPG, "fs_ppg": 50, "resp": RESP[::2], "fs_resp": 25},
}


@pytest.mark.parametrize("save", [savemat, samples.matlab_73])
@pytest.mark.parametrize("form", MATLAB)
def test_matlab_vectors_and_matrices(tmp_path, form, save):
    save(tmp_path / "a.mat", MATLAB[form])
    recording = open_recording(tmp_path / "a.mat")
    assert_samples(recording, "ppg", PPG, 50)
    assert ({c.name for c in recording.channels}, recording.duration_s) == ({"ppg", "resp"}, 12)


def test_a_workbook_beside_recordings_is_taken_for_their_results(tmp_path):
    samples.workbook(tmp_path, 1)
    assert [item.format for item in open_inputs([tmp_path])] == ["workbook"]
    samples.table(tmp_path, 1)
    assert [item.format for item in open_inputs([tmp_path])] == ["text"]


def test_without_the_extra_the_message_names_the_install_command(tmp_path, monkeypatch):
    monkeypatch.setattr("storage.formats.table.find_spec", lambda name: None)
    with pytest.raises(InputError, match=r"pip install '\.\[formats\]'"):
        open_recording(samples.xdf(tmp_path, 1))


@pytest.mark.parametrize(
    ("content", "name"),
    [
        ('{"data": [{"ecg": {"Timestamp": 1, "Samples": [1, 2, 3]}}]}', "JSON, which is not read"),
        ('{"t": 1, "v": 2}\n{"t": 2, "v": 3}\n', "JSON"),
        (json.dumps([{"t": n, "v": n} for n in range(999)], indent=1), "JSON"),
        ('<?xml version="1.0"?>\n<HealthData>', "XML"),
        (b"\x89HDF\r\n\x1a\n" + bytes(99), "HDF5"),
        (b"Obj\x01\x04\x14avro.codec", "Avro"),
        (b"\x40\0\x01\x80" + bytes(26) + b"\0\x03\x01\x01\0\x03\0\0" + bytes(300), "Shimmer"),
    ],
    ids=range(7),
)
def test_other_formats_are_refused_by_name(tmp_path, content, name):
    with pytest.raises(InputError, match=name) as refusal:
        saved(tmp_path / "000", content)
    assert "--rate" not in str(refusal.value)


def test_a_line_of_json_above_a_table_is_a_title(tmp_path):
    text = '{"device": "clip"}\n' + samples.table(tmp_path, 12).read_text()
    assert_samples(saved(tmp_path / "a.csv", text), "ppg", PPG, 50)


def test_only_a_sampling_rate_is_a_matlab_file_s_rate(tmp_path):
    path, pulse = tmp_path / "a.mat", samples.ppg(10)
    for name in ("notch_freq", "resp_freq", "lowpass_hz"):
        savemat(path, {"ppg": pulse, name: 60})
        with pytest.raises(InputError, match="--rate HZ"):
            open_recording(path)
    for name, version in (("ppg_hz", "5"), ("frequency", "5"), ("fs", "4")):
        savemat(path, {"ppg": pulse, name: 50}, format=version)
        assert_samples(open_recording(path), "ppg", pulse, 50)


def test_xdf_streams_that_share_a_name_or_call_intervals_markers(tmp_path):
    seconds, values = 100 + np.arange(500) / 50, samples.intervals_ms(10)
    twin = samples.xdf_stream(4, "clip", "PPG", 50, seconds, -samples.ppg(10))
    strap = samples.xdf_stream(5, "RR", "Markers", 0, 100 + np.cumsum(values) / 1000, values)
    recording = open_recording(samples.xdf(tmp_path, 10, twin, strap))
    assert [c.kind for c in recording.channels] == ["resp", "ppg", "other", "beat_interval"]
    assert "'clip #2' measures the same" in recording.notes[-1]
