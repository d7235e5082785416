"""Graphs that are taken up again: around a sign-out, and with alerts open."""

import pytest

from bus.messages.records import NS, Batch, Event
from pipeline.graph import GraphPlan
from pipeline.recorder.events.alerts import OpenAlerts
from pipeline.recorder.flusher import store_outcomes
from pipeline.recorder.subject_graphs import SubjectGraphs
from storage.archive.reading.reader import Archive
from storage.archive.writing.writer import ArchiveWriter
from storage.recording import Recording
from tests.support.archives import journal_recording
from tests.support.simulated import START_NS, simulated, simulated_recording

OUT_NS, BACK_NS = START_NS + 71_300_000_000, START_NS + 200 * NS
NODES = [{"type": "window"}, {"type": "spo2"}, {"type": "alerts"}]
PLAN = GraphPlan.of_nodes(NODES)


@pytest.fixture(scope="module")
def day():
    """Someone leaves with low SpO2, and is well on their return."""
    first = simulated_recording(simulated(1, incidents=[("desaturation", 0, 500)]), 71.3)
    second = simulated_recording(simulated(2), 40, start_ns=BACK_NS)
    out = Batch(OUT_NS, events=(Event(OUT_NS, "roster", "Signed out", "pack", "out"),))
    return [*first.batches(), out, *second.batches()]


def rows_of(batches):
    frames = list(PLAN.run("S01", batches))
    return {t: [row for f in frames for row in f.rows.get(t, ())] for t in ("vitals", "events")}


def killed_at(root, batches, cut_ns):
    """An archive with all these samples, and the outcome up to the cut, which it also holds."""
    writer = ArchiveWriter(root)
    list(journal_recording(writer, Recording("S01", "", (), 0, 0, True, lambda: iter(batches))))
    outcome = SubjectGraphs(PLAN).push("S01", Batch.join(batches).split(cut_ns)[0])
    store_outcomes(writer, [outcome])
    writer.flush_all()
    writer.release()
    return Archive(root, quiet=True), outcome


def test_time_away_has_no_rows_and_no_alert_outlives_it(day):
    rows = rows_of(day)
    assert [row["window_end_s"] for row in rows["vitals"]] == [30, 40, 50, 60, 70, 230, 240]
    assert rows["vitals"][4]["spo2_pct"] < 90 and rows["vitals"][-1]["spo2_pct"]
    assert all((row.get("spo2_pct") or 100) > 94 for row in rows["vitals"][5:])
    states = [row["state"] for row in rows["events"]]
    assert states == ["raised"] * (len(states) // 2) + ["cleared"] * (len(states) // 2)
    assert (rows["events"][-1]["text"], rows["events"][-1]["time_s"]) == ("Signed out", 70)
    assert rows_of([Batch.join(day)]) == rows


@pytest.mark.parametrize("cut_ns", [OUT_NS - NS, OUT_NS + 1, BACK_NS + 5 * NS])
def test_a_restart_around_a_sign_out_gives_the_same_rows(day, tmp_path, cut_ns):
    archive, first = killed_at(tmp_path, day, cut_ns)
    rest = SubjectGraphs(PLAN).resume(archive, "S01", first.cursor)
    for table, rows in rows_of(day).items():
        assert first.rows[table] + rest.rows.get(table, []) == rows


@pytest.mark.parametrize("memo_lost", [False, True])
@pytest.mark.parametrize(
    ("alerts", "stays"),
    [
        ([], False),
        (
            [{"type": "alerts", "rules": [{"name": "mine", "measure": "spo2_pct", "below": 99}]}],
            True,
        ),
    ],
)
def test_after_a_restart_the_open_alerts_are_those_of_the_new_graph(
    day, tmp_path, alerts, stays, memo_lost
):
    archive, first = killed_at(tmp_path, [Batch.join(day).split(OUT_NS)[0]], OUT_NS - 9 * NS)
    before = set(OpenAlerts(first.rows["events"]).raised)
    cursor = {**first.cursor, "memo": {}} if memo_lost else first.cursor
    graphs = SubjectGraphs(GraphPlan.of_nodes(NODES[:2] + alerts))
    rows = first.rows["events"] + graphs.resume(archive, "S01", cursor).rows.get("events", [])
    assert before and bool(OpenAlerts(rows).raised) == stays
    rows += graphs.push("S01", Batch.join(day).split(OUT_NS)[1].split(BACK_NS)[0]).rows.get(
        "events", []
    )
    keys = {
        state: sorted(r["key"] for r in rows if r["state"] == state)
        for state in ("raised", "cleared")
    }
    assert keys["raised"] == keys["cleared"] == sorted(set(keys["raised"]))
