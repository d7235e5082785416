"""`breathline evaluate`"""

import logging
from collections.abc import Callable, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from breathline.cli.flags.file_flags import comma_list, with_file_flags
from bus.plumbing.errors import InputError

if TYPE_CHECKING:
    from breathline.cli.output.scores import Opened
    from pipeline.graph import GraphPlan
    from storage.formats import ReadOptions
    from storage.recording import Recording

log = logging.getLogger("breathline.evaluate")

_HEADINGS = {
    "method": ("method", ""),
    "subject": ("subject", ""),
    "windows": ("windows", "d"),
    "intervals": ("intervals", "d"),
    "coverage": ("coverage", ".1%"),
    "mae": ("MAE", ".2f"),
    "rmse": ("RMSE", ".2f"),
    "bias": ("bias", "+z.2f"),
    "lower_limit": ("lower", "+z.2f"),
    "upper_limit": ("upper", "+z.2f"),
    "mae_ms": ("MAE ms", ".1f"),
    "bias_ms": ("bias ms", "+z.2f"),
    "lower_limit_ms": ("lower ms", "+z.1f"),
    "upper_limit_ms": ("upper ms", "+z.1f"),
    "within_limits": ("within", ".1%"),
    "correlation": ("r", ".3f"),
    "waveform_correlation": ("wave r", ".2f"),
    "waveform_coherence": ("wave coh.", ".2f"),
}


def _path(text: str) -> Any:
    return typer.Option(metavar="FILE", help=text)


@with_file_flags
def command(
    files: Annotated[
        list[Path], typer.Argument(metavar="FILE...", help="Recordings, folders or archives.")
    ],
    options: "ReadOptions",
    method: Annotated[
        list[str] | None,
        typer.Option(metavar="NAMES", help="Presets: ops-ar,burg or 'all'. Default: ops-ar."),
    ] = None,
    config: Annotated[Path | None, _path("Judge the graph of this settings file.")] = None,
    use: Annotated[
        str | None,
        typer.Option(metavar="KINDS", help="Estimate from only these channels: ppg,acc."),
    ] = None,
    breaths: Annotated[Path | None, _path("Reference: breath marks, as CSV with time_s.")] = None,
    reference: Annotated[
        str | None, typer.Option(metavar="CHANNEL", help="Reference: this breathing channel.")
    ] = None,
    paced: Annotated[
        float | None, typer.Option(metavar="RATE", help="Reference: breaths a minute throughout.")
    ] = None,
    window: Annotated[
        int, typer.Option(metavar="SECONDS", help="Length of the reference's windows.")
    ] = 30,
    intervals: Annotated[
        bool, typer.Option("--intervals", help="Instead, compare PPG with ECG beat intervals.")
    ] = False,
    by_subject: Annotated[
        bool, typer.Option("--by-subject", help="A row for each subject, in place of the pool.")
    ] = False,
    form: Annotated[
        str | None, typer.Option("--format", metavar="FORMAT", help="table, csv or json.")
    ] = None,
    out: Annotated[Path | None, _path("Write the figures here.")] = None,
    pairs: Annotated[Path | None, _path("Write each estimate beside its reference here.")] = None,
    plot: Annotated[Path | None, _path("Draw the plots here: .png, .svg or .pdf.")] = None,
) -> None:
    """Judge breathing methods against a reference: error, coverage and Bland-Altman limits.

    Unless a flag names one, the reference is NAME.breaths.csv beside a recording, or else its
    paced-breathing markers. Breathing channels never feed an estimate.
    """
    from breathline.cli.output.scores import Opened, check_targets, choose_format, write_rows
    from pipeline.batch.inputs import find_inputs
    from pipeline.evaluation.intervals import summarise_intervals
    from pipeline.evaluation.judging import Judge
    from pipeline.evaluation.rates import HOP_S, grouped, summarise_rates
    from pipeline.evaluation.references import artifacts_beside, marks_beside

    flags = {"--breaths": breaths, "--reference": reference, "--paced": paced}
    given = [flag for flag, value in flags.items() if value is not None]
    given += ["--intervals"] if intervals else []
    if len(given) > 1:
        raise InputError(f"{' and '.join(given)} each choose the reference. Give one of them.")
    if paced is not None and not 1 <= paced <= 120:
        raise InputError(f"--paced {paced:g}: give breaths a minute, from 1 to 120.")
    if window % HOP_S or not 20 <= window <= 600:
        raise InputError(f"--window {window}: give a multiple of {HOP_S} s, from 20 to 600.")
    plans = _plans(comma_list(",".join(method or [])), config)
    if intervals and len(plans) > 1:
        raise InputError("--intervals takes its beats from one graph. Leave out --method.")
    form, paths = choose_format(form, out), find_inputs(files)
    marks = [breaths] if breaths else [marks_beside(path) for path in paths]
    inputs = [*paths, *marks, *map(artifacts_beside, marks), *([config] if config else [])]
    check_targets({"--out": out, "--pairs": pairs, "--plot": plot}, inputs)

    judge = Judge(plans, tuple(comma_list(use)), window, breaths, reference, paced)
    pair = judge.intervals if intervals else judge.rates
    opened = Opened(paths, options)
    found = _gather(opened, pair, alone=breaths is not None and not options.join)
    summarise: Any = summarise_intervals if intervals else summarise_rates
    rows = []
    for name, own in ({"": found} if intervals else grouped(found, "method")).items():
        for subject, part in (grouped(own, "subject") if by_subject else {"": own}).items():
            labels = {"method": name, "subject": subject}
            rows.append({key: text for key, text in labels.items() if text} | summarise(part))
    write_rows(rows, out, form, _HEADINGS)
    if pairs is not None:
        write_rows([asdict(one) for one in found], pairs, choose_format(None, pairs))
    if plot is not None:
        from breathline.reporting.figures.agreement import intervals_figure, rates_figure
        from breathline.reporting.figures.canvas import save

        save(intervals_figure(found) if intervals else rates_figure(found), plot)
    opened.check_whole()


def _plans(names: list[str], config: Path | None) -> "dict[str, GraphPlan]":
    from pipeline.graph import DEFAULT_METHOD, GraphPlan, methods

    if names == ["all"]:
        names = [DEFAULT_METHOD, *methods()]
    if not names and config is None:
        names = [DEFAULT_METHOD]
    plans = {name: GraphPlan.of_method(name) for name in names}
    if config is not None:
        from pipeline.settings.file import load_settings

        plans[config.name] = load_settings(config).graph.plan()
    return plans


def _gather(
    opened: "Opened",
    pair: "Callable[[Path, Recording], Sequence[Any]]",
    alone: bool,
) -> list[Any]:
    """The pairs of every recording that has a reference."""
    from breathline.cli.output.progress_line import ProgressLine
    from bus.plumbing.names import printable
    from pipeline.evaluation.judging import NoReferenceError

    found: list[Any] = []
    lacking, progress, paths = [], ProgressLine(), opened.paths
    try:
        for number, (path, recording) in enumerate(opened):
            if alone and (number or len(paths) > 1):
                raise InputError(
                    "--breaths holds one person's marks, and there are several recordings. Give "
                    "one, or put NAME.breaths.csv beside each."
                )
            progress.show("Evaluating", paths.index(path), len(paths))
            try:
                found += pair(path, recording)
            except NoReferenceError as error:
                lacking.append(error)
    finally:
        progress.clear()
    if not found:
        raise lacking[0] if lacking else InputError("The archive is empty. Give one with signals.")
    for reason in lacking:
        log.warning("Left out: %s", printable(str(reason)))
    return found
