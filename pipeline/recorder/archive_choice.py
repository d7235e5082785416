"""Which folder a recording goes into."""

import time
from datetime import datetime
from itertools import count
from pathlib import Path

from bus.plumbing.errors import InputError
from bus.plumbing.names import escape
from pipeline.recorder.intake.share import Share
from storage.archive.bookkeeping.ledger import is_locked
from storage.archive.layout.manifest import JOURNAL, MANIFEST
from storage.archive.writing.target import check_target

_RECENT_S = 6 * 3600  # an archive interrupted longer ago belongs to another day


def is_begun(root: Path) -> bool:
    return (root / MANIFEST).exists() or (root / JOURNAL).exists()


def choose_archive(
    out: Path | None, folder: Path, site: str, share: Share, carry_on: bool, resume: bool = False
) -> Path:
    """`out` if it may be used; else this site's interrupted archive, or a new one in `folder`."""
    if resume and out is None:
        raise InputError("--resume needs --out: give the archive that is to be carried on.")
    if out is not None:
        if resume and not is_begun(out):
            raise InputError(f"There is no archive {out} to resume. Check --out, or drop --resume.")
        check_target(out, share.writer, carry_on, resume)
        return out
    if share.of > 1:
        raise InputError("--share needs --out: give every recorder the same folder.")
    prefix = escape(site)[:100]
    if carry_on:
        journals = folder.glob(f"{prefix}-{'[0-9]' * 8}-*/{JOURNAL}/{share.writer}.sqlite")
        for journal in sorted(journals, reverse=True):
            root = journal.parents[1]
            idle_s = time.time() - max(root.stat().st_mtime, journal.stat().st_mtime)
            if idle_s < _RECENT_S and not is_locked(root, share.writer):
                return root
    stem = f"{prefix}-{datetime.now().astimezone():%Y%m%d-%H%M%S}"
    names = (folder / (stem if n == 1 else f"{stem}-{n}") for n in count(1))
    return next(name for name in names if not name.exists())
