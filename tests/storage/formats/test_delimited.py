import bz2
import gzip
import re
import tracemalloc
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bus.plumbing.errors import InputError
from storage.formats import ReadOptions, open_recording
from storage.formats.opening import open_recordings
from storage.text import read_text
from tests.support.files import assert_samples, blocks_of, markers_of, saved, table_text, wave

COUNT = 1300
PPG, ECG = wave(COUNT), wave(COUNT, per_minute=200)
SECONDS = np.round(np.arange(COUNT) / 125, 3)
CLEAN = table_text("time,PPG,ECG", SECONDS, PPG, ECG)
BODY = CLEAN.partition("\n")[2]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
BARE = table_text("", PPG)
EVE = datetime(2024, 3, 14, 23, 59, 55, tzinfo=UTC)

FORMS = {
    "utf-8 mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without mark": CLEAN.encode("utf-16-le"),
    "utf-16 big end": CLEAN.encode("utf-16-be"),
    "windows": f"Zeit (s),PPG (µV),EKG (µV)\n{BODY}".replace("\n", "\r\n").encode("cp1252"),
    "old mac": CLEAN.replace("\n", "\r"),
    "semicolons": CLEAN.replace(",", ";"),
    "bars": CLEAN.replace(",", "|"),
    "spaces": "# time ppg ecg\n" + BODY.replace(",", "   "),
    "spaces and units": "Time (s) PPG (V) ECG (mV)\n" + BODY.replace(",", " "),
    "decimal commas": GERMAN,
    "decimal commas and tabs": GERMAN.replace(";", "\t"),
    "decimal commas and spaces": GERMAN.replace(";", " "),
    "quoted decimal commas": re.sub(r"[^;\n]+", r'"\g<0>"', GERMAN).replace(";", ","),
    "case and spacing": f"  TIME ,  pleth , Ecg \n{BODY.replace(',', ' , ')}",
    "titles": f"Study 12, PPG and ECG\n2024\nSubject,7\n\n{CLEAN}",
    "padded titles": f"sep=,\nPPG study,,\n,,\n{CLEAN}",
    "many titles": "a line of a long preface\n" * 1500 + CLEAN,
    "units row": f"time,PPG,ECG\ns,V,mV\n{BODY}",
    "comment below header": f"time,PPG,ECG\n# start\n{BODY}",
    "labchart": f"Interval=,0.008 s\nChannelTitle=,PPG,ECG\nRange=,10 V,2 mV\n{BODY}",
    "empty rows": CLEAN.replace("\n0.8,", "\n\n,,\n \n0.8,") + "\n\n,,\n",
    "double spacing": CLEAN.replace("\n", "\r\r\n"),
    "trailing separators": CLEAN.replace("\n", ",,\n"),
    "no last line end": CLEAN.rstrip(),
    "header again": CLEAN.replace("\n0.8,", "\ntime,PPG,ECG\n0.8,"),
    "totals": f"{CLEAN}Total,12.5,3.1\n",
    "row numbers": table_text(",time,PPG,ECG", range(COUNT), SECONDS, PPG, ECG),
    "unnamed row numbers": table_text("time,PPG,ECG", range(1, COUNT + 1), SECONDS, PPG, ECG),
    "time last": table_text("PPG,ECG,t", PPG, ECG, SECONDS),
    "newest first": table_text("time,PPG,ECG", SECONDS[::-1], PPG[::-1], ECG[::-1]),
    "a row twice": re.sub(r"\n0\.8,.*", r"\g<0>\g<0>", CLEAN),
    "typographic minus": CLEAN.replace("-", "−"),
    "text column": table_text("time,state,PPG,ECG", SECONDS, ['"sat, still"'] * COUNT, PPG, ECG),
    "gzip": gzip.compress(CLEAN.encode()),
    "gzip of utf-16": gzip.compress(GERMAN.encode("utf-16")),
    "bzip2": bz2.compress(CLEAN.encode()),
    "zeros after a power cut": CLEAN + "\0" * 700,
}


@pytest.mark.parametrize("form", FORMS)
def test_text_as_people_save_it_reads_as_the_clean_file(tmp_path, form):
    recording = saved(tmp_path / "walk.txt", FORMS[form])
    assert [channel.name for channel in recording.channels] == ["ppg", "ecg"]
    assert_samples(recording, "ppg", PPG, 125)
    assert_samples(recording, "ecg", ECG, 125)
    assert recording.duration_s == COUNT / 125


