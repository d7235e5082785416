import csv
import re
from dataclasses import replace
from datetime import UTC
from html import unescape
from html.parser import HTMLParser
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from breathline.reporting import write_report
from breathline.reporting.recovery import recovery_of
from breathline.reporting.study import Series
from bus.messages.records import NS, Batch, Channel, Event
from bus.version import __version__
from storage.archive.layout.schema import event_row
from storage.archive.reading.reader import Archive
from storage.archive.writing.writer import ArchiveWriter
from storage.recording import Recording
from tests.support.archives import journal_recording, make_archive
from tests.support.browser import LAPTOP, PHONE, Visit, chromium
from tests.support.damage import run
from tests.support.simulated import START_NS, simulated, simulated_recording

ODD_NAME = "<script>A</script>"
ODD_LABEL = '=1+1 <img src="x">'
PPG, ECG = Channel("ppg", "ppg", 10.0), Channel("ecg", "ecg", 10.0)


def at(seconds):
    return START_NS + round(seconds * NS)


def window(subject, end_s, level):
    """Rest at `level`, twice that from 200 s to 300 s, and motion from 400 s to 500 s."""
    row = {
        "subject": subject,
        "time": at(end_s),
        "window_start_s": end_s - 30,
        "window_end_s": end_s,
    }
    if end_s > 400 and end_s - 30 < 500:
        return {**row, "resp_status": "motion", "snr_db": -3.0}
    straddles = any(end_s - 30 < edge_s < end_s for edge_s in (200, 300))
    rate = 99.0 if straddles else level * 2 if 200 < end_s <= 300 else level + (end_s > 300)
    return {**row, "resp_status": "ok", "resp_rate_bpm": rate, "snr_db": 20.0}


@pytest.fixture(scope="module")
def known(tmp_path_factory):
    """An archive whose results were set by hand, so that every figure can be worked out."""
    path = tmp_path_factory.mktemp("known") / "day"
    events = (
        Event(at(100), "marker", ODD_LABEL, "a"),
        Event(at(200), "marker", "Run", "b", "start"),
        Event(at(300), "marker", "Run", "b", "end"),
        Event(at(310), "alert", "Breathing high", "c", "raised"),
        Event(at(325), "alert", "Acknowledged", "c", "acknowledged"),
        Event(at(340), "alert", "Breathing back", "c", "cleared"),
        Event(at(400), "marker", "hop", "d", duration_s=100),
        Event(at(540), "gap", "link lost", "ppg", duration_s=30),
        Event(at(550), "marker", "cool down", "e", "start"),
    )
    writer = ArchiveWriter(
        path, site="gym", settings={"graph": {"node": [{"type": "w", "hop_s": 10}]}}
    )
    values = np.ones(6000)
    values[5400:5700] = np.nan
    for subject, level in {ODD_NAME: 10.0, "S10": 12.0, "S2": 20.0}.items():
        recording = Recording.of_arrays(subject, {PPG: values, ECG: np.ones(6000)}, START_NS)
        whole = replace(Batch.join(list(recording.batches())), events=events)
        list(journal_recording(writer, replace(recording, batches=lambda whole=whole: [whole])))
        rows = [window(subject, end_s, level) for end_s in range(30, 601, 10)]
        writer.flush_results({"vitals": rows}, {subject: {"position_s": 600, "memo": {}}})
    writer.close()
    return path


def reported(archive, folder, **options):
    out, table = folder / "report.html", folder / "report.csv"
    write_report(Archive(archive), out, table, **{"zone": UTC, **options})
    with table.open(encoding="utf-8", newline="") as file:
        return out.read_text(encoding="utf-8"), list(csv.DictReader(file))


def table_rows(page, section):
    part = re.search(rf'<section id="{section}".*?</section>', page, re.DOTALL)[0]
    rows = (re.findall(r"<td.*?>(.*?)</td>", row) for row in re.findall(r"<tr>.*?</tr>", part))
    return [[unescape(re.sub(r"<.*?>", "", cell)) for cell in row] for row in rows if row]


