"""What a folder holds before a writer opens it, and whether one may record there."""

from pathlib import Path

from bus.plumbing import durable
from bus.plumbing.errors import InputError
from storage.archive.bookkeeping.journal import has_journal
from storage.archive.bookkeeping.ledger_file import read_ledger, writers_of
from storage.archive.layout.manifest import JOURNAL, LEDGER, MANIFEST, Manifest, read_manifest

SOLE_WRITER = "all"


def check_target(
    root: Path, writer: str = SOLE_WRITER, carry_on: bool = False, resume: bool = False
) -> None:
    """Raises InputError unless this writer may record here. Changes nothing.

    `carry_on` admits an interrupted or stopped archive, and `resume` a finished one too.
    """
    remedy = "It is never overwritten: choose another --out."
    if not root.exists():
        return
    # A recorder killed as it began, or one with another share, may have made only these.
    entries = {path.name for path in root.iterdir()} if root.is_dir() else {root.name}
    if not entries or (JOURNAL in entries and entries <= {JOURNAL, LEDGER}):
        return
    if not (root / MANIFEST).is_file() and not writers_of(root):
        raise InputError(f"{root} already exists and is not an archive. {remedy}")
    manifest = current_manifest(root)
    if not carry_on and not resume:
        raise InputError(f"The archive {root} already exists. {remedy}")
    if manifest.reprocessed_from:
        raise InputError(f"{root} already exists and holds results only. {remedy}")
    finished = manifest.writers.get(writer) == "finished" and not has_journal(root, writer)
    if finished and not resume:
        raise InputError(
            f"The archive {root} already exists and is finished. Add --resume to carry it on, or "
            "choose another --out."
        )
    for other in manifest.writers:
        if other.partition("of")[2] != writer.partition("of")[2]:
            raise InputError(
                f"The subjects of {root} were shared out differently (as '{other}'). "
                "Use the same number of shares, or choose another --out."
            )


def current_manifest(root: Path, all_ledgers: bool = False) -> Manifest:
    """`archive.json`, completed from the ledgers of writers that it does not know."""
    manifest = read_manifest(root) or Manifest()
    wanted = (w for w in writers_of(root) if all_ledgers or w not in manifest.writers)
    listings = {w: listing for w in wanted if (listing := read_ledger(root, w))}
    # A ledger with no checksum is no more likely to be right than `archive.json` is.
    facts = {w: one.facts for w, one in listings.items() if one.sealed or w not in manifest.writers}
    return manifest.going_by(facts, alone=False) if facts else manifest


def mend_manifest(root: Path) -> bool:
    """Rebuild `archive.json` if it is lost or damaged, or lacks a share that was copied in."""
    manifest, stored = current_manifest(root, all_ledgers=True), read_manifest(root)
    if stored and stored.model_dump() == manifest.model_dump():
        return False
    durable.write_file(root / MANIFEST, manifest.as_bytes(), root / f".{MANIFEST}")
    return True
