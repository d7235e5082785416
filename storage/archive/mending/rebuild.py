"""A new journal in place of one that is damaged, cut short, out of date or gone.

It is made from the ledger and from what can be saved of the old one. The writer then lists the
files that neither knew (`adoption`), and stores nothing twice (`repeats`).
"""

import shutil
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import Any

from bus.messages import payload
from bus.messages.control import iso_time
from bus.plumbing import durable
from bus.plumbing.errors import NewerFormatError
from bus.plumbing.names import check_name
from storage.archive.bookkeeping import losses
from storage.archive.bookkeeping.journal import Change, Journal, crc, files_of_journal, journal_path
from storage.archive.bookkeeping.ledger_file import (
    KINDS,
    Facts,
    Listing,
    check_facts,
    last_number,
    ledger_path,
    read_ledger,
)
from storage.archive.layout.manifest import DAMAGED, JOURNAL, Manifest, read_manifest
from storage.archive.mending.salvage import Salvage

# The writer's fact `mending` says what is in doubt until it has emptied the new journal.
END_KNOWN = "end known"  # the links say how far each subject had come
END_UNKNOWN = "end unknown"  # confirmed messages may be gone without a trace


def make_sound(root: Path, writer: str, staging: Path) -> list[str]:
    """Leave a journal that can be trusted, or none if none is needed. Returns what was done."""
    path = journal_path(root, writer)
    _put_in_place(path)
    listing, manifest = read_ledger(root, writer), read_manifest(root) or Manifest()
    with ExitStack() as stack:
        old = stack.enter_context(closing(Salvage(path))) if path.exists() else None
        fault = _fault(old, listing, manifest, writer)
        if fault:
            _build(path, staging, old, listing, manifest, writer)
    if not fault:
        if old is None:  # SQLite would replay the log of a deleted journal
            remove_journal(path)
        return []
    kept = root / DAMAGED / JOURNAL / f"{writer}-{time.time_ns()}"
    for file in files_of_journal(path)[1:3]:
        if file.exists():
            durable.make_folder(kept)
            shutil.copyfile(file, kept / file.name)
    path.with_suffix(".new").replace(path.with_suffix(".rebuilt"))
    durable.sync_folder(path.parent)
    _put_in_place(path)
    return [f"{fault}, and was rebuilt from the files."]


def remove_journal(path: Path) -> None:
    for file in files_of_journal(path):
        file.unlink(missing_ok=True)


def _put_in_place(path: Path) -> None:
    if (rebuilt := path.with_suffix(".rebuilt")).exists():
        remove_journal(path)
        rebuilt.replace(path)
        durable.sync_folder(path.parent)


def _is_behind(old: Salvage, listing: Listing | None) -> bool:
    files = listing.facts["files"] if listing else {}
    return last_number(files) > last_number(old.facts["files"])


def _was_recording(listing: Listing | None, manifest: Manifest, writer: str) -> bool:
    if listing and listing.state == "recording":
        return True
    if manifest.writers.get(writer) != "recording":
        return False
    # In a copy, an older `archive.json` may stand beside the ledger of the closed archive.
    closed = listing.facts["subjects"] if listing else {}
    known = manifest.subjects
    return not any(s not in known or known[s].end_ns < closed[s]["end_ns"] for s in closed)


def _fault(old: Salvage | None, listing: Listing | None, manifest: Manifest, writer: str) -> str:
    name = f"{JOURNAL}/{writer}.sqlite"
    if old and old.damaged:
        return f"{name} was damaged"
    if old and old.cut_short:
        return f"{name} had lost its last writes, as when its -wal file is damaged or missing"
    if old and old.facts["writer"]:
        return f"{name} was older than the files" if _is_behind(old, listing) else ""
    if _was_recording(listing, manifest, writer):
        return f"{name} was {'empty, as when its -wal file is missing' if old else 'missing'}"
    if listing is None and writer in manifest.writers:
        return f"{ledger_path(writer)} was damaged or missing"
    return ""


def _build(
    path: Path,
    staging: Path,
    old: Salvage | None,
    listing: Listing | None,
    manifest: Manifest,
    writer: str,
) -> None:
    facts = _best_facts(old, listing, manifest, writer)
    events, all_events = old.events() if old else ([], True)
    if not all_events:
        events.append(losses.events_lost(s["end_ns"] for s in facts["subjects"].values()))
    by_sum = {entry["sha256"]: name for name, entry in facts["files"].items()}
    staged = ((by_sum.get(durable.checksum(file)), file.name) for file in staging.iterdir())
    scratch = path.with_name(f"{writer}-new.sqlite")
    remove_journal(scratch)
    with closing(Journal(scratch)) as new:
        if old:
            new.restore(_messages(old, facts))
        new.append(events=events)
        new.commit(Change(facts, [(name, file) for name, file in staged if name]))
    scratch.replace(path.with_suffix(".new"))
    remove_journal(scratch)


def _best_facts(
    old: Salvage | None, listing: Listing | None, manifest: Manifest, writer: str
) -> Facts:
    facts: Facts = {kind: {} for kind in KINDS}
    current = bool(old and old.facts["writer"] and not _is_behind(old, listing))
    if old and old.facts_whole and current:
        facts = old.facts
    elif listing:
        facts = listing.facts
    else:
        facts["writer"] = {
            "created": manifest.created or iso_time(time.time_ns()),
            "site": manifest.site,
            "settings": manifest.settings,
            "state": manifest.writers.get(writer, "recording"),
            "losses": manifest.losses,
        }
    # A link that passed its CRC is newer than the ledger's, even if other facts did not.
    links = old.facts["links"] if old and (current or not listing) else {}
    with suppress(ValueError):
        check_facts(newer := {**facts, "links": {**facts["links"], **links}})
        facts = newer
    all_links = old and not old.cut_short and current and links and facts["links"] == links
    closed = not _was_recording(listing, manifest, writer) and not current
    doubt = END_KNOWN if all_links or closed else END_UNKNOWN
    facts["writer"].setdefault("mending", doubt)
    return facts


def _messages(old: Salvage, facts: Facts) -> Iterator[tuple[int, str, bytes]]:
    """A message under the wrong name would be worse than a lost one, so its stream decides."""
    owners = {link["stream"]: subject for subject, link in facts["links"].items()}
    for number, name, data, stored_crc in old.messages():
        named, owner = _name(name), owners.get(_stream(data))
        if stored_crc is None:
            fits = [owner or named]
        else:
            fits = [s for s in (named, owner) if s and crc(s, data) == stored_crc]
        if fits and fits[0]:
            yield number, fits[0], data
        elif subject := owner or (named if named in facts["links"] else ""):
            yield number, subject, b""  # holds its place, and becomes a gap
        else:
            facts["writer"] = losses.with_causes(facts["writer"], [losses.JOURNAL_LOST])


def _name(stored: bytes) -> str:
    try:
        return check_name(stored.decode())
    except ValueError:
        return ""


def _stream(message: bytes) -> Any:
    try:
        return payload.envelope_of(message).stream
    except (payload.PayloadError, NewerFormatError):
        return None
