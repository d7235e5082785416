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
from bus.records import NS, Batch, Channel, Event
from bus.version import __version__
from storage.archive.reader import Archive
from storage.archive.writer import ArchiveWriter
from storage.recording import Recording
from tests.support.archives import journal_recording, make_archive
from tests.support.browser import LAPTOP, PHONE, Visit, chromium
from tests.support.parts import breathline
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
    assert ["Breathing high", "warning", "13:35:10", "30 s", "13:35:25"] in own
    assert ["link lost", "13:39:00", "30 s"] in own
    assert ["ppg", "10 Hz", "5,700", "95%"] in own
    assert ["ecg", "10 Hz", "6,000", "100%"] in own
    assert ["w", "hop_s\u00a0=\u00a010"] in table_rows(page, "settings")
    assert f"Breathline {__version__}" in page
    # The windows centred from 395 s to 505 s, and half a step on either side, of 600 s.
    assert page.count('<rect x="65.00%" width="20.00%" height="100%" class="withheld">') == 3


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


def test_bad_flags_get_one_message_and_no_file(known, tmp_path):
    for flags, words in [
        ((tmp_path / "none",), "is not an archive"),
        ((known, "--subject", "S3"), "no subject 'S3'"),
        ((known, "--before", "nan"), "--before is nan"),
        ((known, "--time-zone", "Mars/Olympus"), "--time-zone"),
        ((known, "--out", tmp_path), "one HTML file"),
        ((known, "--csv", "report.html"), "the report itself"),
    ]:
        assert words in breathline("report", *flags, expect=2, cwd=tmp_path).stderr
    assert not list(tmp_path.iterdir())


def test_a_simulated_day_reads_on_a_laptop_and_a_phone(tmp_path):
    day = simulated(1, [("rest", 90), ("hopping", 60)], [("desaturation", 20, 60)])
    archive = make_archive(tmp_path / "day", [simulated_recording(day, 400, "W" * 60)])
    breathline("report", archive, "--out", tmp_path / "day.html")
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
