"""Figures that need no display."""

from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

from storage.exports.replacement import replacing

COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#555555")
GUIDE = "#444444"


def panels(count: int, columns: int, title: str) -> tuple[Figure, list[Axes]]:
    rows = -(-count // columns)
    layout = ConstrainedLayoutEngine(w_pad=0.12, h_pad=0.1)
    figure = Figure(figsize=(5.2 * columns, 3.8 * rows + 0.4), dpi=130, layout=layout)
    FigureCanvasAgg(figure)
    figure.suptitle(title, parse_math=False, fontweight="bold")
    places = [*((n, n) for n in range(1, count)), (count, rows * columns)]  # the last fills its row
    axes = [figure.add_subplot(rows, columns, place) for place in places]
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
        panel.grid(color="#e8e8e8", linewidth=0.6)
        panel.set_axisbelow(True)
    return figure, axes


def save(figure: Figure, path: Path) -> None:
    with replacing(path) as scratch:
        figure.savefig(scratch, format=path.suffix[1:].lower())
