"""`breathline summary`"""

import logging
from pathlib import Path
from typing import Annotated

import typer

from breathline.cli.flags import study_flags as flags
from bus.plumbing.errors import InputError

log = logging.getLogger("breathline.summary")


def command(
    archives: flags.Archives,
    out: Annotated[
        Path,
        typer.Option(
            metavar="FILE",
            help="CSV, or Parquet if it ends in .parquet. Default: standard output.",
            show_default=False,
        ),
    ] = Path("-"),
    people: flags.PeopleFile = None,
    subject: flags.Subjects = None,
    time_zone: flags.TimeZone = None,
) -> None:
    """Write a row for each person and archive, ready for R or pandas.

    It holds the time worn, medians and peaks, time in zones, load, resting heart rate and RMSSD,
    recovery and alerts, each with the share of the time that it rests on.
    """
    from breathline.studies.summary import summarize, write_summary
    from breathline.studies.times import parse_zone
    from breathline.studies.visits import Study
    from pipeline.batch.damage import check_whole
    from pipeline.batch.days import check_outside, damage_in, open_days
    from pipeline.people.listing import read_people

    if out.is_dir() or out.suffix.lower() in (".xlsx", ".xls", ".ods", ".html", ".json", ".toml"):
        raise InputError(f"The summary is CSV or Parquet, and --out is {out}. Give summary.csv.")
    zone, listed = parse_zone(time_zone), read_people(people)
    days, target = open_days(archives, listed, subject or ()), None if out == Path("-") else out
    if target:
        check_outside(target, days, listed)
    rows = summarize(Study(days, listed, zone))
    write_summary(rows, listed, target)
    if target:
        log.info("Wrote %d rows to %s.", len(rows), out)
    check_whole(damage_in(days), "The summary")
