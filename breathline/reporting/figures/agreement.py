"""Bland-Altman and error-against-coverage plots."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from breathline.reporting.figures.canvas import COLOURS, GUIDE, panels
from bus.messages.records import Floats
from pipeline.evaluation.agreement import agreement, error_by_coverage
from pipeline.evaluation.intervals import IntervalPair
from pipeline.evaluation.rates import RatePair, column, grouped

_CURVE_FROM = 0.1  # of the answers: the mean of fewer is mostly chance
_LOG_SPREAD = 10  # errors further apart than this would flatten the best curve on a linear axis


def _scatter(panel: Axes, x: Floats, y: Floats, colour: str) -> None:
    alpha = float(np.clip(12 / np.sqrt(max(len(x), 1)), 0.12, 0.8))
    panel.scatter(x, y, s=10, color=colour, alpha=alpha, linewidths=0, rasterized=True)


def _bland_altman(panel: Axes, measured: Floats, reference: Floats, colour: str) -> None:
    found = agreement(measured, reference)
    _scatter(panel, (measured + reference) / 2, measured - reference, colour)
    if found.bias is None:
        panel.text(0.5, 0.5, "no answers", ha="center", transform=panel.transAxes)
        return
    panel.axhline(found.bias, color=GUIDE, linewidth=1, label=f"bias {found.bias:+z.2f}")
    if found.lower_limit is not None and found.upper_limit is not None:
        label = f"95 % limits {found.lower_limit:+.2f} to {found.upper_limit:+.2f}"
        panel.axhline(found.lower_limit, color=GUIDE, linewidth=1, linestyle="--", label=label)
        panel.axhline(found.upper_limit, color=GUIDE, linewidth=1, linestyle="--")
    panel.margins(y=0.18)  # room for the legend
    panel.legend(loc="upper center", ncols=2, frameon=False, fontsize=9)


def _of(subjects: set[str]) -> str:
    return next(iter(subjects)) if len(subjects) == 1 else f"{len(subjects)} recordings"


def rates_figure(pairs: Sequence[RatePair]) -> Figure:
    """A Bland-Altman panel for each method, and one of error against coverage for them all."""
    methods = grouped(pairs, "method")
    title = f"Respiratory rate against the reference: {_of({pair.subject for pair in pairs})}"
    count = len(methods) + 1
    figure, (*own, shared) = panels(count, 2 if count in (2, 4) else 3, title)
    for panel in own[1:]:
        panel.sharex(own[0])
        panel.sharey(own[0])
    for number, (panel, (method, rows)) in enumerate(zip(own, methods.items(), strict=True)):
        colour = COLOURS[number % len(COLOURS)]
        measured, reference = column(rows, "resp_rate_bpm"), column(rows, "reference_bpm")
        _bland_altman(panel, measured, reference, colour)
        panel.set(
            title=f"{method}: {np.isfinite(measured).sum()} of {len(rows)} windows",
            xlabel="Mean of estimate and reference (breaths/min)",
            ylabel="Estimate − reference (breaths/min)",
        )
        coverage, mae = error_by_coverage(measured - reference, column(rows, "resp_confidence"))
        shown = coverage >= _CURVE_FROM * coverage.max(initial=0)
        shared.plot(
            100 * coverage[shown],
            mae[shown],
            color=colour,
            label=method,
            marker="osD^vP"[number % 6],
            markevery=[-1] if shown.any() else None,
            linestyle="-" if shown.sum() > 1 else "",
        )
    shared.set(
        title="Error against coverage",
        xlabel="Windows answered, most confident first (%)",
        ylabel="Mean absolute error (breaths/min)",
        xlim=(0, 103),
    )
    lowest, highest = shared.dataLim.intervaly
    if lowest > 0 and highest > _LOG_SPREAD * lowest:
        shared.set_yscale("log")
        shared.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        shared.yaxis.set_major_formatter("{x:g}")
        shared.tick_params(which="minor", labelleft=False)
    else:
        shared.set_ylim(0, 1.1 * shared.get_ylim()[1])
    shared.legend(loc="best", frameon=False, fontsize=9)
    return figure


def intervals_figure(pairs: Sequence[IntervalPair]) -> Figure:
    ecg_ms, ppg_ms = column(pairs, "ecg_interval_ms"), column(pairs, "ppg_interval_ms")
    title = f"Beat intervals, PPG against ECG: {_of({pair.subject for pair in pairs})}"
    figure, (left, right) = panels(2, 2, title)
    _scatter(left, ecg_ms, ppg_ms, COLOURS[0])
    left.axline((ecg_ms[0], ecg_ms[0]), slope=1, color=GUIDE, linewidth=0.8)
    left.set(
        title=f"{np.isfinite(ppg_ms).sum()} of {len(pairs)} intervals",
        xlabel="ECG interval (ms)",
        ylabel="PPG interval (ms)",
    )
    _bland_altman(right, ppg_ms, ecg_ms, COLOURS[0])
    right.set(title="Bland-Altman", xlabel="Mean of the two (ms)", ylabel="PPG − ECG (ms)")
    return figure
