"""A sound copy of an archive, also of a growing one, with people left out or renamed."""

import logging
import tempfile
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

import pyarrow.compute as pc

from bus.plumbing import durable
from bus.plumbing.errors import InputError
from pipeline.batch.renaming import Wishes, plan_renaming
from pipeline.batch.verify import Progress, verify
from storage.archive.bookkeeping.journal import has_journal
from storage.archive.bookkeeping.ledger_file import writers_of
from storage.archive.copying.rewrite import Rewrite
from storage.archive.copying.snapshot import take_snapshot
from storage.archive.copying.workspace import remove_stale, workspace
from storage.archive.layout.manifest import Manifest
from storage.archive.layout.schema import table_to_rows
from storage.archive.reading.reader import Archive
from storage.archive.reading.redaction import Redaction, addresses_of, names_in

log = logging.getLogger("breathline.copy")


class Copied(NamedTuple):
    manifest: Manifest
    damage: list[str]  # what the copy lacks because the original did
    redaction: Redaction
    notes: list[str]


def copy_archive(
    source: Path,
    out: Path,
    wishes: Wishes = Wishes(),  # noqa: B008
    progress: Progress = lambda step, done, of: None,
) -> Copied:
    """`out` appears only once it is complete."""
    archive = Archive(source, quiet=True)
    _check_out(source, out)
    out, temporary = out.resolve(), Path(tempfile.gettempdir())
    durable.make_folder(out.parent)
    for stale in (*remove_stale(out.parent), *remove_stale(temporary)):
        log.warning("Removed %s, which an interrupted copy had left.", stale)
    with ExitStack() as stack:
        work = stack.enter_context(workspace(out.parent, out.name))
        damage: list[str] = []
        if _must_recover(source, archive):
            # Names that are to go must not touch the disk that is handed on.
            aside = (
                stack.enter_context(workspace(temporary, "_snapshot", 0o700)) if wishes else work
            )
            take_snapshot(source, snapshot := aside / "snapshot" / source.resolve().name)
            known = archive.manifest.losses
            verify(snapshot, progress)
            archive = Archive(snapshot, quiet=True)
            damage = [
                f"Part was {cause}." for cause in archive.manifest.losses if cause not in known
            ]
        redaction, notes = _redaction(archive, wishes)
        durable.make_folder(partial := work / "copy")
        rewrite = Rewrite(archive, redaction, partial)
        manifest = rewrite.run(lambda done, of: progress("Copying", done, of))
        if out.exists():
            out.rmdir()
        partial.rename(out)
        durable.sync_folder(out.parent)
    return Copied(manifest, [*damage, *archive.damage()], redaction, notes)


def _check_out(source: Path, out: Path) -> None:
    if out.resolve().is_relative_to(source.resolve()):
        raise InputError(
            f"--out {out} is inside the archive, which stays untouched. Choose another."
        )
    if out.exists() and (not out.is_dir() or any(out.iterdir())):
        raise InputError(f"{out} already exists, and is never overwritten. Choose another --out.")


def _must_recover(source: Path, archive: Archive) -> bool:
    manifest = archive.manifest
    if manifest.reprocessed_from and manifest.state == "recording":
        raise InputError(
            f"The results in {source} are unfinished. Run `breathline reprocess` again."
        )
    if manifest.reprocessed_from:
        return False
    journals = any(has_journal(source, writer) for writer in writers_of(source))
    return (
        journals
        or manifest.state == "recording"
        or archive.ledgers.keys() != manifest.writers.keys()
    )


def _redaction(archive: Archive, wishes: Wishes) -> tuple[Redaction, list[str]]:
    if not wishes:
        return Redaction({}), []
    present = names_in(archive.manifest, archive.table("events"))
    plan = plan_renaming(archive, present, wishes)
    names = plan.names
    own = table_to_rows(archive.table("events", names))
    devices = pc.unique(archive.table("packets", names)["device"]).drop_null().to_pylist()
    addresses = addresses_of(names, archive.manifest, own, devices)
    kept = {*present, *wishes.people.names, *archive.manifest.settings.get("groups", ())}
    return Redaction(names, kept - set(names), addresses, wishes.phrases()), plan.notes
