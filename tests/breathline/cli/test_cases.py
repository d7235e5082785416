"""The kinds of file in `tests.support.cases`, each with its right result.

Unless a test says otherwise, the wearer has 72 beats and 15 breaths a minute and an RMSSD of 28 ms.
"""

import io
import json
import re
import shlex
from functools import cache

import edfio
import pandas as pd
import pytest

import breathline
from breathline.cli.commands import analyze, export, info
from storage.formats import open_recording
from tests.support import cases
from tests.support.archives import make_archive
from tests.support.files import blocks_of, run


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    return cache(lambda name: cases.write(tmp_path_factory.mktemp("case"), name))


@pytest.fixture
def analysed(case):
    return lambda name, *flags: pd.read_csv(io.StringIO(run(analyze, case(name), *flags)))


@pytest.fixture
def described(case):
    def describe(name, *flags):
        [found] = json.loads(run(info, case(name), "--json", *flags))
        return found

    return describe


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
    "labchart_no_time.txt": ({"resp": 50, "o2": 50, "ppg": 50}, 40, ""),
    "ecg_watch_comma.csv": ({"ecg": 512}, 30, ""),
    "subject_case.csv": ({"ppg": 25}, 40, "'Anna' and 'ANNA'"),
    "simple_text.txt": ({"ecg": 200}, 40, ""),
    "plux_fspo2.txt": ({"ppg": 50, "ppg_2": 50}, 40, ""),
    "two_oximeters.csv": (dict.fromkeys(TWO, 1), 90, ""),
    "emotibit": (LIGHTS, 40, ""),
    "emotibit_raw.csv": (LIGHTS, 40, ""),
    "bids": ({"ppg": 50, "resp": 50}, 60, ""),
    "rr_ms.txt": (BEATS, 120, "intervals between heartbeats"),
    "rr_header.csv": (BEATS, 120, ""),
    "rr_timed.csv": (BEATS, 120, ""),
    "wfdb_big_endian.hea": ({"ecg": 250}, 60, ""),
    "wfdb_date_first.hea": ({"ecg": 250}, 60, "start"),
    "wfdb_zero_length.hea": ({"ecg": 250}, 60, "length of 0"),
    "wfdb_dotted_name.hea": ({"ecg": 250}, 60, "name"),
    "wfdb_folder_name.hea": ({"ecg": 250}, 60, "name"),
    "edf_version.edf": ({"ecg": 200}, 60, "version"),
    "lab_stream.xdf": ({"ecg": 130}, 60, ""),
    "strap.fit": (BEATS, 120, ""),
    "xdf_pushed_singly.xdf": ({"ecg": 130}, 60, ""),
    "fit_smart_recording.fit": (BEATS | {"heart_rate": 1 / 7}, 120, ""),
    "fit_swim_strap.fit": (BEATS | {"heart_rate": None}, 120.8, ""),
    "fit_app_heart_rate.fit": ({"heart_rate": 1}, 120, ""),
    "bids_beat_marks": (BEATS | {"resp": 50}, 120, "marks the heartbeats"),
    "mat_v73.mat": ({"ecg": 250}, 60, ""),
    "rr_256ths.csv": (BEATS, 120, ""),
    "rr_data_label.csv": (BEATS | {"average": None}, 121, ""),
}


@pytest.mark.parametrize("name", READ)
def test_what_was_misread_or_refused(name, described, analysed):
    channels, length_s, words = READ[name]
    found, rows = described(name), analysed(name)
    assert {channel["name"]: channel["rate_hz"] for channel in found["channels"]} == channels
    assert not any(channel["gaps"] for channel in found["channels"])
    assert found["duration_s"] == pytest.approx(length_s, abs=0.15)
    assert words in "".join(found["notes"]) and bool(words) == bool(found["notes"])
    assert_near(rows.heart_rate_bpm, 72)
    if "beat_interval" in channels:
        assert_near(rows.rmssd_ms, 28, slack=2 if name != "bids_beat_marks" else 6)
    if channels is BEATS:
        assert described(name, "--rate", 1)["duration_s"] == found["duration_s"]


def test_labchart_s_labels_stand_over_their_columns(described):
    labels = [channel["label"] for channel in described("labchart_no_time.txt")["channels"]]
    assert labels == ["CO2", "O2", "Pulse"]


@pytest.mark.parametrize("name", ["run_counts.csv", "run_in_g.csv"])
def test_a_runner_in_unsigned_counts(name, analysed):
    rows = analysed(name)
    assert_near(rows.heart_rate_bpm, 125)
    assert_near(rows.activity_g, 0.59, slack=0.02)


def test_tall_t_waves_are_no_beats(analysed):
    assert_near(analysed("ecg_tall_t.csv", "--table", "heart").heart_rate_bpm, 60, slack=2.5)


def test_a_wrapped_pulse_gives_the_right_variability_or_none(analysed):
    rmssd_ms = analysed("ppg_wrapped.csv").rmssd_ms
    assert len(rmssd_ms) == 2 and (rmssd_ms.isna() | rmssd_ms.between(23, 33)).all()


def test_four_lost_samples_cost_no_window(analysed):
    rows = analysed("single_samples_lost.csv")
    assert rows.resp_rate_bpm.tolist() == pytest.approx([15] * 4, abs=0.5)
    assert rows.heart_rate_bpm.tolist() == pytest.approx([72] * 4, abs=1.5)


def test_a_rate_each_minute_counts_in_the_windows_that_hold_it(analysed):
    rows = analysed("rate_each_minute.csv", "--table", "heart")
    holding = rows[(rows.window_start_s % 60 == 0) | (rows.window_start_s % 60 > 52)]
    assert len(holding) > 70 and set(holding.heart_rate_bpm.fillna(0)) == {72}


