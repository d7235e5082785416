"""What the embedded broker keeps for a subscriber who comes later."""

from bus.mqtt.address import BrokerSettings
from bus.mqtt.broker import broker_for
from bus.mqtt.client import BusClient
from bus.plumbing.limits import MAX_SUBJECTS
from bus.plumbing.tasks import background
from tests.support.live import eventually


async def test_a_new_subscriber_gets_every_retained_status():
    topics, heard = {f"site/S{n}/status" for n in range(MAX_SUBJECTS + 100)}, set()
    async with broker_for(BrokerSettings()) as address:
        first = BusClient(address, [], lambda *_: None)
        async with background(first.run()):
            await eventually(lambda: first.connected)
            for topic in topics:
                first.publish(topic, bytes(500), retain=True)
            await first.flush(30)
        later = BusClient(address, ["site/+/status"], lambda topic, *_: heard.add(topic))
        async with background(later.run()):
            await eventually(lambda: heard == topics, 15)
