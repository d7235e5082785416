"""The embedded broker, in a child process that ends with its parent.

It is rumqttd, through iotcore. Where that is missing or does not start, it is Mosquitto.
"""

import asyncio
import contextlib
import json
import logging
import os
import signal
import socket
import subprocess
import sys
from collections.abc import AsyncIterator, Iterator
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path

from bus.mqtt.address import PASSWORD_VARIABLE, Address, BrokerSettings, is_loopback
from bus.mqtt.mosquitto import HOW_TO_GET, find_mosquitto, mosquitto_files
from bus.plumbing.errors import BreathlineError, InputError
from bus.plumbing.limits import MAX_MESSAGE_BYTES, MAX_SUBJECTS

log = logging.getLogger("breathline.bus")

_CHILD = Path(__file__).with_name("broker_process.py")
_START_S = 30.0
_START_TRIES = 3
_WATCH_S = 0.5
_STOP_S = 2.0
_MAX_RETAINED = 16 * MAX_SUBJECTS  # a status each, with room for other sites and days

# rumqttd keeps this much of every subscription's traffic, read or not, so it is kept small.
# What a stalled subscriber misses beyond it comes again from the outbox.
# It drops the retained messages beyond `max_outgoing_packet_count` for a new subscriber at QoS 0,
# as ours are. At QoS 1 its limit is 100, which no setting moves.
_CONFIG = """
id = 0
[router]
id = 0
max_connections = 1000
max_outgoing_packet_count = {max_retained}
max_segment_size = 262144
max_segment_count = 16
[v4.1]
name = "breathline"
listen = {listen}
next_connection_delay_ms = 1
[v4.1.connections]
connection_timeout_ms = 10000
max_payload_size = {max_payload}
max_inflight_count = 100
dynamic_filters = false
"""


class EmbeddedBroker:
    """Listens at `address`; port 0 takes a free one. `keep_up` restarts it if it dies."""

    def __init__(self, address: Address) -> None:
        if not is_loopback(address.host) and not (address.username and address.password):
            raise InputError(
                f"The embedded broker will not listen on {address.host} without credentials. Set "
                f"[broker] username, and password_file or {PASSWORD_VARIABLE}."
            )
        self._listen = replace(address, port=_claim_port(address))
        anywhere = {"0.0.0.0": "127.0.0.1", "::": "::1"}
        self.address = replace(self._listen, host=anywhere.get(address.host, address.host))
        self._process: subprocess.Popen[bytes] | None = None

    def _config(self) -> str:
        listen = json.dumps(self._listen.url.removeprefix("mqtt://"))
        config = _CONFIG.format(
            listen=listen, max_payload=MAX_MESSAGE_BYTES + 4096, max_retained=_MAX_RETAINED
        )
        if self._listen.password:
            user, password = (
                json.dumps(text, ensure_ascii=False)
                for text in (self._listen.username, self._listen.password)
            )
            config += f"[v4.1.connections.auth]\n{user} = {password}\n"
        return config

    def _orders(self) -> Iterator[dict[str, object]]:
        """For the child: each broker that is installed, the preferred one first."""
        if find_spec("iotcore"):
            yield {"config": self._config()}
        if program := find_mosquitto():
            yield {"mosquitto": program, "files": mosquitto_files(self._listen)}

    async def start(self) -> None:
        for order in self._orders():
            for _ in range(_START_TRIES):
                if await self._launch(order):
                    return
                self.stop()
        if self._process is None:
            raise BreathlineError(
                "This platform has no embedded broker, because iotcore is not installed or not "
                f"built for it. {HOW_TO_GET}"
            )
        raise BreathlineError(
            f"The embedded broker did not start at {self.address.url}. Try another [broker] port, "
            "or run Mosquitto and set [broker] url."
        )

    async def _launch(self, order: dict[str, object]) -> bool:
        # In a session of its own, Ctrl-C does not reach it: it must outlive the last messages.
        # (asyncio has no subprocesses on the event loop that aiomqtt needs on Windows.)
        self._process = process = subprocess.Popen(
            [sys.executable, "-P", str(_CHILD)],
            bufsize=0,
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )
        assert process.stdin is not None
        with contextlib.suppress(OSError):
            process.stdin.write(json.dumps(order).encode() + b"\n")
        for _ in range(round(_START_S / 0.02)):
            if process.poll() is not None:
                break
            with contextlib.suppress(OSError):
                _, writer = await asyncio.open_connection(self.address.host, self.address.port)
                writer.close()
                return True
            await asyncio.sleep(0.02)
        return False

    async def keep_up(self) -> None:
        while True:
            await asyncio.sleep(_WATCH_S)
            if self._process is not None and self._process.poll() is not None:
                log.warning("The embedded broker stopped. Starting it again.")
                self.stop()
                with contextlib.suppress(BreathlineError):
                    await self.start()

    def stop(self) -> None:
        if self._process is not None and self._process.stdin and not self._process.stdin.closed:
            with self._process as process:
                assert process.stdin is not None
                process.stdin.close()  # so that it ends a Mosquitto before itself
                with contextlib.suppress(subprocess.TimeoutExpired):
                    process.wait(_STOP_S)
                process.kill()
                if process.wait() and sys.platform != "win32":
                    with contextlib.suppress(OSError):  # a killed child leaves its Mosquitto
                        os.killpg(process.pid, signal.SIGKILL)


def _claim_port(address: Address) -> int:
    family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
    try:
        with socket.create_server((address.host, address.port), family=family) as server:
            return int(server.getsockname()[1])
    except OSError as error:
        raise InputError(
            f"The embedded broker cannot listen at {address.url}: {error.strerror}. Stop what is "
            "using that port, or change [broker] port or listen."
        ) from None


@contextlib.asynccontextmanager
async def broker_for(settings: BrokerSettings, free_port: bool = True) -> AsyncIterator[Address]:
    """The address to connect to. If the settings ask for the embedded broker, it runs meanwhile."""
    address = settings.address()
    if not settings.embedded:
        yield address
        return
    broker = EmbeddedBroker(
        replace(address, port=0) if free_port and settings.port is None else address
    )
    await broker.start()
    supervisor = asyncio.create_task(broker.keep_up())
    try:
        yield broker.address
    finally:
        supervisor.cancel()
        await asyncio.wait([supervisor])
        broker.stop()