def test_json_is_refused_by_name(caplog, case):
    run(analyze, case("ecg_packets.json"), expect=2)
    assert "JSON, which is not read" in caplog.text and "--rate" not in caplog.text


def test_following_the_hint_for_unknown_leds(described, analysed):
    [note] = described("leds.csv")["notes"]
    [hint] = re.findall(r'--channel "[^"]*"', note)
    assert_near(analysed("leds.csv", *shlex.split(hint)).heart_rate_bpm, 72)


def test_following_the_hint_to_join(caplog, analysed):
    assert set(analysed("wrist").subject) == {"accelerometer", "bvp"}
    assert "--join" in caplog.text
    rows = analysed("wrist", "--join")
    assert set(rows.subject) == {"wrist"}
    assert_near(rows.heart_rate_bpm, 125)


def test_packets_that_come_late_are_counted(described, analysed):
    for name, gaps_s in (("xdf_late_packets.xdf", []), ("xdf_lost_packet.xdf", [73 / 130])):
        [channel], rows = described(name)["channels"], analysed(name)
        assert channel["rate_hz"] == 130
        assert [g["end_s"] - g["start_s"] for g in channel["gaps"]] == pytest.approx(gaps_s, 1e-3)
        assert_near(rows.heart_rate_bpm, 130, slack=0.5)
        assert_near(rows.rmssd_ms, 5, slack=1)


def test_a_watch_s_own_breathing_rate_is_never_ours(case, described, analysed):
    name = "fit_breathing_rate.fit"
    assert "about 30 a minute" in described(name)["notes"][0]
    assert set(blocks_of(open_recording(case(name)))["device_resp_rate"].physical) == {30}
    assert analysed(name).resp_rate_bpm.isna().all()


def test_a_strap_that_is_away_is_a_gap(analysed):
    rows = analysed("fit_strap_away.fit", "--table", "heart")
    assert set(rows.heart_status[rows.window_end_s.between(62, 108)]) == {"gap"}
    assert set(rows.heart_status) == {"ok", "gap"}
    assert_near(rows.heart_rate_bpm, 72)


def test_a_maker_s_own_name_for_an_accelerometer(analysed):
    assert_near(analysed("plux_cacc.txt").activity_g, 0.59, slack=0.02)


@pytest.mark.parametrize(
    ("name", "advice", "heart_bpm"),
    [
        ("mat_wide_complex.mat", '--channel "ecg=val"', 58),
        ("ppg.mat", "--rate HZ", 72),
        ("sensor.mat", "--rate HZ --channel ppg=VarName3", 72),
        ("morning.txt", "--channel beat_interval=1", 100),
        ("rr_unknown_unit.csv", "--channel beat_interval=2", 72),
    ],
)
def test_what_is_not_stated_is_asked(name, advice, heart_bpm, caplog, case, analysed):
    assert not run(analyze, case(name), expect=2)
    assert advice in caplog.text
    rows = analysed(name, *shlex.split(advice.replace("HZ", "100")))
    assert_near(rows.heart_rate_bpm, heart_bpm, slack=2.5)


def test_a_phone_app_s_list_is_known_by_its_name(analysed):
    rows = analysed("2024-03-05 07-30-00.txt")
    assert_near(rows.heart_rate_bpm, 100, slack=2.5)
    assert_near(rows.rmssd_ms, 10, slack=1.5)


def test_a_clean_pulse_outranks_the_rough_intervals_that_came_from_it(described, analysed):
    assert_near(analysed("emotibit_own_beats").rmssd_ms, 7, slack=2)
    [hint] = re.findall(r'--channel "[^"]*"', described("emotibit_own_beats")["notes"][0])
    assert set(analysed("emotibit_own_beats", *shlex.split(hint)).hrv_source) == {"device"}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("names", [["bids"], ["wrist"], ["rr_ms.txt", "emotibit"]])
def test_the_api_takes_what_the_command_takes(names, case):
    paths = [case(name) for name in names]
    expected = pd.read_csv(io.StringIO(run(analyze, *paths))).sort_values("subject", kind="stable")
    rows = breathline.analyze(paths if paths[1:] else paths[0]).to_pandas()
    assert rows.subject.tolist() == expected.subject.tolist()
    assert rows.heart_rate_bpm.tolist() == pytest.approx(
        expected.heart_rate_bpm.tolist(), nan_ok=True
    )


def test_the_api_warns_of_a_bad_file_among_good_ones_and_reads_one_subject(case):
    good, bad = case("rr_header.csv"), case("ppg.mat")
    with pytest.warns(UserWarning, match="Left out: .*ppg.mat") as warned:
        assert set(breathline.analyze([bad, good]).to_pandas().subject) == {"rr_header"}
    assert warned[0].filename == __file__
    with pytest.raises(breathline.InputError, match="--rate HZ"):
        breathline.analyze([bad, bad])
    assert breathline.read(case("bids")).format == "bids"
    with (
        pytest.raises(breathline.InputError, match="accelerometer, bvp"),
        pytest.warns(match="join"),
    ):
        breathline.read(case("wrist"))
    assert breathline.read(case("wrist"), subject="bvp").subject == "bvp"


def test_intervals_exported_to_edf_keep_their_mean(tmp_path, case):
    recording = open_recording(case("rr_timed.csv")).moved_to(1_750_000_000 * 10**9)
    run(export, make_archive(tmp_path / "archive", [recording]), "--out", tmp_path / "a.edf")
    [signal] = edfio.read_edf(tmp_path / "a.edf").signals
    readings = signal.data[signal.data != 0]
    assert (len(readings), round(readings.mean())) == (144, 833)
