"""Reading a burst of packets in one call."""

import asyncio
import random
import socket

from bus.mqtt.address import BrokerSettings
from bus.mqtt.broker import broker_for
from bus.mqtt.client import BusClient
from bus.mqtt.read_ahead import ReadAhead
from bus.plumbing.tasks import background
from tests.support.station import until


def test_what_was_read_ahead_is_pending_and_the_end_still_shows():
    near, far = socket.socketpair()
    with near, far:
        reader = ReadAhead(near)
        far.sendall(b"abcdef")
        assert (reader.recv(1), reader.pending()) == (b"a", 5)
        far.sendall(b"ghi")
        far.shutdown(socket.SHUT_WR)
        assert [reader.recv(size) for size in (9, 2)] == [b"bcdef", b"gh"]
        assert (reader.pending(), reader.recv(1), reader.recv(1)) == (0, b"i", b"")


async def test_a_burst_arrives_whole_and_in_order(monkeypatch):
    rng, heard, sizes, recv = random.Random(1), [], [], ReadAhead.recv
    monkeypatch.setattr(ReadAhead, "recv", lambda self, n: sizes.append(n) or recv(self, n))
    sent = [rng.randbytes(rng.choice([1, 100, 20_000, 70_000])) for _ in range(60)]
    async with broker_for(BrokerSettings()) as address:
        up = asyncio.Event()
        client = BusClient(address, ["t"], lambda _, message, __: heard.append(message), up.set)
        async with background(client.run()):
            await up.wait()
            for message in sent:
                client.publish("t", message)
            await until(lambda: len(heard) == len(sent))
    assert heard == sent
    assert len(sizes) > len(sent), "paho no longer keeps its socket where it did"
