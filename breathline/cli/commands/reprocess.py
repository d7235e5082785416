"""`breathline reprocess`."""

import logging
from pathlib import Path
from typing import Annotated

import typer

from breathline.cli.flags import run_flags as flags
from breathline.cli.flags.study_flags import PeopleFile
from bus.plumbing.errors import BreathlineError, InputError

log = logging.getLogger("breathline.reprocess")


def command(
    archives: Annotated[
        list[str], typer.Argument(metavar="ARCHIVE...", help="Folders, or URLs such as s3://...")
    ],
    out: Annotated[
        str | None, typer.Option(metavar="FOLDER", help="For the results. Default: beside each.")
    ] = None,
    method: flags.Method = None,
    config: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Take the graph, ages and maxima from these settings."),
    ] = None,
    people: PeopleFile = None,
    workers: Annotated[
        int | None, typer.Option(metavar="N", min=1, help="Local processes. Default: one a core.")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Use this dask.distributed cluster.")
    ] = None,
) -> None:
    """Run new settings or methods over stored signals, into new results.

    The archives stay untouched. If it is interrupted, the same command goes on where it was.
    """
    from functools import partial

    from breathline.cli.output.progress_line import ProgressLine
    from pipeline.batch.reprocess import plan_jobs, reprocess
    from pipeline.people.listing import read_people
    from pipeline.settings.file import GraphSettings, Settings, load_settings

    if method and config:
        raise InputError("Give --method or --config, not both.")
    settings = load_settings(config) if config else Settings(graph=GraphSettings(method=method))
    listed = read_people(people)
    jobs = plan_jobs(
        archives, out, settings.graph.plan(), lambda s: listed.max_bpm(s) or settings.max_bpm(s)
    )
    if note := (listed or settings.people).note_on(s for j in jobs for s in j.manifest.subjects):
        log.warning("%s", note)
    subjects = sum(len(job.manifest.subjects) for job in jobs)
    left = sum(len(job.tasks) for job in jobs)
    print(f"{left} of {subjects} subjects to do.", flush=True)
    line = ProgressLine()
    try:
        failures = reprocess(jobs, workers, scheduler, partial(line.show, "Reprocessing"))
    finally:
        line.clear()
    for job in jobs:
        print(f"Results: {job.results.location}")
    if failures:
        heading = "The results are incomplete. Once this is mended, the same command does the rest:"
        raise BreathlineError("\n  ".join([heading, *failures]))
