"""Which recorders run on this machine, so that `mark` finds a broker on a free port."""

import json
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import NamedTuple

from filelock import FileLock, Timeout

from bus.mqtt.address import Address, BrokerSettings
from bus.plumbing.errors import InputError
from pipeline.settings.file import Settings, load_settings
from pipeline.settings.packs import state_folder


class LocalRecorder(NamedTuple):
    site: str
    url: str
    settings: str | None  # the file's path


@contextmanager
def announced(running: LocalRecorder) -> Iterator[None]:
    """A convenience: where the state directory cannot be written, recording goes on without."""
    note = state_folder() / "running" / f"{uuid.uuid4().hex}.json"
    with ExitStack() as stack:
        with suppress(OSError):
            note.parent.mkdir(parents=True, exist_ok=True)
            local_recorders()
            stack.callback(note.with_suffix(".lock").unlink, missing_ok=True)
            stack.enter_context(FileLock(note.with_suffix(".lock")))
            stack.callback(note.unlink, missing_ok=True)
            note.write_text(json.dumps(running._asdict()), encoding="utf-8")
        yield


def local_recorders() -> list[LocalRecorder]:
    """Also clears away what killed recorders left."""
    found = []
    for note in (state_folder() / "running").glob("*.json"):
        with suppress(OSError, ValueError, TypeError):
            try:
                with FileLock(note.with_suffix(".lock"), timeout=0):
                    note.unlink()
                note.with_suffix(".lock").unlink()
            except Timeout:
                found.append(LocalRecorder(**json.loads(note.read_text(encoding="utf-8"))))
    return sorted(set(found), key=str)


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
