"""Simulated trainees as recordings. `gateway.simulator.Trainee(settings)` has their truth."""

from bus.messages.records import NS
from gateway.simulator import SimulatedSettings, SimulatedSource
from gateway.simulator.sensors import CHANNELS
from storage.recording import BATCH_S, Recording

START_NS = 1_800_000_000 * NS


def simulated(seed=1, schedule=(), incidents=(), **more):
    """Settings from (activity, duration_s) and (kind, at_s, duration_s) tuples."""
    return SimulatedSettings(
        seed=seed,
        schedule=[{"activity": a, "duration_s": d} for a, d in schedule],
        incidents=[{"kind": k, "at_s": at, "duration_s": d} for k, at, d in incidents],
        **more,
    )


def simulated_recording(settings, duration_s, subject="S01", start_ns=START_NS):
    end_ns = start_ns + round(duration_s * NS)

    def batches():
        source = SimulatedSource(settings, start_ns)
        for at_ns in range(start_ns, end_ns, BATCH_S * NS):
            yield source.take(min(at_ns + BATCH_S * NS, end_ns))

    return Recording(subject, "simulated", CHANNELS, start_ns, end_ns, True, batches)