def test_the_csv_uses_only_windows_that_lie_inside_each_phase(known, tmp_path):
    _, rows = reported(known, tmp_path, after_s=60)
    rates = {
        r["marker"]: r for r in rows if (r["subject"], r["measure"]) == ("S10", "resp_rate_bpm")
    }
    phases = ("before", "during", "after")
    run, hop = rates["Run"], rates["hop"]
    assert [run[f"{phase}_max"] for phase in phases] == ["12", "24", "13"]
    assert [run[f"{phase}_windows"] for phase in phases] == ["10", "8", "4"]
    assert (run["during_change"], run["after_change"], run["during_basis"]) == ("12", "1", "inside")
    assert (run["start_s"], run["end_s"], run["time"][11:19]) == ("200", "300", "08:03:20")
    assert (hop["during_median"], hop["during_change"], hop["during_withheld"]) == (
        "",
        "",
        "motion",
    )
    instant = rates[f"'{ODD_LABEL}"]
    assert (instant["during_basis"], instant["during_windows"]) == ("overlapping", "3")
    assert (rates["cool down"]["end_s"], rates["cool down"]["after_windows"]) == ("600", "0")


def test_the_page_gives_the_same_figures(known, tmp_path):
    page, _ = reported(known, tmp_path, after_s=60, zone=ZoneInfo("Asia/Kolkata"))
    assert [row[0] for row in table_rows(page, "group")] == [ODD_NAME, "S2", "S10"]
    assert table_rows(page, "group")[0][-5:] == ["10 min", "79%", "95%", "1", "1"]
    assert ["Run", "3", "3", "12.0", "24.0", "13.0"] in table_rows(page, "markers")
    quality = {row[0]: row[2:5] for row in table_rows(page, "quality")}
    assert quality["Run"] == ["20.0", "24", "100%"]
    assert quality["hop"] == ["-3.0", "24", "0%"]
    assert ODD_LABEL not in quality
    own = table_rows(page, "subject-2")
    assert ["hop", "13:36:40", "1 min 40 s", "21.0", "motion", "21.0"] in own
    assert ["Breathing high", "warning", "Breathing back", "13:35:10", "30 s", "13:35:25"] in own
    assert ["link lost", "13:39:00", "30 s"] in own
    assert ["ppg", "10 Hz", "5,700", "95%"] in own
    assert ["ecg", "10 Hz", "6,000", "100%"] in own
    assert ["w", "hop_s\u00a0=\u00a010"] in table_rows(page, "settings")
    assert f"Breathline {__version__}" in page
    # The windows centred from 395 s to 505 s, and half a step on either side, of 600 s.
    assert page.count('<rect x="65.00%" width="20.00%" height="100%" class="withheld">') == 3


def hard_window(subject, end_s, length_s):
    """150 bpm until 100 s, 190 until 200 s, then a beat less every 2 s; racing from 340 s."""
    middle_s = end_s - length_s / 2
    bpm = 150 if end_s <= 100 else 190 if end_s <= 200 else 190 - max(middle_s - 200, 0) / 2
    row = {"subject": subject, "time": at(end_s), "window_start_s": end_s - length_s}
    row |= {"window_end_s": end_s, "core_temperature_c": 38.5, "core_temperature_status": "ok"}
    if 340 < end_s <= 360:
        return {**row, "heart_status": "too_fast", "resp_status": "too_slow"}
    rates = {"heart_rate_bpm": bpm, "resp_rate_bpm": 78 if end_s <= 200 else 30}
    return {**row, **rates, "heart_status": "ok", "resp_status": "ok"}


