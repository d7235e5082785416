"""FIT, TCX and GPX files, and XDF streams from a strap, as their makers write them."""

import gzip
import random
import re

import fitdecode
import numpy as np
import pytest
import pyxdf

from bus.plumbing.errors import InputError
from storage.formats import ReadOptions, open_recording
from tests.support import samples
from tests.support.files import assert_samples, blocks_of, markers_of, saved
from tests.support.parts import shared
from tests.support.sport import FIT_START_S, START_S, Fit, arrivals, logged, tcx

MS = samples.intervals_ms(400)
ENDS_S = np.cumsum(MS) / 1000


def readings(recording, name):
    """Seconds from `START_S`, and values."""
    block = blocks_of(recording)[name]
    return (block.time_ns - START_S * 10**9) / 1e9, block.physical


def assert_beats(recording, values=MS, ends_s=ENDS_S, slack_s=0.3):
    times_s, found = readings(recording, "beat_interval")
    np.testing.assert_allclose(found, values, atol=1)
    np.testing.assert_allclose(times_s, ends_s, atol=slack_s)


@pytest.mark.parametrize("every_s", [1, 7, 25, 60])
def test_intervals_however_seldom_the_records_come(tmp_path, every_s):
    file = logged(MS, lambda second: second % every_s == 0)
    assert_beats(saved(tmp_path / "a.fit", file.whole()), slack_s=0.3 if every_s < 9 else 0.9)


def test_intervals_go_on_through_a_paused_timer(tmp_path):
    file = logged(MS, lambda second: not 100 < second < 300)
    assert_beats(saved(tmp_path / "a.fit", file.whole()))


def test_intervals_that_were_kept_back_in_a_pause_and_written_after_it(tmp_path):
    file, written = Fit(), 0
    for second in (*range(100), *range(200, 401)):
        due = min(ENDS_S.searchsorted(second, "right"), written + 5)
        file.hrv(MS[written:due]).record(second, 72)
        written = due
    assert_beats(saved(tmp_path / "a.fit", file.whole()))


@pytest.mark.parametrize("first", [True, False])
def test_intervals_that_stand_apart_from_the_records_run_from_the_start(tmp_path, first):
    file = Fit().hrv(MS if first else [])
    for second in range(0, 450, 5):
        file.record(second, 72)
    recording = saved(tmp_path / "a.fit", file.hrv([] if first else MS).timed(21, 450).whole())
    assert_beats(recording)
    assert "run from the start" in recording.notes[0]


def test_a_swimmer_s_strap_hands_over_its_beats_in_a_chained_file(tmp_path):
    watch = Fit().record(0).record(400).whole()
    strap = Fit().stored(ENDS_S[:201]).stored(ENDS_S[201:300]).stored(ENDS_S[350:], 77).whole()
    kept = np.r_[1:300, 351 : len(MS)]
    for data in (watch + strap, watch[:-1] + b"?" + strap):
        recording = saved(tmp_path / "a.fit", data)
        assert_beats(recording, MS[kept], ENDS_S[kept], slack_s=0.002)
        assert set(readings(recording, "heart_rate")[1]) == {72}
    assert "checksum" in recording.notes[0]


def test_a_wrist_s_intervals_count_only_where_it_trusts_them(tmp_path):
    file, good = Fit(), np.arange(len(MS)) % 50 > 2
    words = MS | np.where(good, 0x4000, 0x8000 * (np.arange(len(MS)) % 2))
    for first in range(0, len(MS), 10):
        second, ms = divmod(round(ENDS_S[first + 9] * 1000), 1000)
        file.timed(372, second, (0, "H", ms), (1, "H", words[first : first + 10]))
    assert_beats(saved(tmp_path / "a.fit", file.whole()), MS[good], ENDS_S[good], slack_s=0.002)


def test_apps_fields_count_by_what_they_stand_in_for_or_by_their_names(tmp_path):
    fields = {
        ("Aux", "bpm", "B", 3): 72,
        ("Avg HR", "bpm", "B", None): 150,
        ("HR", "%", "B", None): 40,
        ("Power", "W", "H", None): 250,
        ("core_temperature", "°C", "f", 139): 38.5,
        ("CIQ_skin_temperature", "°F", "f", None): 95.0,
        ("Temperature", "°C", "f", None): 12.0,
    }
    file = Fit().app(*fields)
    own = [(at, key[2], value) for at, (key, value) in enumerate(fields.items())]
    for second in range(20):
        file.record(second, of_app=own)
    blocks = blocks_of(saved(tmp_path / "a.fit", file.whole()))
    found = {name: block.physical.mean() for name, block in blocks.items()}
    assert found == pytest.approx({"heart_rate": 72, "core_temperature": 38.5, "temperature": 35})


