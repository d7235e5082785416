"""Gaps that are filled from a device's memory, from the intake to the report."""

import errno
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from breathline.episodes import ended_unseen, fold_events, open_alerts
from breathline.reporting import write_report
from bus.messages import payload
from bus.messages.records import NS, Batch, Block, Channel, Event
from gateway.delivery.lane import Lane
from gateway.delivery.outbox import Stream
from pipeline.batch.backlog import BacklogArchives
from pipeline.batch.copy import copy_archive
from pipeline.batch.renaming import Wishes
from pipeline.batch.reprocess import plan_jobs, reprocess
from pipeline.batch.verify import verify
from pipeline.graph import GraphPlan, preset_nodes
from pipeline.recorder.fills import analysis
from pipeline.recorder.fills.findings import as_finding, findings, identity
from pipeline.settings.file import parse_settings
from storage.archive.reading.reader import Archive
from storage.archive.writing import compaction, revision
from tests.support.archives import everything_in
from tests.support.fills import Desk, at, between, files_of, gap, rows_of, spans_of
from tests.support.killed_writer import keep_each_step
from tests.support.simulated import START_NS, simulated, simulated_recording

PPG, ECG = Channel("ppg", "ppg", 10.0), Channel("ecg", "ecg", 10.0)
SPO2, BEATS = (
    Channel("spo2", "spo2", 1.0, "%"),
    Channel("beat_interval", "beat_interval", 0.0, "ms"),
)
LIGHT = [{"type": "window"}, {"type": "spo2"}, {"type": "alerts"}]
FULL = preset_nodes("ops-ar")


@pytest.fixture(autouse=True)
def _no_syncing(monkeypatch):
    monkeypatch.setattr("os.fsync", lambda descriptor: None)  # a kill is no power cut


def day_of(*channels):
    """Five minutes, with the SpO2 gravely low from 50 to 130 s."""
    blocks = []
    for channel in channels:
        even = replace(channel, rate_hz=channel.rate_hz or 1.0)
        time_s = np.arange(300 * even.rate_hz) / even.rate_hz
        values = np.where((time_s >= 50) & (time_s < 130), 75, 97) if channel is SPO2 else time_s
        blocks.append(replace(Block.even(even, START_NS, values), channel=channel))
    return Batch(at(300), tuple(blocks))


DAY = day_of(PPG, SPO2)


def stayed(root, until_s=200):
    return Desk(root, LIGHT).send(between(DAY, 0, until_s)).close()


def filled(root, **options):
    return Desk(root, LIGHT).with_gap(DAY, 40, 160, 200).fill(between(DAY, 40, 160), **options)


def report_of(root):
    write_report(Archive(root), out := root.with_suffix(".html"))
    return out.read_text()


def check_like(root, whole):
    assert files_of(root) == files_of(whole)
    assert rows_of(root, "vitals") == rows_of(whole, "vitals")
    assert Archive(root).manifest.subjects == Archive(whole).manifest.subjects
    found, raised = rows_of(root, "events", "found"), rows_of(whole, "events", "alert")
    assert found and [(r["key"], r["time"]) for r in found] == [
        (r["key"], r["time"]) for r in raised
    ]


