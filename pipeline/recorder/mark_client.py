"""Sending a marker to a running recorder, and waiting until it is archived."""

import asyncio
import contextlib
import time

from bus.address import Address, BrokerSettings
from bus.client import BusClient, probe
from bus.control import json_object
from bus.errors import BreathlineError, InputError
from bus.markers import Marker
from bus.tasks import background
from bus.topics import Topics
from pipeline.recorder.registry import local_recorders
from pipeline.settings.file import Settings, load_settings

_TRIES = 8
_RETRY_S = 1.0
_OTHER_SHARES_S = 0.2


def find_site(settings: Settings | None, url: str | None, site: str | None) -> tuple[str, Address]:
    """The site and broker: as given, or else those of the one recorder on this machine."""
    site = site or (settings.site if settings else None)
    broker = settings.broker if settings else BrokerSettings()
    url = url or (None if broker.embedded else broker.url)
    if not (url and site):
        here = [r for r in local_recorders() if site in (None, r.site) and url in (None, r.url)]
        if settings and len(here) > 1:
            here = [r for r in here if r.settings == str(settings.path)] or here
        if len({(running.site, running.url) for running in here}) > 1:
            listed = ", ".join(f"--site {r.site} --broker {r.url}" for r in here)
            raise InputError(f"Several recorders are running. Choose one: {listed}.")
        if here:
            site, url = here[0].site, here[0].url
            if not settings and here[0].settings:
                broker = load_settings(here[0].settings).broker
        elif not site:
            raise InputError(
                "No recorder is running on this machine. Start one, or give its settings file, "
                "or --broker and --site."
            )
    if url:
        broker = broker.with_url(url)
    return site, broker.address()


async def send_marker(site: str, address: Address, marker: Marker) -> tuple[list[str], list[str]]:
    """Returns the subjects that were marked, and those of them that the recorder has not seen."""
    began_s, topics = time.monotonic(), Topics(site)
    marked: dict[str, None] = {}
    unknown: dict[str, None] = {}
    connected, confirmed = asyncio.Event(), asyncio.Event()

    def on_message(_topic: str, message: bytes, _retained: bool) -> None:
        with contextlib.suppress(ValueError, KeyError, TypeError):
            if (reply := json_object(message))["id"] == marker.id:
                marked.update(dict.fromkeys(reply["subjects"]))
                unknown.update(dict.fromkeys(reply["unknown"]))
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
                return [subject for subject in marked if subject], list(unknown)
    raise BreathlineError(
        f"No recorder of site '{site}' confirmed the marker at {address.url}. Check that one is "
        "running, then mark again with --ago."
    )
