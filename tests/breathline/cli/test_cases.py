"""The files of the reference material's `cases/`, each with its right result.

Unless a test says otherwise, the wearer has 72 beats and 15 breaths a minute and an RMSSD of 28 ms.
"""

import io
import json
import re
import shlex

import edfio
import pandas as pd
import pytest

from breathline.cli.commands import analyze, export, info
from storage.formats import open_recording
from tests.support.archives import make_archive
from tests.support.files import run
from tests.support.parts import shared


def case(name):
    return shared(f"cases/{name}")


def analysed(name, *flags):
    return pd.read_csv(io.StringIO(run(analyze, case(name), *flags)))


def described(name, *flags):
    [found] = json.loads(run(info, case(name), "--json", *flags))
    return found


def assert_near(values, expected, slack=1.5):
    """Most windows have a value, and none has a wrong one."""
    assert 2 * values.count() > len(values)
    assert values.dropna().tolist() == pytest.approx([expected] * values.count(), abs=slack)


LIGHTS = {"ppg": 25, "ppg_red": 25, "ppg_ir": 25}
BEATS = {"beat_interval": None}
TWO = ("spo2", "spo2_2", "heart_rate", "heart_rate_2", "perfusion", "perfusion_2")

# Each file's channels with their rates, its length in seconds, and words of its note.
READ = {
    "h10_swapped.txt": ({"ecg": 130}, 32, "out of order"),
    "board_clock.csv": ({"ppg": 275}, 45, "'arduino_ts', in ms"),
    "h10_packet_stamps.csv": ({"ecg": 130}, 40, ""),
    "labchart_no_time.txt": ({"resp": 100, "o2": 100, "ppg": 100}, 40, ""),
    "ecg_watch_comma.csv": ({"ecg": 512}, 30, ""),
    "subject_case.csv": ({"ppg": 25}, 40, "'Anna' and 'ANNA'"),
    "simple_text.txt": ({"ecg": 200}, 40, ""),
    "plux_fspo2.txt": ({"ppg": 50, "ppg_2": 50}, 40, ""),
    "two_oximeters.csv": (dict.fromkeys(TWO, 1), 90, ""),
    "emotibit": (LIGHTS, 40, ""),
    "emotibit_raw.csv": (LIGHTS, 40, ""),
    "bids": ({"ppg": 50, "resp": 50}, 60, ""),
    "rr_ms.txt": (BEATS, 123.3, "intervals between heartbeats"),
    "rr_header.csv": (BEATS, 123.3, ""),
    "rr_timed.csv": (BEATS, 123.3, ""),
    "wfdb_big_endian.hea": ({"ecg": 250}, 60, ""),
    "wfdb_date_first.hea": ({"ecg": 250}, 60, "start"),
    "wfdb_zero_length.hea": ({"ecg": 250}, 60, "length of 0"),
    "wfdb_dotted_name.hea": ({"ecg": 250}, 60, "name"),
    "wfdb_folder_name.hea": ({"ecg": 250}, 60, "name"),
    "edf_version.edf": ({"ecg": 200}, 60, "version"),
    "lab_stream.xdf": ({"ecg": 130}, 60, ""),
    "strap.fit": (BEATS, 123.3, ""),
}


@pytest.mark.parametrize("name", READ)
def test_what_was_misread_or_refused(name):
    channels, length_s, words = READ[name]
    found, rows = described(name), analysed(name)
    assert {channel["name"]: channel["rate_hz"] for channel in found["channels"]} == channels
    assert not any(channel["gaps"] for channel in found["channels"])
    assert found["duration_s"] == pytest.approx(length_s, abs=0.1)
    assert words in "".join(found["notes"]) and bool(words) == bool(found["notes"])
    assert_near(rows.heart_rate_bpm, 72)
    if channels is BEATS:
        assert_near(rows.rmssd_ms, 28, slack=2)
        assert described(name, "--rate", 1)["duration_s"] == found["duration_s"]


def test_labchart_s_labels_stand_over_their_columns():
    labels = [channel["label"] for channel in described("labchart_no_time.txt")["channels"]]
    assert labels == ["CO2", "O2", "Pulse"]


@pytest.mark.parametrize("name", ["run_counts.csv", "control/run_in_g.csv"])
def test_a_runner_in_unsigned_counts(name):
    rows = analysed(name)
    assert_near(rows.heart_rate_bpm, 125)
    assert_near(rows.activity_g, 0.59, slack=0.02)


def test_tall_t_waves_are_no_beats():
    assert_near(analysed("ecg_tall_t.csv", "--table", "heart").heart_rate_bpm, 60, slack=2.5)


def test_a_wrapped_pulse_gives_the_right_variability_or_none():
    rmssd_ms = analysed("ppg_wrapped.csv").rmssd_ms
    assert len(rmssd_ms) == 2 and (rmssd_ms.isna() | rmssd_ms.between(23, 33)).all()


def test_four_lost_samples_cost_no_window():
    rows = analysed("single_samples_lost.csv")
    assert rows.resp_rate_bpm.tolist() == pytest.approx([15] * 4, abs=0.5)
    assert rows.heart_rate_bpm.tolist() == pytest.approx([72] * 4, abs=1.5)


def test_a_rate_each_minute_counts_in_the_windows_that_hold_it():
    rows = analysed("rate_each_minute.csv", "--table", "heart")
    holding = rows[(rows.window_start_s % 60 == 0) | (rows.window_start_s % 60 > 52)]
    assert len(holding) > 70 and set(holding.heart_rate_bpm.fillna(0)) == {72}


def test_json_is_refused_by_name(caplog):
    run(analyze, case("ecg_packets.json"), expect=2)
    assert "JSON, which is not read" in caplog.text and "--rate" not in caplog.text


def test_following_the_hint_for_unknown_leds():
    [note] = described("leds.csv")["notes"]
    [hint] = re.findall(r'--channel "[^"]*"', note)
    assert_near(analysed("leds.csv", *shlex.split(hint)).heart_rate_bpm, 72)


def test_following_the_hint_to_join(caplog):
    assert set(analysed("wrist").subject) == {"accelerometer", "bvp"}
    assert "--join" in caplog.text
    rows = analysed("wrist", "--join")
    assert set(rows.subject) == {"wrist"}
    assert_near(rows.heart_rate_bpm, 125)


def test_intervals_exported_to_edf_keep_their_mean(tmp_path):
    recording = open_recording(case("rr_timed.csv")).moved_to(1_750_000_000 * 10**9)
    run(export, make_archive(tmp_path / "archive", [recording]), "--out", tmp_path / "a.edf")
    [signal] = edfio.read_edf(tmp_path / "a.edf").signals
    readings = signal.data[signal.data != 0]
    assert (len(readings), round(readings.mean())) == (148, 833)