def test_a_fall_in_the_gap_is_found_afterwards_and_never_sounds_even_after_restarts(tmp_path):
    day = Batch.join(
        list(simulated_recording(simulated(3, incidents=[("fall", 70, 300)]), 160).batches())
    )
    whole = Desk(tmp_path / "whole", FULL).send(between(day, 0, 140)).close()
    desk = Desk(root := tmp_path / "a", FULL).send(between(day, 0, 60))
    desk.send(between(day, 100, 104), gap(60, 100, "ppg")).fill(between(day, 60, 100))
    # With no memo, the warm-up alone decides which alerts are open.
    desk.writer.flush_results({}, {"Ann": {"position_s": 104, "memo": {}}})
    desk.writer.release()
    (desk := Desk(root, FULL)).send(between(day, 104, 140)).writer.flush_all()
    shown = {table: rows_of(root, table) for table in ("vitals", "heart", "beats")}
    alerts = rows_of(root, "events", "alert")
    desk.close()
    assert files_of(root) == files_of(whole)
    for table, rows in shown.items():
        assert rows_of(root, f"shown_{table}") == rows != rows_of(root, table)
        assert rows_of(root, table) == rows_of(whole, table)
    assert rows_of(root, "events", "alert") == alerts
    assert not any(row["key"].startswith("fall") for row in alerts)
    falls = [rows_of(place, "events", "fall")[0] for place in (root, whole)]
    assert falls[0] == {**falls[1], "text": f"Found afterwards: {falls[1]['text']}"}
    page = report_of(root)
    lead = page[page.index('id="grave"') : page.index('id="group"')]
    assert "Found afterwards: Fell and is down" in lead and "never sounded" in lead
    assert "Not over when the recording ended" in lead and "still open" not in lead
    assert "Filled from the device" in page and "None recorded." in page

    (desk := Desk(root, FULL)).send(between(day, 140, 160)).close()
    assert not any(row["key"].startswith("fall") for row in desk.shown)
    episodes = fold_events(rows_of(root, "events", "found"))
    assert episodes and not open_alerts(episodes) and not ended_unseen(episodes)


