"""`breathline copy`."""

from pathlib import Path
from typing import Annotated

import typer


def command(
    archive: Annotated[Path, typer.Argument(metavar="ARCHIVE", help="The archive's folder.")],
    out: Annotated[Path, typer.Option(metavar="NEW", help="The folder to make.")],
    without: Annotated[
        list[str] | None,
        typer.Option(metavar="SUBJECT", help="Leave this subject out. May be repeated."),
    ] = None,
    rename: Annotated[
        list[str] | None,
        typer.Option(metavar="OLD=NEW", help="Give a subject a pseudonym. May be repeated."),
    ] = None,
) -> None:
    """Make a sound copy of an archive, also while it is being recorded.

    Names that are left out or replaced, and their devices' addresses, are nowhere in the copy. The
    original stays untouched.
    """
    from breathline.cli.output.progress_line import ProgressLine
    from pipeline.batch.copy import copy_archive
    from pipeline.batch.damage import check_whole

    line = ProgressLine()
    try:
        manifest, damage = copy_archive(archive, out, without or (), rename or (), line.show)
    finally:
        line.clear()
    for name, stored in manifest.subjects.items():
        print(f"{name}: {sum(channel.samples for channel in stored.channels.values()):,} samples")
    if manifest.losses:
        print(f"The copy is incomplete after damage ({'; '.join(manifest.losses)}).")
    print(f"Copy: {out}")
    check_whole(damage, "The copy")
