"""What holds for the console and the terminal's table alike, whatever they are told."""

import asyncio
import json
import random
import re

import pytest

from breathline.cli.output.subject_table import SubjectTable
from breathline.console import event_log
from breathline.console.feed import Feed, View
from breathline.console.overview import Overview
from bus.messages.control import to_json
from bus.messages.records import SEVERITIES
from bus.messages.tables import TABLES
from tests.support.viewers import ODD_VALUES, Desk, alert, event, printed, second, stored, vitals


class Viewers:
    def __init__(self):
        self.overview, self.table = Overview(), SubjectTable({})
        self.feed, self.page = Feed(self.overview), {}

    def tell(self, method, *arguments):
        for viewer in (self.overview, self.table):
            getattr(viewer, method)(*arguments)

    def recall(self, rows):
        self.overview.add_history("events", rows)
        desk = Desk(events=rows)
        desk.opened.set()
        asyncio.run(self.table.recall(desk))

    def open_on_page(self):
        message = json.loads(to_json(self.feed.next(False)))
        if "reset" in message:
            self.page = {}
        self.page |= {s["name"]: s["episodes"] for s in message["subjects"] if "episodes" in s}
        return {
            (name, e["key"]): (e["severity"], e["acknowledged"])
            for name, episodes in self.page.items()
            for e in episodes
            if e["kind"] == "alert" and e["open"]
        }


@pytest.mark.parametrize("seed", range(6))
def test_no_open_alert_is_lost_from_view_and_no_cleared_one_stays(seed, monkeypatch, capsys):
    """Through acknowledgements, floods of markers, steps of the clock, and restarts at which
    recent rows come again, before or after the history."""
    monkeypatch.setattr(event_log, "EVENT_ROWS", 12)
    monkeypatch.setattr(event_log, "_SLACK", 3)
    rng, viewers = random.Random(seed), Viewers()
    archive, truth, now_s = [], {}, 0

    def happen(row):
        archive.append(row)
        viewers.tell("on_rows", row["subject"], "events", [row])

    for step in range(80):
        now_s += rng.choice([0, 1, 1, 30, -3600])
        what = rng.choice(["raise", "raise", "clear", "acknowledge", "markers", "restart"])
        name, key = rng.choice(sorted(truth)) if truth else ("A", None)
        if what == "raise":
            name, key, severity = rng.choice("ABC"), f"rule-{step}", rng.choice([*SEVERITIES, None])
            truth[name, key] = severity or "warning", False
            happen(alert(now_s, key, severity, subject=name))
        elif what == "clear" and key:
            del truth[name, key]
            happen(event(now_s, "alert", key, "cleared", name))
        elif what == "acknowledge" and key:
            truth[name, key] = truth[name, key][0], True
            happen(event(now_s, "alert", key, "acknowledged", name))
        elif what == "markers":
            for n in range(rng.randrange(20)):
                happen(event(now_s, "marker", f"m{step}-{n}", rng.choice(["", "start"]), name))
        elif what == "restart":
            viewers, cut = Viewers(), rng.randint(max(len(archive) - 30, 0), len(archive))
            kept = [r for i, r in enumerate(archive) if i < cut or r["state"] == "acknowledged"]
            again = [r for r in archive[cut:] if r["state"] != "acknowledged"]
            early = rng.randint(0, len(again))
            for row in again[:early]:
                viewers.tell("on_rows", row["subject"], "events", [row])
            viewers.recall(sorted(kept, key=lambda row: row["time"]))
            for row in again[early:]:
                viewers.tell("on_rows", row["subject"], "events", [row])

        assert viewers.open_on_page() == truth, step
        lines = "\n".join(printed(viewers.table, capsys))
        listed = re.findall(r"Alert (\w): (\S+) \[(\w+)(, seen)?\]", lines)
        rest = re.search(r"and (\d+) more open", lines)
        assert len(listed) + (int(rest[1]) if rest else 0) == len(truth), step
        assert all(truth[n, k] == (severity, bool(seen)) for n, k, severity, seen in listed)
        gravest = sorted((s for s, _ in truth.values()), key=SEVERITIES.index, reverse=True)
        assert [severity for _, _, severity, _ in listed] == gravest[:4]


@pytest.mark.parametrize("odd", ODD_VALUES, ids=lambda odd: ascii(odd)[:12])
def test_no_odd_value_in_a_status_or_row_breaks_a_viewer_or_hides_a_neighbour(odd, capsys):
    viewers = Viewers()
    viewers.feed.view = View(subject="A")
    viewers.tell("on_recorder_status", stored("A", "B"))
    for name in "AB":
        viewers.tell("on_samples", name, second(0))
    viewers.tell("on_rows", "B", "vitals", [vitals(1, 14.0, "B")])
    viewers.tell("on_rows", "B", "events", [alert(1, "fall", "grave", subject="B")])
    device = dict.fromkeys(("profile", "address", "link", "detail", "battery_pct", "lag_s"), odd)
    pack = dict.fromkeys(("link", "battery_pct", "loss_pct", "outbox_messages", "live"), odd)
    for devices, channels in [(odd, odd), ([device, odd], {"ppg": {"rate_hz": odd}, "x": odd})]:
        viewers.tell("on_pack_status", "A", pack | {"devices": devices, "channels": channels})
        viewers.tell("on_notes", "A", 30.0, {"resp_waveform": odd, "resp_spectrum": (odd, odd)})
        for table in ("vitals", "heart"):
            row = dict.fromkeys([*TABLES[table], "own"], odd)
            viewers.tell("on_rows", "A", table, [row])
            viewers.tell("on_rows", "A", table, [row | {"time": vitals(1)["time"]}])
        rows = [alert(0, name, "notice") | {name: odd} for name in TABLES["events"]]
        viewers.tell("on_rows", "A", "events", rows)

        assert viewers.open_on_page()["B", "fall"] == ("grave", False)
        latest = [json.loads(to_json(row)) for row in viewers.overview.latest_vitals(False)]
        assert latest[1]["resp_rate_bpm"] == 14
        lines = printed(viewers.table, capsys)
        assert lines[0] == "Alert B: fall [grave]"
        assert any(line.startswith("B up 14.0") for line in lines)
        assert all(line.isprintable() for line in lines)


def test_advice_waits_for_a_lasting_state_and_ends_with_it(capsys):
    viewers = Viewers()
    viewers.tell("on_recorder_status", stored("A"))
    viewers.tell("on_samples", "A", second(0))

    def advice(*rows):
        viewers.tell("on_rows", "A", "heart", [vitals(1, **row) for row in rows])
        (subject,) = viewers.feed.next(False)["subjects"]
        words = subject["heart"]["advice"]
        lines = [line for line in printed(viewers.table, capsys) if line.startswith("A: ")]
        assert lines == ([f"A: {words}"] if words else [])
        return words

    noisy, running = {"ecg_state": "noisy"}, {"ppg_state": "noisy", "heart_source": "ppg"}
    assert advice(noisy, noisy) is None
    assert advice(noisy) == "ECG noisy: wet and tighten the strap"
    assert advice(*[running] * 5) is None
    assert advice(*[{"ppg_state": "noisy"}] * 3) == "Pulse wave noisy: tighten the sensor"
