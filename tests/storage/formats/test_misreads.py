"""Kinds of file that are easily misread without a word: order, clocks, units, names and headers."""

import json

import edfio
import numpy as np
import pytest

from bus.plumbing.errors import InputError
from pipeline.batch.analyze import check_usable
from pipeline.batch.inputs import open_inputs
from storage.formats import ReadOptions, open_recording
from tests.support import samples
from tests.support.files import assert_samples, blocks_of, saved, table_text
from tests.support.samples import START_S, written

ECG, PPG = samples.ecg(20), samples.ppg(20)
SECONDS = np.arange(len(ECG)) / 130
PACKETS = np.array_split(np.arange(len(ECG)), len(ECG) // 65)


@pytest.mark.parametrize(
    ("order", "word"),
    [
        ([0, 1, 3, 2], "sorted"),
        ([1, 0, 2, 3], "sorted"),
        ([0, 1, 1, 2, 3], "repeat"),
        ([*range(12), 2], "repeat"),
    ],
)
@pytest.mark.parametrize("stamps", ["each row", "first row"])
def test_packets_out_of_order_or_repeated(tmp_path, order, word, stamps):
    rows = np.concatenate([PACKETS[n] for n in (*order, *range(max(order) + 1, len(PACKETS)))])
    times = [f"{SECONDS[n]:.3f}" if stamps == "each row" or n % 65 == 0 else "" for n in rows]
    recording = saved(tmp_path / "a.csv", table_text("time_s,ECG", times, ECG[rows]))
    assert_samples(recording, "ecg", ECG, 130)
    assert word in recording.notes[-1]


@pytest.mark.parametrize("order", [[0, 1, 3, 2], [0, 1, 1, 2, 3], [0, 1, 2, 3, 1]])
def test_packets_whose_rows_share_a_time(tmp_path, order):
    rows = np.concatenate([PACKETS[n] for n in (*order, *range(4, len(PACKETS)))])
    recording = saved(tmp_path / "a.csv", table_text("time_s,ECG", rows // 65 / 2, ECG[rows]))
    assert_samples(recording, "ecg", ECG, 130)


@pytest.mark.parametrize("order", [[0, 1, 3, 2], [0, 1, 2, 1], [*range(30), *range(3, 30)]])
@pytest.mark.parametrize("form", ["sample,ECG", "host_time,sensor_us,ECG"])
def test_a_sensor_s_own_clock_or_count_orders_its_packets(tmp_path, order, form):
    rows = np.concatenate([PACKETS[n] for n in (*order, *range(max(order) + 1, len(PACKETS)))])
    arrivals = np.round(START_S + np.arange(len(rows)) / 130, 4)
    times = [rows] if "sample" in form else [arrivals, np.rint(SECONDS[rows] * 1e6)]
    text = table_text(form.replace("_us", "_time_us"), *times, ECG[rows])
    assert_samples(saved(tmp_path / "a.csv", text, rate_hz=130), "ecg", ECG, 130)


def test_a_packet_that_is_repeated_late_in_a_file_with_two_clocks(tmp_path):
    values, rows = samples.ecg(50), np.r_[:6000, 5900:6500]
    arrivals, own = np.round(START_S + np.arange(len(rows)) / 130, 4), np.rint(rows / 130 * 1e6)
    text = table_text("host_time,sensor_time_us,ECG", arrivals, own, values[rows])
    assert_samples(saved(tmp_path / "a.csv", text), "ecg", values, 130)


@pytest.mark.parametrize("cell", ['"[{}]"', "{}"])
def test_a_packet_s_samples_in_one_cell(tmp_path, cell):
    between = ", " if "[" in cell else " "
    cells = [cell.format(between.join(map(str, ECG[rows]))) for rows in PACKETS]
    text = table_text("timestamp,ECG", START_S + np.arange(len(cells)) / 2, cells)
    assert_samples(saved(tmp_path / "a.csv", text), "ecg", ECG, 130)


def test_readings_that_are_held_for_many_rows_keep_their_milliseconds(tmp_path):
    text = table_text("time,HR", 10 * np.arange(1000), 70 + np.arange(1000) // 100)
    assert saved(tmp_path / "a.csv", text).duration_s == 10


def test_a_count_or_a_clock_that_starts_again_loses_no_rows(tmp_path):
    for turn in (256, 2000):
        text = table_text("sample,ECG", np.arange(len(ECG)) % turn, ECG)
        assert_samples(saved(tmp_path / "a.csv", text, rate_hz=130), "ecg", ECG, 130)
    with pytest.raises(InputError, match="jumps back"):
        saved(tmp_path / "a.csv", table_text("time_s,HR", np.arange(200) % 100, [72] * 200))


@pytest.mark.parametrize("header", ["time,HR", "time,Pulse"])
@pytest.mark.parametrize(
    ("first", "step", "step_s"),
    [(0, 60, 60), (0, 5, 5), (0, 1000, 1), (START_S, 30, 30), (START_S * 1000, 60_000, 60)],
)
def test_readings_seconds_apart_with_no_unit_of_time(tmp_path, header, first, step, step_s):
    text = table_text(header, first + step * np.arange(20), 70 + np.arange(20) % 3)
    recording = saved(tmp_path / "a.csv", text)
    assert (recording.channels[0].kind, recording.duration_s) == ("heart_rate", 20 * step_s)
    assert recording.dated == bool(first)


def test_a_pulse_wave_called_hr_keeps_its_milliseconds(tmp_path):
    values = np.rint(80 + 100 * samples.ppg(20, 100))
    text = table_text("time,hr", 10 * np.arange(len(values)), values)
    assert_samples(saved(tmp_path / "a.csv", text), "ppg", values, 100)


def test_an_oximeter_that_was_mostly_off_the_finger_keeps_its_readings(tmp_path):
    text = table_text("time_s,SpO2,PR", range(90), [255] * 60 + [97] * 30, [511] * 60 + [72] * 30)
    assert [c.kind for c in saved(tmp_path / "a.csv", text).channels] == ["spo2", "heart_rate"]


def test_jitter_in_the_times_never_shuffles_the_rows(tmp_path):
    rng = np.random.default_rng(0)
    for noise in (rng.normal(0, 0.006, len(ECG)), np.repeat(rng.uniform(0, 0.1, 40), 65)):
        text = table_text("time_s,ECG", np.round(SECONDS + noise, 4), ECG)
        assert blocks_of(saved(tmp_path / "a.csv", text))["ecg"].values.tolist() == ECG.tolist()


@pytest.mark.parametrize("row", [0, 64])
@pytest.mark.parametrize(
    "stamp",
    [lambda s: f"{START_S + s:.3f}", lambda s: round(s * 1000), lambda s: f"15:06:{s:06.3f}"],
)
def test_a_time_for_each_packet(tmp_path, row, stamp):
    kept = np.concatenate(PACKETS[:7] + PACKETS[8:])
    times = [stamp(SECONDS[n]) if n % 65 == row else "" for n in kept]
    recording = saved(tmp_path / "a.csv", table_text("time,ECG", times, ECG[kept]))
    assert_samples(recording, "ecg", ECG[kept], 130, kept)


@pytest.mark.parametrize("label", ["arduino_ts", "millis", "uptime", "board"])
def test_a_board_s_own_clock(tmp_path, label):
    values = samples.ppg(20, 275)
    clock = 2_000_000 + np.arange(len(values)) * 1000 // 275
    assert_samples(
        saved(tmp_path / "a.csv", table_text(f"PPG,{label}", values, clock)), "ppg", values, 275
    )


@pytest.mark.parametrize(("label", "step", "bits"), [("millis", 20, 16), ("micros", 20_000, 32)])
def test_a_clock_that_overflows(tmp_path, label, step, bits):
    clock = (np.arange(len(PPG)) - 333) * step % 2**bits
    assert_samples(
        saved(tmp_path / "a.csv", table_text(f"{label},PPG", clock, PPG)), "ppg", PPG, 50
    )


def accelerometer(tmp_path, zero, per_g, down=(0, 0, 1), unit="", axes="xyz"):
    """The axes in g, and the recording of them."""
    bounce = 1 + 0.8 * np.sin(2 * np.pi * 2.5 * np.arange(1000) / 50)
    in_g = {axis: part * bounce for axis, part in zip("xyz", down, strict=True)}
    header = ",".join(f"acc_{axis}{unit}" for axis in axes)
    text = table_text(header, *(np.round(zero + per_g * in_g[axis], 3) for axis in axes))
    return in_g, saved(tmp_path / "a.csv", text, rate_hz=50)


@pytest.mark.parametrize(
    ("zero", "per_g", "unit"),
    [
        (2048, 80, ""),
        (512, 100, ""),
        (32768, 5000, ""),
        (2048, 815, ""),
        (0, 4096, ""),
        (0, 9.80665, " (g)"),
        (0, 1, " (mg)"),
        (0, 1, " (m/s2)"),
    ],
)
@pytest.mark.parametrize("down", [(0, 0, 1), (-0.6, 0.8, 0)])
def test_counts_become_g(tmp_path, zero, per_g, unit, down):
    in_g, recording = accelerometer(tmp_path, zero, per_g, down, unit)
    for axis, values in in_g.items():
        assert blocks_of(recording)[f"acc_{axis}"].physical == pytest.approx(values, abs=0.02)
    assert "Going by gravity" in recording.notes[0]


@pytest.mark.parametrize(("zero", "per_g"), [(1950, 400), (2253, 92), (338, 68), (1.65, 0.33)])
def test_a_zero_that_is_no_power_of_two(tmp_path, zero, per_g):
    in_g, upright = accelerometer(tmp_path, zero, per_g)
    assert blocks_of(upright)["acc_z"].physical == pytest.approx(in_g["z"], abs=0.02)
    postures = np.repeat([[0, 0.6, 0.8], [-0.8, 0, -0.6], [1, 0, 0], [0, -1, 0]], 300, axis=0)
    text = table_text("ax,ay,az", *np.round(zero + per_g * postures, 3).T)
    turning = saved(tmp_path / "a.csv", text, rate_hz=50)
    assert blocks_of(turning)["acc_y"].physical == pytest.approx(postures[:, 1], abs=0.02)


def test_negative_counts_written_as_unsigned_and_movement_without_gravity(tmp_path):
    swing = np.sin(2 * np.pi * np.arange(1000) / 20)
    in_g = np.column_stack((0.3 * swing, 0 * swing, 0.8 * swing - 1))
    for written_as, expected in (
        (np.rint(in_g * 4096) % 65536, in_g),
        (np.round((in_g + np.array([0, 0, 1])) * 9.81, 3), in_g + np.array([0, 0, 1])),
    ):
        recording = saved(tmp_path / "a.csv", table_text("ax,ay,az", *written_as.T), rate_hz=50)
        for at, block in enumerate(blocks_of(recording).values()):
            assert block.physical == pytest.approx(expected[:, at], abs=0.01)


@pytest.mark.parametrize(
    ("zero", "per_g", "axes"),
    [(1500, 80, "xyz"), (2400, 80, "xyz"), (1.65, 0.33, "xyz"), (2048, 80, "z")],
)
def test_an_accelerometer_with_no_known_zero_is_set_aside(tmp_path, zero, per_g, axes):
    _, recording = accelerometer(tmp_path, zero, per_g, (0, 0.6, 0.8), axes=axes)
    assert {channel.kind for channel in recording.channels} == {"other"}
    assert "set aside" in recording.notes[0]


@pytest.mark.parametrize(
    "titles",
    [
        "Name,Test Person\nRecorded Date,2025-06-15 17:06:40 +0200\nSample Rate,130 hertz\n\n\n"
        "Lead,Lead I\nUnit,µV\n",
        "Name,Test Person\nMessrate,130 Hertz\n\nAbleitung,Ableitung I\nEinheit,µV\n",
        "# Simple Text Format\n# Sampling Rate (Hz):= 130.00\n# Labels:= ECG\n# Resolution:= 12",
    ],
)
@pytest.mark.parametrize("mark", ".,")
def test_titles_that_describe_a_lone_column(tmp_path, titles, mark):
    values = np.round(ECG * 1234.5, 3)
    recording = saved(
        tmp_path / "a.csv", table_text(titles, [f"{v:.3f}".replace(".", mark) for v in values])
    )
    assert_samples(recording, "ecg", values, 130)
    assert (len(recording.channels), recording.notes) == (1, ())
    assert recording.start_ns == (START_S * 10**9 if "Recorded" in titles else 0)


def test_spellings_of_one_name(tmp_path):
    def subjects(names):
        text = table_text("time_s,subject,PPG", np.arange(1000) / 50, names, PPG)
        return list(open_inputs([written(tmp_path / "a.csv", text)]))

    [slip] = subjects(["Anna"] * 500 + ["ANNA"] + ["Anna"] * 499)
    assert_samples(slip, "ppg", PPG, 50)
    halves = subjects(["Anna"] * 600 + ["ANNA"] * 400)
    assert len(halves) == 2
    assert all("'Anna' and 'ANNA'" in recording.notes[0] for recording in (slip, *halves))


@pytest.mark.parametrize(
    ("sensor", "label", "name"),
    [
        ("fSpO2", "CH1", "ppg"),
        ("SpO2.ARM", "CH1", "ppg"),
        ("RESPBIT", "A1", "resp"),
        ("RAW", "ECG", "ecg"),
    ],
)
def test_opensignals_own_names(tmp_path, sensor, label, name):
    device = {"sensor": [sensor], "label": [label], "column": ["nSeq", "CH1"], "sampling rate": 50}
    top = f"# OpenSignals Text File Format\n# {json.dumps({'00': device})}\n# EndOfHeader"
    recording = saved(tmp_path / "a.txt", table_text(top, range(1000), PPG, separator="\t"))
    assert ([channel.name for channel in recording.channels], recording.notes) == ([name], ())


@pytest.mark.parametrize(
    ("label", "value", "name"),
    [
        ("Pulse 1", 72, "heart_rate"), ("PI 2", 1.5, "perfusion"),
        ("PI", 170_000, "other_perfusion"),
        ("HR (bpm)", 7200, "other_heart_rate"), ("SpO2 (%)", 970, "other_spo2"),
        ("Temp (°C)", 3650, "other_temperature"), ("Core temp (°F)", 100.4, "core_temperature"),
        ("Tcore", 38, "core_temperature"), ("CoreBodyTemp", 38, "core_temperature"),
        ("rectal_temperature", 38, "core_temperature"), ("Skin temp", 33, "temperature"),
    ],
)  # fmt: skip
def test_readings_are_named_and_questioned(tmp_path, label, value, name):
    recording = saved(
        tmp_path / "a.csv", table_text(f"{label},EDA", [value] * 200, [1] * 200), rate_hz=25
    )
    assert recording.channels[0].name == name
    assert any("cannot be" in note for note in recording.notes) == name.startswith("other")


def test_hints_offer_only_what_pulses_and_an_ecg_as_an_ecg(tmp_path):
    count = len(ECG)
    dull = {
        "n": np.arange(count) % 128,
        "flag": np.arange(count) // 54 % 2,
        "belt": samples.breaths(20, 130),
        "hiss": np.random.default_rng(0).normal(size=count).round(3),
    }

    def hint(**columns):
        text = table_text(",".join([*dull, *columns]), *dull.values(), *columns.values())
        with pytest.raises(InputError) as refusal:
            check_usable(saved(tmp_path / "a.csv", text, rate_hz=130))
        return str(refusal.value)

    assert '--channel "' not in hint()
    assert 'try --channel "ecg=A0".' in hint(A0=ECG)
    assert 'try --channel "ppg=A1" --channel "ecg=A0".' in hint(A0=ECG, A1=samples.ppg(20, 130))
    assert saved(tmp_path / "a.csv", table_text("", ECG), rate_hz=130).channels[0].kind == "ecg"


def test_sensors_in_files_of_their_own_are_joined_by_their_clocks(tmp_path):
    def write(name, header, from_s, *columns):
        times = np.round(from_s + np.arange(1000) / 50, 2)
        return written(tmp_path / name, table_text(header, times, *columns))

    still = [0] * 1000, [0] * 1000, [1] * 1000
    for origin_s in (START_S, 500):
        paths = [
            write("gyroscope.csv", "time_s,x,y,z", origin_s, *still),
            write("accelerometer.csv", "time_s,x,y,z", origin_s + 2, *still),
            write("bvp.csv", "time_s,value", origin_s, PPG),
        ]
        assert [any("--join" in n for n in r.notes) for r in open_inputs(paths)] == [
            False,
            False,
            True,
        ]
        [joined] = open_inputs(paths, ReadOptions(join=True, subject="S01"))
        assert_samples(joined, "ppg", PPG, 50)
        assert_samples(joined, "acc_z", still[2], 50, range(100, 1100))
        assert [c.kind for c in joined.channels].count("acc") == 3
        assert (joined.subject, joined.notes) == ("S01", ())


def test_undated_sensors_that_were_stopped_one_after_the_other_get_the_hint(tmp_path):
    seconds = np.arange(1000) / 50
    written(tmp_path / "bvp.csv", table_text("time_s,BVP", seconds, PPG))
    written(tmp_path / "ecg.csv", table_text("time_s,ECG", SECONDS[:2300], ECG[:2300]))
    assert "--join" in list(open_inputs([tmp_path]))[1].notes[0]


def test_two_people_s_files_get_no_hint_to_join_them(tmp_path):
    for name, label, from_s in (("a", "PPG", 0), ("b", "PPG", 0), ("c", "ECG", 3600)):
        times = START_S + from_s + np.arange(1000) / 50
        written(tmp_path / f"{name}.csv", table_text(f"time,{label}", times, PPG))
    assert [recording.notes for recording in open_inputs([tmp_path])] == [()] * 3
    [joined] = open_inputs([tmp_path], ReadOptions(join=True))
    assert "two people's" in joined.notes[0] and "do not overlap" in joined.notes[1]


COUNTS = np.rint(ECG * 1000)


@pytest.mark.parametrize(
    ("record", "signal", "notes", "dated"),
    [
        ("a 1 130 2600", "a.dat 61", 0, False),
        ("a 1 130 2600 15:06:40 15/06/2025", "a.dat 16", 0, True),
        ("a 1 130 2600 2025-06-15 15:06:40", "a.dat 16", 1, True),
        ("a 1 130 2600 0:0:0 00/00/0000", "a.dat 16", 1, False),
        ("a 1 130 0", "a.dat 16", 1, False),
        ("a.dat 1 130 2600 15-Jun-2025 15:06:40", "a.dat 16", 2, True),
        ("set/a 1 130", "C:\\set\\a.dat 16", 1, False),
    ],
)
def test_harmless_faults_in_a_wfdb_header(tmp_path, record, signal, notes, dated):
    COUNTS.astype(">i2" if "61" in signal else "<i2").tofile(tmp_path / "a.dat")
    recording = saved(tmp_path / "a.hea", f"{record}\n{signal} 1000/mV 16 0 0 0 0 ECG\n")
    assert_samples(recording, "ecg", COUNTS / 1000, 130)
    assert (len(recording.notes), recording.start_ns) == (notes, START_S * 10**9 * dated)


def test_a_wfdb_header_beyond_help_names_its_record_line(tmp_path):
    with pytest.raises(InputError, match="record line, 'my walk 1 130'"):
        saved(tmp_path / "a.hea", "my walk 1 130\na.dat 16\n")


@pytest.mark.parametrize(
    ("at", "field"), [(0, b"0\xa0"), (0, b"1.0"), (184, b"   "), (236, b"n/a")]
)
def test_harmless_faults_in_an_edf_header(tmp_path, at, field):
    data = bytearray(edfio.Edf([edfio.EdfSignal(ECG, 130, label="ECG")]).to_bytes())
    data[at : at + len(field)] = field
    recording = open_recording(written(tmp_path / "a.edf", bytes(data)))
    assert blocks_of(recording)["ecg"].physical == pytest.approx(ECG, abs=1e-4)
    assert "passed over" in recording.notes[0]