def test_a_day_of_monitoring_with_its_short_times(tmp_path):
    file, seconds = Fit().timed(103, 0), np.arange(60, 86_400, 120)
    for second in seconds.tolist():
        file.timed(297, second + 30, (0, "h", 1400 if second % 7 else -100))
        file.add(55, (26, "H", (FIT_START_S + second) % 65536), (27, "B", second % 11 and 55))
    recording = saved(tmp_path / "a.fit", file.timed(269, 500, (0, "B", 96)).whole())
    times_s, rates = readings(recording, "heart_rate")
    assert (times_s.tolist(), set(rates)) == (seconds[seconds % 11 > 0].tolist(), {55})
    assert set(readings(recording, "device_resp_rate")[1]) == {14}
    assert readings(recording, "spo2")[1].tolist() == [96]


def test_a_clock_that_is_set_during_an_activity_costs_only_what_it_misdated(tmp_path):
    file = Fit().record(-FIT_START_S + 50, 99)
    for second in (*range(60), *range(50, 100)):
        file.record(second, 72)
    recording = saved(tmp_path / "a.fit", file.whole())
    assert_samples(recording, "heart_rate", [72] * 100, 1)
    assert recording.dated and "left out" in recording.notes[0]


def test_a_file_that_was_never_closed_keeps_its_beats(tmp_path):
    data = logged(MS).whole()
    for broken in (data[:4] + bytes(4) + data[8:-2], gzip.compress(data[:-2])):
        recording = saved(tmp_path / "a.fit", broken)
        assert_beats(recording)
        assert "cut off" in recording.notes[0]


def test_any_damage_to_a_fit_file_gives_readings_or_a_reason(tmp_path):
    file = logged(MS[:12]).stored(ENDS_S[:20]).app(("RR", "ms", "H", None))
    whole = (
        file.record(11, 72, of_app=[(0, "H", [800, 810])]).timed(372, 12, (1, "H", 17184)).whole()
    )
    for seed in range(150):
        chance, data = random.Random(seed), bytearray(whole)
        for _ in range(chance.choice((1, 3))):
            data[chance.randrange(12, len(data))] = chance.choice((0, 1, 255, seed))
        try:
            recording = saved(tmp_path / "a.fit", bytes(data))
        except InputError as error:
            assert error.__cause__ is None, seed
        else:
            blocks_of(recording)


RATES = [70 + n % 5 for n in range(150)]
TCX = tcx(RATES)
GPX = "".join(
    f'<trkpt lat="1" lon="2"><time>{time}</time><extensions><g:TrackPointExtension><g:hr>{bpm}'
    "</g:hr></g:TrackPointExtension></extensions></trkpt>"
    for time, bpm in zip(re.findall("<Time>(.*?)<", TCX), RATES, strict=True)
)
ACTIVITIES = {
    "garmin": TCX,
    "strava": gzip.compress((" " * 10 + TCX).encode()),
    "utf-16": TCX.replace("UTF-8", "UTF-16").encode("utf-16"),
    "no zone": tcx(RATES, form="%Y-%m-%dT%H:%M:%S"),
    "seven decimals": tcx(RATES, form="%Y-%m-%dT%H:%M:%S.0000000+00:00"),
    "a course": re.sub("Activit(y|ies)", "Course", TCX),
    "the first version": re.sub(r"\n?</?Value>\n?", "", TCX).replace("/v2", "/v1"),
    "prefixed": re.sub(r"<(/?)(?=\w)", r"<\1t:", TCX).replace("xmlns", "xmlns:t"),
    "empty totals": TCX.replace("<Track>", "<Calories/><Track>"),
    "cut off": TCX[: TCX.rindex("</Track>") + 3],
    "gpx": f'<?xml version="1.0"?><!-- a run --><gpx xmlns:g="g"><trk>{GPX}</trk></gpx>',
}


@pytest.mark.parametrize("form", ACTIVITIES)
def test_track_points_as_programs_export_them(tmp_path, form):
    recording = saved(tmp_path / "a.tcx", ACTIVITIES[form])
    assert_samples(recording, "heart_rate", RATES, 1)
    assert (recording.start_ns, bool(recording.notes)) == (START_S * 10**9, form == "cut off")
    if form != "gpx":
        assert markers_of(recording)[0] == (60, "lap 2")


def test_track_points_with_no_heart_rate_are_no_readings(tmp_path):
    recording = saved(tmp_path / "a.tcx", tcx([72, None, 0, 1, "", 74], every_s=5))
    assert [part.tolist() for part in readings(recording, "heart_rate")] == [[0, 25], [72, 74]]
    with pytest.raises(InputError, match="no track point with a time and a heart rate"):
        saved(tmp_path / "a.tcx", tcx([None] * 9))


ECG = samples.ecg(30).astype(np.float32)


def strap(tmp_path, stamps_s, stated_hz=130, **options):
    stream = samples.xdf_stream(1, "H10", "ECG", stated_hz, stamps_s, ECG)
    return open_recording(samples.xdf_of(tmp_path / "a.xdf", stream), ReadOptions(**options))


