"""`breathline analyze`"""

import logging
import os
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from breathline.cli import collector
from breathline.cli.flags.file_flags import comma_list, with_file_flags
from bus.plumbing.errors import BreathlineError, InputError

if TYPE_CHECKING:
    from pipeline.graph import GraphPlan
    from storage.formats import ReadOptions

log = logging.getLogger("breathline.analyze")

_WARM_S = 300  # of signal, by when the reader and nearly all kernels are loaded


@with_file_flags
@collector.starting()
def command(
    files: Annotated[
        list[Path], typer.Argument(metavar="FILE...", help="Recordings, folders or archives.")
    ],
    options: "ReadOptions",
    method: Annotated[
        str | None, typer.Option(metavar="NAME", help="A graph preset. Default: ops-ar.")
    ] = None,
    config: Annotated[
        Path | None, typer.Option(metavar="SETTINGS", help="Take the graph from a settings file.")
    ] = None,
    use: Annotated[
        str | None,
        typer.Option(metavar="KINDS", help="Only these kinds or names of channels: ppg,acc."),
    ] = None,
    table: Annotated[
        str, typer.Option(metavar="NAME", help="vitals, heart, beats or events.")
    ] = "vitals",
    out: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Write CSV here, or Parquet if it ends in .parquet."),
    ] = None,
) -> None:
    """Run recordings through the graph: a table on a terminal, CSV in a pipe or file.

    Reads delimited text, lists of beat intervals, Excel, MATLAB, Parquet, WFDB, EDF, BDF, XDF, FIT,
    TCX, GPX, BIDS, Biopac, LabChart, LabVIEW, OpenSignals, Polar, Movesense, Empatica E4 and
    EmotiBit. The subject is the file's stem. A bad file is reported, the others finish, and the
    exit status is 2.
    """
    from breathline.cli.output.progress_line import ProgressLine
    from breathline.cli.output.row_output import RowOutput
    from bus.plumbing.names import printable
    from pipeline.batch.analyze import table_rows
    from pipeline.batch.damage import check_whole
    from pipeline.batch.inputs import days_among, find_inputs, open_paths
    from pipeline.people.maxima import with_maximum

    plan, max_bpm = _plan(method, config)
    _check_table(table, plan)
    out = None if out == Path("-") else out
    paths = find_inputs(files)
    days = days_among(paths)
    if out is not None:
        _check_out(out, [*paths, *([config] if config else [])])
    progress, finished, exit_code = ProgressLine(), 0, 0
    damages = []
    with ExitStack() as stack:
        stack.callback(progress.clear)
        output = RowOutput(table, stack)
        for path, item in open_paths(paths, options, comma_list(use), days):
            try:
                if isinstance(item, InputError):
                    raise item
                damages.append(item.damage)
                for note in item.notes:
                    progress.clear()
                    log.warning("%s: %s", item.subject, printable(note))
                what = f"{item.subject} ({paths.index(path) + 1} of {len(paths)})"
                report = partial(_report, partial(progress.show, what, whole=item.duration_s))
                for rows in table_rows(
                    with_maximum(item, max_bpm(item.subject)), plan, table, report
                ):
                    output.add(
                        [{**r, "archive": days[path]} for r in rows] if path in days else rows
                    )
                finished += 1
            except Exception as error:
                progress.clear()
                log.debug("The failure in full", exc_info=True)
                log.error("Error: %s", printable(_explained(error, path)))
                exit_code = exit_code or getattr(error, "exit_code", 1)
            collector.started()
        progress.clear()
        if finished:
            output.write(out)
    check_whole((fault for damage in damages for fault in damage()), "The output")
    if exit_code:
        raise typer.Exit(exit_code)


def _report(show: Callable[[float], None], done_s: float) -> None:
    if done_s >= _WARM_S:
        collector.started()
    show(done_s)


def _explained(error: Exception, path: Path) -> str:
    if isinstance(error, BreathlineError):
        return str(error)
    return (
        f"The analysis of {path} failed ({type(error).__name__}: {error}). "
        "`breathline --verbose analyze` shows where."
    )


def _plan(
    method: str | None, config: Path | None
) -> "tuple[GraphPlan, Callable[[str], float | None]]":
    """The graph, and each subject's maximum heart rate."""
    from pipeline.graph import DEFAULT_METHOD, GraphPlan

    if config is None:
        return GraphPlan.of_method(method or DEFAULT_METHOD), lambda subject: None
    if method is not None:
        raise InputError("--method and --config both choose the graph. Give one of them.")
    from pipeline.settings.file import load_settings

    settings = load_settings(config)
    return settings.graph.plan(), settings.max_bpm


def _check_table(table: str, plan: "GraphPlan") -> None:
    from bus.messages.tables import TABLES
    from bus.plumbing.options import did_you_mean

    known = [name for name in TABLES if name != "packets"]
    known += [name for _, _, values in plan.steps if (name := getattr(values, "table", ""))]
    own_nodes = any(not core.__module__.startswith("nodes.") for _, core, _ in plan.steps)
    if table not in known and not own_nodes:
        remedy = did_you_mean(table, dict.fromkeys(known))
        raise InputError(f"--table: there is no table '{table}' ({remedy}).")


def _check_out(out: Path, inputs: list[Path]) -> None:
    from pipeline.batch.inputs import is_input

    if out.is_dir():
        raise InputError(f"--out {out} is a folder. Give the name of a file.")
    folder = next(parent for parent in out.absolute().parents if parent.exists())
    if not out.exists() and not (folder.is_dir() and os.access(folder, os.W_OK)):
        raise InputError(f"--out {out} cannot be made in {folder}. Write somewhere else.")
    if is_input(out, inputs):
        raise InputError(f"--out {out} is one of the inputs, or part of one. Give another name.")
