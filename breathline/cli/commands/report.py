"""`breathline report`"""

import logging
from pathlib import Path
from typing import Annotated

import typer

from breathline.cli.flags import study_flags as flags
from bus.plumbing.errors import InputError

log = logging.getLogger("breathline.report")


def command(
    archives: flags.Archives,
    out: Annotated[Path, typer.Option(metavar="FILE", help="The HTML file to write.")] = Path(
        "report.html"
    ),
    csv: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="The marker table as CSV. Default: NAME-markers.csv beside --out."
        ),
    ] = None,
    subject: flags.Subjects = None,
    people: flags.PeopleFile = None,
    before: Annotated[
        float, typer.Option(metavar="SECONDS", help="How much counts as before a marker.")
    ] = 120,
    after: Annotated[
        float, typer.Option(metavar="SECONDS", help="How much counts as after a marker.")
    ] = 120,
    time_zone: flags.TimeZone = None,
) -> None:
    """Write one printable HTML file on a day or a study, and its marker table as CSV.

    Of one archive it holds a group overview, trends, vital signs before, during and after each
    marker, SNR by activity, alerts, gaps and the settings used. Of several it holds each person
    across the days, the groups side by side, weekly load, and each drill from day to day.
    """
    from breathline.studies.document import write_any_report
    from breathline.studies.times import check_phase, parse_zone
    from breathline.studies.visits import Study
    from pipeline.batch.days import check_outside, open_days
    from pipeline.people.listing import read_people

    for flag, seconds in (("--before", before), ("--after", after)):
        check_phase(seconds, flag)
    if out.is_dir() or out.suffix.lower() in (".csv", ".json", ".parquet", ".pdf"):
        raise InputError(
            f"The report is one HTML file, and --out is {out}. Give a name such as report.html."
        )
    if csv and (csv.is_dir() or csv.resolve() == out.resolve()):
        raise InputError(f"--csv {csv} is a folder or the report itself. Give another file's name.")
    if csv is None and not out.is_symlink() and (out.is_file() or not out.exists()):
        csv = out.with_name(f"{out.stem}-markers.csv")
    zone, listed = parse_zone(time_zone), read_people(people)
    days = open_days(archives, listed, subject or ())
    for flag, path in (("--out", out), ("--csv", csv or out)):
        check_outside(path, days, listed, flag)
    write_any_report(Study(days, listed, zone), out, csv, before, after, len(archives) > 1)
    log.info("Wrote %s", f"{out} and {csv}" if csv else out)
