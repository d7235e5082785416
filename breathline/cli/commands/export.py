"""`breathline export`"""

import logging
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from breathline.cli.flags import study_flags as flags
from breathline.cli.flags.file_flags import comma_list
from breathline.cli.output.progress_line import ProgressLine
from bus.plumbing.errors import InputError

if TYPE_CHECKING:
    from pipeline.batch.export import Selection

log = logging.getLogger("breathline.export")

_TIME_HELP = "seconds from the subject's first sample (90, or 1:30), or a UTC date and time."


def command(
    archives: flags.Archives,
    out: Annotated[
        Path,
        typer.Option(
            metavar="PATH",
            help="The file to write, or - for standard output. For EDF, BDF and WFDB also a "
            "folder, which gets a file for each subject.",
        ),
    ],
    table: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="For CSV and Parquet: vitals (the default), heart, beats, events, packets or "
            "signals.",
        ),
    ] = None,
    format_name: Annotated[
        str | None,
        typer.Option(
            "--format",
            metavar="NAME",
            help="csv, parquet, edf, bdf or wfdb. Default: by the ending of --out, or else csv.",
        ),
    ] = None,
    subject: flags.Subjects = None,
    people: flags.PeopleFile = None,
    start: Annotated[str | None, typer.Option(metavar="TIME", help=f"From: {_TIME_HELP}")] = None,
    end: Annotated[str | None, typer.Option(metavar="TIME", help=f"Up to: {_TIME_HELP}")] = None,
    use: Annotated[
        str | None,
        typer.Option(metavar="KINDS", help="Only these kinds or names of channels: ppg,acc."),
    ] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace files that exist.")] = False,
) -> None:
    """Write archives' results or signals as CSV, Parquet, EDF+, BDF+ or WFDB.

    Gaps stay gaps, and markers become annotations. With several archives, tables gain the column
    `archive`, and with --people the column `group`.
    """
    from pipeline.batch.damage import check_whole
    from pipeline.batch.days import check_outside, damage_in, open_days
    from pipeline.batch.export import TABLE_FORMATS, Selection, export_table, tags_of
    from pipeline.people.listing import read_people

    format_name = _format(format_name, out)
    table = table or ("vitals" if format_name in TABLE_FORMATS else "signals")
    if table != "signals" and format_name not in TABLE_FORMATS:
        raise InputError(
            f"{format_name} holds signals only. For --table {table}, use --format csv."
        )
    if table != "signals" and use:
        raise InputError("--use chooses among signals. Leave it out, or add --table signals.")
    to_stdout = out == Path("-")
    if to_stdout and format_name != "csv":
        raise InputError(f"Only CSV can go to standard output. For {format_name}, name a file.")
    listed, progress = read_people(people), ProgressLine()
    days = open_days(archives, listed, subject or ())
    if not to_stdout:
        check_outside(out, days, listed)
    choices = start, end, comma_list(use), progress.show
    several = len(archives) > 1
    selections = [Selection(day.archive, tags_of(day, listed, several), *choices) for day in days]
    for selection in selections:
        for name in selection.subjects:
            selection.range_ns(name)  # an empty range stops all, before any file
    if invented := dict.fromkeys(name for each in selections for name in each.simulated):
        log.warning("There are simulated values, labelled so, under: %s", ", ".join(invented)[:300])
    try:
        if format_name in TABLE_FORMATS:
            _check_free([] if force or to_stdout else [out])
            count = export_table(selections, table, format_name, None if to_stdout else out)
            progress.clear()
            if not to_stdout:
                log.info("Wrote %d rows of %s to %s.", count, table, out)
        else:
            _export_subjects(selections, format_name, out, force, progress)
    finally:
        progress.clear()
    check_whole(damage_in(days), "The export")


def _format(said: str | None, out: Path) -> str:
    from bus.plumbing.options import did_you_mean
    from pipeline.batch.export import SUFFIXES

    by_name = next((name for name, end in SUFFIXES.items() if out.suffix.lower() == end), "csv")
    name = (said or by_name).lower().removesuffix("+")
    if name not in SUFFIXES:
        raise InputError(f"--format: there is no format '{said}' ({did_you_mean(name, SUFFIXES)}).")
    return name


def _check_free(paths: Iterable[Path]) -> None:
    for path in paths:
        if path.is_file() and path.stat().st_size:
            raise InputError(f"{path} exists. Give another --out, or replace it with --force.")


def _export_subjects(
    selections: "list[Selection]", format_name: str, out: Path, force: bool, progress: ProgressLine
) -> None:
    from pipeline.batch.export import export_signals, files_of, signal_targets

    worn = [(selection, subject) for selection in selections for subject in selection.subjects]
    if not worn:
        place = selections[0].archive.location
        raise InputError(f"{place} has no subjects, so nothing is exported.")
    tags = (selection.subjects[subject] for selection, subject in worn)
    names = ["-".join(filter(None, [own.get("archive"), own["subject"]])) for own in tags]
    targets = signal_targets(names, format_name, out)
    if not force:
        _check_free(file for target in targets for file in files_of(target, format_name))
    failed = False
    for (selection, subject), target in zip(worn, targets, strict=True):
        try:
            notes = export_signals(selection, subject, format_name, target)
        except InputError as error:
            progress.clear()
            log.error("Error: %s", error)
            failed = True
            continue
        progress.clear()
        log.info("%s", " ".join([f"Wrote {subject} to {target}.", *notes]))
    if failed and not any(selection.archive.damaged for selection in selections):
        raise typer.Exit(InputError.exit_code)
