"""Lists of beat intervals, however they are written."""

import numpy as np
import pytest

from bus.plumbing.errors import InputError
from storage.formats import open_recording
from tests.support import samples
from tests.support.files import blocks_of, saved, table_text
from tests.support.parts import shared
from tests.support.samples import START_S

MS = samples.intervals_ms(120)
ENDS_S = np.cumsum(MS) / 1000


def assert_beats(recording, values=MS, ends_s=ENDS_S, slack_s=1e-6):
    block = blocks_of(recording)["beat_interval"]
    np.testing.assert_allclose(block.physical, values, atol=1e-3)
    np.testing.assert_allclose((block.time_ns - recording.start_ns) / 1e9, ends_s, atol=slack_s)


LISTS = {
    "bare": table_text("", MS),
    "seconds": table_text("", MS / 1000),
    "decimal commas": table_text("", [f"0,{value}" for value in MS]),
    "one row": ",".join(map(str, MS)),
    "header": table_text("RR (ms)", MS),
    "unit with a stop": table_text("RR Interval (ms.)", MS),
    "unit among words": table_text("RR (corrected ms)", MS),
    "unit in German": table_text("time,RR [Millisekunden]", ENDS_S, MS),
    "no unit": table_text("RR", MS / 1000),
    "wrong unit": table_text("IBI (ms)", MS / 1000),
    "microseconds": table_text("RR (µs)", MS * 1000),
    "bluetooth": table_text("RR (1/1024 s)", MS * 1.024),
    "hexoskin": table_text("time [s],RR_interval [s/256](/api/datatype/18/)", ENDS_S, MS * 0.256),
    "ticks for both": table_text("time [s/256],RR [s/256]", ENDS_S * 256, MS * 0.256),
    "ticks that are seconds": table_text("time [s],RR_interval [s/256]", ENDS_S, MS / 1000),
    "ticks that only the times show": table_text("time [s],RR", ENDS_S, MS * 0.512),
    "ticks that no label names": table_text("time [s],RR interval", ENDS_S, MS * 0.256),
    "ticks in a row of units": table_text("time,RR\ns,s/256", ENDS_S, MS * 0.256),
    "movesense": table_text("average,rrData", [72.5] * len(MS), MS),
    "zephyr": table_text("Time,RtoR", ENDS_S, MS),
    "under a title": table_text("Morning reading\n", MS),
    "polar flow": table_text("duration,offline", MS, ["false"] * len(MS)),
    "counted": table_text("beat,RR,HR", range(1, len(MS) + 1), MS, 60_000 // MS),
    "timed": table_text("time,IBI (ms)", ENDS_S, MS),
    "timed in ms": table_text("time,RR", np.cumsum(MS), MS),
    "timed at the start": table_text("time_s,RR", np.round(ENDS_S - MS / 1000, 3), MS),
    "two bare columns": table_text("", ENDS_S, MS / 1000, separator="\t"),
    "whole seconds": table_text("time (s),RR", np.ceil(ENDS_S), MS),
    "whole minutes": table_text("time,RR", [f"2025-06-15 15:0{s // 60:.0f}" for s in ENDS_S], MS),
    "beat times": table_text("time_s", [0, *ENDS_S]),
}


@pytest.mark.parametrize("form", LISTS)
def test_beats_lie_at_the_running_sum(tmp_path, form):
    assert_beats(saved(tmp_path / "a.txt", LISTS[form]))


@pytest.mark.parametrize("write", samples.OF_INTERVALS)
def test_the_formats_of_intervals(tmp_path, write):
    recording = open_recording(write(tmp_path, 120))
    assert_beats(recording, slack_s=0.2 if write is samples.fit else 1e-6)
    if write not in (samples.interval_list, samples.kubios):
        assert recording.start_ns / 1e9 == pytest.approx(START_S, abs=0.1)


def test_a_rate_does_not_stretch_them(tmp_path):
    for form in ("bare", "header"):
        recording = saved(tmp_path / "a.txt", LISTS[form], rate_hz=1)
        assert_beats(recording)
        assert "--rate 1 is not used" in recording.notes[-1]


@pytest.mark.parametrize("stamp", [lambda s: s, np.ceil, lambda s: np.ceil(s / 5) * 5])
def test_lost_beats_are_a_gap_however_the_rest_are_stamped(tmp_path, stamp):
    kept = (ENDS_S < 40) | (ENDS_S > 55)
    text = table_text("time,RR", START_S + stamp(ENDS_S[kept]), MS[kept])
    assert_beats(saved(tmp_path / "a.csv", text), MS[kept], ENDS_S[kept], slack_s=0.3)


@pytest.mark.parametrize("every_s", [3, 7, 15])
def test_beats_that_are_stamped_in_batches_are_beats(tmp_path, every_s):
    stamps_s = np.minimum(np.ceil(ENDS_S / every_s) * every_s, np.ceil(ENDS_S[-1]))
    assert_beats(saved(tmp_path / "a.csv", table_text("time,RR", START_S + stamps_s, MS)))


def test_a_count_of_beats_is_no_list_of_them(tmp_path):
    values = samples.intervals_ms(2000)
    text = table_text("RR no,RR", range(1, len(values) + 1), values)
    assert_beats(saved(tmp_path / "a.csv", text), values, np.cumsum(values) / 1000)


@pytest.mark.parametrize(("label", "chosen"), [("cardiac", 0), ("ECG_R_Peaks", 0), ("TTL", 1)])
@pytest.mark.parametrize(("rest", "mark", "rows"), [(0, 1, 1), (0, 5, 40), (5, 0, 40)])
def test_marks_at_the_beats(tmp_path, label, chosen, rest, mark, rows):
    count, places = 30_000, np.cumsum(MS[:35])
    marked = np.isin(np.arange(count), places[:, None] + np.arange(rows))
    lost = (np.arange(count) > places[20] - 50) & (np.arange(count) < places[20] + 50)
    cells = np.where(lost, np.nan, np.where(marked, mark, rest))
    options = {"channels": {"beat_interval": "TTL"}} if chosen else {}
    recording = saved(tmp_path / "a.csv", table_text(label, cells), rate_hz=1000, **options)
    kept = np.r_[1:20, 22:35]
    assert_beats(recording, MS[kept], ENDS_S[kept])


def test_fillers_are_a_gap_in_any_list(tmp_path):
    text = table_text("RR", [*MS[:50], *[5000] * 200, *MS[50:]])
    assert_beats(saved(tmp_path / "a.csv", text), MS, ENDS_S + 1000 * (np.arange(len(MS)) >= 50))


def test_a_strap_whose_clock_runs_fast_stays_near_the_phone_s(tmp_path):
    values = samples.intervals_ms(1800)
    ends_s = np.cumsum(values) / 1015
    text = table_text("time,RR", START_S + np.ceil(ends_s), values)
    assert_beats(saved(tmp_path / "a.csv", text), values, ends_s, slack_s=1.5)


def test_the_times_show_that_intervals_are_in_bluetooth_s_ticks(tmp_path):
    text = table_text("time,RR", START_S + np.ceil(ENDS_S), MS * 1.024)
    assert_beats(saved(tmp_path / "a.csv", text), slack_s=0.1)


@pytest.mark.parametrize(("cell", "between"), [('"[{}]"', ", "), ("{}", " "), ("{}", "|")])
@pytest.mark.parametrize("values", [MS, MS // 2, MS + 400], ids=["rest", "effort", "sleep"])
def test_a_packet_s_intervals_in_one_cell(tmp_path, cell, between, values):
    ends_s = np.cumsum(values) / 1000
    seconds = np.arange(1, np.ceil(ends_s[-1]) + 1)
    cells = [cell.format(between.join(map(str, values[np.ceil(ends_s) == s]))) for s in seconds]
    text = table_text("time,HR,RR", START_S + seconds, [72] * len(cells), cells)
    assert_beats(saved(tmp_path / "a.csv", text), values, ends_s, slack_s=0.7)


def test_first_rows_with_no_interval_are_part_of_the_recording(tmp_path):
    text = table_text("time_s,RR", np.round(ENDS_S - ENDS_S[0], 3), [0] * 10 + MS[10:].tolist())
    assert_beats(saved(tmp_path / "a.csv", text), MS[10:], ENDS_S[10:] - ENDS_S[0])


def test_a_fit_file_keeps_its_pause_its_readings_and_all_before_a_cut(tmp_path):
    path = samples.fit(tmp_path, 120, pause_s=300)
    recording = open_recording(path)
    assert_beats(recording, MS, ENDS_S + 300 * (ENDS_S > 60), slack_s=0.3)
    blocks = blocks_of(recording)
    assert set(blocks["heart_rate"].physical) == {72}
    assert blocks["core_temperature"].physical == pytest.approx(38.1)
    cut = saved(path, path.read_bytes()[:1200])
    assert "cut off" in cut.notes[0] and len(blocks_of(cut)["beat_interval"]) > 40


def test_an_hrm_file_of_heart_rates(tmp_path):
    text = "[Params]\nDate=20250615\nStartTime=5:06:40.0\nInterval=5\n[HRData]\n" + "72\t110\n" * 20
    recording = saved(tmp_path / "a.hrm", text)
    assert (recording.duration_s, set(blocks_of(recording)["heart_rate"].values)) == (100, {72})


def test_what_only_resembles_intervals_is_not_taken_for_them(tmp_path):
    path, seconds = tmp_path / "a.csv", np.arange(400) / 4
    ecgs = samples.ecg(20, 250), samples.ecg(40, 60), samples.ecg(40, 40)
    for wave in (samples.ppg(30), samples.ppg(30, 25), samples.ppg(9, 400), *ecgs):
        with pytest.raises(InputError, match="--rate HZ"):
            saved(path, table_text("", np.rint(500 + 200 * wave).astype(int)))
    with pytest.raises(InputError):
        saved(tmp_path / "a.breaths.csv", LISTS["beat times"])
    resampled = saved(path, table_text("time_s,RR (ms)", seconds, np.interp(seconds, ENDS_S, MS)))
    assert resampled.channels[0].kind == "other" and "fixed rate" in resampled.notes[0]
    breathing = saved(path, table_text("time_s,HR,RR", range(60), [72] * 60, [15, 16] * 30))
    assert [channel.kind for channel in breathing.channels] == ["heart_rate", "other"]


def test_a_list_that_could_be_a_pulse_is_settled_by_the_flag_that_is_named(tmp_path):
    values = np.rint(500 + 20 * np.sin(np.arange(300) / 3)).astype(int)
    with pytest.raises(InputError, match="--channel beat_interval=1"):
        saved(tmp_path / "a.txt", table_text("", values))
    chosen = saved(tmp_path / "a.txt", table_text("", values), channels={"beat_interval": "1"})
    assert_beats(chosen, values, np.cumsum(values) / 1000)


def test_real_beats_as_times_and_as_bare_lists(tmp_path):
    for path in sorted(shared("data/capnobase").glob("*.beats.csv")):
        times_s = np.loadtxt(path, skiprows=1)
        values = np.rint(np.diff(times_s) * 1000)
        assert_beats(open_recording(path), values, times_s[1:])
        bare = saved(tmp_path / "rr.txt", table_text("", values))
        assert_beats(bare, values, times_s[1:] - times_s[0])


@pytest.mark.parametrize("folder", ["bidmc", "mitdb", "capnobase", "scanner"])
def test_real_waves_in_counts_are_never_taken_for_intervals(tmp_path, folder):
    header = min(shared(f"data/{folder}").glob("*.hea"))
    for block in next(open_recording(header).batches()).blocks:
        wave = block.values[:4000] - np.median(block.values[:4000])
        for size in (30, 300):
            counts = np.rint(700 + size * wave / (np.ptp(wave) or 1)).astype(int)
            with pytest.raises(InputError, match="--rate HZ"):
                saved(tmp_path / "a.txt", table_text("", counts))
