"""An MQTT client that reconnects by itself and never makes its caller wait."""

import asyncio
import logging
import math
import socket
import time
import uuid
from collections import deque
from collections.abc import AsyncIterator, Callable, Iterable
from contextlib import asynccontextmanager, suppress
from typing import NamedTuple

import aiomqtt

from bus.mqtt.address import Address
from bus.mqtt.read_ahead import read_ahead
from bus.plumbing.errors import BreathlineError

log = logging.getLogger("breathline.bus")
_library_log = logging.getLogger("breathline-mqtt")
_library_log.disabled = True  # it logs each packet, and what we report in plainer words

_QOS = 1
_HEARD_QOS = 0  # no session outlives its connection, so a receipt would make nothing safer
_PUBLISHERS = 16  # messages on the wire at once; brokers allow 20 or more
_MAX_OUTGOING = 20_000  # beyond it the oldest is dropped and counted
_KEEPALIVE_S = 10
_TIMEOUT_S = 15.0
# A broker that dies between accepting and answering shows only as a time-out, so the first one
# is short. It doubles up to the usual one, for slow networks.
_FIRST_ANSWER_S = 1.5
_GOODBYE_S = 0.5
_STARTING_S = 30.0
_QUICK_DROPS, _QUICK_S = 3, 2.0  # this many connections in a row, each this short, are no accident
_RETRY_S = (0.1, 1.0)  # the first and the longest pause between attempts

OnMessage = Callable[[str, bytes, bool], None]  # topic, payload, retained


class BrokerRefusal(BreathlineError):
    """A failure to connect that trying again will not mend."""


class _Outgoing(NamedTuple):
    topic: str
    payload: bytes
    retain: bool
    keep: bool


def _timed_out(error: BaseException) -> bool:
    return "timed out" in str(error).lower()


def _heed_cancellation() -> None:
    """Before Python 3.12, aiomqtt's waits swallow one that meets the broker's answer."""
    if (task := asyncio.current_task()) and task.cancelling():
        raise asyncio.CancelledError


def explain(error: BaseException, address: Address) -> BreathlineError:
    """Why connecting failed, and what to do."""
    text, url = str(error), address.url
    if getattr(getattr(error, "rc", None), "value", None) in (134, 135):
        return BrokerRefusal(
            f"The broker at {url} refused the user name or password. Check [broker] username, "
            "and password_file or BREATHLINE_BROKER_PASSWORD."
        )
    if "CERTIFICATE_VERIFY_FAILED" in text:
        reason = text.partition("verify failed: ")[2].partition(" (_ssl")[0].rstrip(".")
        return BrokerRefusal(
            f"The certificate of the broker at {url} is not trusted ({reason}). Set [broker] "
            "ca_file to the authority that signed it, and use a host name that it lists."
        )
    if "WRONG_VERSION_NUMBER" in text:
        return BrokerRefusal(f"{url} does not speak TLS. Use mqtt://, or the broker's TLS port.")
    if _timed_out(error):
        return BreathlineError(
            f"The broker at {url} does not answer. Check the network, mqtt:// against mqtts://, "
            "and the password: an embedded broker says nothing to a wrong one."
        )
    return BreathlineError(
        f"Cannot reach the broker at {url} ({text}). Check that it runs, and the URL."
    )


@asynccontextmanager
async def _connection(
    address: Address, on_message: OnMessage | None, will: tuple[str, bytes] | None, timeout_s: float
) -> AsyncIterator[aiomqtt.Client]:
    """`timeout_s` is for the broker's first answer."""

    class Direct(asyncio.Queue[aiomqtt.Message]):
        """Hands each message on as it arrives, so that aiomqtt's own queue stays empty."""

        def put_nowait(self, item: aiomqtt.Message) -> None:
            if on_message is not None and isinstance(item.payload, bytes):
                on_message(item.topic.value, item.payload, item.retain)

    client = aiomqtt.Client(
        address.host,
        address.port,
        username=address.username,
        password=address.password,
        identifier=f"breathline-{uuid.uuid4().hex[:12]}",
        logger=_library_log,
        queue_type=Direct,
        will=aiomqtt.Will(*will, qos=_QOS, retain=True) if will else None,
        clean_session=True,  # delivery is ours: a broker's backlog would only be duplicates
        keepalive=_KEEPALIVE_S,
        timeout=timeout_s,
        tls_context=address.tls,
        socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
    )
    try:
        await client.__aenter__()
        client.timeout = _TIMEOUT_S
        read_ahead(client)
        yield client
    finally:
        # Also after a failed start, which would otherwise leave its socket open.
        client.timeout = _GOODBYE_S
        with suppress(aiomqtt.MqttError):
            await client.__aexit__(None, None, None)


async def probe(address: Address, timeout_s: float = 5.0) -> None:
    """Connect once. Raises BreathlineError, with the cause, if that fails."""
    try:
        async with _connection(address, None, None, timeout_s):
            pass
    except (aiomqtt.MqttError, OSError) as error:
        raise explain(error, address) from None


