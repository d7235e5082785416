"""`breathline coherence`"""

import math
from pathlib import Path
from statistics import median
from typing import TYPE_CHECKING, Annotated

import typer

from breathline.cli.flags.file_flags import with_file_flags
from bus.plumbing.errors import InputError

if TYPE_CHECKING:
    from bus.messages.records import Row
    from nodes.papers.coherence import Spectra
    from storage.formats import ReadOptions

_HEADINGS = {
    "subject": ("subject", ""),
    "window_start_s": ("start s", ".0f"),
    "window_end_s": ("end s", ".0f"),
    "coherence_rate_bpm": ("breaths/min", ".1f"),
    "coherence": ("coherence", ".2f"),
    "coherence_phase_rad": ("phase rad", "+z.2f"),
    "coherence_status": ("status", ""),
}


@with_file_flags
def command(
    files: Annotated[
        list[Path], typer.Argument(metavar="FILE...", help="Recordings, folders or archives.")
    ],
    options: "ReadOptions",
    between: Annotated[
        str, typer.Option(metavar="A,B", help="The two channels; A's peak is the breathing rate.")
    ] = "resp,ppg",
    window: Annotated[
        int, typer.Option(metavar="SECONDS", min=10, max=600, help="Length of a stretch.")
    ] = 60,
    start: Annotated[
        float, typer.Option(metavar="SECONDS", min=0, help="Where the first stretch begins.")
    ] = 0,
    duration: Annotated[
        float | None, typer.Option(metavar="SECONDS", help="How much to analyse. Default: all.")
    ] = None,
    order: Annotated[
        int, typer.Option(metavar="N", min=2, max=100, help="Order of the model.")
    ] = 15,
    model_rate: Annotated[
        float,
        typer.Option(metavar="HZ", min=1, max=250, help="Sample rate at which the model is fit."),
    ] = 10,
    form: Annotated[
        str | None, typer.Option("--format", metavar="FORMAT", help="table, csv or json.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write a row for each stretch here.")
    ] = None,
    spectra: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Write spectra, coherence and phase by frequency here."),
    ] = None,
    plot: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Draw the four panels here: .png, .svg or .pdf."),
    ] = None,
    plot_to: Annotated[
        float, typer.Option(metavar="HZ", min=0.1, help="The highest frequency drawn.")
    ] = 2,
) -> None:
    """Coherence and phase between two channels, from a bivariate AR model (Vieira-Morf).

    Gives a row for each stretch, taken at the breathing rate. Over 0.5 counts as coherent, and a
    negative phase means that the second channel lags.
    """
    from breathline.cli.output.scores import Opened, check_targets, choose_format, write_rows
    from bus.messages.records import NS
    from nodes.papers.coherence import CoherenceSettings
    from pipeline.batch.inputs import find_inputs
    from pipeline.evaluation.stretches import coherence_stretches
    from pipeline.evaluation.trial import waveform_named

    words = [word.strip() for word in between.split(",")]
    if len(words) != 2:
        raise InputError(f"--between {between}: name two channels, as in --between resp,ppg.")
    numbers = {"--start": start, "--duration": duration, "--model-rate": model_rate}
    for flag, number in (numbers | {"--plot-to": plot_to}).items():
        if number is not None and not math.isfinite(number):
            raise InputError(f"{flag} {number}: give a finite number.")
    form, paths = choose_format(form, out), find_inputs(files)
    check_targets({"--out": out, "--spectra": spectra, "--plot": plot}, paths)

    rows: list[Row] = []
    fitted: list[tuple[Row, Spectra]] = []
    opened = Opened(paths, options)
    for _, recording in opened:
        if rows and plot is not None:
            raise InputError("--plot draws one recording. Give one file, or one --subject.")
        channels = [waveform_named(recording, word, "--between") for word in words]
        values = {"first": channels[0].name, "second": channels[1].name, "rate_hz": model_rate}
        settings = CoherenceSettings.checked({**values, "order": order}, "--between")
        end_s = min(recording.duration_s, math.inf if duration is None else start + duration)
        part = recording.between(recording.start_ns, recording.start_ns + round(max(end_s, 0) * NS))
        own = list(coherence_stretches(part, settings, window, start)) if end_s > start else []
        if not own:
            raise InputError(
                f"{recording.subject} has {max(end_s - start, 0):.0f} s to analyse, too little for "
                f"a stretch of {window} s. Lower --window, or check --start and --duration."
            )
        rows += [row for row, _ in own]
        fitted += [(row, found) for row, found in own if found and (spectra or plot)]
    write_rows(rows, out, form, _HEADINGS)
    if not fitted and (spectra or plot):
        raise InputError(
            "Every stretch has a gap or a flat channel, so there are no spectra. Try a shorter "
            "--window."
        )
    if spectra is not None:
        by_frequency = [line for row, found in fitted for line in _by_frequency(row, found)]
        write_rows(by_frequency, spectra, choose_format(None, spectra))
    if plot is not None:
        from breathline.reporting.figures.canvas import save
        from breathline.reporting.figures.coherence import coherence_figure

        rates = [row["coherence_rate_bpm"] for row in rows if row["coherence_status"] == "ok"]
        drawn, rate_bpm = [found for _, found in fitted], median(rates) if rates else None
        save(coherence_figure(recording.subject, channels, drawn, rate_bpm, plot_to), plot)
    opened.check_whole()


def _by_frequency(row: "Row", spectra: "Spectra") -> "list[Row]":
    stretch = {name: row[name] for name in ("subject", "window_start_s", "window_end_s")}
    names = ("frequency_hz", "first_psd", "second_psd", "coherence", "phase_rad")
    lines = zip(*(getattr(spectra, name).tolist() for name in names), strict=True)
    return [stretch | dict(zip(names, line, strict=True)) for line in lines]
