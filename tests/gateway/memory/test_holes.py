"""Stored runs into the holes that real clocks leave, in simulated time."""

import json

import numpy as np
import pytest

from bus.messages.records import GAP_PERIODS, NS, Channel
from gateway.clocks.device_timing import DeviceTiming
from gateway.devices.decoder import Decoded, Run
from gateway.memory import holes as holes_module
from gateway.memory.holes import Holes

ZERO_NS = 1_800_000_000 * NS
WAVE, SLOW = Channel("ppg", "ppg", 50), Channel("battery", "battery", 0)


def measured(seconds, rate_hz=50.0, first=0):
    """Each value is its own number. A reading comes every 20 s. Times are in whole ms."""
    runs = []
    for at in range(0, int(seconds * rate_hz), 10):
        end_ns = round((at + 9) * 1000 / rate_hz) * 10**6
        runs.append(Run("ppg", (WAVE,), first + np.arange(at, at + 10.0)[None], end_ns))
        if at % 1000 == 500:
            runs.append(Run("battery", (SLOW,), np.array([[first + at / 1.0]]), end_ns))
    return runs


class Gateway:
    def __init__(self):
        self.blocks, self.holes, self._up = [], Holes(), True
        self.holes.unheard = {"battery"}
        self._start()

    def _start(self):
        self.timing = DeviceTiming("clock", "device")
        self.timing.report_to(self.holes.on_live)

    def hear(self, runs, zero_ns, rng, away=(), drift=0.0):
        arrival_ns = 0
        for run in runs:
            sent_ns = zero_ns + round(run.end_ns * (1 + drift))
            if any(start <= run.end_ns / NS < end for start, end in away):
                self.drop()
                continue
            self._up, arrival_ns = True, max(arrival_ns, sent_ns + int(rng.exponential(2e7)))
            self.timing.add(Decoded([run]), arrival_ns)
            self.blocks += self.timing.take(arrival_ns).blocks

    def drop(self):
        if self._up:
            self.timing.disconnect()
            self.holes.on_break()
            self.blocks += self.timing.take(0).blocks
        self._up = False

    def restart(self):
        self.holes = Holes(json.loads(json.dumps(self.holes.dumped())))
        self._start()

    def fill(self, runs, zero_ns):
        self.blocks += [block for run in runs for block in self.holes.place(run, zero_ns)]

    def samples(self, name):
        own = [block for block in self.blocks if block.channel.name == name]
        times = np.concatenate([block.time_ns for block in own])
        return np.sort(times), np.concatenate([block.values for block in own])[times.argsort()]


@pytest.mark.parametrize("seed", range(8))
def test_every_sample_is_there_once_whatever_is_lost_repeated_or_killed(seed):
    rng, gateway = np.random.default_rng(seed), Gateway()
    rate_hz, drift = rng.choice([50.0, 49.3, 51.9]), rng.uniform(-1e-4, 1e-4)
    runs = measured(240, rate_hz)
    away = [(at, at + rng.choice([0.2, 1, 8, 50])) for at in rng.uniform(6, 170, 4)]
    cut = int(rng.integers(100, len(runs) - 200))
    gateway.hear(runs[:cut], ZERO_NS, rng, away, drift)
    gateway.restart()
    gateway.hear(runs[cut + 15 :], ZERO_NS, rng, away, drift)
    gateway.drop()
    lossy = [run for run in runs if run.stream == "battery" or rng.random() < 0.9]
    gateway.fill(lossy[: len(lossy) // 2], ZERO_NS + NS)
    gateway.restart()
    for _ in range(2):
        gateway.fill(runs, ZERO_NS - NS)
    for name in ("ppg", "battery"):
        truth = np.concatenate([run.values[0] for run in runs if run.stream == name])
        np.testing.assert_array_equal(gateway.samples(name)[1], truth)
    times, values = gateway.samples("ppg")
    assert np.diff(times).max() < GAP_PERIODS * NS / rate_hz
    assert np.abs(times - ZERO_NS - values / rate_hz * NS * (1 + drift)).max() < 0.06 * NS


def test_a_restarted_clock_fills_only_its_own_side_of_the_hole():
    rng, gateway = np.random.default_rng(0), Gateway()
    before, after = measured(40), measured(60, first=10_000)
    gateway.hear(before, ZERO_NS, rng, away=[(20, 40)])
    gateway.hear(after, again_ns := ZERO_NS + 45 * NS, rng, away=[(0, 30)])
    live = len(gateway.samples("ppg")[0])
    gateway.fill(measured(100, first=50_000), ZERO_NS - 3600 * NS)  # an earlier day's
    assert len(gateway.samples("ppg")[0]) == live
    gateway.fill(after, again_ns)
    gateway.fill(before, ZERO_NS)
    times, values = gateway.samples("ppg")
    np.testing.assert_array_equal(values, [*range(2000), *range(10_000, 13_000)])
    (left,) = (hole for hole in gateway.holes.holes if hole.stream == "ppg")
    assert left.length_ns / NS == pytest.approx(5, abs=0.1) == np.diff(times).max() / NS


def test_of_too_many_holes_the_longest_are_kept(monkeypatch):
    monkeypatch.setattr(holes_module, "MAX_HOLES", 2)
    gateway, runs = Gateway(), [run for run in measured(60) if run.stream == "ppg"]
    gateway.holes.unheard.clear()
    gateway.hear(runs, ZERO_NS, np.random.default_rng(0), [(10, 15), (20, 21), (30, 33), (40, 42)])
    assert [round(hole.length_ns / NS) for hole in gateway.holes.holes] == [5, 3]