class BusClient:
    """Publishes at QoS 1. `run` keeps the connection up until it is cancelled.

    `on_message` and `on_connect` are called on the event loop and must not raise. A refusal ends
    `run` only at its start, while someone is watching; later ones are reported and retried.
    """

    def __init__(
        self,
        address: Address,
        filters: Iterable[str],
        on_message: OnMessage,
        on_connect: Callable[[], None] = lambda: None,
        will: tuple[str, bytes] | None = None,
    ) -> None:
        self.address = address
        self.dropped = 0
        self.problem = "Not connected to the broker yet."
        self._filters = list(filters)
        self._on_message, self._on_connect, self._will = on_message, on_connect, will
        self._client: aiomqtt.Client | None = None
        self._outgoing: deque[_Outgoing] = deque()
        self._idle: deque[asyncio.Future[None]] = deque()  # publishers with nothing to do
        self._starting_until_s = time.monotonic() + _STARTING_S

    @property
    def connected(self) -> bool:
        return self._client is not None

    @property
    def queued(self) -> int:
        return len(self._outgoing)

    def publish(self, topic: str, payload: bytes, retain: bool = False, keep: bool = False) -> None:
        """Queue a message. Only with `keep` does it wait out a lost connection."""
        if self._client is None and not keep:
            return
        if len(self._outgoing) >= _MAX_OUTGOING:
            self._outgoing.popleft()
            self.dropped += 1
        self._outgoing.append(_Outgoing(topic, payload, retain, keep))
        if self._idle and not (publisher := self._idle.pop()).done():
            publisher.set_result(None)

    async def subscribe(self, topic: str) -> bool:
        """Add a filter, for later connections too. Returns whether it is in force now."""
        if topic in self._filters:
            return self.connected
        if (client := self._client) is None:
            return False
        try:
            await client.subscribe(topic, _HEARD_QOS)
        except aiomqtt.MqttError:
            return False
        if client is not self._client:
            return False
        self._filters.append(topic)
        return True

    async def flush(self, timeout_s: float = 3.0) -> None:
        """Wait until the broker has all that is queued, as long as there is a connection."""
        for _ in range(round(timeout_s / 0.01)):
            if not self.connected or (not self._outgoing and len(self._idle) == _PUBLISHERS):
                return
            await asyncio.sleep(0.01)

    async def run(self) -> None:
        pause_s, answer_s, reported, drops = _RETRY_S[0], _FIRST_ANSWER_S, "", 0
        while True:
            try:
                connection = _connection(self.address, self._on_message, self._will, answer_s)
                async with connection as client:
                    for topic in self._filters:
                        await client.subscribe(topic, _HEARD_QOS)
                    _heed_cancellation()
                    connected_s = time.monotonic()
                    if reported and drops < _QUICK_DROPS:
                        log.info("Connected to the broker at %s.", self.address.url)
                        reported = ""
                    await self._serve(client)
                drops = drops + 1 if time.monotonic() - connected_s < _QUICK_S else 0
                self.problem = f"Lost the broker at {self.address.url}."
                if drops < _QUICK_DROPS:
                    pause_s, answer_s = _RETRY_S[0], _FIRST_ANSWER_S
                else:
                    self.problem += (
                        " It keeps closing the connection: check that its access rules allow this "
                        "user what this command does."
                    )
            except (aiomqtt.MqttError, OSError) as error:
                failure = explain(error, self.address)
                if isinstance(failure, BrokerRefusal) and time.monotonic() < self._starting_until_s:
                    raise failure from None
                self.problem = str(failure)
                if _timed_out(error):
                    answer_s = min(2 * answer_s, _TIMEOUT_S)
            _heed_cancellation()
            if self.problem != reported:
                log.warning("%s Trying again.", reported := self.problem)
            await asyncio.sleep(pause_s)
            pause_s = min(2 * pause_s, _RETRY_S[1])

    async def _serve(self, client: aiomqtt.Client) -> None:
        """Returns when the connection is lost."""
        self._client, self._starting_until_s, self.problem = client, 0.0, ""
        try:
            async with asyncio.TaskGroup() as group:
                for _ in range(_PUBLISHERS):
                    group.create_task(self._publisher(client))
                self._on_connect()
                await anext(client.messages)  # nothing is queued there; it raises on disconnection
        except* aiomqtt.MqttError:
            pass
        finally:
            self._client = None
            self._idle.clear()
            self._outgoing = deque(message for message in self._outgoing if message.keep)

    async def _publisher(self, client: aiomqtt.Client) -> None:
        while True:
            if not self._outgoing:
                self._idle.append(asyncio.get_running_loop().create_future())
                await self._idle[-1]
                continue
            topic, payload, retain, _ = message = self._outgoing.popleft()
            try:  # a time limit costs a task each; the keep-alive finds a broker that is gone
                await client.publish(topic, payload, _QOS, retain, timeout=math.inf)
            except BaseException:
                self._outgoing.appendleft(message)
                raise
