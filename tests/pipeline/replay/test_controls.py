import asyncio
import math
from contextlib import asynccontextmanager
from dataclasses import replace

import pytest

from bus.messages.records import NS, Batch
from gateway.clocks.pace import Pace
from pipeline.graph import GraphPlan
from pipeline.recorder.watch import Watcher
from pipeline.replay.controls import ReplayControls
from tests.support.live import eventually
from tests.support.simulated import START_NS, simulated, simulated_recording

LONG = simulated_recording(simulated(1), 900, "long")
SHORT = simulated_recording(simulated(2), 60, "short", START_NS + 86_400 * NS)


class Viewer(Watcher):
    def __init__(self):
        self.back, self.vitals, self.until_ns = False, {}, {}

    def look_back(self):
        self.back = True
        return self

    def show_front(self):
        self.back = False

    def on_samples(self, subject, batch):
        self.until_ns[subject] = batch.until_ns

    def on_rows(self, subject, table, rows):
        if table == "vitals":
            self.vitals[subject] = rows[-1]


@asynccontextmanager
async def playing(pace, recorded_s, recordings=(LONG, SHORT)):
    controls, viewer = ReplayControls(pace, recordings, GraphPlan.of_method()), Viewer()
    controls.on_samples("long", Batch(START_NS + recorded_s * NS))
    task = asyncio.create_task(controls.run(viewer))
    yield controls, viewer
    task.cancel()


async def test_pause_speed_and_seeking_ahead_steer_the_recording_pass():
    pace = Pace(math.inf)
    async with playing(pace, 100) as (controls, viewer):
        controls.steer(paused=True)
        assert (pace.position_s(), controls.standing) == (100, True)
        controls.steer(position_s=400, speed=5)
        assert (pace.position_s(), pace.speed, pace.paused) == (400, 5, True)
        controls.steer(position_s=1e9)
        assert controls.state()["position_s"] == LONG.duration_s <= pace.position_s()
        assert not viewer.back


async def test_seeking_back_holds_the_recording_pass_and_shows_what_it_showed():
    at_s, pace = 405, Pace(math.inf)
    frames = GraphPlan.of_method().run("long", LONG.batches())
    rows = {row["window_end_s"]: row for f in frames for row in f.rows.get("vitals", [])}
    async with playing(pace, at_s + 50) as (controls, viewer):
        controls.on_rows("long", "vitals", [rows[at_s - 5]])
        controls.steer(position_s=at_s, paused=True)
        await eventually(lambda: viewer.back)
        assert (pace.position_s(), pace.paused) == (at_s + 50, True)
        assert viewer.vitals["long"] == rows[at_s - 5]
        assert controls.playheads_ns() == {"long": START_NS + at_s * NS}
        assert viewer.until_ns["short"] > SHORT.end_ns

        controls.steer(speed=100, paused=False)
        await eventually(lambda: not viewer.back)
        computed = viewer.vitals["long"]
        assert computed["window_end_s"] == at_s + 45
        assert computed["heart_rate_bpm"] == pytest.approx(rows[at_s + 45]["heart_rate_bpm"], abs=1)
        assert (pace.paused, pace.speed) == (False, 100)
        assert pace.position_s() >= at_s + 50


async def test_the_last_of_several_quick_seeks_wins():
    async with playing(Pace(math.inf), 200) as (controls, viewer):
        for position_s in (150, 20, 500, 45):
            controls.steer(position_s=position_s, paused=True)
            await asyncio.sleep(0)
        await eventually(lambda: viewer.back)
        assert viewer.until_ns["long"] == START_NS + 45 * NS
        controls.steer(position_s=600)
        await eventually(lambda: not viewer.back)


async def test_a_recording_that_can_no_longer_be_read_does_not_hold_up_the_replay(caplog):
    def gone():
        raise FileNotFoundError("it was moved")

    pace = Pace(2.0, 100)
    async with playing(pace, 100, [replace(LONG, batches=gone)]) as (controls, _):
        controls.steer(position_s=10)
        await eventually(lambda: not controls.looking_back)
    assert not pace.paused
    assert "it was moved" in caplog.text
