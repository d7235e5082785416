"""Alerts through restarts, rule changes and node failures, with a real archive in between."""

import random
from collections import Counter
from functools import cache, partial

import numpy as np
import pytest

from bus.messages.records import NS
from nodes.alerts.raising import open_alert_keys
from nodes.catalog import core_named
from pipeline.graph import GraphPlan
from pipeline.recorder.flusher import store_outcomes
from pipeline.recorder.subject_graphs import SubjectGraphs
from storage.archive.reading.reader import Archive
from storage.archive.writing.writer import ArchiveWriter
from storage.recording import Recording
from tests.support.archives import journal_recording
from tests.support.body import FLAT, UP, alerts_in, axes, holding, readings, turning
from tests.support.graphs import whole

NODES = ("heart_rate", "fall", "window", "spo2", "temperature", "alerts")
LENGTH_S, CALM_FROM_S = 1000, 880  # nothing is disturbed at the end, so that alerts can settle
# When each rule's cause holds. The core temperature never comes down.
CAUSES_S = {
    "spo2_low": [(40, 300), (620, 800)],
    "heart_rate_high": [(100, 700)],
    "fall": [(60, 260), (640, 780)],
    "battery_low": [(0, 400)],
    "core_temperature_high": [(200, LENGTH_S)],
}
SOURCES = {"spo2_low": "spo2", "heart_rate_high": "heart_rate", "fall": "fall"}
CHANGES = [
    {"name": "spo2_low", "enabled": False},
    {"name": "spo2_low", "below": 70},
    {"name": "spo2_low", "measure": "resp_rate_bpm", "above": 90},
    {"name": "heart_rate_high", "above": 215},
    {"name": "heart_rate_high", "severity": "grave", "hold_s": 40},
    {"name": "fall", "enabled": False},
    {"name": "battery_low", "subjects": ["S"], "enabled": False},
    {"name": "own-rule 2", "measure": "spo2_pct", "below": 92},
]


@cache
def day():
    time_s = np.arange(LENGTH_S)

    def reading(kind, rule, bad, good, name=None):
        during = sum((start <= time_s) & (time_s < end) for start, end in CAUSES_S[rule])
        return readings(kind, time_s, np.where(during, bad, good), name)

    parts, at_s = [], 0
    for start_s, end_s in CAUSES_S["fall"]:
        parts += [holding(UP, start_s - at_s), turning(UP, FLAT, 1, impact_g=4)]
        parts += [holding(FLAT, end_s - start_s - 1), turning(FLAT, UP, 2)]
        at_s = end_s + 2
    blocks = [
        *axes(*parts, holding(UP, LENGTH_S - at_s))[0],
        reading("spo2", "spo2_low", 82, 97),
        reading("heart_rate", "heart_rate_high", 208, 80),
        reading("battery", "battery_low", 9, 90),
        reading("temperature", "core_temperature_high", 40.2, 37.5, "core_temperature"),
    ]
    return whole(blocks, LENGTH_S).shifted(NS)


class Faults:
    """Makes the nodes in `failing` raise, before or after their work."""

    def __init__(self, monkeypatch):
        self.failing = {}
        for name in NODES:
            core = core_named(name)
            monkeypatch.setattr(core, "__call__", self._guarded(name, core.__call__))

    def _guarded(self, name, work):
        def call(core, frame):
            if self.failing.get(name) != "before":
                work(core, frame)
            if name in self.failing:
                raise RuntimeError("broken on purpose")

        return call


def plan_of(changes, without):
    nodes = [{"type": name} for name in NODES[:-1] if name not in without]
    return GraphPlan.of_nodes([*nodes, {"type": "alerts", "rules": changes}])


def live_through(root, steps, faults):
    """Steps of (end, new plan or None, failing nodes). Returns the events, having checked after
    each step that the graph knows just the alerts that its rows show as open."""
    batches, rest = [], day()
    for end_s, _, _ in steps:
        batch, rest = rest.split((1 + end_s) * NS)
        batches.append(batch)
    channels = tuple(block.channel for block in day().blocks)
    recording = Recording("S", "test", channels, NS, day().until_ns, True, partial(iter, batches))
    writer, graphs, rows, cursor = ArchiveWriter(root), None, [], {}
    for batch, (_, plan, failing) in zip(journal_recording(writer, recording), steps, strict=True):
        faults.failing = failing
        if plan:
            writer.flush_all()
            graphs = SubjectGraphs(plan)
            outcome = graphs.resume(Archive(root, quiet=True), "S", cursor)
        else:
            outcome = graphs.push("S", batch)
        assert not outcome.more
        outcome.rows = {"events": outcome.rows.get("events", [])}
        store_outcomes(writer, [outcome])
        rows += [row for row in outcome.rows["events"] if row["kind"] == "alert"]
        cursor = outcome.cursor
        shown = {key for key, count in Counter(row["key"] for row in rows).items() if count == 1}
        assert open_alert_keys(cursor["memo"]) == shown
    writer.release()
    return rows


def test_a_rule_changed_in_the_first_ten_minutes_still_clears_its_alert(tmp_path, monkeypatch):
    changed = plan_of([{"name": "spo2_low", "below": 85, "hold_s": 60}], ())
    steps = [(120, plan_of([], ()), {}), (140, changed, {}), (400, None, {})]
    found = alerts_in(live_through(tmp_path, steps, Faults(monkeypatch)))
    assert [alert for alert in found if alert[0] == "spo2_low"] == [("spo2_low", 60, 320)]


@pytest.mark.parametrize("seed", [*range(7), 21])  # in 21, `alerts` fails just before a restart
def test_every_ended_alert_clears_and_no_open_one_is_lost(seed, tmp_path, monkeypatch):
    rng, steps, touched = random.Random(seed), [], set()
    for end_s in sorted(rng.sample(range(20, CALM_FROM_S), 9)):
        plan, failing = None, {}
        if not steps or rng.random() < 0.3:
            changes = rng.sample(CHANGES, rng.randrange(3))
            without = rng.sample(sorted(SOURCES.values()), rng.random() < 0.3)
            touched |= {change["name"] for change in changes}
            touched |= {rule for rule, node in SOURCES.items() if node in without}
            plan = plan_of(changes, without)
        if rng.random() < 0.4:
            failing = {rng.choice(NODES): rng.choice(["before", "after"])}
        steps.append((end_s, plan, failing))
    rows = live_through(tmp_path, [*steps, (LENGTH_S, None, {})], Faults(monkeypatch))

    for key in {row["key"] for row in rows}:
        own = [row for row in rows if row["key"] == key]
        assert [row["state"] for row in own] in (["raised"], ["raised", "cleared"])
        assert own[0]["severity"] == own[-1]["severity"]
    found = alerts_in(rows)
    assert [rule for rule, _, cleared_s in found if not cleared_s] == ["core_temperature_high"]
    for rule, _, cleared_s in found:
        if cleared_s and rule in CAUSES_S.keys() - touched:
            assert not any(start + 20 < cleared_s < end for start, end in CAUSES_S[rule]), rule