def dates(form, start=EVE):
    moments = (start + timedelta(milliseconds=8 * n) for n in range(COUNT))
    return [moment.strftime(form) for moment in moments]


TIMES = {
    "Time (ms)": (np.arange(COUNT) * 8, False),
    "timestamp": (np.arange(COUNT) * 8 + 5000, False),
    "t_us": (np.arange(COUNT) * 8000, False),
    "min": ([f"{s / 60:.5f}" for s in SECONDS], False),
    "time": (SECONDS / 60, False),
    "Time [s]": ([f"{s:.2f}" for s in SECONDS], False),
    "epoch": ([f"{EVE.timestamp() + s:.3f}" for s in SECONDS], True),
    "unix time": (int(EVE.timestamp()) * 1000 + np.arange(COUNT) * 8, True),
    "time_ns": (int(EVE.timestamp()) * 10**9 + np.arange(COUNT) * 8_000_000, True),
    "spreadsheet time": ([f"{(EVE.timestamp() + s) / 86400 + 25569:.10f}" for s in SECONDS], True),
    "iso": (dates("%Y-%m-%dT%H:%M:%S.%fZ"), True),
    "offset": (dates("%Y-%m-%d %H:%M:%S.%f+02:00", EVE + timedelta(hours=2)), True),
    "day first": (dates("%d/%m/%Y %H:%M:%S.%f"), True),
    "month first": (dates("%m/%d/%y %I:%M:%S.%f %p"), True),
    "dots": (dates("%d.%m.%Y %H:%M:%S,%f"), True),
    "month name": (dates("%d-%b-%Y %H:%M:%S.%f"), True),
    "physionet": (dates("'[%H:%M:%S.%f %d/%m/%Y]'"), True),
    "whole seconds": (dates("%Y-%m-%d %H:%M:%S"), True),
    "clock": (dates("%H:%M:%S.%f"), False),
    "clock with colons": (dates("%H:%M:%S:%f"), False),
    "minutes and seconds": (dates("%M:%S.%f"), False),
    "duration": (dates("0 days %H:%M:%S.%f", EVE - timedelta(hours=23)), False),
    "Date;Time": (dates("%Y-%m-%d;%H:%M:%S.%f"), True),
}


@pytest.mark.parametrize("label", TIMES)
def test_time_in_any_form_and_across_midnight(tmp_path, label):
    times, dated = TIMES[label]
    recording = saved(tmp_path / "a.csv", table_text(f"{label};PPG", times, PPG, separator=";"))
    assert_samples(recording, "ppg", PPG, 125)
    assert recording.dated == dated
    assert recording.start_ns == (int(EVE.timestamp()) * 10**9 if dated else 0)


def test_a_time_zone_moves_only_dates_that_name_none(tmp_path):
    for label, hours in (("day first", 1), ("iso", 0)):
        text = table_text("time,PPG", TIMES[label][0], PPG)
        recording = saved(tmp_path / "a.csv", text, time_zone="Europe/Oslo")
        assert recording.start_ns == int(EVE.timestamp() - 3600 * hours) * 10**9


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (BARE, {"rate_hz": 125}),
        (BARE.replace("\n", ",\n"), {"rate_hz": 125}),
        (BARE.replace(".", ","), {"rate_hz": 125}),
        ("signal\n" + BARE.replace(".", ","), {"rate_hz": 125}),
        ("Sampling rate: 125 Hz\nPPG\n" + BARE, {}),
        (table_text("", SECONDS, PPG), {}),
        (table_text("time,hr", SECONDS, PPG), {}),
        (table_text("time,Pulse,Pleth", SECONDS, [72] * COUNT, PPG), {}),
        (table_text("sample,value", range(COUNT), PPG), {"rate_hz": 125}),
        (table_text("time,PPG", range(COUNT), PPG), {"rate_hz": 125}),
        (table_text("time,PPG", ["1.7E+12"] * COUNT, PPG), {"rate_hz": 125}),
        (table_text("", ECG, PPG), {"rate_hz": 125, "channels": {"ppg": "2"}}),
        (table_text("PPG,finger", ECG, PPG), {"rate_hz": 125, "channels": {"ppg": "Finger"}}),
        (table_text("a,PPG", PPG, PPG), {"rate_hz": 125, "time_column": "none"}),
        (table_text("PPG,when", PPG, SECONDS / 60), {"time_column": "when", "time_unit": "min"}),
        (table_text("time,PPG", dates("%d.%m.%Y %H:%M"), PPG), {"rate_hz": 125}),
        (table_text("EDA,PPG", SECONDS**2, PPG), {"rate_hz": 125}),
        (table_text("volume,PPG", SECONDS * 30, PPG), {"rate_hz": 125}),
        (",".join(map(str, PPG)), {"rate_hz": 125}),
    ],
    ids=range(19),
)
def test_bare_numbers_and_the_options_that_explain_them(tmp_path, text, options):
    recording = saved(tmp_path / "a.csv", text, **options)
    assert_samples(recording, "ppg", PPG, 125)
    assert [channel.kind for channel in recording.channels].count("ppg") == 1


