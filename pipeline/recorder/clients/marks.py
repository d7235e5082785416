"""Sending a marker to a running recorder, and waiting until it is archived."""

import asyncio
import contextlib
import time
from typing import NamedTuple

from bus.messages.control import json_object
from bus.messages.markers import Marker
from bus.messages.topics import Topics
from bus.mqtt.address import Address
from bus.mqtt.client import BusClient, probe
from bus.plumbing.errors import BreathlineError
from bus.plumbing.tasks import background

_TRIES = 8
_RETRY_S = 1.0
_OTHER_SHARES_S = 0.2


class Marked(NamedTuple):
    subjects: list[str]
    unknown: list[str]  # those of them that the recorder has not seen
    unopened: list[str]  # those for whom an end found no open span
    unsaved: bool  # it waits in the recorder's memory for the disk


async def send_marker(site: str, address: Address, marker: Marker) -> Marked:
    began_s, topics = time.monotonic(), Topics(site)
    marked: dict[str, None] = {}
    unknown: dict[str, None] = {}
    unopened: dict[str, None] = {}
    connected, confirmed, unsaved = asyncio.Event(), asyncio.Event(), asyncio.Event()

    def on_message(_topic: str, message: bytes, _retained: bool) -> None:
        with contextlib.suppress(ValueError, KeyError, TypeError):
            if (reply := json_object(message))["id"] == marker.id:
                marked.update(dict.fromkeys(reply["subjects"]))
                unknown.update(dict.fromkeys(reply["unknown"]))
                unopened.update(dict.fromkeys(reply.get("unopened", ())))
                if reply.get("unsaved"):
                    unsaved.set()
                confirmed.set()

    await probe(address)
    client = BusClient(address, [topics.marked], on_message, connected.set)
    async with background(client.run()):
        for _ in range(_TRIES):
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_RETRY_S):
                    await connected.wait()
                    # However long this takes, the marker stays at the moment it was asked for.
                    late_s = 0.0 if marker.time else time.monotonic() - began_s
                    timed = marker.model_copy(update={"ago_s": marker.ago_s + late_s})
                    client.publish(topics.markers, timed.model_dump_json().encode())
                    await confirmed.wait()
            if confirmed.is_set():
                await asyncio.sleep(_OTHER_SHARES_S)
                subjects = [subject for subject in marked if subject]
                return Marked(subjects, list(unknown), list(unopened), unsaved.is_set())
    raise BreathlineError(
        f"No recorder of site '{site}' confirmed the marker at {address.url}. Check that one is "
        "running, then mark again with --ago."
    )
