"""The text that Biopac, LabVIEW, OpenSignals, Polar and Empatica programs write."""

import json
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from bus.plumbing.errors import InputError
from storage.formats import open_recording
from tests.support.files import assert_samples, blocks_of, markers_of, saved, table_text, wave

COUNT = 600
PPG, ECG = wave(COUNT), wave(COUNT, per_minute=200)
START = datetime(2024, 3, 14, 9, 30, tzinfo=UTC)
START_NS = int(START.timestamp()) * 10**9


def biopac(time=True, counts="\t600\t600\t\n", header="min\tCH1\tCH2\t", unit="Volts", top=""):
    times = [[f"{n * 0.008 / 60:.3g}" for n in range(COUNT)]] * time
    rows = table_text("", *times, PPG, ECG, [""] * COUNT, separator="\t")
    names = f"PPG100C\n{unit}\nECG100C\nmV\n"
    return f"C:\\walk.acq\n{top}8 msec/sample\n2 channels\n{names}{header}\n{counts}{rows}"


BIOPAC = {
    "plain": biopac(),
    "no counts": biopac(counts=""),
    "no time": biopac(time=False, counts="600\t600\n", header="CH1\tCH2"),
    "no time or counts": biopac(time=False, counts="", header="CH1\tCH2"),
    "no header": biopac(counts="", header=""),
    "empty unit": biopac(unit=""),
    "commas": biopac(counts="\t600 samples\t600 samples\n").replace("\t", ","),
    "decimal commas": biopac().replace(".", ",").replace("\n", "\r\n").encode("utf-16"),
    "dated": biopac(top="Recording on: 2024-03-14 09:30:00.000\n"),
}


@pytest.mark.parametrize("form", BIOPAC)
def test_biopac_text(tmp_path, form):
    recording = saved(tmp_path / "walk.txt", BIOPAC[form])
    assert recording.format == "biopac-text"
    assert_samples(recording, "ppg", PPG, 125)
    assert_samples(recording, "ecg", ECG, 125)
    assert recording.start_ns == (START_NS if form == "dated" else 0)
    assert recording.notes == ()


def test_biopac_channels_can_be_chosen_by_number(tmp_path):
    assert_samples(saved(tmp_path / "a.txt", biopac(), channels={"ppg": "ch2"}), "ppg", ECG, 125)


def labview(x_columns, segments=1, step="0.008000"):
    lines = [
        "LabVIEW Measurement\t",
        "Separator\tTab",
        f"X_Columns\t{x_columns}",
        "***End_of_Header***",
    ]
    between = "\t\t" if x_columns == "Multi" else "\t"
    for part in np.array_split(np.arange(COUNT), segments):
        fields = {"Samples": len(part), "Date": "2024/03/14", "Time": "09:30:00", "Delta_X": step}
        lines += ["\t", "Channels\t2", *(f"{k}\t{v}{between}{v}" for k, v in fields.items())]
        second_x = "X_Value\t" * (x_columns == "Multi")
        lines += ["***End_of_Header***", f"X_Value\tPPG\t{second_x}ECG\tComment"]
        for n in part:
            x = "" if x_columns == "No" else f"{n * 0.008:.6f}"
            comment = "\tstand" * int(n == 250)
            lines.append(f"{x}\t{PPG[n]}\t{(x + chr(9)) * bool(second_x)}{ECG[n]}{comment}")
    return "\n".join(lines) + "\n"


@pytest.mark.parametrize("x_columns", ["No", "One", "Multi"])
@pytest.mark.parametrize(("segments", "mark"), [(1, "."), (3, ",")])
def test_labview(tmp_path, x_columns, segments, mark):
    recording = saved(tmp_path / "a.lvm", labview(x_columns, segments).replace(".", mark))
    assert_samples(recording, "ppg", PPG, 125)
    assert_samples(recording, "ecg", ECG, 125)
    assert (recording.start_ns, markers_of(recording)) == (START_NS, [(2, "stand")])


def test_labview_rounds_its_interval(tmp_path):
    assert_samples(saved(tmp_path / "a.lvm", labview("No", step="0.003333")), "ppg", PPG, 300)


def test_opensignals_counts_lost_samples_by_its_sequence_number(tmp_path):
    device = {
        "sensor": ["ECGBIT", "BVP", "EDA"], "column": ["nSeq", "I1", "A1", "A2", "A3"],
        "resolution": [4, 1, 10, 10, 10], "sampling rate": 100, "date": "2024-3-14",
        "time": "9:30:0.0",
    }  # fmt: skip
    kept = np.setdiff1d(np.arange(COUNT), [14, 15, 16, 300])
    columns = (kept % 16, kept * 0, ECG[kept], PPG[kept], kept)
    top = f"# OpenSignals Text File Format\n# {json.dumps({'00:07': device})}\n# EndOfHeader"
    recording = saved(tmp_path / "a.txt", table_text(top, *columns, separator="\t"))
    assert [channel.name for channel in recording.channels] == ["ecg", "ppg", "a3_eda"]
    assert_samples(recording, "ppg", PPG[kept], 100, kept)
    assert recording.start_ns == START_NS


