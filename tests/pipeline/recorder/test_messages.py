"""What enters the recorder, and what it says about it."""

import asyncio
import time

import numpy as np

from benchmarks.fuzz.messages import fuzz
from bus.messages import payload
from bus.messages.control import Hello
from bus.messages.records import NS, Batch, Block, Channel, Event
from bus.mqtt.address import BrokerSettings
from bus.mqtt.broker import broker_for
from bus.mqtt.client import BusClient
from pipeline.recorder.graph_queue import GraphQueue
from pipeline.recorder.intake.admission import Intake
from pipeline.recorder.intake.links import Group
from pipeline.recorder.status.health import late_warning
from tests.support.station import ROOT, WINDOWS, recording, until

STREAM = "0" * 32


def hello(gateway):
    return Hello(
        version=1, gateway=gateway, outbox=gateway, stream=STREAM, first=1, number=0, live=True
    )


def test_fuzzed_messages_are_refused_clearly_or_do_no_harm():
    counts, _ = fuzz(seed=0, rounds=2000)
    assert len(counts) == 14 and min(counts.values()) > 20


async def test_no_heap_of_junk_hides_a_second_gateway(tmp_path, caplog):
    async with recording(tmp_path) as (recorder, client, _):
        for number in range(30):
            client.publish(f"{ROOT}S{number}/samples", b"junk")
        for gateway in "gh":
            await client.flush()
            client.publish(ROOT + "S/hello", hello(gateway).packed())
        await until(lambda: recorder.status["refused"] == 31)
        assert "Two gateways claim" in " ".join(recorder.status["warnings"][:2])
    assert "Two gateways claim" in caplog.text


def test_a_wild_event_is_refused_and_counted_and_costs_no_sample(monkeypatch):
    block = Block.even(Channel("ppg", "ppg", 50.0), NS, np.ones(50))
    with monkeypatch.context() as lax:
        lax.setattr(payload, "_fault", lambda event: "")
        lax.setattr(payload, "_is_duration", lambda event: True)
        events = (Event(NS, "marker", "long", duration_s=1e300), Event(NS, "marker", "sane"))
        message = payload.encode(STREAM, 1, Batch(2 * NS, (block,), events))
    intake, group = Intake("a", {}, {}, 0), Group()
    intake.hello(group, "S", hello("g"), 0)
    intake.samples(group, "S", message, 0)
    ((_, batch),) = group.batches
    assert (batch.samples, batch.events, intake.counts["refused"]) == (50, events[1:], 1)


def test_only_samples_after_a_sign_out_sign_someone_back_in():
    def second(at_s):
        return (Block.even(Channel("ppg", "ppg", 50.0), at_s * NS, np.ones(50)),)

    out = Event(2 * NS, "roster", "Signed out", "pack", "out")
    batches = Batch(3 * NS, second(1), (out,)), Batch(8 * NS), Batch(10 * NS, second(9))
    intake, group = Intake("a", {}, {}, 0), Group()
    intake.hello(group, "S", hello("g"), 0)
    for seq, batch in enumerate(batches, 1):
        intake.samples(group, "S", payload.encode(STREAM, seq, batch), 0)
        assert intake.is_signed_out("S") == (seq < 3)
    assert [(event.state, event.time_ns) for _, event in group.events] == [("in", 9 * NS)]


def test_only_lateness_that_lasts_is_told_to_start_a_new_archive():
    queue = GraphQueue(WINDOWS, print)
    for now_s in (0, 2, 40, 80):  # a pack that falls silent, again and again
        queue.on_late("S", 9, now_s)
        assert late_warning(queue, now_s).endswith("They are archived.")
    assert not late_warning(queue, 200)
    for now_s in range(200, 240, 2):
        queue.on_late("S", 9, now_s)
    assert "new archive" in late_warning(queue, 240)


async def test_a_client_stops_whenever_it_is_cancelled():
    async with broker_for(BrokerSettings()) as address:
        for delay_s in np.linspace(0, 0.01, 20):
            running = asyncio.create_task(BusClient(address, "abc", print).run())
            end_s = time.monotonic() + delay_s
            while time.monotonic() < end_s:
                await asyncio.sleep(0)
            running.cancel()
            assert (await asyncio.wait([running], timeout=30))[0]
