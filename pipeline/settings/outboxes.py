"""Following outboxes when their settings files are renamed, so that none is left unsent."""

import contextlib
import hashlib
import json
import logging
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from filelock import Timeout

from gateway.delivery.outbox import unconfirmed, unused
from pipeline.settings.file import Settings
from pipeline.settings.packs import outbox_of, state_folder

log = logging.getLogger("breathline.gateway")


class _Use(NamedTuple):
    """The last use of an outbox. The first release noted none, so its `settings` are unknown."""

    outbox: Path
    settings: Path | None = None
    site: str | None = None


def claim_outbox(settings: Settings) -> Path:
    """The settings' outbox. A renamed file takes over the one that it had, and any other that
    holds messages and that no settings lead to is named in a warning."""
    own, path = outbox_of(settings), settings.path and settings.path.resolve()
    orphans = [
        use
        for use in _uses()
        if use.outbox != own.resolve() and (use.settings in (None, path) or not _exists(use))
    ]
    heirs = [
        use
        for use in orphans
        if use.site == settings.site
        and use.outbox.parent == own.parent.resolve()
        and use.settings
        and path
        and (use.settings.parent == path.parent or use.settings.name == path.name)
    ]
    if settings.gateway.outbox is None and not own.exists() and len(heirs) == 1:
        with contextlib.suppress(OSError, Timeout):
            with unused(heirs[0].outbox):
                pass  # and not while it is moved: Windows moves no folder with an open file
            heirs[0].outbox.rename(own)
            log.info("Carrying on with the outbox of %s, which is gone.", heirs[0].settings)
    for use in orphans:
        if waiting := unconfirmed(use.outbox):
            log.warning(
                "The outbox %s holds %d messages that no recorder has confirmed%s. To send them, "
                "run once with [gateway] outbox = '%s'.",
                use.outbox,
                waiting,
                f", from {use.settings}" if use.settings else "",
                use.outbox,
            )
    _note(_Use(own.resolve(), path, settings.site))
    return own


def _exists(use: _Use) -> bool:
    with contextlib.suppress(OSError):
        return use.settings is not None and use.settings.exists()
    return True


def _note(use: _Use) -> None:
    digest = hashlib.sha256(str(use.outbox).encode(errors="replace")).hexdigest()[:16]
    note = state_folder() / "outboxes" / f"{digest}.json"
    with contextlib.suppress(OSError):  # the recording does not depend on it
        note.parent.mkdir(parents=True, exist_ok=True)
        note.write_text(json.dumps(use, default=str), encoding="utf-8")


def _uses() -> Iterator[_Use]:
    """Also clears away the notes of outboxes that are gone."""
    noted = set()
    for note in (state_folder() / "outboxes").glob("*.json"):
        with contextlib.suppress(OSError, ValueError, TypeError):
            outbox, settings, site = json.loads(note.read_text(encoding="utf-8"))
            if not Path(outbox).exists():
                note.unlink()
                continue
            noted.add(Path(outbox))
            yield _Use(Path(outbox), settings and Path(settings), site)
    folders = (folder.resolve() for folder in (state_folder() / "outbox").glob("*"))
    yield from (_Use(folder) for folder in folders if folder not in noted)
