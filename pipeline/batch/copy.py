"""A sound copy of an archive, also of a growing one, with people left out or renamed."""

import os
import shutil
import tempfile
from collections.abc import Collection, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

import pyarrow.compute as pc

from bus.plumbing.errors import InputError
from bus.plumbing.names import check_name
from bus.plumbing.options import did_you_mean
from bus.plumbing.scratch import scratch_folder
from pipeline.batch.verify import Progress, verify
from storage.archive.bookkeeping.journal import has_journal
from storage.archive.bookkeeping.ledger_file import writers_of
from storage.archive.copying.rewrite import Rewrite
from storage.archive.copying.snapshot import take_snapshot
from storage.archive.layout import durable
from storage.archive.layout.manifest import Manifest
from storage.archive.layout.schema import table_to_rows
from storage.archive.reading.reader import Archive
from storage.archive.reading.redaction import Redaction, addresses_of, names_in


class Copied(NamedTuple):
    manifest: Manifest
    damage: list[str]  # what the copy lacks because the original did


def copy_archive(
    source: Path,
    out: Path,
    without: Collection[str] = (),
    renames: Sequence[str] = (),
    progress: Progress = lambda step, done, of: None,
) -> Copied:
    """Each of `renames` is OLD=NEW. `out` appears only once it is complete."""
    archive = Archive(source, quiet=True)
    _check_out(source, out)
    out = out.resolve()
    durable.make_folder(out.parent)
    partial = out.with_name(f".{out.name[-100:]}.{os.getpid()}.partial")
    with ExitStack() as stack:
        stack.callback(shutil.rmtree, partial, ignore_errors=True)
        damage: list[str] = []
        if _must_recover(source, archive):
            # Names that are to go must not touch the disk that is handed on.
            if without or renames:
                folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            else:
                folder = stack.enter_context(scratch_folder(out.parent))
            take_snapshot(source, snapshot := folder / source.resolve().name)
            known = archive.manifest.losses
            verify(snapshot, progress)
            archive = Archive(snapshot, quiet=True)
            damage = [
                f"Part was {cause}." for cause in archive.manifest.losses if cause not in known
            ]
        redaction = _redaction(archive, without, renames)
        durable.make_folder(partial)
        rewrite = Rewrite(archive, redaction, partial)
        manifest = rewrite.run(lambda done, of: progress("Copying", done, of))
        if out.exists():
            out.rmdir()
        partial.rename(out)
        durable.sync_folder(out.parent)
    return Copied(manifest, [*damage, *archive.damage()])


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


def _redaction(archive: Archive, without: Collection[str], renames: Sequence[str]) -> Redaction:
    if not without and not renames:
        return Redaction({})
    events = archive.table("events")
    known = names_in(archive.manifest, events)
    names = _plan_names(known, without, renames)
    own = table_to_rows(archive.table("events", names))
    devices = pc.unique(archive.table("packets", names)["device"]).drop_null().to_pylist()
    return Redaction(names, known - set(names), addresses_of(names, archive.manifest, own, devices))


def _plan_names(
    known: Collection[str], without: Collection[str], renames: Sequence[str]
) -> Mapping[str, str | None]:
    def check_known(flag: str, name: str) -> None:
        if name not in known:
            remedy = did_you_mean(name, sorted(known)) if known else "the archive has none"
            raise InputError(f"{flag}: there is no subject '{name}' ({remedy}).")

    names: dict[str, str | None] = dict.fromkeys(without)
    for name in without:
        check_known("--without", name)
    for text in renames:
        if "=" not in text:
            raise InputError(f"--rename is '{text}'. Give OLD=NEW, such as Anna=P01.")
        # A name may itself hold "=".
        olds = [name for name in known if text.startswith(f"{name}=")]
        check_known("--rename", old := max(olds, key=len, default=text.partition("=")[0]))
        try:
            new = check_name(text[len(old) + 1 :])
        except ValueError as error:
            raise InputError(f"--rename {text}: {error}. Choose another.") from None
        if new.casefold() == old.casefold():
            raise InputError(f"--rename {text} would keep the name. Choose another.")
        if names.setdefault(old, new) != new:
            raise InputError(f"'{old}' is named twice by --without and --rename. Name them once.")
    taken: dict[str, str] = {}
    for old in sorted(known):
        if (final := names.get(old, old)) and taken.setdefault(final.casefold(), old) != old:
            other = taken[final.casefold()]
            if old in names or other in names:
                raise InputError(f"'{other}' and '{old}' would both be '{final}'. Choose another.")
    return names
