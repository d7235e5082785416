"""Which recorders run on this machine, so that `mark` finds a broker on a free port."""

import json
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import NamedTuple

from filelock import FileLock, Timeout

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
