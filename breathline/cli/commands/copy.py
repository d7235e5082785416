"""`breathline copy`."""

import logging
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from breathline.cli.flags.study_flags import PeopleFile
from bus.plumbing.errors import InputError

if TYPE_CHECKING:
    from storage.archive.reading.redaction import Redaction

log = logging.getLogger("breathline.copy")


def command(
    archive: Annotated[Path, typer.Argument(metavar="ARCHIVE", help="The archive's folder.")],
    out: Annotated[Path, typer.Option(metavar="NEW", help="The folder to make.")],
    without: Annotated[
        list[str] | None,
        typer.Option(metavar="SUBJECT", help="Leave this subject out. May be repeated."),
    ] = None,
    rename: Annotated[
        list[str] | None,
        typer.Option(
            metavar="OLD=NEW",
            help="Correct or replace a name, or merge OLD into the subject NEW. May be repeated.",
        ),
    ] = None,
    people: PeopleFile = None,
    pseudonyms: Annotated[
        bool, typer.Option("--pseudonyms", help="Rename everyone by the list's pseudonyms.")
    ] = False,
    reword: Annotated[
        list[str] | None,
        typer.Option(
            metavar="OLD=NEW",
            help="Replace these words in texts, or keep them if NEW is the same. May be repeated.",
        ),
    ] = None,
) -> None:
    """Make a sound copy of an archive, also while it is being recorded.

    Names that are left out or replaced, and their devices' addresses, are taken out of the copy.
    Each text that is changed or doubted is listed. The original stays untouched.
    """
    from breathline.cli.interrupt import ending_as_failure
    from breathline.cli.output.progress_line import ProgressLine
    from pipeline.batch.copy import copy_archive
    from pipeline.batch.damage import check_whole
    from pipeline.batch.renaming import Wishes
    from pipeline.people.listing import read_people

    if pseudonyms and not people:
        raise InputError("--pseudonyms takes them from a list of people. Add --people FILE.")
    if people and not (pseudonyms or without or rename):
        raise InputError("--people alone changes nothing. Add --pseudonyms, or leave it out.")
    wishes = Wishes(without or (), rename or (), read_people(people), pseudonyms, reword or ())
    line = ProgressLine()
    try:
        with ending_as_failure("The copy was stopped, and what there was of it is removed."):
            manifest, damage, redaction, notes = copy_archive(archive, out, wishes, line.show)
    finally:
        line.clear()
    for name, stored in manifest.subjects.items():
        print(f"{name}: {sum(channel.samples for channel in stored.channels.values()):,} samples")
    _list_texts(redaction)
    if manifest.losses:
        print(f"The copy is incomplete after damage ({'; '.join(manifest.losses)}).")
    print(f"Copy: {out}", flush=True)
    for note in notes:
        log.warning("%s", note)
    check_whole(damage, "The copy")


def _list_texts(redaction: "Redaction") -> None:
    from bus.plumbing.names import printable

    for old, new in redaction.changes.items():
        print(printable(f'Changed: "{old}" is now "{new}"'))
    for text, names in redaction.doubts.items():
        print(printable(f'Doubted: "{text}" is kept, and may name {" or ".join(names)}'))
    if redaction.doubts:
        print("To change one of these, copy again with --reword OLD=NEW.")