@pytest.fixture(scope="module")
def hard(tmp_path_factory):
    """Ann is signed out from 400 s to 500 s, and comes back with a device of another scale. Her
    events hold numbers that the first release let in. Bo is never heard."""
    path = tmp_path_factory.mktemp("hard") / "day"
    events = [
        Event(at(0), "roster", "Maximum", "max_heart_rate", value=150),
        Event(at(50), "roster", "Maximum", "max_heart_rate", value=200),
        Event(at(60), "roster", "Maximum", "max_heart_rate", value=1e300),
        Event(at(10), "marker", "for ever", "a", duration_s=1e300, value=1e300),
        Event(at(20), "gap", "backwards", duration_s=-1e300),
        Event(at(100), "marker", "Sprint", "b", duration_s=100),
        Event(at(345), "alert", "Heart racing", "c", "raised", severity="grave"),
        Event(at(365), "alert", "Heart back", "c", "cleared", severity="grave"),
        Event(at(370), "alert", "Battery at 9 %", "d", "raised", severity="notice"),
        Event(at(400), "roster", "Signed out", "pack", "out"),
        Event(at(500), "roster", "Signed in", "pack", "in"),
    ]
    writer = ArchiveWriter(path, settings={"pack": [{"subject": "Bo", "device": []}]})
    for channel, start_s, end_s in ((PPG, 0, 400), (Channel("ppg", "ppg", 20.0, "", 2), 500, 600)):
        values = np.ones(int((end_s - start_s) * channel.rate_hz))
        list(journal_recording(writer, Recording.of_arrays("Ann", {channel: values}, at(start_s))))
    rows = {"events": [event_row("Ann", event, START_NS) for event in events]}
    for table, length_s, step_s in (("heart", 8, 2), ("vitals", 30, 10)):
        ends_s = (*range(length_s, 401, step_s), *range(500 + length_s, 601, step_s))
        rows[table] = [hard_window("Ann", end_s, length_s) for end_s in ends_s]
    for row in rows["heart"][-47:]:
        row["heart_rate_bpm"] = 90
    rows["vitals"][0]["core_temperature_c"] = 1e308
    writer.flush_results(rows, {})
    writer.close()
    return path


def test_zones_and_recovery(hard, tmp_path):
    page, rows = reported(hard, tmp_path)
    # From 200 s the rate passes 180, 160, 140 and 100 bpm at 220 s, 260 s, 300 s and 380 s.
    zones = ["1 min 50 s", "24 s", "36 s", "2 min 14 s", "40 s", "2 min 24 s", "12 s"]
    assert table_rows(page, "zones") == [["Ann", "", "200", "too fast", *zones]]
    assert table_rows(page, "recovery") == [
        ["Sprint", "190 (1)", "−30 (1)", "−60 (1)", "78.0 (1)", "−48.0 (1)", "−48.0 (1)"]
    ]
    own = ["Sprint", "08:01:40", "190", "160 −30", "130 −60", "78.0", "30.0 −48.0", "30.0 −48.0"]
    assert own in table_rows(page, "subject-1")
    (heart,) = (r for r in rows if (r["marker"], r["measure"]) == ("Sprint", "heart_rate_bpm"))
    assert [heart[name] for name in ("end_value", "recovery_60_s", "recovery_120_s")] == [
        "190",
        "30",
        "60",
    ]


def test_recovery_counts_from_just_after_a_span_whose_end_was_withheld():
    ends_s = np.arange(30.0, 300, 10)
    values = np.where(ends_s < 130, np.nan, 300 - ends_s)
    series = Series(ends_s - 30, ends_s, values, ["motion"] * len(ends_s))
    recovery = recovery_of(series, 0, 100)
    assert (recovery.at_end.value, recovery.late, recovery.falls) == (170, True, [40, 100])
    assert recovery_of(series, 0, 60).falls == [None, None]
    racing = replace(series, statuses=["too_fast"] * len(ends_s))
    assert recovery_of(racing, 0, 100).at_end == (None, "too_fast")


def test_the_worst_states_stand_out_and_time_signed_out_is_no_loss(hard, tmp_path):
    page, rows = reported(hard, tmp_path, after_s=160)
    (group,) = table_rows(page, "group")
    assert group[-5:] == ["8 min 20 s", "95%", "100%", "1", "2 (1 grave)"]
    assert ("too slow" in group[2], "too fast" in group[3], group[4][:4]) == (True, True, "38.5")
    own = table_rows(page, "subject-1")
    assert ["ppg", "10 Hz", "6,000", "100%"] in own
    assert ["Heart racing", "grave", "Heart back", "08:05:45", "20 s", "no"] in own
    assert ["backwards", "08:00:20", "unknown"] in own
    assert next(row for row in own if row[0] == "Sprint")[5] == "30.0!"
    for words in (
        "Heart rate was faster than can be measured for 20 s.",
        "Signed out from 08:06:40 to 08:08:20.",
        "No sample was recorded of Bo.",
    ):
        assert words in page
    assert "core_temperature_c" in {row["measure"] for row in rows}
    assert not re.search(r"\b(nan|inf)\b", page)