COUNTS = np.rint(PPG * 100 + 500).astype(int)
NOON = datetime(2024, 2, 1, 12, tzinfo=UTC)


@pytest.mark.parametrize(
    ("text", "flag", "options"),
    [
        ("PPG\n" + BARE, "--rate", {"rate_hz": 125}),
        (table_text("time,PPG", range(COUNT), PPG), "--time-unit", {"time_unit": "ms"}),
        (
            table_text("time,PPG", dates("%d/%m/%Y %H:%M:%S.%f", NOON), PPG),
            "--date-order",
            {"date_order": "dmy"},
        ),
        (table_text("", COUNTS, COUNTS), "--decimal", {"decimal": "comma", "rate_hz": 125}),
        (
            table_text(
                "t_ms\tPPG", range(0, 8 * COUNT, 8), [f"1,{n}" for n in COUNTS], separator="\t"
            ),
            "--decimal",
            {"decimal": "point"},
        ),
        (
            CLEAN + table_text("", SECONDS, ECG, PPG),
            "--time-column",
            {"time_column": "none", "rate_hz": 125},
        ),
    ],
    ids=range(6),
)
def test_an_ambiguous_file_names_the_flag_that_settles_it(tmp_path, text, flag, options):
    with pytest.raises(InputError, match=f"a.csv: .*{flag}"):
        saved(tmp_path / "a.csv", text)
    assert len(blocks_of(saved(tmp_path / "a.csv", text, **options))["ppg"]) >= COUNT


def test_midnight_tells_the_day_from_the_month(tmp_path):
    start = EVE.replace(month=2, day=3)
    text = table_text("time,PPG", dates("%m/%d/%Y %H:%M:%S.%f", start), PPG)
    assert saved(tmp_path / "a.csv", text).start_ns == int(start.timestamp()) * 10**9


def test_what_is_assumed_is_said(tmp_path):
    path = tmp_path / "a.csv"
    assert saved(path, CLEAN).notes == ()
    assert "--channel" in saved(path, BARE, rate_hz=125).notes[0]
    assert "--channel" in saved(path, CLEAN.replace("ECG", "Pleth")).notes[0]
    assert "--rate 100 is not used" in saved(path, CLEAN, rate_hz=100).notes[0]
    assert "--time-unit" in saved(path, table_text("t,PPG", SECONDS * 1000, PPG)).notes[0]


@pytest.mark.parametrize(
    "hole", ["", "NaN", "NA", "-", "#N/A", "null", "ERR", "inf", "9.9e37", '""']
)
@pytest.mark.parametrize("columns", ["PPG", "PPG,ECG", "time,PPG"])
def test_an_empty_cell_is_a_missing_sample(tmp_path, hole, columns):
    lost = [2, *range(500, 520)] if hole or "," in columns else list(range(500, 520))
    cells = {
        "PPG": [hole if n in lost else v for n, v in enumerate(PPG)],
        "ECG": ECG,
        "time": SECONDS,
    }
    text = table_text(columns, *(cells[name] for name in columns.split(",")))
    kept = np.setdiff1d(np.arange(COUNT), lost)
    assert_samples(saved(tmp_path / "a.csv", text, rate_hz=125), "ppg", PPG[kept], 125, kept)


@pytest.mark.parametrize("tail", ["10.", "10.4,0.", "10.4,0.12345,", "10.4,0.12345,-"])
def test_a_cut_off_last_line_keeps_the_rest(tmp_path, tail):
    recording = saved(tmp_path / "a.csv", CLEAN + tail)
    assert_samples(recording, "ppg", PPG, 125)
    assert "cut off" in recording.notes[0]


def test_a_cut_off_gzip_keeps_the_rest(tmp_path):
    recording = saved(tmp_path / "a.csv.gz", gzip.compress(CLEAN.encode())[:-500])
    count = len(blocks_of(recording)["ppg"])
    assert COUNT / 2 < count < COUNT
    assert_samples(recording, "ppg", PPG[:count], 125)
    assert recording.subject == "a"