def polar(path, header, from_s, rate_hz, *columns, late_s=0.0):
    seconds = from_s + np.arange(len(columns[0])) / rate_hz
    phone = [f"{START + timedelta(seconds=s + late_s):%Y-%m-%dT%H:%M:%S.%f}"[:-3] for s in seconds]
    sensor = [[599616000 * 10**9 + round(s * 1e9) for s in seconds]] * ("sensor" in header)
    path.write_text(
        table_text(f"Phone timestamp;{header}", phone, *sensor, *columns, separator=";")
    )


def test_a_polar_folder_is_one_subject_on_one_clock(tmp_path):
    optical = "sensor timestamp [ns];channel 0;channel 1;ambient"
    ones = np.ones(COUNT, int)
    polar(tmp_path / "Sense_1_PPG.txt", optical, 0, 50, PPG, ECG, ones)
    polar(tmp_path / "Sense_2_PPG.txt", optical, 20, 50, PPG, ECG, ones)
    axes = "sensor timestamp [ns];X [mg];Y [mg];Z [mg]"
    polar(tmp_path / "Sense_1_ACC.txt", axes, 1, 50, ones, ones, ones * 1000, late_s=1.3)
    polar(tmp_path / "Sense_1_MAGN.txt", axes.replace("mg", "G"), 1, 50, ones, ones, ones)
    polar(tmp_path / "Sense_1_HR.txt", "HR [bpm];HRV [ms];", 2, 1, [0, 61, 62])
    beats = "PP-interval [ms];error estimate [ms];blocker"
    polar(tmp_path / "Sense_1_PPI.txt", beats, 2, 1, [990, 400, 1010], [9] * 3, [0, 1, 0])
    polar(tmp_path / "MARKER.txt", "Marker start/stop", 3, 1, ["MARKER_START", "MARKER_STOP"])
    recording = open_recording(tmp_path)
    blocks = blocks_of(recording)
    index = [*range(COUNT), *range(1000, 1000 + COUNT)]
    assert_samples(recording, "ppg", [*PPG, *PPG], 50, index)
    assert_samples(recording, "acc_z", ones, 50, range(50, 50 + COUNT))
    assert blocks["heart_rate"].values.tolist() == [61, 62]
    assert blocks["beat_interval"].physical.tolist() == [990, 1010]
    assert blocks["magnetometer_x"].channel.kind == "other"
    assert markers_of(recording) == [(3, "marker 1"), (4, "marker 1")]
    assert (recording.subject, recording.start_ns) == (tmp_path.name, START_NS)


@pytest.mark.parametrize("start", [f"{START.timestamp():.6f}", "2024-03-14 09:30:00"])
def test_an_empatica_folder_is_one_subject(tmp_path, start):
    files = {
        "BVP.csv": table_text(f"{start}\n64.000000", PPG),
        "ACC.csv": f"{start}, {start}, {start}\n32.0, 32.0, 32.0\n" + "0,32,-64\n" * 64,
        "TEMP.csv": f"{start}\n4.000000\n" + "33.5\n" * 8,
        "EDA.csv": f"{start}\n4.000000\n" + "0.2\n" * 8,
        "HR.csv": f"{start}\n1.000000\n61.0\n62.5\n",
        "IBI.csv": f"{start}, IBI\n1.5,0.75\n2.3125,0.8125\n6.0,0.875\n",
        "tags.csv": f"{START.timestamp() + 4.25}\n",
        "info.txt": "The first row is the initial time.\n",
    }
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    recording = open_recording(tmp_path)
    assert_samples(recording, "ppg", PPG, 64)
    assert_samples(recording, "acc_y", [0.5] * 64, 32)
    assert_samples(recording, "temperature", [33.5] * 8, 4)
    assert_samples(recording, "heart_rate", [61, 62.5], 1)
    beats = blocks_of(recording)["beat_interval"]
    assert (beats.physical.tolist(), beats.time_ns[0]) == (
        [750, 812.5, 875],
        START_NS + 1_500_000_000,
    )
    assert (markers_of(recording), recording.notes) == ([(4.25, "button")], ())
    with pytest.raises(InputError, match=r"TEMP\.csv or EDA\.csv"):
        saved(tmp_path / "x.csv", files["TEMP.csv"])
