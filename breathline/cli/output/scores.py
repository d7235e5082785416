"""Where findings go: a table for people, or CSV or JSON for programs."""

import io
import json
import logging
import math
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from bus.messages.records import Row
from bus.plumbing.errors import InputError
from bus.plumbing.names import printable
from bus.plumbing.options import did_you_mean
from pipeline.batch.damage import check_whole
from pipeline.batch.inputs import is_input, open_paths
from storage.exports.csv_text import CsvWriter
from storage.exports.replacement import replacing
from storage.formats import ReadOptions
from storage.recording import Recording

log = logging.getLogger("breathline.findings")

FORMATS = ("table", "csv", "json")
PLOT_SUFFIXES = (".png", ".svg", ".pdf")

Headings = Mapping[str, tuple[str, str]]  # by column: its heading in a table, and a format spec


class Opened:
    """Each path with its recordings. A bad file stops all: pooled figures would look whole."""

    def __init__(self, paths: Sequence[Path], options: ReadOptions) -> None:
        self.paths, self._options = paths, options
        self._damages: list[Callable[[], Sequence[str]]] = []

    def __iter__(self) -> Iterator[tuple[Path, Recording]]:
        for path, item in open_paths(self.paths, self._options):
            if isinstance(item, InputError):
                raise item
            for note in item.notes:
                log.warning("%s: %s", item.subject, printable(note))
            self._damages.append(item.damage)
            yield path, item

    def check_whole(self) -> None:
        check_whole((fault for damage in self._damages for fault in damage()), "The output")


def choose_format(asked: str | None, out: Path | None) -> str:
    """As asked; else as the file's name says; else a table on a terminal and CSV in a pipe."""
    if asked is None:
        if out is not None and out != Path("-"):
            return {".json": "json", ".txt": "table"}.get(out.suffix.lower(), "csv")
        return "table" if sys.stdout.isatty() else "csv"
    if asked not in FORMATS:
        raise InputError(f"--format: there is no '{asked}' ({did_you_mean(asked, FORMATS)}).")
    return asked


def check_targets(targets: Mapping[str, Path | None], inputs: Sequence[Path]) -> None:
    """Refuse, before any work is done, output files that cannot or must not be written."""
    taken: dict[Path, str] = {}
    for flag, path in targets.items():
        if path is None:
            continue
        if path.is_dir():
            raise InputError(f"{flag} {path} is a folder. Give the name of a file.")
        if is_input(path, inputs):
            raise InputError(f"{flag} {path} is one of the inputs. Give another name.")
        if flag == "--plot" and path.suffix.lower() not in PLOT_SUFFIXES:
            raise InputError(f"--plot {path}: end the name in {', '.join(PLOT_SUFFIXES)}.")
        if taken.setdefault(path.resolve(), flag) != flag:
            raise InputError(f"{taken[path.resolve()]} and {flag} are both {path}. Give two names.")


def write_rows(
    rows: Sequence[Row], out: Path | None, form: str, headings: Headings | None = None
) -> None:
    """Rows with the same columns. A table shows those of `headings` that hold anything."""
    rows = [{name: _rounded(value) for name, value in row.items()} for row in rows]
    if form == "json":
        text = json.dumps(rows, indent=1, allow_nan=False) + "\n"
    elif form == "table" and headings:
        text = _table(rows, headings)
    else:
        CsvWriter(buffer := io.StringIO(), rows[0]).write(rows)
        text = buffer.getvalue()
    if out is None or out == Path("-"):
        sys.stdout.buffer.write(text.encode())
        sys.stdout.flush()
        return
    with replacing(out) as scratch:
        scratch.write_bytes(text.encode())


def _rounded(value: Any) -> Any:
    if not isinstance(value, float):
        return value
    return float(f"{value:.{12 if abs(value) >= 1000 else 6}g}") if math.isfinite(value) else None


def _table(rows: Sequence[Row], headings: Headings) -> str:
    columns = []
    for name, (heading, spec) in headings.items():
        values = [row.get(name) for row in rows]
        if any(value is not None for value in values):
            cells = [heading, *("-" if v is None else printable(format(v, spec)) for v in values)]
            pad, width = str.rjust if spec else str.ljust, max(map(len, cells))
            columns.append([pad(cell, width) for cell in cells])
    return "".join("  ".join(line).rstrip() + "\n" for line in zip(*columns, strict=True))