def test_names_and_labels_stay_text_and_nothing_is_fetched(known, tmp_path):
    tags, links = set(), set()

    class Reader(HTMLParser):
        def handle_starttag(self, tag, attributes):
            tags.add(tag)
            links.update(value for name, value in attributes if name in ("href", "src"))

    Reader().feed(reported(known, tmp_path)[0])
    assert "svg" in tags
    assert not tags & {"script", "img", "iframe"}
    assert all(link.startswith(("#", "data:")) for link in links)


@pytest.mark.parametrize("seconds", [None, 0.1, 12, 35])
def test_an_empty_short_flat_or_undated_recording_still_gets_its_report(seconds, tmp_path):
    arrays = {Channel("ppg", "ppg", 50.0): np.zeros(int(50 * (seconds or 0)))}
    recordings = [Recording.of_arrays("flat", arrays)] if seconds else []
    page, rows = reported(make_archive(tmp_path / "a", recordings), tmp_path)
    assert not rows
    assert ("Nothing was recorded" if seconds is None else "have no date") in page
    assert not re.search(r"\bnan\b|1970", page)


def test_bad_flags_get_one_message_and_no_file(known, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for flags, words in [
        ((tmp_path / "none",), "is not an archive"),
        ((known, "--subject", "S3"), "no subject 'S3'"),
        ((known, "--before", "nan"), "--before is nan"),
        ((known, "--time-zone", "Mars/Olympus"), "--time-zone"),
        ((known, "--out", tmp_path), "one HTML file"),
        ((known, "--csv", "report.html"), "the report itself"),
    ]:
        done = run("report", *flags)
        assert (done.status, words in done.said) == (2, True), done.said
    assert not list(tmp_path.iterdir())


def test_a_simulated_day_reads_on_a_laptop_and_a_phone(tmp_path):
    day = simulated(1, [("rest", 90), ("hopping", 60)], [("desaturation", 20, 60)])
    archive = make_archive(tmp_path / "day", [simulated_recording(day, 400, "W" * 60)])
    assert run("report", archive, "--out", tmp_path / "day.html").status == 0
    assert "heart_rate_bpm" in (tmp_path / "day-markers.csv").read_text()
    url = (tmp_path / "day.html").as_uri()
    with chromium() as browser:
        for device in (LAPTOP, PHONE):
            visit = Visit(browser, **device)
            visit.page.goto(url)
            assert visit.page.locator("#quality td:first-child").all_inner_texts() == [
                "rest",
                "hopping",
            ]
            assert visit.page.locator(".resp_rate_bpm rect.withheld").first.is_visible()
            assert not visit.overflows()
            assert (visit.complaints, visit.addresses) == ([], {url})


@pytest.mark.parametrize("told", ["Signed in with simulated", "by an event"])
def test_invented_values_are_labelled_and_kept_out_of_a_real_group(tmp_path, told):
    """Earlier releases told it only in the words of the sign-in."""
    events = [Event(at(0), "roster", told, "pack", "in")]
    events += [Event(at(0), "device", "", "simulated", "on")] * (told == "by an event")
    recordings = []
    for name, own in (("Real", []), ("Zed", events)):
        recording = simulated_recording(simulated(1, [("rest", 40)]), 45, name)
        (batch,) = recording.batches()
        batch = replace(batch, events=(*own, *batch.events))
        recordings.append(replace(recording, batches=lambda batch=batch: [batch]))
    out = tmp_path / "day.html"
    write_report(Archive(make_archive(tmp_path / "day", recordings)), out, tmp_path / "day.csv")
    text = re.sub(r"(<[^>]*>|\s)+", " ", out.read_text(encoding="utf-8"))
    assert "under the names Zed." in text and "Zed simulated" in text
    assert "Real simulated" not in text and " rest 1 2 " in text  # one subject, twice
    with (tmp_path / "day.csv").open(encoding="utf-8") as file:
        flags = {(row["subject"], row["simulated"]) for row in csv.DictReader(file)}
    assert flags == {("Real", "False"), ("Zed", "True")}