def test_each_sample_is_stored_once_and_in_order_however_it_comes(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(compaction, "FILE_ROWS", 500)
    desk = Desk(tmp_path / "a", LIGHT).with_gap(DAY, 40, 160, 180)
    desk.fill(between(DAY, 100, 160)).fill(between(DAY, 120, 140)).writer.flush_all()
    # Killed on a full disk, a gateway has forgotten some of what it sent, live and filled.
    desk.intake.links["Ann"].repeats_until_ns = at(180)
    desk.fill(between(DAY, 40, 130)).fill(between(DAY, 20, 39).shifted(NS // 30))
    desk.fill(between(DAY, 0, 10).shifted(-20 * NS)).send(between(DAY, 170, 200))
    desk.fill(between(DAY, 185, 195).shifted(NS // 20), final=True)
    check_like(root := desk.close(), stayed(tmp_path / "whole"))
    assert "110 samples" in caplog.text and verify(root).faults == []
    assert Archive(root).manifest.state == "finished"
    assert not list((tmp_path / "whole").glob("shown*"))


@pytest.mark.parametrize(
    ("channels", "gaps", "fills", "left"),
    [
        ((PPG, ECG), ["ppg"], [(40, 160)], []),
        ((PPG, ECG), ["ppg"], [(40, 70), (90, 150)], [("ppg", 70, 90), ("ppg", 150, 160)]),
        ((PPG, ECG), ["ppg"], [(40, 160, "ppg"), (40, 100, "ecg")], [("ecg", 100, 160)]),
        ((PPG, ECG), ["ppg", "ecg"], [(40, 160, "ppg")], [("ecg", 40, 160)]),
        ((ECG, BEATS), ["ecg"], [(40, 160, "beat_interval")], [("ecg", 40, 160)]),
        ((BEATS,), [""], [(40, 160)], []),
        ((BEATS,), [""], [(40, 100)], [("beat_interval", 99, 160)]),
        ((PPG, SPO2), ["ppg", ""], [(40, 160, "ppg")], [("spo2", 40, 160)]),
    ],
)
def test_a_gap_is_cut_to_what_is_still_missing(tmp_path, channels, gaps, fills, left):
    day, desk = day_of(*channels), Desk(tmp_path, LIGHT[:1])
    desk.send(between(day, 0, 40)).send(between(day, 160, 200), *(gap(40, 160, c) for c in gaps))
    for part in fills:
        desk.fill(between(day, *part))
    assert spans_of(desk.close(), "gap") == left
    told = {(name, a) for name, a, _ in spans_of(tmp_path, "fill")}
    assert told == {(c, a) for a, _, *own in fills for c in own or [c.name for c in channels]}


def test_a_second_closing_keeps_on_record_only_what_was_shown(tmp_path):
    root = (
        Desk(tmp_path / "a", LIGHT).with_gap(DAY, 40, 160, 200).fill(between(DAY, 40, 100)).close()
    )
    shown = rows_of(root, "shown_vitals")
    desk = Desk(root, LIGHT).with_gap(DAY, 220, 250, 300, from_s=200)
    desk.fill(between(DAY, 100, 160)).fill(between(DAY, 220, 250)).writer.flush_all()
    shown += [row for row in rows_of(root, "vitals") if row["window_end_s"] > 200]
    check_like(desk.close(), stayed(tmp_path / "whole", 300))
    assert rows_of(root, "shown_vitals") == shown and not spans_of(root, "gap")
    assert spans_of(root, "gap", "shown_events") == [("ppg", 40, 160), ("ppg", 220, 250)]


def test_a_kill_at_any_step_of_closing_loses_nothing_and_repeats_nothing(tmp_path):
    desk, whole = filled(tmp_path / "a", final=True), stayed(tmp_path / "whole")
    desk.writer.flush_all()
    keep_each_step(lambda root: desk.close(), desk.root)
    expected = {table: rows_of(desk.root, table) for table in Archive(desk.root).tables}
    check_like(desk.root, whole)
    roots = sorted(tmp_path.glob("a-*"), key=lambda root: int(root.name[2:]))
    assert len(roots) > 30
    for root in roots:
        assert verify(root).faults == [], root
        assert {table: rows_of(root, table) for table in expected} == expected, root
        assert files_of(root) == files_of(whole), root


def test_fills_outlast_a_lost_journal_and_ledger(tmp_path):
    (desk := filled(root := tmp_path / "a", final=True)).writer.flush_all()
    desk.writer.release()
    for folder in ("journal", "ledger"):
        shutil.rmtree(root / folder)
    assert verify(root).faults == []
    check_like(root, stayed(tmp_path / "whole"))


@pytest.mark.parametrize("live_s", [0, 20])
def test_a_backlog_keeps_the_fills_of_gaps_from_before_it(tmp_path, live_s):
    lane = Lane(Stream("Ann", "ab" * 16, True, 2, 0, "{}"))
    live, late = between(DAY, 200, 200 + live_s), between(DAY, 40, 160)
    messages = [
        payload.encode(lane.stream, 1, live),
        payload.encode(lane.stream, 2, replace(late, until_ns=live.until_ns), filled=True),
    ]
    nodes = "".join(f'[[graph.node]]\ntype = "{node["type"]}"\n' for node in LIGHT)
    keeper = BacklogArchives(parse_settings(nodes), [tmp_path])
    root = Path(keeper.keep(lane, iter(messages), at(200)))
    keeper.finish()
    assert Archive(root).sample_counts("Ann") == {"ppg": 1200 + 10 * live_s, "spo2": 120 + live_s}
    assert Archive(root).span("Ann")[0] == at(40) and len(spans_of(root, "fill")) == 2
    assert "grave" in [row["severity"] for row in rows_of(root, "events", "found")]


def _no_room(*_):
    raise OSError(errno.ENOSPC, "No space left on device")


@pytest.mark.parametrize("fault", ["damage", "failure", "full disk"])
def test_what_cannot_be_analysed_is_kept_and_said_and_tried_again(tmp_path, monkeypatch, fault):
    (desk := filled(root := tmp_path / "a")).writer.flush_all()
    shown, path = rows_of(root, "vitals"), min(root.glob("signals/*/channel=ppg/*"))
    good = path.read_bytes()
    with monkeypatch.context() as patch:
        if fault == "damage":
            path.write_bytes(good[:-9])
        elif fault == "failure":
            patch.setattr(analysis, "findings", lambda *_: 1 / 0)
        else:
            patch.setattr(revision, "write_parquet", _no_room)
        assert verify(desk.close()).unanalysed == ["Ann"]
    assert rows_of(root, "vitals") == shown and spans_of(root, "gap") == [("ppg", 40, 160)]
    assert "are not analysed yet" in report_of(root)
    path.write_bytes(good)
    copy_archive(root, copy := tmp_path / "copy")
    for place in (root, copy):
        assert verify(place).mended == ["Analysed the filled spans of Ann."]
        check_like(place, stayed(tmp_path / f"whole-{place.name}"))


def test_shares_sign_outs_copies_and_results_computed_again(tmp_path):
    root, out = tmp_path / "a", Event(at(200), "roster", "Signed out", "pack", "out")
    desks = {name: Desk(root, LIGHT, f"{n}of2") for n, name in enumerate(("Ann", "Bartholomew"), 1)}
    for name, desk in desks.items():
        desk.with_gap(DAY, 40, 160, 200, subject=name).fill(between(DAY, 40, 160), subject=name)
        desk.send(Batch(at(200)), out, subject=name).send(between(DAY, 250, 300), subject=name)
    desks["Ann"].send(between(DAY, 0, 100), subject="Cy").close()
    copy_archive(root, copy := tmp_path / "copy", Wishes(without=["Bartholomew"]))
    copy_archive(root, renamed := tmp_path / "renamed", Wishes(renames=["Bartholomew=P2"]))
    desks["Bartholomew"].close()
    ends_s = [row["window_end_s"] for row in rows_of(root, "vitals", subject="Ann")]
    assert ends_s == [*range(30, 201, 10), 280, 290, 300]
    assert {row["subject"] for row in rows_of(root, "shown_vitals")} == desks.keys()
    assert len(rows_of(root, "vitals", subject="Cy")) == 8
    for table in ("vitals", "shown_vitals", "shown_events"):
        own = rows_of(root, table, subject="Bartholomew")
        assert own and rows_of(renamed, table, subject="P2") == [r | {"subject": "P2"} for r in own]
    assert b"bartholomew" not in everything_in(copy) + everything_in(renamed)
    jobs = plan_jobs([str(root)], str(again := tmp_path / "again"), GraphPlan.of_nodes(LIGHT))
    assert reprocess(jobs, 1) == []
    assert rows_of(again, "vitals") == rows_of(root, "vitals")
    assert rows_of(again, "events", "found", "fill") == rows_of(root, "events", "found", "fill")


def test_an_alert_that_stayed_open_hides_no_second_fall_and_no_rule_hides_one():
    def rows(kind, *spans_s):
        states = ("raised", "cleared") if kind == "alert" else ("start", "end")
        return [
            {"kind": kind, "key": f"fall-{span[0]}", "time": at(at_s), "state": state, "text": "x"}
            | ({"severity": "grave"} if kind == "alert" else {})
            for span in spans_s
            for at_s, state in zip(span, states, strict=True)
        ]

    def found(computed, live):
        new = findings(computed, live, at(40), {"time": at(300)})
        return [row["key"] for row in new if (row["kind"], row["state"]) == ("found", "start")]

    assert found(rows("alert", (30, 50), (90, 170)), rows("alert", (30, 170))) == ["fall-90"]
    assert found(rows("alert", (90, 200)), rows("alert", (170, 200))) == []
    assert found(rows("fall", (10, 20), (90, 100)), []) == ["fall-90"]


@pytest.mark.parametrize("kind", ["alert", "fall", "of a user's node"])
def test_a_finding_is_known_again_when_results_are_computed_afresh(kind):
    row = {"kind": kind, "key": "a-70", "time": at(70), "state": "raised", "text": "x"}
    later = {**row, "key": "a-90", "time": at(90)}
    assert identity(row) == identity(as_finding(row)) != identity(later)