def test_thousands_are_not_decimals(tmp_path):
    values = np.round(PPG * 400 + 1000, 1)
    english = [f'"{value:,.1f}"' for value in values]
    german = [cell.translate(str.maketrans(",.", ".,")) for cell in english]
    for cells in (english, german, [cell.replace(".", "\xa0") for cell in german]):
        recording = saved(tmp_path / "a.csv", table_text("time,PPG", SECONDS, cells))
        assert_samples(recording, "ppg", values, 125)


def test_columns_with_rates_of_their_own_and_markers(tmp_path):
    slow = [value if n % 5 == 0 else "" for n, value in enumerate(PPG)]
    spo2 = [97 if n % 125 == 0 else "" for n in range(COUNT)]
    events = ["'=stand up" if n == 250 else "" for n in range(COUNT)]
    text = table_text("time,ECG,PPG,SpO2 (%),Event", SECONDS, ECG, slow, spo2, events)
    recording = saved(tmp_path / "a.csv", text)
    assert_samples(recording, "ecg", ECG, 125)
    assert_samples(recording, "ppg", PPG[::5], 25)
    assert_samples(recording, "spo2", [97] * 11, 1)
    assert markers_of(recording) == [(2, "=stand up")]


def test_each_signal_may_have_a_time_column_of_its_own(tmp_path):
    text = table_text("t1 (s),PPG,t2 (ms),ECG", SECONDS * 2.5 + 4, PPG, SECONDS * 1000 + 3000, ECG)
    recording = saved(tmp_path / "a.csv", text)
    assert_samples(recording, "ecg", ECG, 125)
    assert_samples(recording, "ppg", PPG, 50, range(50, 50 + COUNT))


def test_subjects_in_one_table_stay_apart(tmp_path):
    path = tmp_path / "both.csv"
    names = ["Ann"] * COUNT + ["Bo"] * COUNT
    text = table_text("subject,time,PPG", names, [*SECONDS, *SECONDS], [*PPG, *ECG])
    with pytest.raises(InputError, match="Ann, Bo"):
        saved(path, text)
    assert [recording.subject for recording in open_recordings(path, ReadOptions())] == [
        "Ann",
        "Bo",
    ]
    assert_samples(saved(path, text, subject="Bo"), "ppg", ECG, 125)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "is empty"),
        (b"time,PPG\n", "no rows of numbers"),
        (b"Dear reader,\nthis is a letter.\n", "no rows of numbers"),
        (b"PK\x03\x04" + bytes(100), "Save the sheet as CSV"),
        (bytes(range(256)) * 9, "none of the known formats"),
        (b"PAR1" + bytes(50), "damaged"),
        (GERMAN.replace(";", ",").encode(), "semicolons"),
    ],
    ids=range(7),
)
def test_what_is_no_recording_says_so(tmp_path, content, cause):
    with pytest.raises(InputError, match=f"a.csv.*{cause}"):
        saved(tmp_path / "a.csv", content)


@settings(derandomize=True, deadline=None, max_examples=80)
@given(st.lists(st.tuples(st.integers(0, 900), st.sampled_from(',;\t\n"-.: 0e9x#'))))
def test_any_damage_gives_samples_or_a_reason(tmp_path_factory, damage):
    text = list(CLEAN[:901])
    for at, character in damage:
        text[at] = character
    try:
        blocks_of(saved(tmp_path_factory.getbasetemp() / "damaged.csv", "".join(text), rate_hz=125))
    except InputError as error:
        assert error.__cause__ is None, "a foreseen fault, not a caught exception"


def test_ten_times_the_rows_take_less_than_twice_the_memory(tmp_path):
    def peak(count):
        path = tmp_path / f"{count}.csv"
        path.write_text("PPG\n" + "".join(f"{n % 977}\n" for n in range(1000)) * (count // 1000))
        tracemalloc.start()
        recording = open_recording(path, ReadOptions(rate_hz=125))
        assert sum(batch.samples for batch in recording.batches()) == count
        _, most = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return most

    assert peak(1_500_000) < 2 * peak(150_000)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_small_text_files_in_any_encoding(tmp_path, encoding, line_end):
    path = tmp_path / "settings.toml"
    path.write_bytes(f'site = "Köln – Süd"{line_end}x = 1{line_end}'.encode(encoding))
    assert read_text(path) == 'site = "Köln – Süd"\nx = 1\n'