def test_a_stream_that_states_no_rate_takes_the_user_s(tmp_path):
    stamps_s = arrivals(len(ECG), 130, 73, "singly", "wandering")
    assert_samples(strap(tmp_path, stamps_s, 0, rate_hz=130), "ecg", ECG, 130)


def test_long_packets_that_are_dated_back_over_one_another(tmp_path):
    stamps_s = 100 + np.arange(len(ECG)) / 130 + np.repeat([0, 0.1, 2.9, 0, 0.2] * 2, 390)
    recording = strap(tmp_path, stamps_s)
    assert_samples(recording, "ecg", ECG, 130)
    assert not recording.notes


def test_a_stream_whose_times_contradict_its_rate_says_so(tmp_path):
    recording = strap(tmp_path, arrivals(len(ECG), 130, 65, "singly", "sawtooth"), 250)
    assert recording.channels[0].rate_hz == pytest.approx(130, abs=0.5)
    assert "states 250 Hz" in recording.notes[0]


def test_a_stream_whose_times_fail_keeps_its_samples(tmp_path):
    assert_samples(strap(tmp_path, np.full(len(ECG), 100.0)), "ecg", ECG, 130)
    rows = np.arange(len(ECG))
    recording = strap(tmp_path, 900 + rows / 130 - 800 * (rows >= 2000))
    assert_samples(recording, "ecg", ECG, 130, rows + 649 * (rows >= 2000))
    assert "reset" in recording.notes[0]


@pytest.mark.parametrize("stated_hz", [0, 1, 130])
@pytest.mark.parametrize(
    "names", [("H10", "RRi", ()), ("H10_RR", "ECG", ()), ("H10", "HR", ("HR", "RR"))]
)
def test_a_stream_of_intervals_that_are_pushed_in_batches(tmp_path, stated_hz, names):
    stamps_s = 100 + np.ceil(ENDS_S / 5) * 5 + 1e-6 * np.arange(len(MS))
    values = np.c_[60_000 // MS, MS] if names[2] else MS
    stream = samples.xdf_stream(1, *names[:2], stated_hz, stamps_s, values, names[2])
    block = blocks_of(open_recording(samples.xdf_of(tmp_path / "a.xdf", stream)))["beat_interval"]
    assert block.physical.tolist() == MS.tolist()
    np.testing.assert_allclose(np.diff(block.time_ns) / 1e6, MS[1:], atol=0.01)


@pytest.mark.parametrize("name", ["polar_late_packets", "polar_pushed_singly"])
def test_real_streams_agree_with_pyxdf(name):
    path = shared(f"data/exports/xdf/{name}.xdf")
    blocks = blocks_of(open_recording(path))
    for stream in pyxdf.load_xdf(path)[0]:
        is_ecg, rate_hz = stream["info"]["type"] == ["ECG"], stream["info"]["nominal_srate"][0]
        for at, own in enumerate(["ecg"] if is_ecg else ["acc_x", "acc_y", "acc_z"]):
            assert blocks[own].values.tolist() == stream["time_series"][:, at].tolist()
            assert blocks[own].channel.rate_hz == float(rate_hz)
            np.testing.assert_allclose(np.diff(blocks[own].time_ns), 1e9 / float(rate_hz), atol=1)


def real_fit(name, message, field):
    path = shared(f"data/exports/fit/{name}.fit")
    with fitdecode.FitReader(path, processor=None) as file:
        found = [m for m in file if isinstance(m, fitdecode.FitDataMessage) and m.name == message]
    return blocks_of(open_recording(path)), [[f.value for f in m.get_fields(field)] for m in found]


@pytest.mark.parametrize("name", ["garmin-edge-820-bike", "garmin-fenix-5-run"])
def test_real_activities_agree_with_fitdecode(name):
    blocks, messages = real_fit(name, "hrv", "time")
    intervals_ms = [1000 * s for [times] in messages for s in times if s]
    assert blocks["beat_interval"].physical == pytest.approx(intervals_ms)
    assert np.diff(blocks["beat_interval"].time_ns) / 1e6 == pytest.approx(intervals_ms[1:])
    rates = [rate for [rate] in real_fit(name, "record", "heart_rate")[1]]
    assert blocks["heart_rate"].physical.tolist() == rates


def test_a_real_swim_agrees_with_fitdecode():
    blocks, messages = real_fit("event_timestamp", "hr", "event_timestamp")
    assert sum(map(len, messages)) == 11_292  # of which the last six are copies
    assert len(blocks["beat_interval"]) == 11_285
    # fitdecode is right within a message, but for the turn of its four-second count.
    theirs = np.concatenate([[np.nan, *np.diff(times) % 4] for times in messages])[1:-6]
    known = np.isfinite(theirs)
    assert blocks["beat_interval"].physical[known] == pytest.approx(1000 * theirs[known], abs=0.01)
