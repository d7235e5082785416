"""Where `analyze` puts its rows: a table for people, or CSV or Parquet for programs."""

import pickle
import sys
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from bus.messages.records import Row
from bus.messages.tables import TABLES
from bus.plumbing.names import printable
from storage.exports.csv_text import CsvWriter
from storage.exports.replacement import replacing, text_target

_HELD_BYTES = 4 << 20  # of rows in memory; the rest waits in a temporary file

# The columns that a terminal shows, with their headings and decimals.
_SHOWN: dict[str, dict[str, tuple[str, int]]] = {
    "vitals": {
        "window_end_s": ("end s", 0),
        "resp_rate_bpm": ("breaths/min", 1),
        "resp_status": ("status", 0),
        "resp_confidence": ("confidence", 2),
        "snr_db": ("SNR dB", 1),
        "heart_rate_bpm": ("beats/min", 1),
        "band_rate_bpm": ("band/min", 1),
        "spo2_pct": ("SpO2 %", 0),
        "temperature_c": ("temp C", 1),
        "activity": ("activity", 0),
    },
}
_ALWAYS_SHOWN = ("resp_rate_bpm", "heart_rate_bpm")


class RowOutput:
    """Collects rows in bounded memory. A node may add a column in any row, so headers wait."""

    def __init__(self, table: str, stack: ExitStack) -> None:
        self.table = table
        self.count = 0
        self._columns = dict.fromkeys(TABLES.get(table, ("subject", "time")))
        self._held = stack.enter_context(tempfile.SpooledTemporaryFile(_HELD_BYTES))  # noqa: SIM115

    def add(self, rows: Sequence[Row]) -> None:
        for row in rows:
            if not row.keys() <= self._columns.keys():
                self._columns.update(dict.fromkeys(row))
        pickle.dump(rows, self._held)
        self.count += len(rows)

    def _parts(self) -> Iterator[list[Row]]:
        end = self._held.seek(0, 2)
        self._held.seek(0)
        while self._held.tell() < end:
            yield pickle.load(self._held)

    def write(self, out: Path | None) -> None:
        if out is None and sys.stdout.isatty():
            self._write_table()
        elif out is not None and out.suffix.lower() == ".parquet":
            with replacing(out) as scratch:
                self._write_parquet(scratch)
        else:
            with text_target(out) as file:
                writer = CsvWriter(file, self._columns)
                for rows in self._parts():
                    writer.write(rows)

    def _write_parquet(self, path: Path) -> None:
        from storage.archive.layout.parquet import write_parquet
        from storage.archive.layout.schema import common_schema, conform, rows_to_table, schema_of

        schemas = {rows_to_table(self.table, rows).schema: None for rows in self._parts()}
        schema = common_schema([schema_of(self.table), *schemas])
        parts = (conform(rows_to_table(self.table, rows), schema) for rows in self._parts())
        write_parquet(path, parts if self.count else [schema.empty_table()])

    def _write_table(self) -> None:
        plain = {name: (name, 2) for name in self._columns if name not in ("subject", "time")}
        shown = {
            "archive": ("archive", 0),
            "subject": ("subject", 0),
            **_SHOWN.get(self.table, plain),
        }
        widths = {name: len(shown[name][0]) for name in _ALWAYS_SHOWN if name in shown}
        texts = set()
        for row in (row for rows in self._parts() for row in rows):
            for name, (heading, decimals) in shown.items():
                if row.get(name) not in (None, ""):
                    width = len(_shown(row[name], decimals))
                    widths[name] = max(widths.get(name, len(heading)), width)
                    texts.update([name] if isinstance(row[name], str) else [])
        names = [name for name in shown if name in widths]

        def line(cells: Iterable[str]) -> str:
            return "  ".join(
                cell.ljust(widths[name]) if name in texts else cell.rjust(widths[name])
                for name, cell in zip(names, cells, strict=True)
            ).rstrip()

        print(line(shown[name][0] for name in names) if self.count else "No rows.")
        for rows in self._parts():
            for row in rows:
                print(line(_shown(row.get(name), shown[name][1]) for name in names))


def _shown(value: Any, decimals: int) -> str:
    if isinstance(value, int | float):
        return f"{value:.{decimals}f}"
    return "-" if value is None else printable(str(value))
