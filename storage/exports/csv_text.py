"""Rows as CSV: UTF-8, commas, ISO times in UTC, and text that no spreadsheet will run."""

import csv
import math
from collections.abc import Iterable, Mapping, Sequence
from functools import lru_cache
from typing import IO, Any

import numpy as np

from storage.spreadsheet_text import safe_text


def iso_times(time_ns: Any, unit: Any = "us") -> list[str]:
    """UTC nanoseconds as `2024-05-01T09:30:00.000000Z`."""
    moments = np.asarray(time_ns, np.int64).view("datetime64[ns]")
    texts: list[str] = np.datetime_as_string(moments, unit, "UTC").tolist()
    return texts


def _cell(value: Any) -> Any:
    if isinstance(value, float):
        return None if not math.isfinite(value) else int(value) if value.is_integer() else value
    if value is None or isinstance(value, int):
        return value
    return value.hex() if isinstance(value, bytes) else _safe_text(str(value))


_safe_text = lru_cache(maxsize=256)(safe_text)  # most cells are one of a few statuses


class CsvWriter:
    """Writes the header at once, then rows as they come. Open the file with `newline=""`.

    A `time` in nanoseconds is written as a date. An empty value is an empty cell.
    """

    def __init__(self, file: IO[str], columns: Iterable[str]) -> None:
        self.columns = list(columns)
        self._writer = csv.writer(file, lineterminator="\n")
        self._quoting_writer = csv.writer(file, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
        self._write_line([safe_text(name) for name in self.columns])

    def write(self, rows: Sequence[Mapping[str, Any]]) -> None:
        cells = [[_cell(row.get(name)) for name in self.columns] for row in rows]
        if "time" in self.columns:
            at = self.columns.index("time")
            timed = [line for line in cells if isinstance(line[at], int)]
            for line, text in zip(timed, iso_times([line[at] for line in timed]), strict=True):
                line[at] = text
        for line in cells:
            self._write_line(line)

    def _write_line(self, cells: list[Any]) -> None:
        # Unquoted, these would start a new cell or row in some spreadsheets.
        text = "".join([cell for cell in cells if isinstance(cell, str)])
        splits = ";" in text or "\t" in text or "\r" in text
        (self._quoting_writer if splits else self._writer).writerow(cells)
