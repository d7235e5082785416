"""`breathline report`"""

import logging
from datetime import UTC, tzinfo
from pathlib import Path
from typing import Annotated
from zoneinfo import ZoneInfo

import typer

from bus.plumbing.errors import InputError

log = logging.getLogger("breathline.report")

_LONGEST_PHASE_S = 86_400


def command(
    archive: Annotated[str, typer.Argument(metavar="ARCHIVE", help="The archive's folder.")],
    out: Annotated[Path, typer.Option(metavar="FILE", help="The HTML file to write.")] = Path(
        "report.html"
    ),
    csv: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="The marker table as CSV. Default: NAME-markers.csv beside --out."
        ),
    ] = None,
    subject: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Only this subject. May be repeated.")
    ] = None,
    before: Annotated[
        float, typer.Option(metavar="SECONDS", help="How much counts as before a marker.")
    ] = 120,
    after: Annotated[
        float, typer.Option(metavar="SECONDS", help="How much counts as after a marker.")
    ] = 120,
    time_zone: Annotated[
        str | None,
        typer.Option(metavar="ZONE", help="Such as Europe/Oslo or UTC. Default: this machine's."),
    ] = None,
) -> None:
    """Write one printable HTML file on an archive, and its marker table as CSV.

    It holds a group overview, trends, vital signs before, during and after each marker, SNR by
    activity, alerts, gaps and the settings used.
    """
    from breathline.reporting import write_report
    from storage.archive.reading.reader import Archive

    for flag, seconds in (("--before", before), ("--after", after)):
        if not 0 < seconds <= _LONGEST_PHASE_S:
            raise InputError(
                f"{flag} is {seconds:g}. Give seconds above 0, up to {_LONGEST_PHASE_S}."
            )
    if out.is_dir() or out.suffix.lower() in (".csv", ".json", ".parquet", ".pdf"):
        raise InputError(
            f"The report is one HTML file, and --out is {out}. Give a name such as report.html."
        )
    if csv and (csv.is_dir() or csv.resolve() == out.resolve()):
        raise InputError(f"--csv {csv} is a folder or the report itself. Give another file's name.")
    if csv is None and not out.is_symlink() and (out.is_file() or not out.exists()):
        csv = out.with_name(f"{out.stem}-markers.csv")
    write_report(
        Archive(archive),
        out,
        csv,
        subjects=subject or (),
        before_s=before,
        after_s=after,
        zone=_zone(time_zone),
    )
    log.info("Wrote %s", f"{out} and {csv}" if csv else out)


def _zone(name: str | None) -> tzinfo | None:
    if name is None:
        return None
    try:
        return UTC if name.upper() == "UTC" else ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise InputError(
            f"--time-zone: '{name}' is not known. Give a name such as Europe/Oslo, or UTC."
        ) from None
