"""Following a running recording."""

import asyncio
import contextlib
from collections import deque
from collections.abc import AsyncGenerator
from os import PathLike
from typing import Any, Literal

from breathline.api.arguments import described, name_of, text_of
from bus.messages.control import json_object
from bus.messages.topics import Topics
from bus.mqtt.client import BusClient, probe
from bus.plumbing.errors import InputError
from bus.plumbing.options import did_you_mean
from pipeline.recorder.clients.registry import find_site
from pipeline.settings.file import load_settings

_BACKLOG = 10_000
_TOPICS = ("vitals", "alerts", "events", "status")


async def subscribe(
    broker: str | None = None,
    site: str | None = None,
    *,
    topic: Literal["vitals", "alerts", "events", "status"] = "vitals",
    subject: str | None = None,
    settings: str | PathLike[str] | None = None,
) -> AsyncGenerator[dict[str, Any], None]:
    """Each new message of a topic, as a dictionary. It reconnects by itself.

    Without arguments it follows the one recorder on this machine. `settings` gives site, broker
    and credentials from a settings file. A reader more than 10,000 messages behind misses the
    oldest; the archive has them all.
    """
    if text_of(topic, "topic") not in _TOPICS:
        raise InputError(f"There is no topic '{topic}' ({did_you_mean(str(topic), _TOPICS)}).")
    if not isinstance(broker, str | None):
        raise InputError(f"`broker` is {described(broker)}. Give a URL such as mqtt://host:1883.")
    if not isinstance(settings, str | PathLike | None):
        raise InputError(f"`settings` is {described(settings)}. Give the path of a settings file.")
    site = None if site is None else name_of(site, "site")
    subject = None if subject is None else name_of(subject, "subject")
    site, address = find_site(load_settings(settings) if settings else None, broker, site)
    await probe(address)
    messages: deque[bytes] = deque(maxlen=_BACKLOG)
    arrived = asyncio.Event()

    def on_message(_topic: str, message: bytes, _retained: bool) -> None:
        messages.append(message)
        arrived.set()

    # A task group cannot stay open across a yield, so the generator owns the task itself.
    client = asyncio.create_task(
        BusClient(address, [Topics(site).of(subject, topic)], on_message).run()
    )
    client.add_done_callback(lambda _: arrived.set())
    try:
        while not client.done():
            await arrived.wait()
            arrived.clear()
            while messages:
                row = None
                with contextlib.suppress(ValueError):
                    row = json_object(messages.popleft())
                if row is not None:
                    yield row
        client.result()
    finally:
        client.cancel()
        await asyncio.wait([client])
